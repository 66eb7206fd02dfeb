"""Complex linear maps as real tables, for matrices (..., P, n, m, 2) that hold their two parts.

Building a table takes complex numbers, and applying it does not.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.channel import as_real
from ..model.measurement.operator import Measurement
from ..solvers.relaxation.toeplitz import pool, spread


@dataclass(frozen=True)
class Product:
    """`A X B^T`. With a `left` table, `right` gives both `X B^T` and `j` times it."""

    left: Tensor | None
    right: Tensor

    @classmethod
    def of(cls, rows: Tensor | None, columns: Tensor) -> "Product":
        """From the complex `A` (P or 1, K, n), which may be `None`, and `B` (P or 1, J, m)."""
        right = columns.mT if rows is None else torch.cat([columns.mT, 1j * columns.mT], -1)
        right = as_real(torch.stack([right, 1j * right], -2)).flatten(-2).flatten(1, 2)
        return cls(None if rows is None else as_real(rows).flatten(-2).squeeze(0), right.squeeze(0))

    def forward(self, x: Tensor) -> Tensor:
        x = x.flatten(-2) @ self.right
        if self.left is not None:
            x = self.left @ x.unflatten(-1, (2, -1)).flatten(-3, -2)
        return x.unflatten(-1, (-1, 2))

    def adjoint(self, y: Tensor) -> Tensor:
        y = y.flatten(-2)
        if self.left is not None:
            y = (self.left.mT @ y).unflatten(-2, (-1, 2)).flatten(-2)
        return (y @ self.right.mT).unflatten(-1, (-1, 2))


@dataclass(frozen=True)
class Scaling:
    """The product with complex factors, entry by entry. `crossed` holds `-imag` and `imag`."""

    real: Tensor
    crossed: Tensor

    @classmethod
    def of(cls, real: Tensor, imag: Tensor) -> "Scaling":
        return cls(real[..., None], torch.stack([-imag, imag], -1))

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.real).addcmul(_swapped(x), self.crossed)

    def adjoint(self, y: Tensor) -> Tensor:
        return (y * self.real).addcmul(_swapped(y), -self.crossed)


@dataclass(frozen=True)
class Selection:
    """The entries at `places` (K, J, 2) among the flattened ones of a matrix of this `shape`."""

    places: Tensor
    shape: tuple[int, int, int]

    def forward(self, x: Tensor) -> Tensor:
        return spread(x.flatten(-3), self.places)

    def adjoint(self, y: Tensor) -> Tensor:
        return pool(y, self.places, math.prod(self.shape)).unflatten(-1, self.shape)


Stage = Product | Scaling | Selection


def product(rows: Tensor | None, columns: Tensor | None, width: int) -> list[Stage]:
    """`rows @ X @ columns^T` for an `X` of `width` columns, where `None` stands for no change."""
    if rows is not None and columns is None:
        columns = torch.eye(width, dtype=rows.dtype, device=rows.device)[None]
    return [] if columns is None else [Product.of(rows, columns)]


def of_measurement(measurement: Measurement) -> tuple[list[Stage], list[Stage]]:
    """The stages from the ideal channel to the calibrated one, and on to what is measured."""
    n_tx, rx, tx = measurement.channel_shape[2], measurement.rx, measurement.tx
    antennas = product(*measurement.couplings, n_tx) + _scaling(measurement.calibration)
    if not measurement.paired:
        return antennas, product(rx, tx, n_tx)
    assert tx is not None
    sums = tx.new_ones(1, 1, n_tx)
    return antennas, product(rx, None, n_tx) + _scaling(tx) + product(None, sums, n_tx)


def _scaling(factors: Tensor | None) -> list[Stage]:
    return [] if factors is None else [Scaling.of(factors.real, factors.imag)]


def forward(stages: Iterable[Stage], x: Tensor) -> Tensor:
    for stage in stages:
        x = stage.forward(x)
    return x


def adjoint(stages: Sequence[Stage], y: Tensor) -> Tensor:
    for stage in reversed(stages):
        y = stage.adjoint(y)
    return y


def _swapped(x: Tensor) -> Tensor:
    # Several times faster than `flip`.
    return torch.cat(x.split(1, -1)[::-1], -1)


def as_snapshots(y: Tensor) -> Tensor:
    """`y` (B, S, P, K, J, 2) as real matrices (B, P, S, 2 K, 2 J).

    Between the rows of `a` and of `b`, such a matrix gives the real part of `a^H y conj(b)`.
    """
    rows = y.transpose(1, 2).flatten(-2)
    return torch.stack([rows, -times_j(rows)], -2).flatten(3, 4)


def times_j(rows: Tensor) -> Tensor:
    """`j` times complex vectors (..., 2 n), whose real and imaginary parts take turns."""
    real, imag = rows.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([-imag, real], -1).flatten(-2)
