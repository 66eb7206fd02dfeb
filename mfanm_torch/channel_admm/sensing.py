"""The map `K` from the ideal channel to what is measured, as real stages, and its linear system."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..batching import per_channel
from ..fixed import stages
from ..fixed.stages import Product, Scaling, Stage
from ..model.channel import power
from ..model.measurement.operator import Measurement
from ..solvers.posing import of_unit_gain
from ..solvers.relaxation.arithmetic import as_complex
from .dictionary import Tables
from .grid import DirectionGrid, Grid

# Of conjugate gradients, where entries mix. Fewer are faster, and leave weak beams less used.
_GRADIENT_STEPS = 5


@dataclass(frozen=True)
class Sensing:
    """One `Measurement`, scaled so that a path of unit gain gives entries of unit mean power.

    Attributes:
        antennas, beams: from the ideal channel to the calibrated one, and on to what is measured.
        gain, antenna_gain: the factors that were taken out of all stages, and out of `antennas`.
        powers: (P, K, J) each measured entry's mean power, for a path of unit gain.
        antenna_powers: (P, n_rx, n_tx) the same for what `antennas` give.
        tapered_powers: (P, K, J) the same as `powers`, behind the square of the taper.
        direction_gains: (G_rx, G_tx) how well each direction is heard, with a mean of 1.
        system: applies `K A A^H K^H`. It is `None` if that is the diagonal `powers`.
        crowding: as in `Tables`.
    """

    antennas: list[Stage]
    beams: list[Stage]
    gain: Tensor
    antenna_gain: Tensor | float
    powers: Tensor
    antenna_powers: Tensor
    tapered_powers: Tensor
    direction_gains: Tensor
    system: Callable[[Tensor], Tensor] | None
    crowding: Tensor
    has_beams: bool

    shared_by_batch: ClassVar[bool] = True

    @classmethod
    def of(cls, grid: Grid, tables: Tables, measurement: Measurement) -> "Sensing":
        like = tables.taper
        dtype = torch.complex128 if like.dtype == torch.float64 else torch.complex64
        scaled, gain = of_unit_gain(measurement, dtype)
        antennas_alone = Measurement(
            measurement.channel_shape,
            measurement.calibration,
            None,
            None,
            False,
            *measurement.couplings,
        )
        antennas_alone, antenna_gain = of_unit_gain(antennas_alone, dtype)
        powers, antenna_powers = scaled.gains(like), antennas_alone.gains(like)
        antennas, beams = stages.of_measurement(scaled)
        level = powers.mean()
        if scaled.tables:
            beams.append(Scaling.of(level.rsqrt(), 0 * level))
        tapered = scaled.mapped(power).forward(tables.taper[..., 0].square())
        return cls(
            antennas,
            beams,
            gain * level.sqrt(),
            antenna_gain,
            powers / level,
            antenna_powers,
            tapered / level,
            _direction_gains(grid, scaled, like),
            _system(tables, scaled, antennas + beams, level),
            tables.crowding,
            has_beams=scaled.has_beams,
        )

    def forward(self, channel: Tensor) -> Tensor:
        return stages.forward(self.antennas + self.beams, channel)

    def adjoint(self, y: Tensor) -> Tensor:
        return stages.adjoint(self.antennas + self.beams, y)

    def calibrated(self, channel: Tensor) -> Tensor:
        return stages.forward(self.antennas, channel) * self.antenna_gain

    def solve(self, residual: Tensor, mask: Tensor, rho: Tensor) -> Tensor:
        """`(K A A^H K^H + rho)^-1 residual` over the entries where `mask` is 1, for `rho` (B,).

        The delays are a tight frame, so each frequency is a small system of its own. For uneven
        frequencies `crowding` stands in for their coupling, which only shortens the step.
        """
        rho = per_channel(rho, residual)
        if self.system is None:
            return residual / (self.crowding * self.powers[..., None] + rho)
        solution, direction, size = torch.zeros_like(residual), residual, _inner(residual, residual)
        # Once the residual is gone, the steps must fade smoothly rather than divide 0 by 0.
        guard = 1e-6 * size + 1e-12
        kept = self.crowding * mask
        for _ in range(_GRADIENT_STEPS):
            image = self.system(direction) * kept + rho * direction
            length = size / (_inner(direction, image) + guard)
            solution, residual = solution + length * direction, residual - length * image
            before, size = size, _inner(residual, residual)
            direction = residual + size / (before + guard) * direction
        return solution


def _system(
    tables: Tables, measurement: Measurement, all_stages: list[Stage], level: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """`Sensing.system`, for the stages of a `measurement` that is scaled by the root of `level`."""
    if tables.grams is None and not measurement.mixes:
        return None
    grams = [as_complex(gram) for gram in tables.grams] if tables.grams else None
    if measurement.calibration is not None or measurement.paired:
        middle = [Product.of(*grams)] if grams else []
        return lambda y: stages.forward([*middle, *all_stages], stages.adjoint(all_stages, y))
    # Each side is one matrix, so the whole is one product, in a third of the time.
    sides = []
    for side, beams in enumerate((measurement.rx, measurement.tx)):
        n, dtype = measurement.channel_shape[1 + side], level.dtype.to_complex()
        gram = grams[side] if grams else torch.eye(n, dtype=dtype, device=level.device)[None]
        for matrix in (measurement.couplings[side], beams):
            gram = gram if matrix is None else matrix @ gram @ matrix.mH
        sides.append(gram)
    return Product.of(sides[0], sides[1] / level).forward


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-3, -2, -1), keepdim=True)


def _direction_gains(grid: Grid, measurement: Measurement, like: Tensor) -> Tensor:
    """Without them, directions that the beams leave dark would pass for a low noise level."""

    def heard(side: DirectionGrid, coupling: Tensor | None, beams: Tensor | None) -> Tensor:
        responses = side.steering[len(side.steering) // 2] * side.taper[:, None]
        responses = responses.to(like.dtype.to_complex()).to(like.device)[None]
        for matrix in (coupling, beams):
            responses = responses if matrix is None else matrix @ responses
        return power(responses).mean(0)

    rx = heard(grid.rx, measurement.rx_coupling, measurement.rx)
    tx = heard(grid.tx, measurement.tx_coupling, measurement.tx)
    gains = rx.mT @ tx if measurement.paired else rx.sum(0)[:, None] * tx.sum(0)
    return gains / gains.mean()
