"""A path's delay: a ramp of phase across the band, in units of one over the bandwidth."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..geometry import Geometry
from .base import Axis, Parameter
from .beams import Beams
from .ramp import Ramp

# Delays wrap just below the earliest, so that noise cannot send one from there to the far end.
_GUARD = 0.01


class Delay(Ramp):
    """`exp(1j rates[p] delay)` between the arrays' centres, reported from `earliest` seconds."""

    axis = Axis.FREQUENCY

    def __init__(self, geometry: Geometry, earliest: float) -> None:
        self.geometry, self.earliest = geometry, earliest
        self.hertz = np.array(geometry.frequencies)
        self.bandwidth = float(np.ptp(self.hertz))
        self.rates = -2 * np.pi * (self.hertz - self.hertz.mean()) / self.bandwidth
        first, self.span = earliest * self.bandwidth, geometry.delay_range * self.bandwidth
        period = self.span * bool(geometry.delay_step)
        self.parameters = (
            Parameter("delay", first, first + self.span, 1, self.rates.std(), period, False),
        )

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        return {"delay": params[..., 0] / self.bandwidth - lag}

    def principal(self, params: Tensor, lags: tuple[Tensor, Tensor], measured: Tensor) -> Tensor:
        # A wrapped cosine keeps the phases at the first elements, not at the centres.
        delay = params - lags[0][..., None] * self.bandwidth
        if self.geometry.delay_step:
            first = self.earliest * self.bandwidth - _GUARD
            delay = first + (delay - first) % (
                self.span / self.stride(measured.any(1))[:, None, None]
            )
        return delay + lags[1][..., None] * self.bandwidth

    def beams(self, device: torch.device) -> Beams:
        return delay_beams(self, int(self.oversampling), device)

    def stride(self, measured: Tensor) -> Tensor:
        """Every so-manyth (B,) tooth of the comb is `measured` (B, P), which divides the range."""
        step = self.geometry.delay_step
        if step is None:
            return torch.ones(len(measured), dtype=torch.long, device=measured.device)
        return stride_of(np.round((self.hertz - self.hertz.min()) / step), measured)


def stride_of(teeth: np.ndarray, measured: Tensor) -> Tensor:
    """Every so-manyth (B,) of a comb's `teeth` (n,) is `measured` (B, n)."""
    if measured.all():
        return torch.ones(len(measured), dtype=torch.long, device=measured.device)
    live = measured.cpu().numpy()
    gaps = ((teeth - teeth[live.argmax(1), None]) * live).astype(int)
    return torch.tensor(np.gcd.reduce(gaps, axis=1), device=measured.device).clamp(min=1)


class DelayBeams:
    """Matched filters for the `delays` (T,) of the whole range, by FFT and up to a phase."""

    def __init__(self, factor: Delay, oversampling: int, device: torch.device) -> None:
        self.factor, span = factor, factor.geometry.delay_range
        offsets = factor.hertz - factor.hertz.min()
        # Uneven frequencies snap to a comb so fine that phases err by under 0.1 rad.
        step = factor.geometry.delay_step or 1 / (16 * span)
        places = np.round(offsets / step).astype(np.int64)
        self._size = next_fast_len(oversampling * (int(places.max()) + 1))
        self.count = min(self._size, math.ceil(span * step * self._size))
        seconds = factor.earliest + np.arange(self.count) / (self._size * step)
        self.delays = torch.tensor(seconds * factor.bandwidth, device=device)
        # The snapping is exact in the middle of the range.
        turns = offsets * factor.earliest + (offsets - places * step) * span / 2
        self._shift = torch.tensor(np.exp(2j * np.pi * turns), device=device)
        in_order = np.array_equal(places, np.arange(len(places)))
        self._places = None if in_order else torch.tensor(places, device=device)

    def spectrum(self, gains: Tensor, measured: Tensor) -> Tensor:
        """The outputs (B, M, N, T) for `gains` (B, M, N, P); 0 for the aliases of a sparse comb."""
        turned = gains * self._shift.to(gains.dtype)
        if self._places is not None:
            comb = gains.new_zeros(*gains.shape[:-1], self._size)
            turned = comb.index_add_(-1, self._places, turned)
        spectrum = torch.fft.ifft(turned, self._size, norm="forward")[..., : self.count]
        if ((stride := self.factor.stride(measured)) == 1).all():
            return spectrum
        first = torch.arange(self.count, device=stride.device) * stride[:, None] < self.count
        return spectrum * first[:, None, None]

    def formed(
        self, values: Tensor, measured: Tensor, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        spectrum = self.spectrum(values.permute(1, 3, 2, 0), measured)
        return spectrum.transpose(0, 1), self.delays[None, :, None]


@lru_cache(maxsize=32)
def delay_beams(factor: Delay, oversampling: int, device: torch.device) -> DelayBeams:
    return DelayBeams(factor, oversampling, device)


@lru_cache(maxsize=32)
def delay_of(geometry: Geometry, earliest: float) -> Delay:
    """A shared `Delay`, so that its tables are computed once."""
    return Delay(geometry, earliest)
