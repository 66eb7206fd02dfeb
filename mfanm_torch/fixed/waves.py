"""Responses and their derivatives as real rows, each entry of which is one sine."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..model.factors.plane_wave import wave_tables
from ..model.geometry import Geometry
from ..solvers.layout import Layout
from ..solvers.relaxation.table import Table, tables_at, tables_of
from .stages import Scaling

_QUARTER = math.pi / 2


class Rows(nn.Module):
    """Both sides' factors of the atoms, then of their derivatives by each sine that is seen.

    Args:
        slopes: each side's phases (P, 2, n) per unit of the two sines, about its centre.
        parts: 1 for uniform lines after the unitary `turn`, where a response is the real
            `cos + sin` of its phase. 2 for any array: real and imaginary parts then take turns
            along a row, and every atom is followed by `j` times itself, so that gains are real.

    A response has unit length, and so has a derivative, which is per `1 / rates` of its sine.
    """

    def __init__(self, slopes: list[np.ndarray], parts: int) -> None:
        super().__init__()
        self.parts, self.widths = parts, [parts * side_slopes.shape[-1] for side_slopes in slopes]
        rates = np.sqrt(sum(np.mean(side_slopes**2, (0, 2)) for side_slopes in slopes))
        self.seen = int(np.count_nonzero(rates))
        offsets, sizes = [], []
        for side, side_slopes in enumerate(slopes):
            n, side_slopes = side_slopes.shape[-1], side_slopes.repeat(parts, -1)
            # A quarter of a turn makes a sine its derivative, and a response j times itself.
            start = np.tile([_QUARTER, 0], n) if parts == 2 else np.full(n, _QUARTER / 2)
            turns, factors = [0], [np.ones_like(side_slopes[:, 0])]
            for index in np.flatnonzero(rates):
                turns.append(int(side_slopes[:, index].any()))
                factors.append(side_slopes[:, index] / rates[index] if turns[-1] else factors[0])
            quarters = np.add.outer(turns, np.arange(parts) * (side == 0)).reshape(-1, 1, 1)
            offsets.append(start + _QUARTER * quarters)
            sizes.append(np.stack(factors, 1).repeat(parts, 1)[:, :, None] * (2 / parts / n) ** 0.5)
        joined = [np.concatenate(per_side, -1) for per_side in (slopes, offsets, sizes)]
        self.tables = tables_of([joined[0].repeat(parts, -1), *joined[1:]])
        self.units = Table(torch.tensor((rates > 0) / np.where(rates > 0, rates, 1)))

    def forward(self, sines: Tensor, derivatives: bool, used: Tensor | None) -> list[Tensor]:
        """Each side's rows (B, P, M, width), by derivative, part and path, for `sines` (B, L, 2).

        Those of paths that are not `used` (B, L) are 0.
        """
        slopes, offsets, sizes = tables_at(self.tables, sines.dtype)
        if not derivatives:
            offsets, sizes = offsets[: self.parts], sizes[:, : self.parts]
        rows = ((sines[:, None] @ slopes)[:, :, None] + offsets).sin() * sizes
        rows = rows if used is None else rows * used[:, None, None, :, None]
        return list(rows.flatten(2, 3).split(self.widths, -1))


class Waves(nn.Module):
    """Plane waves, whose parameters are the sines (B, L, 2) on the solver's two lines."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        super().__init__()
        ranks = [array.rank for array in geometry.arrays]
        slopes = [
            rates[:, None, None] * (turn @ places)
            for (rates, places), turn in zip(
                map(wave_tables, geometry.arrays), np.split(layout.turn, ranks[:1], 1), strict=True
            )
        ]
        sides = layout.lines.sides
        on_lines = [np.eye(2)[i, :, None] * side.slopes[:, None] for i, side in enumerate(sides)]
        self.on_lines, self.on_arrays = Rows(on_lines, 1), Rows(slopes, 2)
        self.of_lines = tables_of(
            side_slopes[:, side, None] for side, side_slopes in enumerate(slopes)
        )
        first = (slopes[0][..., :1] + slopes[1][..., :1]).transpose(2, 1, 0)[0]
        rx, tx = (side_slopes - side_slopes[..., :1] for side_slopes in slopes)
        quarters = _QUARTER * (np.arange(3)[:, None, None] + np.tile([1, 0], tx.shape[-1]))
        self.tables = tables_of([first, rx, tx.repeat(2, -1), quarters])

    def of_line(self, side: int, sines: Tensor) -> Tensor:
        """The responses (B, P, K, n, 2) of an array that is a line, to its `sines` (B, 1, K, 1)."""
        phases = sines @ tables_at(self.of_lines, sines.dtype)[side]
        return torch.stack([phases.cos(), phases.sin()], -1)

    def at_first_elements(self, sines: Tensor, gains: Tensor) -> Tensor:
        """The `gains` (B, S, L, P, 2) at the arrays' centres, as they are at the first elements."""
        phases = (sines @ tables_at(self.tables, sines.dtype)[0])[:, None]
        return Scaling.of(phases.cos(), phases.sin()).forward(gains)

    def channel(self, sines: Tensor, gains: Tensor) -> Tensor:
        """The ideal channel (B, S, P, n_rx, n_tx, 2) of `gains` at the first elements."""
        _, rx, tx, quarters = tables_at(self.tables, sines.dtype)
        arrival, departure = (sines[:, None] @ slopes for slopes in (rx, tx))
        arrival = torch.cat([arrival.cos(), arrival.sin()], 2)[:, None]
        # The transmit response times 1, j and -1.
        departure = (departure[:, None, :, None] + quarters).sin()
        real, imag = gains.transpose(2, 3)[:, :, :, None].split(1, -1)
        weighted = (real * departure[:, :, :, :2]).addcmul(imag, departure[:, :, :, 1:])
        return (arrival.mT @ weighted.flatten(3, 4)).unflatten(-1, (-1, 2))


def turn(n: int) -> Tensor:
    """The unitary matrix (1, n, n) that makes an even line's response `cos + sin` of its phase."""
    same = torch.eye(n, dtype=torch.complex128)
    return ((1 - 1j) * same + (1 + 1j) * same.flip(0))[None] / 2
