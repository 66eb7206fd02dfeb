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
        self.span, self.seconds = motion.span, motion.parts[0]
        self.centre = sum(own.mean() for own in motion.parts)
        self.drift = 0.0 if geometry.carrier else self.centre / np.mean(geometry.frequencies)
        self.rates, rx, tx = (
            2 * np.pi * np.outer(self.scaling, own - own.mean()) / self.span for own in motion.parts
        )
        self.array_rates = {axis: own for axis, own in ((Axis.RX, rx), (Axis.TX, tx)) if own.any()}
        offsets = np.unique(self.seconds)[1:] - self.seconds.min()
        self.step = common_step(offsets, 8 * max(len(self.seconds), 32), 1e-6 * self.span)
        self.teeth = np.round((self.seconds - self.seconds.min()) / (self.step or self.span))

        self.width = self.own_width = geometry.doppler_range * self.span
        if any(motion.antenna_times):
            at_once = replace(motion, antenna_times=(None, None))
            self.own_width = at_once.doppler_range(geometry.arrays) * self.span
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

    def beams(self, device: torch.device) -> Beams:
        return _beams(self, device)


def _wrapped(params: Tensor, width: Tensor | float) -> Tensor:
    return params - width * (params.detach() / width).round()


class ChirpBeams:
    """Matched filters for evenly spaced `params` (G, 1), by a chirp-z transform at each frequency.

    The times stand at `places` (S,) of a comb whose teeth are `step` seconds apart.
    """

    def __init__(self, factor: Doppler, params: Tensor, places: np.ndarray, step: float) -> None:
        self.params, self.count, length = params, len(params), int(places.max()) + 1
        self._size = next_fast_len(length + self.count - 1)
        # Counted from the middle of the range, where the comb's rounding does no harm.
        shifts, middle = params[:, 0].cpu().numpy(), (self.count - 1) / 2
        chirp = np.pi * factor.scaling[:, None] * (shifts[1] - shifts[0]) * step / factor.span
        lags = np.arange(self._size)
        lags = np.where(lags < self.count, lags, lags - self._size) - middle
        first = factor.rates[:, factor.seconds.argmin(), None]
        tables = (
            np.exp(-1j * chirp * places**2),
            np.fft.fft(np.exp(1j * chirp * lags**2)),
            np.exp(-1j * (chirp * (np.arange(self.count) - middle) ** 2 + first * shifts)),
        )
        self._before, self._kernel, self._after = (
            torch.tensor(own[:, None, None], dtype=torch.complex64, device=params.device)
            for own in tables
        )
        self._places = torch.tensor(places, dtype=torch.long, device=params.device)

    def formed(
        self, values: Tensor, measured: Tensor | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        comb = values.new_zeros(*values.shape[:-1], self._size)
        spectrum = torch.fft.fft(comb.index_add_(-1, self._places, values * self._before))
        outputs = torch.fft.ifft(spectrum.mul_(self._kernel))[..., : self.count] * self._after
        return outputs, self.params[None]


@lru_cache(maxsize=8)
def _beams(factor: Doppler, device: torch.device) -> Beams:
    """The cheaper of a table, whose cost grows with the square of the times, and a transform."""
    params = factor.grid(factor.resolution / factor.oversampling).to(device)
    # Uneven times snap to a comb so fine that phases err by under 0.1 rad.
    step = factor.step or factor.span / (16 * factor.width * factor.scaling.max())
    places = np.round((factor.seconds - factor.seconds.min()) / step)
    size = places.max() + len(params)
    if len(places) * len(params) < _TRANSFORM_COST * size * math.log2(size):
        return GridBeams(factor, params)
    return ChirpBeams(factor, params, places, step)


@lru_cache(maxsize=32)
def doppler_of(geometry: Geometry) -> Doppler:
    """A shared `Doppler`, so that its tables are computed once."""
    return Doppler(geometry)
