"""Scans over the delay, by FFT."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .space import Space


def delay_spectrum(space: Space, gains: Tensor, oversampling: int) -> Tensor:
    """`sum_p gains[..., p] exp(2j pi f_p delay)` at the `delay_grid`, up to a phase."""
    places, size, delays, shift = _comb(space, oversampling)
    turned = gains * shift.to(gains.dtype)
    if places is not None:
        turned = gains.new_zeros(*gains.shape[:-1], size).index_add_(-1, places, turned)
    return torch.fft.ifft(turned, size, norm="forward")[..., : len(delays)]


def in_range(space: Space, stride: Tensor, oversampling: int) -> Tensor:
    """Which delays (B, T) of the grid are no aliases on a comb of that `stride` (B,)."""
    count = len(delay_grid(space, oversampling))
    return torch.arange(count, device=stride.device) * stride[:, None] < count


def delay_grid(space: Space, oversampling: int) -> Tensor:
    """Delays (T,), in units of one over the bandwidth, over their whole range."""
    return _comb(space, oversampling)[2]


@lru_cache(maxsize=32)
def _comb(space: Space, oversampling: int) -> tuple[Tensor | None, int, Tensor, Tensor]:
    """The frequencies' places on a comb, or `None` if they are its first teeth in order."""
    geometry = space.geometry
    offsets = np.array(geometry.frequencies) - min(geometry.frequencies)
    # Uneven frequencies snap to a comb so fine that phases err by under 0.1 rad.
    step = geometry.delay_step or 1 / (16 * geometry.delay_range)
    places = np.round(offsets / step).astype(np.int64)
    size = next_fast_len(oversampling * (int(places.max()) + 1))
    count = min(size, math.ceil(geometry.delay_range * step * size))
    delays = (space.earliest_delay + np.arange(count) / (size * step)) * space.bandwidth
    # The snapping is exact in the middle of the range.
    turns = offsets * space.earliest_delay + (offsets - places * step) * geometry.delay_range / 2
    in_order = np.array_equal(places, np.arange(len(places)))
    return (
        None if in_order else torch.tensor(places, device=space.device),
        size,
        torch.tensor(delays, device=space.device),
        torch.tensor(np.exp(2j * np.pi * turns), device=space.device),
    )
