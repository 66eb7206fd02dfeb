"""A path's Doppler shift: a ramp of phase over time, in units of one over the times' span."""

import copy
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..antennas.line import common_step
from ..channel import phasor
from ..geometry import Geometry
from ..motion import ALIKE
from .base import Axis, Factor, Parameter
from .beams import Beams, GridBeams
from .delay import stride_of
from .ramp import Ramp

# A term of a fast transform costs about as much as this many of a product. For `radar`.
_TRANSFORM_COST = 8
# Entries of the transform's combs that are worked on at once, and of its tables that are kept.
_PIECE_ENTRIES, _KEPT_ENTRIES = 2**20, 2**24
# Fast paths are sought over so many Doppler ranges. The search for one takes as many times longer.
FAST_RANGES = 7


def scaling_of(geometry: Geometry) -> np.ndarray:
    """A path's Doppler shift at each frequency (P,), over that which is reported."""
    hertz = np.array(geometry.frequencies)
    return np.ones_like(hertz) if geometry.carrier else hertz / hertz.mean()


class Doppler(Ramp):
    """`exp(1j rates[p, s] doppler)` about the mean time, and likewise on antennas that take turns.

    Attributes:
        teeth: the times as multiples (S,) of their `step` in seconds, if they have one.
        width, own_width: the parameter's range, and that which the snapshots alone tell apart.
    """

    axis = Axis.SNAPSHOT

    def __init__(self, geometry: Geometry) -> None:
        assert geometry.motion
        motion, self.scaling = geometry.motion, scaling_of(geometry)
        self.geometry, self.span, self.seconds = geometry, motion.span, motion.parts[0]
        self.centre = sum(own.mean() for own in motion.parts)
        self.drift = 0.0 if geometry.carrier else self.centre / np.mean(geometry.frequencies)
        self.rates, rx, tx = (
            2 * np.pi * np.outer(self.scaling, own - own.mean()) / self.span for own in motion.parts
        )
        self.array_rates = {axis: own for axis, own in ((Axis.RX, rx), (Axis.TX, tx)) if own.any()}
        self.width = self.own_width = geometry.doppler_range * self.span
        if any(motion.antenna_times):
            at_once = replace(motion, antenna_times=(None, None))
            self.own_width = at_once.doppler_range(geometry.arrays) * self.span
        offsets = np.unique(self.seconds)[1:] - self.seconds.min()
        most_teeth = max(8 * len(self.seconds), 256, math.ceil(self.own_width))
        self.step = common_step(offsets, most_teeth, 1e-6 * self.span)
        self.teeth = np.round((self.seconds - self.seconds.min()) / (self.step or self.span))
        even = self.step and self.teeth.max() < len(self.teeth)
        self.has_rivals = self.own_width < self.width or not even
        # Where only other angles make up for a shift by the whole range, its edges are walls.
        self.has_walls = math.prod(motion.coherence(geometry.doppler_range)) >= ALIKE
        rates = np.sqrt(sum(own.var(1) for own in (self.rates, rx, tx)))
        resolution = 2 * np.pi * math.sqrt((1 - len(self.seconds) ** -2) / 12) / rates.max()
        self.parameters = (
            Parameter(
                "doppler",
                -self.width / 2,
                self.width / 2,
                resolution,
                math.sqrt(np.mean(rates**2)),
                self.width * self.has_walls,
                not self.has_walls,
            ),
        )

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        return {"doppler": params[..., 0] / self.span}

    def to_gain(self, params: Tensor) -> Tensor:
        since = 2 * np.pi * self.scaling * self.centre / self.span
        return phasor(
            -params.new_tensor(self.rates + since[:, None])[:, None] * params[..., None, :, :]
        )

    def lag(self, params: Tensor) -> Tensor:
        return -params[..., 0] / self.span * self.drift

    def confined(self, params: Tensor) -> Tensor:
        # Squint makes the period inexact, so the search must see the very shift that is reported.
        return _wrapped(params, self.width) if self.has_walls else params

    def principal(self, params: Tensor, lags: tuple[Tensor, Tensor], measured: Tensor) -> Tensor:
        if not self.step or self.array_rates:
            return params
        stride = stride_of(self.teeth, measured.any(2))[:, None, None]
        return _wrapped(params, self.span / self.step / stride.to(params.dtype)).where(
            stride > 1, params
        )

    def core(self) -> Factor:
        if self.own_width >= self.width:
            return self
        core, half = copy.copy(self), self.own_width / 2
        core.parameters = (
            replace(self.parameters[0], low=-half, high=half, period=2 * half, bounded=False),
        )
        return core

    def beyond(self) -> Factor:
        # Times without aliases fill their whole range of cells already, and more would be too slow.
        assert self.geometry.motion
        wraps = self.geometry.motion.coherence(self.width / self.span)[0] >= ALIKE
        return _fast_doppler_of(self.geometry) if wraps and np.ptp(self.scaling) else self

    def beams(self, device: torch.device) -> Beams:
        return _beams(self, device)


def _wrapped(params: Tensor, width: Tensor | float) -> Tensor:
    return params - width * (params.detach() / width).round()


