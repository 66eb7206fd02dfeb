"""The map from the grid's coefficients to the ideal channel, in real arithmetic.

Coefficients are (B, S, D, 2, G_rx, G_tx), with the real and the imaginary part on axis 3. Channels
are (B, S, P, n_rx, n_tx, 2). The map is a Fourier transform along the delays, and then each
frequency's own steering matrices, so it holds the squint. In these layouts each step is one matrix
product, with no transposition between them.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..batching import map_tensors
from ..model.channel import as_real, phasor
from .grid import DelayGrid, Grid

# Masks that keep every k-th subcarrier are recognised up to this k.
_LONGEST_STRIDE = 48
# The neighbours on each side that tell how well a frequency's surroundings were measured.
_NEIGHBOURS = 4
# So many blurs spread a cell over about two resolution cells.
_WIDE_BLURS = 8


@dataclass(frozen=True)
class DelayTable:
    """The transform as a real `matrix` (2 P, 2 D), or as one for each channel (B, 1, 2 P, 2 D)."""

    matrix: Tensor

    @classmethod
    def of(cls, responses: Tensor) -> "DelayTable":
        """From the complex `responses` (..., P, D)."""
        return cls(_real_blocks(responses).flatten(-2).flatten(-3, -2))

    def weighted(self, weights: Tensor) -> "DelayTable":
        """The same, after each channel's delays are multiplied by real `weights` (B, D)."""
        return DelayTable(
            self.matrix * torch.stack([weights, weights], -1).flatten(1)[:, None, None]
        )

    def forward(self, cells: Tensor) -> Tensor:
        """From (B, S, D, 2, M) to (B, S, P, 2, M)."""
        return (self.matrix @ cells.flatten(2, 3)).unflatten(2, (-1, 2))

    def adjoint(self, gains: Tensor) -> Tensor:
        return (self.matrix.mT @ gains.flatten(2, 3)).unflatten(2, (-1, 2))


@dataclass(frozen=True)
class DelayFFT:
    """The same on a long comb.

    `teeth` (P,) are the frequencies' bins, `turns` (P, 1, 2) the phasors that start the delays at
    the earliest, and `weights` (B or 1, D) hold the scale.
    """

    teeth: Tensor
    turns: Tensor
    weights: Tensor

    @classmethod
    def of(cls, grid: DelayGrid) -> "DelayFFT":
        assert grid.teeth is not None
        turns = phasor(-2 * math.pi * grid.offsets * grid.first)
        return cls(
            grid.teeth, as_real(turns)[:, None], grid.scale * torch.ones_like(grid.seconds)[None]
        )

    def weighted(self, weights: Tensor) -> "DelayFFT":
        return replace(self, weights=self.weights * weights)

    def forward(self, cells: Tensor) -> Tensor:
        bins = _fft(cells * self.weights[:, None, :, None, None])
        return self._turned(bins.index_select(2, self.teeth))

    def adjoint(self, gains: Tensor) -> Tensor:
        # The conjugate of a forward transform of the conjugate is the adjoint transform.
        conjugate = gains.new_tensor([[1.0], [-1.0]])
        gains = self._turned(gains * conjugate)
        bins = gains.new_zeros(*gains.shape[:2], self.weights.shape[1], *gains.shape[3:])
        bins = bins.index_add(2, self.teeth, gains)
        return _fft(bins) * (conjugate * self.weights[:, None, :, None, None])

    def _turned(self, gains: Tensor) -> Tensor:
        (real, imag), (cosine, sine) = gains.unbind(3), self.turns.unbind(2)
        return torch.stack([real * cosine - imag * sine, real * sine + imag * cosine], 3)


def _fft(parts: Tensor) -> Tensor:
    """The DFT along axis 2 of (B, S, D, 2, M)."""
    numbers = torch.view_as_complex(parts.permute(0, 1, 4, 2, 3).contiguous())
    return torch.view_as_real(torch.fft.fft(numbers)).permute(0, 1, 3, 4, 2)


