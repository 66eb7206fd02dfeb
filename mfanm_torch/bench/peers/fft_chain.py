"""The usual chain of a time-division MIMO radar: range, Doppler and angle transforms."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ...model.geometry import Geometry

_ANGLES = 256


def fft_chain(
    geometry: Geometry, y: Tensor, count: int, windowed: bool, padding: int = 2
) -> tuple[Tensor, Tensor, Tensor]:
    """The DOAs, delays and Doppler shifts (B, count) in frames `y` (B, S, P, n_rx, 1).

    Targets are the highest peaks of the range-Doppler map, summed over the antennas, and every
    peak is interpolated by a parabola. The antennas' turns are corrected with the Doppler shift.
    Times, frequencies and the line must be even.
    """
    assert geometry.motion
    times, turns = geometry.motion.parts[:2]
    hertz, (_, chirps, samples, antennas, _) = geometry.frequencies, y.shape
    frames = y[..., 0].movedim(3, 1)
    if windowed:
        slow, fast = (torch.hann_window(n + 2, False)[1:-1].to(y.device) for n in (chirps, samples))
        frames = frames * (slow[:, None] * fast)
    cube = torch.fft.fft(torch.fft.ifft(frames, padding * samples), padding * chirps, 2)
    levels = (cube.real.square() + cube.imag.square()).sum(1).log()
    around = pad(levels[:, None], (1, 1, 1, 1), "circular")
    peaks = levels.where(levels >= max_pool2d(around, 3, 1)[:, 0], -math.inf)
    places = peaks.flatten(1).topk(count).indices
    each = torch.arange(len(y), device=y.device)[:, None]
    row, column = places // levels.shape[2], places % levels.shape[2]

    cycles = _summit(levels[each, :, column], row)
    doppler = ((cycles + 0.5) % 1 - 0.5) / (times[1] - times[0])
    corrected = cube[each, :, row, column] * torch.exp(
        -2j * math.pi * doppler[..., None] * doppler.new_tensor(turns)
    )
    beams = torch.fft.ifft(corrected, _ANGLES).abs().log()
    centre = sum(hertz) / samples
    step = geometry.spacing[0] * centre / geometry.speed
    sines = (((_summit(beams, beams.argmax(-1)) + 0.5) % 1 - 0.5) / step).clamp(-1, 1)
    # The map's delay is that of the array's centre, in the middle of the frame.
    lag = (sines * step * (antennas - 1) / 2 - doppler * (times.mean() + turns.mean())) / centre
    return sines.asin(), _summit(levels[each, row], column) / (hertz[1] - hertz[0]) - lag, doppler


def _summit(levels: Tensor, place: Tensor) -> Tensor:
    """The share (...) of a circle of `levels` (..., n) at which the peak at `place` lies."""
    size, steps = levels.shape[-1], torch.arange(-1, 2, device=place.device)
    before, at, after = levels.gather(-1, (place[..., None] + steps) % size).unbind(-1)
    return (place + (after - before) / (2 * (2 * at - before - after)).clamp(min=1e-9)) / size
