"""The search's least squares, with a fixed ridge where the search weighs the evidence."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ..model.channel import energy
from ..model.factors.plane_wave import plane_waves, wave_tables
from ..model.geometry import Geometry
from ..model.measurement import normal, projection
from ..model.measurement.inputs import Observation
from ..model.measurement.weights import Weights
from ..solvers.relaxation.table import Table, tables_at, tables_of

# Shares of an atom's energy. Paths that alias at one frequency make its Gram matrix singular.
_ROUGH_RIDGE, _PRUNING_RIDGE, _LEAST_RIDGE = 1e-2, 1e-2, 1e-5
_DAMPING = 1e-3


class PlaneWaves(nn.Module):
    """Fits paths with the real arrays' parameters (B, L, D) to an observation of unit scale."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        # A compiler cannot read a geometry's calibration, so that comes with the measurement.
        self.ideal = replace(geometry, calibration=None)
        arrays = self.ideal.arrays
        for array in arrays:
            _ = array.symmetric  # nor can it fill a cached property
        self.ranks = [array.rank for array in arrays]
        rates, places = zip(*map(wave_tables, arrays), strict=True)
        self.tables = tables_of([rates[0], *places])
        self.resolution = Table(torch.tensor(np.concatenate([own.resolution for own in arrays])))

    def step(self, seen: Observation, params: Tensor, rough: bool) -> Tensor:
        """The parameters after one Gauss-Newton step.

        A `rough` step keeps the gains small, as suits paths of which some are still wrong.
        """
        slots = params.shape[1]
        gram, match = self._normal(seen, self._sides(params, derivatives=True))
        whiten = _whitener(gram[..., :slots, :slots], _ROUGH_RIDGE if rough else _LEAST_RIDGE)
        descent, hessian = projection.gauss_newton(projection.project(gram, match, whiten))
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        damping = _DAMPING * diagonal + 1e-6 * (diagonal.amax(1, keepdim=True) + 1)
        factor = torch.linalg.cholesky_ex(hessian + damping.diag_embed()).L
        step = projection.step_along(descent, factor)
        return params + projection.within_reach(step, self.resolution.at(params.dtype))

    def pruned(self, seen: Observation, params: Tensor, count: int) -> Tensor:
        """`count` of the paths, without those that the others make up for."""
        gram, match = (own.detach() for own in self._normal(seen, self._sides(params.detach())))
        whiten = _whitener(gram, _PRUNING_RIDGE)
        inverse, used = whiten.mH @ whiten, torch.ones_like(params[..., 0], dtype=torch.bool)
        used = projection.pruned(inverse, inverse @ match, used, count, params.shape[1] - count)
        kept = (~used).float().argsort(dim=1, stable=True)[:, :count]
        return params.gather(1, kept[..., None].expand(-1, -1, params.shape[2]))

    def fitted(self, seen: Observation, params: Tensor) -> tuple[Tensor, Tensor]:
        """The gains (B, S, L, P) at the first elements, and the ideal channel (B, S, P, ...)."""
        rx, tx = self._sides(params)
        gram, match = self._normal(seen, (rx, tx))
        # The share of the energy that is left over stands for the noise, over the paths' power.
        explained = energy(_whitener(gram, _LEAST_RIDGE) @ match)
        left = (1 - explained / (energy(seen.y) + 1e-12)).clamp(min=0)
        ridge = _LEAST_RIDGE + left[:, None, None] / (seen.y.shape[3] * seen.y.shape[4])
        whiten = _whitener(gram, ridge)
        gains = projection.as_complex(whiten.mH @ (whiten @ match))
        amplitudes = normal.by_snapshot(gains)[..., 0].unflatten(1, seen.y.shape[1:3])
        first = (rx[..., 0] * tx[..., 0])[:, None]
        return (amplitudes * first).mT, normal.superpose(rx, tx, amplitudes)

    def entries(self, seen: Observation, slots: int) -> int:
        """About the working size of one block."""
        apart = normal.separable(self.ideal, seen.measurement, _weights(seen))
        return 12 * slots * (sum if apart else math.prod)(self.ideal.shape[1:])

    def _sides(self, params: Tensor, derivatives: bool = False) -> normal.Sides:
        rates, *places = tables_at(self.tables, params.dtype)
        repeats = [(0, self.ranks[1]), (self.ranks[0], 0)] if derivatives else [None, None]
        rx, tx = (
            plane_waves(rates, *side).flatten(2, -2)
            for side in zip(places, params.split(self.ranks, -1), repeats, strict=True)
        )
        return rx, tx

    def _normal(self, seen: Observation, sides: normal.Sides) -> tuple[Tensor, Tensor]:
        """`B^H B` and, in its dtype, `B^H Y`."""
        gram = normal.grams(self.ideal, seen.measurement, _weights(seen), sides)
        match = normal.matches(sides, seen.measurement.adjoint(seen.y))
        if gram.shape[1] > match.shape[1]:
            match = normal.by_snapshot(match)
        return gram, projection.in_field_of(gram, match)


def _weights(seen: Observation) -> Weights | None:
    if seen.mask is None:
        return None
    return Weights(torch.ones_like(seen.y.real[:, 0, :, 0, 0]), holes=seen.mask)


def _whitener(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """With a `ridge` that is relative to the diagonal."""
    return projection.inverse_factor(gram, ridge * gram.diagonal(dim1=2, dim2=3).real + 1e-6)
