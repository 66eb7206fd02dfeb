"""From a solver's moment matrices to the parameters of paths."""

from dataclasses import replace

import torch
from torch import Tensor

from ...model.antennas.lobes import line_shifts
from ...model.channel import energy
from ...model.measurement.inputs import Observation, to_unit_rms
from ..base import Moments, Solver
from ..relaxation.lifts import Lift
from ..relaxation.problem import Problem
from . import vandermonde
from .pairing import Candidates, OnLines, pair_greedily, pair_thoroughly
from .reading import Relaxed

# The signal subspace is also tried with this many more dimensions than there are paths. More catch
# weaker paths, and add false candidates.
_SPARE_CANDIDATES = 2
# An eigenvalue under this share of the largest marks an empty dimension, which gives no candidate.
_EMPTY_WEIGHT = 1e-4


def principal_snapshots(seen: Observation, most: int) -> Observation:
    """At most `most` snapshots that hold as much of each frequency's energy as they can."""
    y, mask = seen.y, seen.mask
    if y.shape[1] <= most:
        return seen
    if mask is not None and mask.shape[1] > 1:
        energies = energy(to_unit_rms(y, None)[0].flatten(0, 1)).view(y.shape[:2])
        best = energies.topk(most).indices[..., None, None, None]
        return replace(seen, y=y.take_along_dim(best, 1), mask=mask.take_along_dim(best, 1))
    _, values, vectors = torch.linalg.svd(y.flatten(3).transpose(1, 2), full_matrices=False)
    snapshots = (values[..., None] * vectors)[:, :, :most]
    return replace(seen, y=snapshots.transpose(1, 2).unflatten(3, y.shape[3:]))


def solver_paths(
    solver: Solver, relaxed: Relaxed, lines: OnLines, count: Tensor
) -> tuple[Tensor, Tensor]:
    """The solver's own parameters (B, L, D) of at most `count` (B,) paths, and how many it has."""
    sines, found = paired_sines(solver.problem, relaxed.moments, lines, count)
    return solver.embedding.params(sines), found


def paired_sines(
    problem: Problem, moments: Moments, lines: OnLines, count: Tensor
) -> tuple[Tensor, Tensor]:
    """As `solver_paths`, but with sines (B, L, 2) on the two lines."""
    # A subspace of the right size is the most accurate; a larger one catches weak paths.
    return pair_thoroughly(
        lines, _candidates(problem, moments, count, (0, _SPARE_CANDIDATES)), count
    )


def starting_paths(
    solver: Solver, relaxed: Relaxed, lines: OnLines, count: Tensor, peak: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `solver_paths`, for a search: rougher and quicker, and only those that are clear.

    Noise reaches `peak` (B,) times its variance in each gain. Also gives each path's SNR (B, L) in
    its own beam.
    """
    candidates = _candidates(solver.problem, relaxed.moments, count, (_SPARE_CANDIDATES,))
    total = energy(lines.y)
    sines, found, explained = pair_greedily(lines, candidates, count, 1e-12 * total)
    residual_dof = lines.y.shape[1:].numel() - found * lines.y.shape[1:3].numel()
    # Near the noise, the search's scan finds the next path more often than the candidates hold it,
    # so only the paths that stand clear of the noise are kept.
    variance = (total - explained.sum(1)).maximum(1e-3 * total) / residual_dof.clamp(min=1)
    snr = (explained / (variance * lines.y.shape[1:3].numel())[:, None]).nan_to_num().double()
    found = found.minimum((snr > peak[:, None]).cumprod(1).sum(1))
    return solver.embedding.params(sines), found, snr.clamp(min=1)


def _candidates(
    problem: Problem, moments: Moments, count: Tensor, spares: tuple[int, ...]
) -> list[Candidates]:
    """Both sides' candidates, from subspaces that are larger than `count` (B,) by the `spares`."""
    rx, tx = problem.geometry.sides
    if rx == tx:
        # Identical arrays are processed as one batch, in half the calls.
        both = _of_side(problem.lifts[0], torch.cat(moments), count.repeat(2), spares)
        return list(zip(*(part.unflatten(0, (2, -1)) for part in both), strict=True))
    zero_sine = moments[0].new_zeros(len(moments[0]), 1, dtype=torch.float64)
    candidates = [(zero_sine, zero_sine == 0)] * 2
    for (side, lift), t in zip(problem.arrays, moments, strict=True):
        candidates[side] = _of_side(lift, t, count, spares)
    return candidates


def _of_side(lift: Lift, t: Tensor, rank: Tensor, spares: tuple[int, ...]) -> Candidates:
    spectrum = vandermonde.decompose(lift, t, int(rank.max()) + max(spares))
    # A spare root from an empty dimension lands anywhere, even beside a path, where it may win.
    filled = (spectrum.weights > _EMPTY_WEIGHT * spectrum.weights[:, :1]).sum(1).maximum(rank)
    sets = [vandermonde.sines(lift, spectrum, filled.minimum(rank + spare)) for spare in spares]
    if shifts := line_shifts(lift.side):
        # The moments can put a path's mass on its grating lobe even where the data tell the two
        # apart, so the lobes become candidates too.
        lobes = sets[-1][0] - shifts[0] * sets[-1][0].sign()
        sets.append((lobes, sets[-1][1] & (lobes.abs() <= 1)))
    sines, valid = (torch.cat(parts, 1) for parts in zip(*sets, strict=True))
    return sines, valid