class FastDoppler(Doppler):
    """The same over `FAST_RANGES` times the range, whose aliases only the squint tells apart."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.has_walls, self.has_rivals, half = False, True, FAST_RANGES * self.width / 2
        self.parameters = (
            replace(self.parameters[0], low=-half, high=half, period=0.0, bounded=True),
        )

    def grid(self, steps: np.ndarray) -> Tensor:
        # The same points in each range, so that the grid favours no alias.
        count = FAST_RANGES * math.ceil(self.width / steps[0])
        return super().grid(np.array([FAST_RANGES * self.width / count]))

    def mirrors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        shifts = self.width * torch.arange(1, FAST_RANGES).to(params)[:, None]
        images = _wrapped(params[..., None, :] + shifts, FAST_RANGES * self.width)
        return images, images[..., 0].abs() < self.width / 2

    def principal(self, params: Tensor, lags: tuple[Tensor, Tensor], measured: Tensor) -> Tensor:
        return params

    def core(self) -> Factor:
        return self

    def beyond(self) -> Factor:
        return self


class ChirpBeams:
    """Matched filters for evenly spaced `params` (G, 1), by a chirp-z transform at each frequency.

    The times stand at `places` (S,) of a comb whose teeth are `step` seconds apart. Uneven times
    are shared between the two nearest teeth. Their comb is far longer than the data, so the work
    goes in pieces.
    """

    def __init__(self, factor: Doppler, params: Tensor, places: np.ndarray, step: float) -> None:
        self.factor, self.params, self.count = factor, params, len(params)
        teeth, rest = np.divmod(places, 1)
        self._step, self._is_shared, self._shares = step, bool(rest.any()), np.ones(len(places))
        if self._is_shared:
            teeth, self._shares = np.r_[teeth, teeth + 1], np.r_[1 - rest, rest]
        self._size = next_fast_len(int(teeth.max()) + self.count)
        self._places = torch.tensor(teeth, dtype=torch.long, device=params.device)
        spacing = float(params[1, 0] - params[0, 0])
        self._chirps = np.pi * factor.scaling[:, None] * spacing * step / factor.span
        n_freq, width = len(factor.scaling), max(1, _PIECE_ENTRIES // self._size)
        self._bands = [slice(start, start + width) for start in range(0, n_freq, width)]
        self._kept = []
        if n_freq * self._size <= _KEPT_ENTRIES:
            self._kept = [self._tables(band) for band in self._bands]

    def formed(
        self, values: Tensor, measured: Tensor | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        rows = values.flatten(1, 2)
        outputs = rows.new_empty(*rows.shape[:2], self.count)
        tables = self._kept or map(self._tables, self._bands)
        for band, (before, kernel, after) in zip(self._bands, tables, strict=True):
            most = max(1, _PIECE_ENTRIES // kernel.numel())
            pieces = zip(rows[band].split(most, 1), outputs[band].split(most, 1), strict=True)
            for piece, output in pieces:
                comb = piece.new_zeros(*piece.shape[:2], self._size)
                terms = (piece.repeat(1, 1, 2) if self._is_shared else piece) * before
                spectrum = torch.fft.fft(comb.index_add_(-1, self._places, terms))
                output.copy_(torch.fft.ifft(spectrum.mul_(kernel))[..., : self.count] * after)
        return outputs.unflatten(1, values.shape[1:3]), self.params[None]

    def _tables(self, band: slice) -> tuple[Tensor, ...]:
        """For some frequencies: the factors before the transform, in between, and after it."""
        chirps, shifts = self._chirps[band], self.params[:, 0].cpu().numpy()
        # Counted from the middle of the range, where the comb's rounding does no harm.
        middle, lags = (self.count - 1) / 2, np.arange(self._size)
        lags = np.where(lags < self.count, lags, lags - self._size) - middle
        first = self.factor.rates[band, self.factor.seconds.argmin(), None]
        # Sharing is a triangular filter, whose droop is taken out again.
        cycles = self.factor.scaling[band, None] * shifts * self._step / self.factor.span
        droop = np.sinc(cycles) ** 2 if self._is_shared else 1
        tables = (
            np.exp(-1j * chirps * self._places.cpu().numpy() ** 2) * self._shares,
            np.fft.fft(np.exp(1j * chirps * lags**2)),
            np.exp(-1j * (chirps * (np.arange(self.count) - middle) ** 2 + first * shifts)) / droop,
        )
        return tuple(
            torch.tensor(table[:, None], dtype=torch.complex64, device=self.params.device)
            for table in tables
        )


@lru_cache(maxsize=8)
def _beams(factor: Doppler, device: torch.device) -> Beams:
    """The cheaper of a table, whose cost grows with the square of the times, and a transform."""
    params = factor.grid(factor.resolution / factor.oversampling).to(device)
    # For uneven times the comb is so fine that the outputs err by 2% at the most.
    width = max(factor.width, factor.parameters[0].span)
    step = factor.step or factor.span / (4 * width * factor.scaling.max())
    places = factor.teeth if factor.step else (factor.seconds - factor.seconds.min()) / step
    size = places.max() + len(params)
    if len(places) * len(params) < _TRANSFORM_COST * size * math.log2(size):
        return GridBeams(factor, params)
    return ChirpBeams(factor, params, places, step)


@lru_cache(maxsize=32)
def doppler_of(geometry: Geometry) -> Doppler:
    """A shared `Doppler`, so that its tables are computed once."""
    return Doppler(geometry)


_fast_doppler_of = lru_cache(maxsize=32)(FastDoppler)
