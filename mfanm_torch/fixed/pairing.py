"""Which arrival goes with which departure, by orthogonal least squares on the turned lines."""

import math

import torch
from torch import Tensor, nn

from ..model.geometry import Geometry
from ..solvers.relaxation.arithmetic import without_product
from ..solvers.relaxation.table import Table, tables_at, tables_of
from .candidates import highest_lobes
from .stages import Product
from .waves import turn

# The grating lobes that join a refined sine. For `crowded` in `fixed`.
_MOST_LOBES = 3
# Keeps a pair that aliases with a chosen one at some frequency from dividing by zero.
_NOVELTY_GUARD = 1e-3


class Pairing(nn.Module):
    """Chooses among all pairs of the candidates of two uniform `lines`."""

    def __init__(self, lines: Geometry) -> None:
        super().__init__()
        sides = lines.sides
        self.periods = [side.alias_period for side in sides]
        self.limits = [1 + side.resolution / 2 for side in sides]
        self.slopes = tables_of(side.slopes[:, None] for side in sides)
        shifts = [highest_lobes(side, _MOST_LOBES) for side in sides]
        self.shifts = tables_of(shifts)
        self.lobes = len(shifts[0]) * len(shifts[1])
        product = Product.of(turn(sides[0].n), turn(sides[1].n))
        assert product.left is not None
        self.turn = nn.ModuleList([Table(product.left), Table(product.right)])

    def turned(self, channel: Tensor) -> Tensor:
        """A channel (B, S, P, rows, columns, 2) as the real (B, P, 2 S, rows, columns).

        A path's response in it is the product of `cos + sin` of its two phases.
        """
        left, right = tables_at(self.turn, channel.dtype)
        return Product(left, right).forward(channel).permute(0, 2, 1, 5, 3, 4).flatten(2, 3)

    def with_lobes(self, sines: Tensor) -> list[Tensor]:
        """Each line's candidates (B, K): the `sines` (B, L, 2) of some pairs, and their lobes."""
        each = zip(sines.mT.split(1, 1), tables_at(self.shifts, sines.dtype), strict=True)
        return [(own + shifts[:, None]).flatten(1) for own, shifts in each]

    def forward(self, turned: Tensor, candidates: list[Tensor], count: int) -> Tensor:
        """`count` pairs (B, count, 2) of the lines' `candidates` (B, K) that explain `turned`."""
        responses = []
        for side, slopes in enumerate(tables_at(self.slopes, turned.dtype)):
            sines = candidates[side].detach()[:, None, :, None]
            waves = (sines @ slopes + math.pi / 4).sin() * math.sqrt(2 / slopes.shape[-1])
            # A pair with no response explains nothing, and so is never chosen.
            visible = 1 if self.periods[side] else sines.abs() < self.limits[side]
            responses.append(waves * visible)
        places = _greedy(turned.detach(), responses[0], responses[1], count)
        each = zip(candidates, places, strict=True)
        return torch.stack([own.gather(1, at) for own, at in each], -1)

    def wrapped(self, sines: Tensor) -> Tensor:
        """The sines (..., 2) nearest broadside that look the same."""
        if not any(self.periods):
            return sines
        periods = sines.new_tensor([period or 0.0 for period in self.periods])
        cycles = sines.new_tensor([1 / period if period else 0.0 for period in self.periods])
        return sines - periods * (sines * cycles).round()


def _greedy(y: Tensor, rx: Tensor, tx: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places (B, count) in `rx` and in `tx` (B, P, K, n) of pairs that each explain the most.

    `y` is (B, P, R, rows, columns). Each frequency has gains of its own.
    """
    width = tx.shape[2]
    beams = (y.flatten(2, 3) @ tx.mT).unflatten(2, y.shape[2:4])
    match, grams = (rx[:, :, None] @ beams).flatten(3), (rx @ rx.mT, tx @ tx.mT)
    # `factor` holds the rows of each frequency's Cholesky factor, over all pairs.
    factor: list[Tensor] = []
    novelty = match.new_full((), 1 + _NOVELTY_GUARD)
    chosen = [match.square().sum((1, 2), keepdim=True).argmax(3, keepdim=True)]
    for _ in range(count - 1):
        best = chosen[-1]
        first, second = (
            gram.gather(2, at.expand_as(gram[:, :, :1]))
            for gram, at in zip(grams, (best // width, best % width), strict=True)
        )
        row, along = (first.mT * second).flatten(2)[:, :, None], _column(match, best)
        if factor:
            earlier = torch.cat(factor, 2) if factor[1:] else factor[0]
            row = without_product(row, _column(earlier, best).mT, earlier)
            scale = (_column(row, best) + 1e-5).sqrt()
            row, along = row / scale, along / scale
        factor.append(row)
        match, novelty = without_product(match, along, row), novelty.addcmul(row, row, value=-1)
        energies = (match.square().sum(2, keepdim=True) / novelty).sum(1, keepdim=True)
        chosen.append(energies.argmax(3, keepdim=True))
    places = torch.cat(chosen, 3).flatten(1)
    return places // width, places % width


def _column(matrices: Tensor, index: Tensor) -> Tensor:
    """Of `matrices` (B, P, n, m), the columns (B, P, n, 1) at `index` (B, 1, 1, 1)."""
    return matrices.gather(3, index.expand(-1, *matrices.shape[1:3], 1))
