"""From a solver's moment matrices to paired sines."""

import torch
from torch import Tensor

from ..solvers.base import Solution
from ..solvers.problem import Problem
from . import vandermonde
from .detection import noise_peak
from .fit import Data
from .pairing import pair

_SPARE_CANDIDATES = 2
_MOST_CANDIDATES = 16
# Masses under this share of the largest are left to the search of the residual.
_LEAST_WEIGHT = 0.04


def seed_paths(
    data: Data, problem: Problem, solution: Solution, count: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Sines (B, L, 2) of at most `count` (B,) paths, and how many were found.

    Without `count`, the paths that stand clear of the noise and of the solver's own error.
    """
    matrices = (solution.toeplitz_rx, solution.toeplitz_tx)
    nothing = data.floor.new_zeros(len(data.y), 1)
    candidates = [(nothing, nothing == 0)] * 2
    ranks = []
    for side, lift in problem.arrays:
        spectrum = vandermonde.decompose(lift, matrices[side])
        if count is None:
            # Negative eigenvalues show how far the matrix is from any measure's.
            least = torch.maximum(_LEAST_WEIGHT * spectrum.weights[:, 0], -spectrum.weights[:, -1])
            ranks.append((spectrum.weights > least[:, None]).sum(1).clamp(max=_MOST_CANDIDATES))
        rank = ranks[-1] if count is None else count
        # A subspace of the right size is the most accurate; a larger one catches weak paths.
        sets = [vandermonde.sines(lift, spectrum, rank + extra) for extra in (0, _SPARE_CANDIDATES)]
        sines, valid = (torch.cat(parts, 1) for parts in zip(*sets, strict=True))
        candidates[side] = sines, valid
    if count is not None:
        return pair(data, candidates, count, torch.zeros_like(data.floor))
    variance = solution.noise_std.square().maximum(data.floor)
    return pair(data, candidates, torch.stack(ranks).amax(0), noise_peak(data) * variance)
