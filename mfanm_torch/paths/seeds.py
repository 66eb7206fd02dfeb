"""From a solver's moment matrices to paired sines."""

from dataclasses import replace

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..model.channel import energy
from ..solvers.base import Solution
from ..solvers.moments import Moments, side_moments
from ..solvers.relaxation.lifts import Lift
from ..solvers.relaxation.problem import Problem
from . import vandermonde
from .detection import noise_peak
from .fit import Data, atoms, slots_in_use, superpose
from .least_squares import RIDGE, gain_solver
from .lobes import highest_lobes
from .pairing import Candidates, pair_greedily, pair_thoroughly
from .scan import strongest_paths

_SPARE_CANDIDATES = 2
_MOST_CANDIDATES = 16
# Masses under this share of the largest are left to the search of the residual.
_LEAST_WEIGHT = 0.04
_EMPTY_WEIGHT = 1e-4


def solver_paths(
    data: Data, problem: Problem, solution: Solution, count: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The solver's own sines (B, L, 2) of at most `count` (B,) paths, and how many were found.

    Without `count`, the paths that stand clear of the noise and of the solver's own error.
    """
    moments = side_moments(problem, solution)
    # A subspace of the right size is the most accurate; a larger one catches weak paths.
    candidates, rank = _candidates(problem, moments, count, (0, _SPARE_CANDIDATES))
    data = _rounded(data, moments)
    if count is not None:
        return pair_thoroughly(data, candidates, count)
    least = noise_peak(data) * solution.noise_std.square().maximum(data.floor)
    return pair_greedily(data, candidates, rank, least)[:2]


def starting_paths(
    data: Data, problem: Problem, moments: Moments, count: Tensor
) -> tuple[Tensor, Tensor]:
    """As `solver_paths`, for a search of `count` paths: rougher and quicker."""
    candidates, _ = _candidates(problem, moments, count, (_SPARE_CANDIDATES,))
    sines, found, explained = pair_greedily(_rounded(data, moments), candidates, count, data.floor)
    variance = (energy(data.y) - explained.sum(1)) / data.spare(found)
    clear = explained > (noise_peak(data) * variance)[:, None]
    found = found.minimum(clear.cumprod(1).sum(1))
    if len(rows := rows_where(found < count)):
        # Near the noise, a scan finds the next path more often than the candidates hold it.
        part = take(data, rows)
        rx, tx = atoms(part, sines[rows], slots_in_use(found[rows], sines.shape[1]))
        left = part.y - superpose(rx, tx, gain_solver(part, sines[rows], rx, tx)(RIDGE))
        sines[rows, found[rows]] = strongest_paths(part, left)[0][:, 0]
        found[rows] += 1
    return sines, found


def _rounded(data: Data, moments: Moments) -> Data:
    """Pairing needs no more precision than the solver had."""
    return replace(data, y=data.y.to(moments[0].dtype.to_complex()))


def _candidates(
    problem: Problem, moments: Moments, count: Tensor | None, spares: tuple[int, ...]
) -> tuple[list[Candidates], Tensor]:
    """Both sides' candidates, and `count` (B,) or else the number of masses that stand out."""
    rx, tx = problem.geometry.sides
    if rx == tx:
        # Like arrays go through as one batch, in half the calls.
        twice = None if count is None else count.repeat(2)
        both = _of_side(problem.lifts[0], torch.cat(moments), twice, spares)
        sines, valid, ranks = (part.unflatten(0, (2, -1)) for part in both)
        return list(zip(sines, valid, strict=True)), ranks.amax(0)
    nothing = moments[0].new_zeros(len(moments[0]), 1, dtype=torch.float64)
    candidates, each = [(nothing, nothing == 0)] * 2, []
    for (side, lift), t in zip(problem.arrays, moments, strict=True):
        sines, valid, rank = _of_side(lift, t, count, spares)
        candidates[side] = sines, valid
        each.append(rank)
    return candidates, torch.stack(each).amax(0)


def _of_side(
    lift: Lift, t: Tensor, rank: Tensor | None, spares: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    given = rank is not None
    leading = None if rank is None else int(rank.max()) + max(spares)
    spectrum = vandermonde.decompose(lift, t, leading)
    if rank is None:
        # Negative eigenvalues show how far the matrix is from any measure's.
        least = torch.maximum(_LEAST_WEIGHT * spectrum.weights[:, 0], -spectrum.weights[:, -1])
        rank = (spectrum.weights > least[:, None]).sum(1).clamp(max=_MOST_CANDIDATES)
    # A spare root from an empty dimension lands anywhere, even beside a path, where it may win.
    filled = (spectrum.weights > _EMPTY_WEIGHT * spectrum.weights[:, :1]).sum(1).maximum(rank)
    sets = [vandermonde.sines(lift, spectrum, filled.minimum(rank + spare)) for spare in spares]
    if given:
        # The moments can put a path's mass on its lobe, where the data would still tell.
        sets.append(highest_lobes(lift.side, *sets[-1]))
    sines, valid = (torch.cat(parts, 1) for parts in zip(*sets, strict=True))
    return sines, valid, rank
