"""A recording's frames and their spectra, in memory that does not grow with its length."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..model.checks import positive_number
from .audio import Audio

_MOST_FRAMES = 256
_MOST_VALUES = 2**23  # of the frames that are kept
_BLOCK_VALUES = 2**19
_FEWEST_SAMPLES = 16


def frame_size(audio: Audio, seconds: float | None, crossing: float) -> int:
    """Samples per frame, for an array that a wave takes `crossing` seconds to cross."""
    if seconds is None:
        usual = audio.medium.usual_frame(audio.rate, len(audio), crossing * audio.rate)
        size = fft.next_fast_len(max(round(usual), _FEWEST_SAMPLES), real=True)
    else:
        size = round(positive_number("the frame", seconds) * audio.rate)
    if size > len(audio):
        raise ValueError(
            f"{len(audio) / audio.rate:g} s of samples are less than one frame of "
            f"{size / audio.rate:g} s: give more, or a shorter --frame, such as 16ms"
        )
    most = _MOST_VALUES // len(audio.channels)
    if not max(_FEWEST_SAMPLES, 2 * crossing * audio.rate) <= size <= most:
        raise ValueError(
            f"a frame must have {_FEWEST_SAMPLES} to {most:,} samples and last twice the "
            f"{crossing:.2g} s that a wave takes to cross the array, got {size:,} samples"
        )
    return size


def frame_count(audio: Audio, size: int) -> int:
    """Frames overlap by half."""
    return (len(audio) - size) // (size // 2) + 1


def loudest_frames(audio: Audio, size: int) -> np.ndarray:
    """All frames (S, channels, size), or of too many the loudest in each of S equal stretches."""
    hop, total, channels = size // 2, frame_count(audio, size), len(audio.channels)
    count = min(total, _MOST_FRAMES, _MOST_VALUES // (size * channels))
    frames = np.zeros((count, channels, size), audio.read(0, 1).dtype)
    levels = np.full(count, -1.0)
    at_once = max(1, _BLOCK_VALUES // (hop * channels))
    for first in range(0, total, at_once):
        block = audio.read(first * hop, (at_once - 1) * hop + size)
        # Differences, so that rumble and an offset do not count as loud.
        energy = np.square(np.abs(np.diff(block))).sum(0)
        loudness = sliding_window_view(energy, size - 1)[::hop] @ _hann(size)[1:] ** 2
        for index, level in enumerate(loudness):
            if level > levels[slot := (first + index) * count // total]:
                frames[slot], levels[slot] = block[:, index * hop :][:, :size], level
    frames -= audio.medium.offsets(frames)
    return frames


def spectra(frames: np.ndarray, bins: np.ndarray, slope: bool = False) -> np.ndarray:
    """The `bins` (S, P, channels) of Hann-windowed `frames`, in which a sine shows its amplitude.

    With `slope` the window is Hann's derivative, per sample.
    """
    size = frames.shape[-1]
    window = np.pi / size * np.sin(2 * np.pi * np.arange(size) / size) if slope else _hann(size)
    transform = fft.fft if frames.dtype.kind == "c" else fft.rfft
    return np.stack([transform(frame * window * (4 / size))[:, bins].T for frame in frames])


def _hann(size: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(size) / size) ** 2
