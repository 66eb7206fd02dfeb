"""From moments to paired sines, with every candidate joined by its grating lobes."""

import torch
from torch import Tensor, nn

from ..model.antennas.lobes import line_shifts
from ..solvers.base import Moments
from ..solvers.extraction import vandermonde
from ..solvers.extraction.pairing import Candidates, first_pairs
from ..solvers.relaxation.problem import Problem
from ..solvers.relaxation.table import tables_at, tables_of

# A subspace larger than the count catches weak paths.
_SPARE_ROOTS = 7
# Of a rough sine, and of a refined one.
_MOST_LOBES = (1, 3)


class Pairing(nn.Module):
    """The candidates of a problem's two lines, and the choice among their pairs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        sides = problem.geometry.sides
        self.alike = sides[0] == sides[1]
        self.periods = [side.alias_period for side in sides]
        self.limits = [1 + side.resolution / 2 for side in sides]
        self.slopes = tables_of(side.slopes for side in sides)
        shifts = [_highest(line_shifts(side), most) for most in _MOST_LOBES for side in sides]
        self.shifts = tables_of(shifts)
        self.lobes = len(shifts[2]) * len(shifts[3])

    def roots(self, problem: Problem, moments: Moments, count: int) -> list[Tensor]:
        """Each line's sines (B, K) for `count` paths. A single antenna has one, 0."""
        lifts = [lift for _, lift in problem.arrays]
        # Like arrays go through as one batch, in half the calls.
        groups = (
            [(lifts[0], torch.stack(moments, 1).flatten(0, 1))]
            if self.alike
            else zip(lifts, moments, strict=True)
        )
        found = []
        for lift, t in groups:
            matrix = vandermonde.moment_matrix(lift, t)
            width = min(count + _SPARE_ROOTS, matrix.shape[-1] - 1)
            used = t.new_ones(1, width, dtype=torch.bool)
            found.append(vandermonde.roots(lift, vandermonde.dominant_span(matrix, width), used)[0])
        if self.alike:
            return list(found[0].unflatten(0, (-1, 2)).unbind(1))
        if len(found) == 1:
            found.insert(1 - problem.arrays[0][0], torch.zeros_like(found[0][:, :1]))
        return found

    def forward(self, channel: Tensor, sines: list[Tensor], count: int, refined: bool) -> Tensor:
        """`count` pairs (B, count, 2) that explain `channel` (B, S, P, rows, columns)."""
        candidates: list[Candidates] = []
        for side, own in enumerate(sines):
            shifts = tables_at(self.shifts, own.dtype)[2 * refined + side]
            lobes = self.wrapped(side, (own[..., None] + shifts).flatten(1))
            candidates.append((lobes, lobes.abs() < self.limits[side]))
        return first_pairs(channel, tables_at(self.slopes, sines[0].dtype), candidates, count)

    def most_pairs(self, count: int) -> int:
        return self.lobes * count**2

    def wrapped(self, side: int, sines: Tensor) -> Tensor:
        """The sines nearest broadside that look the same."""
        period = self.periods[side]
        return sines - period * (sines / period).round() if period else sines


def _highest(shifts: tuple[float, ...], most: int) -> list[float]:
    """No shift, and both signs of the first `most` of `line_shifts`."""
    return [0.0, *(shift for shift in shifts if abs(shift) in shifts[:most])]
