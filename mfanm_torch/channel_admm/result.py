"""What `ChannelADMM` returns."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..batching import collect, per_channel
from ..model.channel import phasor
from ..model.geometry import Geometry
from ..model.measurement.operator import Measurement
from ..model.measurement.precision import widest_complex
from .delay_window import first_cell
from .grid import Grid, steering_of
from .problem import cell_power
from .readout import Fit

# Beyond the band by this many steps of its comb, a rebuilt channel has lost most of its accuracy.
_REACH = 2
_TABLE_ENTRIES = 2**22


@dataclass(frozen=True)
class ChannelEstimate:
    """The channels, in the input's units, precision and batch shape.

    Attributes:
        channel: (..., P, n_rx, n_tx) through the calibration, with the entries that were not
            measured filled in. With snapshots it is (..., S, P, n_rx, n_tx).
        channel_variance: like `channel`; each entry's expected squared error.
        noise_std: (...) of one complex entry of `y`, as given or as estimated.
        delays: (..., D) the seconds along the first axis of `spectrum`, between the arrays'
            centres and rising. NaN for a single frequency.
    """

    channel: Tensor
    channel_variance: Tensor
    noise_std: Tensor
    delays: Tensor
    _grid: Grid = field(repr=False)
    # The coefficients are 8 times the size of the channel, so a large batch works them out anew.
    _fits: Callable[[], Iterable[Fit]] = field(repr=False)

    @cached_property
    def spectrum(self) -> Tensor:
        """The power (..., D, G_rx, G_tx) over `delays` and each side's directions.

        It sums to the mean of `abs(channel)**2`.
        """
        return self._gathered(spectrum_of)

    @property
    def doa(self) -> Tensor:
        """The azimuths (G_rx,) of `spectrum`, in radians. NaN for a cell past end-fire."""
        return self._grid.rx.angles[:, 0].to(self.delays.dtype).to(self.delays.device)

    @property
    def dod(self) -> Tensor:
        """The same (G_tx,) for the transmit side. A single antenna has one cell, of NaN."""
        return self._grid.tx.angles[:, 0].to(self.delays.dtype).to(self.delays.device)

    @property
    def doa_elevation(self) -> Tensor:
        """The elevations (G_rx,) that go with `doa`. NaN where the array cannot see them."""
        return self._grid.rx.angles[:, 1].to(self.delays.dtype).to(self.delays.device)

    @property
    def dod_elevation(self) -> Tensor:
        """The same (G_tx,) for `dod`."""
        return self._grid.tx.angles[:, 1].to(self.delays.dtype).to(self.delays.device)

    def channel_at(self, frequencies: Any) -> Tensor:
        """The channel (..., [S,] F, n_rx, n_tx) at other `frequencies` (F,), in Hz.

        Between the measured frequencies it is right only if the true delays lie within `delays`.
        """
        wanted = self._grid.geometry.at(frequencies)
        _check_reach(self._grid, wanted)
        channel = self._gathered(lambda fit: rebuilt(self._grid, fit, wanted))
        has_snapshots = self.channel.ndim > self.noise_std.ndim + 3
        return channel if has_snapshots else channel.squeeze(-4)

    def _gathered(self, function: Callable[[Fit], Tensor]) -> Tensor:
        whole = collect(map(function, self._fits()), self.noise_std.numel())
        return whole.reshape(*self.noise_std.shape, *whole.shape[1:])


def delays_of(grid: Grid, window_start: Tensor) -> Tensor:
    """The seconds (B, D) of the cells, in the order of `spectrum_of`."""
    count = grid.delays.size
    cells = first_cell(window_start, count)[:, None] + torch.arange(
        count, device=window_start.device
    )
    return float(grid.delays.first) + cells * (grid.delays.range / count if count > 1 else math.nan)


def spectrum_of(fit: Fit) -> Tensor:
    """`ChannelEstimate.spectrum` (B, D, G_rx, G_tx)."""
    # Dividing by the peak first keeps the squares inside the float range.
    peak = fit.cells.detach().abs().flatten(1).amax(1) + torch.finfo(fit.cells.dtype).tiny
    powers = _from_the_start(cell_power(fit.cells / per_channel(peak, fit.cells)), fit, 1)
    total = 2 * fit.channel.square().flatten(1).mean(1)
    return powers * per_channel(total / (powers.flatten(1).sum(1) + 1e-12), powers)


def rebuilt(grid: Grid, fit: Fit, wanted: Geometry) -> Tensor:
    """The channel (B, S, F, n_rx, n_tx) of the cells, at the frequencies of `wanted`."""
    cells = torch.complex(*_from_the_start(fit.cells, fit, 2).unbind(3))
    delays, device = grid.delays, cells.device
    # Phases of many turns need all the precision that the device has.
    widest = widest_complex(device).to_real()
    offsets = torch.tensor(
        [hertz - delays.lowest for hertz in wanted.frequencies], dtype=widest, device=device
    )
    step = delays.range / delays.size
    lags = step * torch.arange(delays.size, dtype=widest, device=device)
    starts = delays.first + step * first_cell(fit.window_start, delays.size).to(widest)
    gains = [
        phasor(-2 * math.pi * some[:, None] * lags).to(cells.dtype) @ cells.flatten(3)
        for some in offsets.split(max(1, _TABLE_ENTRIES // delays.size))
    ]
    turns = delays.scale * phasor(-2 * math.pi * starts[:, None] * offsets).to(cells.dtype)
    ideal = (torch.cat(gains, 2) * turns[:, None, :, None]).unflatten(3, cells.shape[3:])
    rx, tx = (
        (side.scale * steering_of(wanted, index, side.params)).to(cells.dtype).to(device)
        for index, side in enumerate((grid.rx, grid.tx))
    )
    return Measurement.of(wanted, None, device, cells.dtype).calibrated(rx @ ideal @ tx.mT)


def _from_the_start(values: Tensor, fit: Fit, axis: int) -> Tensor:
    """`values`, turned along their `axis` of delays so that the window's first comes first."""
    count = values.shape[axis]
    cells = first_cell(fit.window_start, count)[:, None] + torch.arange(count, device=values.device)
    places = (cells - count * ((cells + 0.5) / count).floor()).long()
    places = places.reshape(-1, *[1] * (axis - 1), count, *[1] * (values.ndim - axis - 1))
    return values.gather(axis, places.expand_as(values))


def _check_reach(grid: Grid, wanted: Geometry) -> None:
    low, high = min(grid.geometry.frequencies), max(grid.geometry.frequencies)
    beyond = max(low - min(wanted.frequencies), max(wanted.frequencies) - high)
    if grid.delays.size == 1 and beyond > 1e-9 * high:
        raise ValueError("a channel at one frequency has no delays, and says nothing of others")
    if beyond * grid.delays.range > _REACH:
        warnings.warn(
            f"the channel is asked for {beyond:g} Hz beyond the measured band, where its grid of "
            "delays cannot predict it: for specular paths, use Estimator's channel_at",
            stacklevel=3,
        )
