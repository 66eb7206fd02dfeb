"""A wave whose direction has the parameters of a `Chart`, rather than an array's own cosines."""

import math
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..antennas.array import Domain
from ..antennas.charts import Chart, angles_of, pointing_of
from ..antennas.directions import direction_of, sector_walls
from ..antennas.lobes import likeness, lobe_shifts
from .base import Factor
from .beams import Beams, GridBeams
from .plane_wave import PlaneWave

# In radians: a path this near a mirror's plane is in it. The response has no slope across the plane
# there, so no step leads out. Its image is put further across, from where it may move on.
_IN_PLANE, _ACROSS = 1e-2, 0.05
# From this squared coherence a lobe is an image too. For the poles of the cylinders of `spheres`.
_HIGH_LOBE = 0.6


class ChartedWave(PlaneWave):
    """The plane or spherical `wave`, from any direction of the `chart`."""

    has_rivals = True

    def __init__(self, wave: PlaneWave, chart: Chart) -> None:
        super().__init__(wave.array, wave.axis, wave.seconds_per_metre)
        self.wave, self.chart, self.has_walls = wave, chart, True

    def respond(self, params: Tensor) -> Tensor:
        return self.wave.respond(self._cosines(params))

    def jacobian(self, params: Tensor, repeats: tuple[int, int] = (0, 0)) -> Tensor:
        return Factor.jacobian(self, params, repeats)

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        return self.wave.reported(params, lag)

    def lag(self, params: Tensor) -> Tensor | float:
        return self.wave.lag(self._cosines(params))

    def walls(self, params: Tensor) -> Tensor:
        rim, sector = self.chart.rim(params), self.array.sector
        if sector is None:
            return rim
        edges = sector_walls(sector, *angles_of(self.chart.pointing(params)))
        return torch.cat([rim, edges], -1)

    def confined(self, params: Tensor) -> Tensor:
        own, rest = self.chart.confined(params), params[..., self.chart.size :]
        if sector := self.array.sector:
            outside = sector_walls(sector, *angles_of(self.chart.pointing(own))) > 0
            angles = direction_of(self.array, torch.cat([own, rest], -1))[..., :2].nan_to_num()
            inside = self.chart.params(pointing_of(*angles.unbind(-1)))
            own = inside.where(outside.any(-1, keepdim=True), own)
        return torch.cat([own, rest], -1)

    def grid(self, steps: np.ndarray) -> Tensor:
        size, pointings = self.chart.size, self.chart.grid(steps[0])
        if self.array.table and size == 2:
            pointings = _around_poles(pointings, steps[0])
        each = zip(self.parameters[size:], steps[size:], strict=True)
        rest = pointings.new_tensor(list(product(*(own.ticks(step) for own, step in each))))
        # Points just past a sector's edge move onto it.
        own = self.confined(pad(self.chart.params(pointings), (0, rest.shape[1])))
        own = own[(self.chart.pointing(own) - pointings).norm(dim=1) <= 0.75 * steps[0], :size]
        return torch.cat([own.repeat_interleave(len(rest), 0), rest.repeat(len(own), 1)], 1)

    def beams(self, device: torch.device) -> Beams:
        return whole_grid_beams(self, device)

    def coordinates(self, params: Tensor) -> Tensor:
        return torch.cat([self.chart.pointing(params), params[..., self.chart.size :]], -1)

    def local(self, params: Tensor) -> Tensor:
        return self.chart.local(params)

    def mirrors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        normals, pointing = params.new_tensor(self.array.mirrors), self.chart.pointing(params)
        heights = pointing @ normals.T
        nudge = _ACROSS * (1 - 2 * (heights < -1e-9))
        across = heights + heights.where(heights.abs() > _IN_PLANE, nudge)
        images = normalize(pointing[..., None, :] - across[..., None] * normals, dim=-1)
        nearer_level = images[..., 2].abs() < pointing[..., 2:].abs() - 1e-9
        usual = nearer_level if self.array.orientation.tilted else heights < -1e-9
        own, rest = params[..., None, : self.chart.size], params[..., None, self.chart.size :]
        lobes, there = self._on_lobes(pointing[..., None, :])
        images = torch.cat(
            [self.chart.params(images), self.chart.params(lobes).where(there, own)], -2
        )
        usual = pad(usual, (0, lobes.shape[-2]))
        return torch.cat([images, rest.expand(*usual.shape, -1)], -1), usual

    def _on_lobes(self, pointing: Tensor) -> tuple[Tensor, Tensor]:
        """Unit vectors (..., H, 3) nearest the high grating lobes, and whether they lie on them."""
        lobes = pointing + pointing.new_tensor(self._lobes)
        there = (lobes.norm(dim=-1, keepdim=True) - 1).abs() < self.resolution[0] / 2
        return normalize(lobes, dim=-1), there

    @cached_property
    def _lobes(self) -> np.ndarray:
        """The shifts (H, 3) to the high grating lobes of an array that fills three dimensions."""
        if self.array.domain is not Domain.GLOBE or self.array.rank < 3:
            return np.zeros((0, 3))
        shifts = lobe_shifts(self.array)
        return shifts[likeness(self.array, shifts).mean(0) > _HIGH_LOBE] @ self.array.axes

    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        return super().lobes() if self.array.domain is Domain.FACES else Factor.lobes(self)

    def ambiguities(self) -> np.ndarray:
        flat = self.array.domain is Domain.FACES
        return super().ambiguities() if flat else Factor.ambiguities(self)

    def _cosines(self, params: Tensor) -> Tensor:
        cosines = -self.chart.pointing(params) @ params.new_tensor(self.array.axes).T
        return torch.cat([cosines, params[..., self.chart.size :]], -1)


def _around_poles(pointings: Tensor, step: float) -> Tensor:
    """A grid with rings in place of its poles, where a pattern may still depend on the azimuth."""
    azimuths = torch.linspace(-math.pi, math.pi, math.ceil(math.pi / step) + 1).double()[1:]
    rings = [pointing_of(azimuths, 0 * azimuths + up * (math.pi - step) / 2) for up in (1, -1)]
    return torch.cat([pointings[pointings[:, 2].abs() < math.cos(step / 2)], *rings])


@lru_cache(maxsize=4)
def whole_grid_beams(factor: Factor, device: torch.device) -> Beams:
    """For a factor whose aperture has no middle from which a coarse scan could start."""
    return GridBeams(factor, factor.grid(factor.resolution / factor.oversampling).to(device))
