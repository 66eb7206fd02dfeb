"""Snapshots as real arrays give them, drawn in NumPy with none of the library's responses."""

from dataclasses import dataclass

import numpy as np

from ..model.geometry import SPEED_OF_LIGHT, Geometry

_CARRIER = 2.4e9
_HALF_WAVE = SPEED_OF_LIGHT / _CARRIER / 2


@dataclass(frozen=True)
class Scenes:
    """`y` (B, S, P, n) on the receive array of `geometry`, and the true `azimuths` (B, L)."""

    geometry: Geometry
    y: np.ndarray
    azimuths: np.ndarray


def line(places: int | tuple[int, ...]) -> Geometry:
    """So many elements, or elements at so many half wavelengths, at one frequency."""
    index = np.arange(places) if isinstance(places, int) else np.array(places)
    return Geometry.from_positions(_HALF_WAVE * index, None, [_CARRIER])


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ np.array([1, 1j])


def spread(rng: np.random.Generator, count: int, sources: int, gap: float) -> np.ndarray:
    """Azimuths (count, sources) within 60 degrees of broadside, at least `gap` degrees apart."""
    free = np.sort(rng.uniform(0, 120 - (sources - 1) * gap, (count, sources)))
    return np.radians(free + gap * np.arange(sources) - 60)


def arriving(geometry: Geometry, azimuths: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """What (B, S, P, n) level sources with `signals` (B, S, P, L) put on the array."""
    ahead = np.stack([np.cos(azimuths), np.sin(azimuths)], -1) @ geometry.points(0)[:, :2].T
    cycles = np.array(geometry.frequencies)[:, None, None] / geometry.speed
    waves = np.exp(2j * np.pi * cycles * ahead[:, None])
    return (signals.swapaxes(1, 2) @ waves).swapaxes(1, 2)


def array_errors(rng: np.random.Generator, count: int, degrees: float = 10) -> Scenes:
    """One source at 20 dB in 200 snapshots, on 8 antennas whose gains and phases err alike."""
    geometry, azimuths = line(8), spread(rng, count, 1, 0)
    chains = np.exp(np.radians(degrees) * 2**0.5 * normal(rng, count, 1, 1, 8))
    y = chains * arriving(geometry, azimuths, normal(rng, count, 200, 1, 1))
    return Scenes(geometry, y + 0.1 * normal(rng, *y.shape), azimuths)


def coherent(rng: np.random.Generator, count: int, sources: int) -> Scenes:
    """Copies of one signal, 15 degrees apart and each at 20 dB, in 100 snapshots on 8 antennas."""
    geometry, azimuths = line(8), spread(rng, count, sources, 15)
    turns = np.exp(2j * np.pi * rng.uniform(size=(count, 1, 1, sources)))
    y = arriving(geometry, azimuths, normal(rng, count, 100, 1, 1) * turns)
    return Scenes(geometry, y + 0.1 * normal(rng, *y.shape), azimuths)


def phases_alone(rng: np.random.Generator, count: int) -> Scenes:
    """Five readings of the phases of 4 antennas, which err by 12 degrees and jitter by 0.3."""
    geometry, azimuths = line(4), spread(rng, count, 1, 0)
    errors = 12 * rng.normal(size=(count, 1, 1, 4)) + 0.3 * rng.normal(size=(count, 5, 1, 4))
    y = arriving(geometry, azimuths, np.ones((count, 5, 1, 1))) * np.exp(1j * np.radians(errors))
    return Scenes(geometry, y / y[..., :1], azimuths)


def weak_source(rng: np.random.Generator, count: int, snapshots: int, snr_db: float) -> Scenes:
    """One source under the noise, on a ring of 5 that is 0.7 wavelengths wide."""
    turns = 2 * np.pi * np.arange(5) / 5
    points = 0.7 * _HALF_WAVE * np.stack([np.cos(turns), np.sin(turns)], 1)
    geometry = Geometry.from_positions(points, None, [_CARRIER])
    azimuths = rng.uniform(-3, 3, (count, 1))
    y = arriving(geometry, azimuths, 10 ** (snr_db / 20) * normal(rng, count, snapshots, 1, 1))
    return Scenes(geometry, y + normal(rng, *y.shape), azimuths)


def loud_bins(rng: np.random.Generator, count: int, bins: int = 1024) -> Scenes:
    """A noise-like source at 20 dB on 5 microphones, and three bins of noise 30 dB above it."""
    geometry = Geometry.ula(5, 1, np.arange(1, bins + 1) * 4000 / bins, 0.03, 343)
    azimuths = spread(rng, count, 1, 0)
    loud = rng.uniform(size=(count, 1, bins, 1)).argsort(2) < 3
    y = arriving(geometry, azimuths, normal(rng, count, 1, bins, 1))
    return Scenes(geometry, y + np.where(loud, 10**1.5, 0.1) * normal(rng, *y.shape), azimuths)


def sparse_line(rng: np.random.Generator, count: int, sources: int) -> Scenes:
    """Sources 4 degrees apart and each at 20 dB, in 50 snapshots on 5 sensors with 9 lags."""
    geometry, azimuths = line((0, 1, 4, 7, 9)), spread(rng, count, sources, 4)
    y = arriving(geometry, azimuths, normal(rng, count, 50, 1, sources))
    return Scenes(geometry, y + 0.1 * normal(rng, *y.shape), azimuths)
