"""Speech-like talkers in rooms that pyroomacoustics simulates, as snapshots."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from ..model.geometry import Geometry

RATE, SOUND_SPEED = 16_000, 343.0
_FRAME, _SECONDS = 256, 1.0
_BINS = np.arange(5, 57)
_REVERBERATION, _REFLECTIONS = (0.2, 0.4), 12
_SNR_DB = 10.0
# The least angle between two talkers, and the most from a line's broadside.
_APART, _WIDEST = np.radians(25), np.radians(60)


def microphones(positions: np.ndarray) -> Geometry:
    """The array at `positions`, in the bins from 0.3 to 3.5 kHz that `talkers_in_rooms` keeps."""
    return Geometry.from_positions(positions, None, _BINS * RATE / _FRAME, SOUND_SPEED)


def spread_azimuths(
    rng: np.random.Generator, geometry: Geometry, count: int, n_talkers: int
) -> np.ndarray:
    """Azimuths (count, n_talkers) at least 25 degrees apart: before a line, or around a ring."""
    widest = _WIDEST if geometry.arrays[0].rank == 1 else np.pi - _APART / 2
    slack = 2 * widest - (n_talkers - 1) * _APART
    azimuths = np.sort(rng.uniform(0, slack, (count, n_talkers))) - widest
    return azimuths + _APART * np.arange(n_talkers)


def talkers_in_rooms(
    geometry: Geometry, n_talkers: int, count: int, seed: int | Sequence[int]
) -> tuple[Tensor, Tensor]:
    """One second's frames (count, S, P, n_rx, 1), and the talkers' azimuths (count, n_talkers).

    Each room has its own size and reverberation time. The talkers are level with the array, 1 to
    1.8 m from its centre, and equally loud. The noise is pink, and 10 dB under them.
    """
    rng = np.random.default_rng(seed)
    azimuths = spread_azimuths(rng, geometry, count, n_talkers)
    frames = []
    for talkers in azimuths:
        sound = _reverberated(rng, geometry.points(0), talkers)
        noise = _pink_noise(rng, sound.shape)
        sound += noise * sound.std() / noise.std() * 10 ** (-_SNR_DB / 20)
        spectra = signal.stft(sound, nperseg=_FRAME, boundary=None, padded=False)[2]
        frames.append(spectra[:, _BINS].T[..., None])
    return torch.from_numpy(np.stack(frames)).to(torch.complex64), torch.from_numpy(azimuths)


def _reverberated(rng: np.random.Generator, points: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
    """The sound (n, samples) at `points` (n, 3)."""
    import pyroomacoustics

    size = rng.uniform([5, 5, 2.6], [8, 7, 3.2])
    absorption = pyroomacoustics.inverse_sabine(rng.uniform(*_REVERBERATION), size)[0]
    room = pyroomacoustics.ShoeBox(
        size, RATE, materials=pyroomacoustics.Material(absorption), max_order=_REFLECTIONS
    )
    centre = np.append(size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), 1.2)
    room.add_microphone_array((centre + points - points.mean(0)).T)
    for azimuth in azimuths:
        distance = rng.uniform(1.0, 1.8)
        place = centre + distance * np.array([np.cos(azimuth), np.sin(azimuth), 0])
        room.add_source(place, signal=distance * _voice(rng))
    room.simulate()
    return room.mic_array.signals[:, : round(RATE * _SECONDS)].astype(float)


def _voice(rng: np.random.Generator) -> np.ndarray:
    """Syllables of unit power: a gliding pulse train with breath, through three formants."""
    syllables, length = [], 0
    while length < RATE * _SECONDS:
        samples = int(RATE * rng.uniform(0.12, 0.25))
        pitch = rng.uniform(90, 240) * np.linspace(1, rng.uniform(0.8, 1.2), samples)
        sound = np.diff(np.floor(np.cumsum(pitch) / RATE), prepend=0)
        sound += 0.02 * rng.normal(size=samples)
        formants = rng.uniform([300, 900, 2300], [800, 2200, 3200])
        resonances = [
            level * signal.lfilter(*signal.iirpeak(hertz, hertz / 150, RATE), sound)
            for hertz, level in zip(formants, (1.0, 0.5, 0.25), strict=True)
        ]
        pause = int(RATE * rng.uniform(0, 0.1))
        syllables.append(np.pad(sum(resonances) * np.hanning(samples) ** 0.5, (pause, 0)))
        length += samples + pause
    voice = np.concatenate(syllables)
    return voice / voice.std()


def _pink_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Independent at each microphone, and flat below 100 Hz."""
    hertz = np.fft.rfftfreq(shape[-1], 1 / RATE)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=shape)) / np.maximum(hertz, 100) ** 0.5)
