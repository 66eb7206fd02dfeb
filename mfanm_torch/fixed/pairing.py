"""Which arrival goes with which departure, by orthogonal least squares over all pairs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..model.geometry import Geometry
from ..solvers.relaxation.arithmetic import without_product
from ..solvers.relaxation.table import Table, tables_at, tables_of
from . import stages
from .candidates import highest_lobes
from .stages import Product, Stage, times_j
from .waves import Waves, turn

# This many grating lobes on each side join a refined sine as candidates. More help crowded scenes,
# and multiply the pairs to compare.
_MOST_LOBES = 3
# Keeps a pair that aliases with a chosen one at some frequency from dividing by zero.
_NOVELTY_GUARD = 1e-3


@dataclass(frozen=True)
class Target:
    """What the pairs should explain: a whole matrix, in which a path is a product of two sides.

    Attributes:
        y: (B, P, R, width, width) R snapshots that each side's rows are multiplied with.
        sides: what happens to each array's response. `None` stands for the turned lines.
    """

    y: Tensor
    sides: tuple[list[Stage], list[Stage]] | None


class Pairing(nn.Module):
    """Chooses among all pairs of the candidates on two uniform `lines`."""

    def __init__(self, lines: Geometry) -> None:
        super().__init__()
        sides = lines.sides
        self.periods = [side.alias_period for side in sides]
        self.limits = [1 + side.resolution / 2 for side in sides]
        self.slopes = tables_of(side.slopes[:, None] for side in sides)
        shifts = [highest_lobes(side, _MOST_LOBES) for side in sides]
        self.shifts, self.lobes = tables_of(shifts), len(shifts[0]) * len(shifts[1])
        product = Product.of(turn(sides[0].n), turn(sides[1].n))
        assert product.left is not None
        self.turn = nn.ModuleList([Table(product.left), Table(product.right)])

    def turned(self, channel: Tensor) -> Target:
        """The target for a channel (B, S, P, rows, columns, 2) on the lines: 2 S real snapshots."""
        left, right = tables_at(self.turn, channel.dtype)
        channel = Product(left, right).forward(channel)
        return Target(channel.permute(0, 2, 1, 5, 3, 4).flatten(2, 3), None)

    def with_lobes(self, sines: Tensor) -> list[Tensor]:
        """Each line's candidates (B, K): the `sines` (B, L, 2) of some pairs, and their lobes."""
        lines = zip(sines.mT.split(1, 1), tables_at(self.shifts, sines.dtype), strict=True)
        return [(line_sines + shifts[:, None]).flatten(1) for line_sines, shifts in lines]

    def forward(self, waves: Waves, target: Target, candidates: list[Tensor], count: int) -> Tensor:
        """`count` pairs (B, count, 2) of the lines' `candidates` (B, K), the best first."""
        responses = []
        for side, slopes in enumerate(tables_at(self.slopes, target.y.dtype)):
            sines = candidates[side].detach()[:, None, :, None]
            if target.sides is None:
                rows = (sines @ slopes + math.pi / 4).sin() * math.sqrt(2 / slopes.shape[-1])
            else:
                rows = stages.forward(target.sides[side], waves.of_line(side, sines)).detach()
                rows = rows.flatten(-2)
                rows = rows / torch.linalg.vector_norm(rows, dim=[3], keepdim=True).clamp(min=1e-12)
            # A pair with no response explains nothing, and so is never chosen.
            responses.append(
                rows if self.periods[side] else rows * (sines.abs() < self.limits[side])
            )
        parts = 1 if target.sides is None else 2
        places = _greedy(target.y.detach(), responses[0], responses[1], parts, count)
        lines = zip(candidates, places, strict=True)
        return torch.stack([line_sines.gather(1, chosen) for line_sines, chosen in lines], -1)

    def wrapped(self, sines: Tensor) -> Tensor:
        """The sines (..., 2) nearest broadside that look the same."""
        if not any(self.periods):
            return sines
        periods = sines.new_tensor([period or 0.0 for period in self.periods])
        cycles = sines.new_tensor([1 / period if period else 0.0 for period in self.periods])
        return sines - periods * (sines * cycles).round()


def _greedy(y: Tensor, rx: Tensor, tx: Tensor, parts: int, count: int) -> tuple[Tensor, Tensor]:
    """The places (B, count) in the unit rows `rx` and `tx` of pairs that each explain the most.

    Each frequency has gains of its own, and so a Cholesky factor of its own. With `parts` of 2
    the rows are complex, and every quantity over the pairs is a real row and an imaginary one.
    """
    width = tx.shape[2]
    probes = [
        torch.cat([steering, times_j(steering)], 2) if parts == 2 else steering
        for steering in (rx, tx)
    ]
    beams = (y.flatten(2, 3) @ tx.mT).unflatten(2, y.shape[2:4])
    match = (probes[0][:, :, None] @ beams).unflatten(3, (parts, -1)).flatten(4).flatten(2, 3)
    grams = rx @ probes[0].mT, tx @ probes[1].mT
    factor: list[Tensor] = []
    # The share of each pair's energy that lies outside the span of the chosen pairs.
    novelty = match.new_full((), 1 + _NOVELTY_GUARD)
    chosen = [match.square().sum((1, 2), keepdim=True).argmax(3, keepdim=True)]
    for _ in range(count - 1):
        best = chosen[-1]
        first, second = (
            gram.gather(2, at.expand_as(gram[:, :, :1]))
            for gram, at in zip(grams, (best // width, best % width), strict=True)
        )
        rows, along = _outer(first, second, parts), _column(match, best, parts)
        if factor:
            earlier = torch.cat(factor, 2) if factor[1:] else factor[0]
            rows = without_product(rows, _column(earlier, best, parts).mT, earlier)
            scale = (_column(rows[:, :, :1], best, 1) + 1e-5).sqrt()
            rows, along = rows / scale, along / scale
        factor.append(rows)
        match = without_product(match, along, rows)
        for row in rows.split(1, 2):
            novelty = novelty.addcmul(row, row, value=-1)
        energies = (match.square().sum(2, keepdim=True) / novelty).sum(1, keepdim=True)
        chosen.append(energies.argmax(3, keepdim=True))
    places = torch.cat(chosen, 3).flatten(1)
    return places // width, places % width


def _outer(first: Tensor, second: Tensor, parts: int) -> Tensor:
    """All products (B, P, parts, K_rx K_tx) of two rows (B, P, 1, parts K)."""
    if parts == 1:
        return (first.mT * second).flatten(2)[:, :, None]
    (a, b), (c, d) = first.mT.chunk(2, 2), second.chunk(2, 3)
    products = torch.cat([(a * c).addcmul(b, d, value=-1), (a * d).addcmul(b, c)], 2)
    return products.flatten(2).unflatten(2, (2, -1))


def _column(matrices: Tensor, index: Tensor, parts: int) -> Tensor:
    """The column at `index` (B, 1, 1, 1) of `matrices`, and if that is complex `j` times it."""
    column = matrices.gather(3, index.expand(-1, *matrices.shape[1:3], 1))
    return column if parts == 1 else torch.cat([column, times_j(column.mT).mT], 3)
