"""The Vandermonde step by products alone: sines at the dips of `a^T (T^2 + floor^2)^-1 a`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..model.antennas.line import Side
from ..model.antennas.lobes import line_shifts
from ..solvers.base import Moments
from ..solvers.extraction.vandermonde import moment_matrix, moment_sums
from ..solvers.relaxation.arithmetic import identity, shifted
from ..solvers.relaxation.lifts import Lift
from ..solvers.relaxation.problem import Problem
from ..solvers.relaxation.table import Table
from .tuning import Tuning

# Each line offers several dips for each path, because grating lobes make dips too and can outrank
# weak paths. The deepest few also get a twin on either side, because a deep dip may hide two paths.
# More candidates miss fewer paths, and make the pairing slower.
_DIPS_PER_PATH, _LEAST_DIPS, _TWINNED_DIPS = 3, 6, 2
# A finer grid separates closer dips, and makes the spectrum's table larger.
_POINTS_PER_RESOLUTION = 8
# Each doubling brings `_inverse_square` nearer the true inverse, and costs two matrix products.
_DOUBLINGS = 5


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
        # The moments can put a path's mass on its grating lobe even where the data tell the two
        # apart, so the lobes become candidates too.
        self.lobes = highest_lobes(side, 1)[1:]
        self.grid = Table(torch.tensor(grid[1:-1]))
        self.masses = Table(unit_masses(lift, torch.tensor(grid)).T)

    def forward(self, lift: Lift, t: Tensor, count: int, tuning: Tuning) -> Tensor:
        """Candidates (B, lines, K) for `count` paths, from moments (B, lines, size)."""
        grid, spectrum = (
            self.grid.at(t.dtype),
            null_moments(lift, t, tuning) @ self.masses.at(t.dtype),
        )
        depth = spectrum[..., 1:-1]
        before, after = spectrum[..., :-2] - depth, spectrum[..., 2:] - depth
        # Where dips are too few, the points beside the deepest make up the number.
        rank = depth.where(before.minimum(after) >= 0, depth + 1e6).detach()
        deepest = rank.topk(
            min(max(_DIPS_PER_PATH * count, _LEAST_DIPS), len(grid)), largest=False
        ).indices
        vertex = ((before - after) / (before + after).clamp(min=1e-3)).clamp(-1, 1)
        sines = (grid + vertex * (self.spacing / 2)).gather(2, deepest)
        twinned, offset = sines[..., :_TWINNED_DIPS], tuning.value("twin", sines) * self.resolution
        return torch.cat(
            [sines, twinned - offset, twinned + offset, *(sines + lobe for lobe in self.lobes)], 2
        )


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
            # Identical arrays are processed together, in half the calls.
            both = self.spectra[0](problem.lifts[0], torch.stack(moments, 1), count, tuning)
            return list(both.unbind(1))
        sines = [torch.zeros_like(moments[0][:, :1])] * 2
        for (side, lift), spectrum, t in zip(problem.arrays, self.spectra, moments, strict=True):
            sines[side] = spectrum(lift, t[:, None], count, tuning)[:, 0]
        return sines


def null_moments(lift: Lift, t: Tensor, tuning: Tuning) -> Tensor:
    """For moments (B, lines, size): vectors whose products with `unit_masses` are the spectrum."""
    return moment_sums(lift, _inverse_square(moment_matrix(lift, t), tuning.value("floor", t)))


def unit_masses(lift: Lift, sines: Tensor) -> Tensor:
    """The moments (..., size) whose matrix is `a a^T`, for the unit responses `a` to `sines`."""
    masses = lift.moments(sines[..., None], torch.ones_like(sines[..., None]))
    matrix = moment_matrix(lift, masses.new_zeros(lift.size))
    return masses / (masses @ moment_sums(lift, identity(matrix)))[..., None]


def highest_lobes(side: Side, most: int) -> list[float]:
    """No shift, and both signs of the shifts to a line's `most` highest grating lobes."""
    shifts = line_shifts(side)
    return [0.0, *(shift for shift in shifts if abs(shift) in shifts[:most])]


def _inverse_square(matrices: Tensor, floor: Tensor) -> Tensor:
    """A multiple of about `(T^2 + floor^2)^-1`, with `T^2` scaled to unit norm.

    These are Newton-Schulz steps with Chebyshev's weights. For `z = 2 - 4 T^2` and
    `c = 2 + 4 floor^2`, squaring both and taking off 2 turns `c - z` into `(c + z) (c - z)`. As `c`
    grows and `z` stays within 2, the product of all `c + z` nears a multiple of the inverse.
    """
    square, eye = matrices @ matrices, identity(matrices)
    size = torch.linalg.vector_norm(square, dim=(2, 3), keepdim=True).clamp(min=1e-12)
    z, c = (2 * eye).addcmul(square, -4 / size), 2 + 4 * floor.square()
    inverse, minus_two = z + c * eye, c.new_full((), -2)
    for _ in range(_DOUBLINGS - 1):
        z, c = shifted(z @ z, minus_two), c.square() - 2
        inverse = inverse @ (z + c * eye)
    return inverse