@dataclass(frozen=True)
class Dictionary:
    """The real tables of the map: `rx` (P or 1, 2 n_rx, 2 G_rx), `tx` (P or 1, 2 G_tx, 2 n_tx)."""

    delays: DelayTable | DelayFFT
    rx: Tensor
    tx: Tensor

    @classmethod
    def of(cls, delays: DelayTable | DelayFFT, rx: Tensor, tx: Tensor) -> "Dictionary":
        """From each side's complex steering matrices (P or 1, n, G)."""
        rx, tx = (_real_blocks(side).mT.flatten(-2).flatten(1, 2) for side in (rx, tx))
        return cls(delays, rx.squeeze(0), tx.mT.contiguous().squeeze(0))

    def weighted(self, weights: Tensor) -> "Dictionary":
        return replace(self, delays=self.delays.weighted(weights))

    def synthesise(self, cells: Tensor) -> Tensor:
        gains = self.delays.forward(cells.flatten(4)).unflatten(4, cells.shape[4:])
        rows = _left_product(self.rx, gains.flatten(3, 4)).unflatten(3, (-1, 2)).flatten(4)
        return (rows @ self.tx).unflatten(4, (-1, 2))

    def analyse(self, channel: Tensor) -> Tensor:
        """The adjoint of `synthesise`."""
        rows = (channel.flatten(4) @ self.tx.mT).unflatten(4, (2, -1)).flatten(3, 4)
        gains = _left_product(self.rx.mT, rows).unflatten(3, (2, -1))
        return self.delays.adjoint(gains.flatten(4)).unflatten(4, gains.shape[4:])


def _left_product(table: Tensor, matrices: Tensor) -> Tensor:
    """`table @ matrices` for `matrices` (B, S, P, rows, columns)."""
    if table.shape[-2] <= matrices.shape[-1]:
        return table @ matrices
    # Broadcasting would copy a table that is larger than the data once for each channel.
    batch, snapshots, _, _, columns = matrices.shape
    product = table @ matrices.permute(2, 3, 0, 1, 4).flatten(2)
    return product.unflatten(2, (batch, snapshots, columns)).permute(2, 3, 0, 1, 4)


def _real_blocks(matrix: Tensor) -> Tensor:
    """A complex `matrix` (..., m, n) as (..., m, 2, n, 2), which acts on the two parts."""
    real_row = torch.stack([matrix.real, -matrix.imag], -1)
    return torch.stack([real_row, torch.stack([matrix.imag, matrix.real], -1)], -3)


@dataclass(frozen=True)
class Tables:
    """A grid's constants, on one device and in one precision.

    Attributes:
        grams: each side's steering matrices times their adjoints (P or 1, n, n, 2), or `None` if
            both frames are tight.
        blurs, wide_blurs: each side's `DirectionGrid.blur`, applied once and several times.
        taper: (P, n_rx, n_tx, 1) the product of the three axes' windows.
        crowding: (P, 1, 1, 1) as in `DelayGrid`.
        neighbours: (P, 2 * 4) each frequency's nearest below and above; P stands for none.
        combs: (P, strides, 2) phasors that all agree on a comb of every 1st, 2nd, ... tooth.
    """

    dictionary: Dictionary
    grams: tuple[Tensor, Tensor] | None
    blurs: tuple[Tensor, Tensor]
    wide_blurs: tuple[Tensor, Tensor]
    taper: Tensor
    crowding: Tensor
    neighbours: Tensor
    combs: Tensor

    shared_by_batch: ClassVar[bool] = True


@lru_cache(maxsize=16)
def tables_of(grid: Grid, device: torch.device, dtype: torch.dtype) -> Tables:
    """They live outside the modules, which therefore hold nothing but what is learned."""
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False), torch.device("cpu"):
        delays, rx, tx = grid.delays, grid.rx, grid.tx
        transform = DelayFFT.of(delays) if delays.uses_fft else DelayTable.of(delays.table())
        grams = None
        if not (rx.is_tight and tx.is_tight):
            grams = tuple(as_real(side.steering @ side.steering.mH) for side in (rx, tx))
        fields: tuple[Any, ...] = (
            Dictionary.of(transform, rx.steering, tx.steering),
            grams,
            (rx.blur, tx.blur),
            tuple(side.blur.float().matrix_power(_WIDE_BLURS) for side in (rx, tx)),
            (delays.taper[:, None, None] * rx.taper[:, None] * tx.taper)[..., None],
            delays.crowding[:, None, None, None],
            _neighbours(delays.offsets),
            _combs(delays),
        )

        def placed(table: Tensor) -> Tensor:
            return (
                table.to(dtype if table.is_floating_point() else table.dtype)
                .to(device)
                .contiguous()
            )

        return Tables(*map_tensors(placed, fields))


def _neighbours(offsets: Tensor) -> Tensor:
    order = offsets.argsort()
    padded = torch.nn.functional.pad(order, (_NEIGHBOURS, _NEIGHBOURS), value=len(order))
    windows = padded.unfold(0, 2 * _NEIGHBOURS + 1, 1)[order.argsort()]
    return torch.cat([windows[:, :_NEIGHBOURS], windows[:, _NEIGHBOURS + 1 :]], 1)


def _combs(grid: DelayGrid) -> Tensor:
    teeth = torch.zeros_like(grid.offsets) if grid.teeth is None else grid.teeth.double()
    strides = torch.arange(1, min(max(int(teeth.max()), 1), _LONGEST_STRIDE) + 1)
    return as_real(phasor(2 * math.pi * teeth[:, None] / strides))
