"""Which arrival goes with which departure, by orthogonal least squares on the turned lines."""

import math

import torch
from torch import Tensor, nn

from ..model.antennas.lobes import line_shifts
from ..model.channel import as_real
from ..model.geometry import Geometry
from ..solvers.relaxation.table import Table, tables_at, tables_of
from .stages import Product
from .waves import turn

# The grating lobes that join a rough sine, and a refined one. For `harmonic` and `crowded`.
_MOST_LOBES = (1, 3)
# A pair is a near-copy when the chosen ones leave less than this share of it unexplained.
_LEAST_NOVELTY = 0.03
# Keeps a pair that aliases at one frequency from dividing by zero.
_NOVELTY_GUARD = 1e-3


class Pairing(nn.Module):
    """Chooses among all pairs of the candidates of two uniform `lines`, and of their lobes."""

    def __init__(self, lines: Geometry) -> None:
        super().__init__()
        sides = lines.sides
        self.periods = [side.alias_period for side in sides]
        self.limits = [1 + side.resolution / 2 for side in sides]
        self.slopes = tables_of(side.slopes[:, None] for side in sides)
        shifts = [_highest(line_shifts(side), most) for most in _MOST_LOBES for side in sides]
        self.shifts = tables_of(shifts)
        self.lobes = len(shifts[2]) * len(shifts[3])
        product = Product.of(turn(sides[0].n), turn(sides[1].n))
        assert product.left is not None
        self.turn = nn.ModuleList([Table(product.left), Table(product.right)])

    def turned(self, channel: Tensor) -> Tensor:
        """A channel (B, S, P, rows, columns, 2) as the real (B, P, 2 S, rows, columns).

        A path's response in it is the product of `cos + sin` of its two phases.
        """
        left, right = tables_at(self.turn, channel.dtype)
        return Product(left, right).forward(channel).permute(0, 2, 1, 5, 3, 4).flatten(2, 3)

    def forward(self, turned: Tensor, sines: list[Tensor], count: int, refined: bool) -> Tensor:
        """`count` pairs (B, count, 2) of the lines' `sines` (B, K) that explain `turned`."""
        candidates, responses = [], []
        for side, (own, slopes) in enumerate(zip(sines, tables_at(self.slopes, turned.dtype))):
            shifts = tables_at(self.shifts, own.dtype)[2 * refined + side]
            own = (own[:, None] + shifts[:, None]).flatten(1)
            if self.periods[side]:
                visible = None
            else:
                visible = own.abs() < self.limits[side]
            waves = (own.detach()[:, None, :, None] @ slopes + math.pi / 4).sin()
            waves = waves * math.sqrt(2 / slopes.shape[-1])
            responses.append(waves if visible is None else waves * visible[:, None, :, None])
            candidates.append(own)
        places = _greedy(turned.detach(), responses[0], responses[1], count)
        return torch.stack([own.gather(1, at) for own, at in zip(candidates, places)], -1)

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
    shape, width = y.shape[3:], tx.shape[2]
    residual, rx_all, tx_all = y.flatten(3), rx[:, :, None], tx.mT
    chosen: list[tuple[Tensor, Tensor]] = []
    basis = newest = novelty = None
    for _ in range(count):
        rows = residual if newest is None else torch.cat([residual, newest], 2)
        beams = (rows.unflatten(3, shape).flatten(2, 3) @ tx_all).unflatten(2, (-1, shape[0]))
        squares = (rx_all @ beams).flatten(3).square()
        if newest is None:
            energies = squares.sum((1, 2))
        else:
            squares, lost = squares.split([residual.shape[2], 1], 2)
            novelty = (1 + _NOVELTY_GUARD if novelty is None else novelty) - lost
            energies = (squares.sum(2, keepdim=True) / novelty).sum((1, 2))
            energies = energies * (novelty.sum((1, 2)) > _LEAST_NOVELTY * y.shape[1])
        best = energies.argmax(1, keepdim=True)
        chosen.append((best // width, best % width))
        first, second = (
            own.gather(2, at[:, None, :, None].expand_as(own[:, :, :1]))
            for own, at in zip((rx, tx), chosen[-1], strict=True)
        )
        atom = (first.mT @ second).flatten(2)[:, :, None]
        if basis is not None:
            atom = atom - (atom @ basis.mT) @ basis
        newest = atom / (atom @ atom.mT + 1e-6).sqrt()
        basis = newest if basis is None else torch.cat([basis, newest], 2)
        residual = residual - (residual @ newest.mT) @ newest
    first, second = (torch.cat(own, 1) for own in zip(*chosen, strict=True))
    return first, second


def _highest(shifts: tuple[float, ...], most: int) -> list[float]:
    """No shift, and both signs of the first `most` of `line_shifts`."""
    return [0.0, *(shift for shift in shifts if abs(shift) in shifts[:most])]
