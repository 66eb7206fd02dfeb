"""An array's response through its elements' patterns."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..antennas.array import Domain
from ..antennas.directions import direction_of, wrapped_angle
from ..antennas.table import Table
from ..channel import power
from .base import Factor
from .beams import Beams
from .charted_wave import whole_grid_beams
from .plane_wave import PlaneWave

# Where the pattern is this far under its mean power, the atom fades out.
_DARK = 1e-8
# The directions at which the pattern's own sharpness is measured.
_PROBES = 256


class PatternedWave(PlaneWave):
    """The `wave` times the `table`, scaled to unit mean power, since the search expects that."""

    def __init__(self, wave: PlaneWave, table: Table) -> None:
        super().__init__(wave.array, wave.axis, wave.seconds_per_metre)
        self.wave, self.table, self.has_walls = wave, table, wave.has_walls
        self.has_rivals = wave.has_rivals
        self.floor = _DARK * float(np.square(np.abs(table.values)).mean())
        if table.tells_direction:
            self._sharpen()

    def respond(self, params: Tensor) -> Tensor:
        pattern, size = self._pattern(params)
        if not self.table.whole:
            return pattern * size * self.wave.respond(params)
        waves = (pattern * size).expand(*params.shape[:-2], len(self.array.cycles), -1, -1)
        if not self.array.nearest:
            return waves
        far = torch.cat([params[..., :-2], 0 * params[..., -2:]], -1)
        return waves * self.wave.respond(params) * self.wave.respond(far).conj()

    def jacobian(self, params: Tensor, repeats: tuple[int, int] = (0, 0)) -> Tensor:
        return Factor.jacobian(self, params, repeats)

    def to_gain(self, params: Tensor) -> Tensor:
        size = self._pattern(params)[1]
        return size if self.table.whole else size * self.wave.to_gain(params)

    def lag(self, params: Tensor) -> Tensor | float:
        return 0.0 if self.table.whole else self.wave.lag(params)

    def beams(self, device: torch.device) -> Beams:
        return (
            super().beams(device)
            if self.array.domain is Domain.COSINES
            else whole_grid_beams(self, device)
        )

    # Directions are the wave's own business.

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        return self.wave.reported(params, lag)

    def walls(self, params: Tensor) -> Tensor:
        return self.wave.walls(params)

    def confined(self, params: Tensor) -> Tensor:
        return self.wave.confined(params)

    def grid(self, steps: np.ndarray) -> Tensor:
        return self.wave.grid(steps)

    def coordinates(self, params: Tensor) -> Tensor:
        return self.wave.coordinates(params)

    def local(self, params: Tensor) -> Tensor:
        return self.wave.local(params)

    def mirrors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        return self.wave.mirrors(params)

    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.wave.lobes()

    def ambiguities(self) -> np.ndarray:
        return self.wave.ambiguities()

    def _pattern(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The table (..., P or 1, L, n or 1) at `params`, and one over its RMS (..., 1, L, 1)."""
        angles = direction_of(self.array, params, clamped=False)[..., :2].nan_to_num()
        pattern = _interpolated(self.table, angles).transpose(-3, -2)
        return pattern, (power(pattern).mean((-3, -1), True) + self.floor).rsqrt()

    def _sharpen(self) -> None:
        """Patterns may tell directions apart more finely than the positions do."""
        size, steps = self.array.n_angles, np.maximum(self.resolution, 1.0)
        steps[:size] = 0.2
        grid = self.grid(steps)
        columns = self.jacobian(grid[:: -(-len(grid) // _PROBES)])
        atoms, turns = columns[:, :1], columns[:, 1 : 1 + size]
        energies = power(atoms).sum(-1).clamp(min=1e-300)
        across = power(turns).sum(-1) - power((atoms.conj() * turns).sum(-1)) / energies
        rates = (across / energies).clamp(min=0).median(-1).values.amax(1).sqrt()
        # On a uniform line, a beam's first null lies where the RMS phase is pi / sqrt(3).
        resolution, rate = (
            math.pi / math.sqrt(3) / max(float(rates.max()), 1e-9),
            float(rates.square().mean().sqrt()),
        )
        self.parameters = tuple(
            replace(own, resolution=min(own.resolution, resolution), rate=max(own.rate, rate))
            if index < size
            else own
            for index, own in enumerate(self.parameters)
        )


def _interpolated(table: Table, angles: Tensor) -> Tensor:
    """The `table` (..., P or 1, n or 1) at azimuths and elevations `angles` (..., 2)."""
    coefficients, axes = _tensors(table, angles.device, angles.dtype)
    flat = angles.reshape(-1, 2)
    places, weights = flat.new_zeros(len(flat), 1, dtype=torch.long), flat.new_ones(len(flat), 1)
    for angle, (breaks, first, polynomials, count) in zip(flat.T, axes, strict=False):
        middle = (breaks[0] + breaks[-1]) / 2
        angle = middle + wrapped_angle(angle - middle)
        step = torch.bucketize(angle.detach().contiguous(), breaks[1:-1])
        # Just past a table's edge the curve goes on, for the derivatives there.
        within = 2 * (angle - breaks[step]) / (breaks[step + 1] - breaks[step]) - 1
        orders = torch.arange(polynomials.shape[1], device=flat.device)
        own = (within.clamp(-1.1, 1.1)[:, None, None] ** orders @ polynomials[step])[:, 0]
        places = (places[:, :, None] * count + (first[step, None] + orders)[:, None]).flatten(1)
        weights = (weights[:, :, None] * own[:, None]).flatten(1)
    values = embedding_bag(places, coefficients, per_sample_weights=weights, mode="sum")
    return torch.view_as_complex(values.view(*angles.shape[:-1], *table.values.shape[:2], 2))


@lru_cache(maxsize=8)
def _tensors(
    table: Table, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, list[tuple[Tensor, Tensor, Tensor, int]]]:
    """The coefficients, a row for each; and each angle's breaks, `pieces` and count of them."""
    values, axes = table.values, []
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        for axis, spline in enumerate(table.splines, 2):
            values, (first, polynomials) = spline.coefficients(values, axis), spline.pieces
            breaks, weights = (
                torch.tensor(own, dtype=dtype, device=device)
                for own in (spline.breaks, polynomials)
            )
            axes.append(
                (breaks, torch.tensor(first, device=device).long(), weights, values.shape[axis])
            )
        rows = np.ascontiguousarray(values.reshape(math.prod(values.shape[:2]), -1).T)
        return torch.tensor(rows.view(np.float64), dtype=dtype, device=device), axes
