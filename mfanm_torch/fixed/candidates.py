"""The Vandermonde step by products alone: sines at the dips of `a^T (T^2 + floor^2)^-1 a`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..solvers.base import Moments
from ..solvers.extraction.vandermonde import moment_matrix, responses
from ..solvers.relaxation.arithmetic import identity
from ..solvers.relaxation.lifts import Lift
from ..solvers.relaxation.problem import Problem
from ..solvers.relaxation.table import Table
from .tuning import Tuning

# All four are for the failures of `fixed`. More dips than paths catch the weak ones, and a deep
# dip may hide two paths.
_SPARE_DIPS, _TWINNED_DIPS = 7, 2
_POINTS_PER_RESOLUTION = 8
_DOUBLINGS = 6


class Spectrum(nn.Module):
    """One line's grid of sines. It has a point beyond each end, so that an end can be a dip."""

    def __init__(self, lift: Lift) -> None:
        super().__init__()
        side = lift.side
        self.resolution, width = min(side.resolution, 1), side.alias_period or 2.0
        steps = math.ceil(_POINTS_PER_RESOLUTION * width / self.resolution - 1e-9)
        self.spacing = width / steps
        grid = np.arange(-1, steps + 1) * self.spacing - width / 2
        if not side.alias_period:
            grid = np.r_[grid[2], grid[1:], grid[-2]]
        self.grid = Table(torch.tensor(grid[1:-1]))
        self.responses = Table(responses(lift, torch.tensor(grid)))

    def forward(self, matrices: Tensor, count: int, tuning: Tuning) -> Tensor:
        """Candidates (B, lines, K) for `count` paths, from moment matrices (B, lines, n, n)."""
        grid, waves = self.grid.at(matrices.dtype), self.responses.at(matrices.dtype)
        inverse = _inverse_square(matrices, tuning.value("floor", matrices))
        spectrum = ((inverse @ waves) * waves).sum(2)
        depth = spectrum[..., 1:-1]
        before, after = spectrum[..., :-2] - depth, spectrum[..., 2:] - depth
        # Where dips are too few, the points beside the deepest make up the number.
        rank = depth.where(before.minimum(after) >= 0, depth + 1e6).detach()
        deepest = rank.topk(min(count + _SPARE_DIPS, len(grid)), largest=False).indices
        vertex = ((before - after) / (before + after).clamp(min=1e-3)).clamp(-1, 1)
        sines = (grid + vertex * (self.spacing / 2)).gather(2, deepest)
        twinned, offset = sines[..., :_TWINNED_DIPS], tuning.value("twin", sines) * self.resolution
        return torch.cat([sines, twinned - offset, twinned + offset], 2)


class Candidates(nn.Module):
    """The sines on each of a problem's two lines at which paths may lie."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        rx, tx = problem.geometry.sides
        self.alike = rx == tx
        self.spectra = nn.ModuleList(Spectrum(lift) for _, lift in problem.arrays[self.alike :])

    def forward(
        self, problem: Problem, moments: Moments, count: int, tuning: Tuning
    ) -> list[Tensor]:
        """Each line's sines (B, K) for `count` paths. A single antenna has one, 0."""
        if self.alike:
            # Like arrays go through together, in half the calls.
            matrices = moment_matrix(problem.lifts[0], torch.stack(moments, 1))
            return list(self.spectra[0](matrices, count, tuning).unbind(1))
        sines = [torch.zeros_like(moments[0][:, :1])] * 2
        for (side, lift), spectrum, t in zip(problem.arrays, self.spectra, moments, strict=True):
            sines[side] = spectrum(moment_matrix(lift, t[:, None]), count, tuning)[:, 0]
        return sines


def _inverse_square(matrices: Tensor, floor: Tensor) -> Tensor:
    """A multiple of about `(T^2 + floor^2)^-1`, with `T^2` scaled to unit norm.

    These are Newton-Schulz steps with Chebyshev's weights. For `z = 2 - 4 T^2` and
    `c = 2 + 4 floor^2`, squaring both and taking off 2 turns `c - z` into `(c + z) (c - z)`. As `c`
    grows and `z` stays within 2, the product of the factors `c + z` nears a multiple of the inverse.
    """
    square, eye = matrices @ matrices, identity(matrices)
    size = (square.square().sum((2, 3), keepdim=True) + 1e-24).sqrt()
    z, c = (2 * eye).addcmul(square, -4 / size), 2 + 4 * floor.square()
    inverse = z + c * eye
    for _ in range(_DOUBLINGS - 1):
        z, c = z @ z - 2 * eye, c.square() - 2
        inverse = inverse @ (z + c * eye)
    return inverse / c
