"""Coarse scans over angles and delays, which give refinement its starting points."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..model.channel import phasor, power
from .fit import Data, Model

_OVERSAMPLING = 2.0
# Antennas times oversampling. A short array's lobes are nearly level, and cheap to scan finely.
_LEAST_SAMPLING = 16
_DELAY_OVERSAMPLING = 3
_SCAN_ENTRIES = 2**19
_KEPT_ENTRIES = 2**22
_DELAY_SCAN_ENTRIES = 2**14
# Further peaks of one scan must be this strong, to be more than the first one's side lobes.
_SIDE_LOBE = 0.15

# Some frequencies, and each side's conjugate responses (F, G, n) at them.
Beams = tuple[slice, Tensor, Tensor]


def beam_power(model: Model, y: Tensor, rx_sines: Tensor, tx_sines: Tensor) -> Tensor:
    """The energy (B, G_rx, G_tx) that one free-gain path would explain at each pair of sines."""
    return _beam_power(y, _beams(model, rx_sines, tx_sines))


def _beams(model: Model, rx_sines: Tensor, tx_sines: Tensor) -> Iterator[Beams]:
    band = max(1, _SCAN_ENTRIES // (len(rx_sines) * len(tx_sines)))
    for start in range(0, model.geometry.n_freq, band):
        part = slice(start, start + band)
        rx, tx = (
            phasor((-slope[part] * sines[:, None]).float())
            for slope, sines in zip(model.slopes, (rx_sines, tx_sines), strict=False)
        )
        yield part, rx, tx


def _beam_power(y: Tensor, bands: Iterable[Beams]) -> Tensor:
    y, total = y.to(torch.complex64), None
    for part, rx, tx in bands:
        if total is None:
            total = y.real.new_zeros(len(y), rx.shape[1], tx.shape[1])
        rows = max(1, _SCAN_ENTRIES // (total.shape[1:].numel() * len(rx)) // 4)
        for first in range(0, len(y), rows):
            beams = (rx @ y[first : first + rows, part]) @ tx.mT
            squares = torch.view_as_real(beams).square_().sum(1)
            total[first : first + rows] += squares[..., 0] + squares[..., 1]
    assert total is not None
    return total / y.shape[2:].numel()


@lru_cache(maxsize=4)
def _scan_grid(model: Model) -> tuple[list[Tensor], list[Beams] | None]:
    """Each side's sines for the search, and their beams unless those are too large to keep."""
    sides = model.geometry.sides
    grids = [
        model.resolution.new_tensor(side.grid(max(_OVERSAMPLING, _LEAST_SAMPLING / side.n)))
        for side in sides
    ]
    entries = sum(
        len(grid) * side.n * len(side.nu) for grid, side in zip(grids, sides, strict=True)
    )
    return grids, list(_beams(model, *grids)) if entries <= _KEPT_ENTRIES else None


def delay_spectrum(model: Model, gains: Tensor, oversampling: int) -> tuple[Tensor, Tensor]:
    """`sum_p gains[..., p] exp(2j pi f_p delay)`, up to a phase, and its scaled delays (K,)."""
    places, size, delays, shift = _delay_grid(model, oversampling)
    comb = gains.new_zeros(*gains.shape[:-1], size).index_add_(
        -1, places, gains * shift.to(gains.dtype)
    )
    spectrum = torch.fft.ifft(comb, norm="forward")
    return spectrum[..., : len(delays)], delays


@lru_cache(maxsize=32)
def _delay_grid(model: Model, oversampling: int) -> tuple[Tensor, int, Tensor, Tensor]:
    """Frequencies as places on a comb, so that an FFT scans the delays."""
    geometry = model.geometry
    offsets = np.array(geometry.frequencies) - min(geometry.frequencies)
    # Uneven frequencies snap to a comb so fine that phases err by under 0.1 rad.
    step = geometry.delay_step or 1 / (16 * geometry.delay_range)
    places = np.round(offsets / step).astype(np.int64)
    size = next_fast_len(oversampling * (int(places.max()) + 1))
    count = min(size, math.ceil(geometry.delay_range * step * size))
    delays = np.arange(count) / (size * step) * model.bandwidth
    # The snapping is exact in the middle of the range.
    shift = np.exp(1j * np.pi * (offsets - places * step) * geometry.delay_range)
    places_, delays_, shift_ = (
        torch.tensor(x, device=model.device) for x in (places, delays, shift)
    )
    return places_, size, delays_, shift_


def strongest_paths(data: Data, residual: Tensor, most: int = 1) -> tuple[Tensor, Tensor]:
    """The parameters (B, most, D) of distinct peaks in `residual`, and their energies (B, most).

    The first peak is the highest. Later ones have energy 0 if they could be its side lobes.
    """
    model = data.model
    grids, kept = _scan_grid(model)
    energies = _beam_power(residual, kept or _beams(model, *grids)).flatten(1)[..., None]
    sines = torch.cartesian_prod(*grids).expand(len(residual), -1, -1)
    delays = data.floor.new_zeros(1)
    if model.delayed:
        sines, energies, delays = _scan_delays(data, residual, sines, energies[..., 0])

    rows = torch.arange(len(residual), device=residual.device)
    found, heights = [], []
    for remaining in reversed(range(most)):
        height, index = energies.flatten(1).max(1)
        pair, delay = sines[rows, index // len(delays)], delays[index % len(delays)]
        found.append(torch.cat([pair, delay[:, None]], 1)[:, : model.n_params])
        heights.append(height.double())
        if remaining:
            beside = ((sines - pair[:, None]).abs() < 1.3 * model.resolution[:2]).all(-1)
            apart = (delays - delay[:, None]).abs()
            apart = apart.minimum(delays[-1] - apart)
            energies = energies * ~(beside[:, :, None] & (apart < 1.3)[:, None, :])
    peaks = torch.stack(heights, 1)
    return torch.stack(found, 1), peaks * (peaks >= _SIDE_LOBE * peaks[:, :1])


def _scan_delays(
    data: Data, residual: Tensor, sines: Tensor, energies: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Delay spectra in the directions with the most energy, as many as the budget allows."""
    model = data.model
    size = _delay_grid(model, _DELAY_OVERSAMPLING)[1]
    best = energies.topk(
        min(energies.shape[1], max(8, min(128, _DELAY_SCAN_ENTRIES // size))), dim=1
    ).indices
    sines = sines.gather(1, best[..., None].expand(-1, -1, 2))
    rx, tx = (phasor((-model.slopes[i] * sines[:, None, :, i, None]).float()) for i in range(2))
    gains = ((rx @ residual.to(rx.dtype)) * tx).sum(-1).mT
    spectrum, delays = delay_spectrum(model, gains, _DELAY_OVERSAMPLING)
    entries = data.live.sum(1).clamp(min=1) * residual.shape[2:].numel()
    return sines, power(spectrum) / entries[:, None, None], delays
