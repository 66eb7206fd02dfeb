"""Faulty arrays and their captures, written out in NumPy with no help from the library."""

from dataclasses import dataclass

import numpy as np
import pytest


def _normal(rng, *shape):
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ np.array([1, 1j])


@dataclass
class Bench:
    """A receive array with faults. Its sources lie in the x-y plane."""

    geometry: object
    seed: int = 0
    faults: tuple = ("gains", "coupling", "positions")

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        points, hertz = self.geometry.points(0), np.array(self.geometry.frequencies)
        n, self.cycles = len(points), hertz / self.geometry.speed
        gains = np.exp(0.2 * rng.normal(size=n) + 2j * np.pi * rng.uniform(size=n))
        self.delays = 0.4 * rng.normal(size=n) / (np.ptp(hertz) or 1) * ("delays" in self.faults)
        self.chains = np.exp(-2j * np.pi * np.outer(hertz - hertz.mean(), self.delays))
        self.chains *= gains if "gains" in self.faults else 1
        gaps = np.linalg.norm(points[:, None] - points, axis=-1) + 1e9 * np.eye(n)
        pairs = 0.15 * np.exp(1j) * (gaps.min() / gaps) ** 2 * (1 + 0.3 * _normal(rng, n, n))
        self.coupling = np.eye(n) + pairs * ("coupling" in self.faults)
        moves = 0.04 * rng.normal(size=(n, 3)) * (np.ptp(points, axis=0) > 0) / self.cycles.max()
        rigid = np.column_stack([np.ones(n), points])
        moves -= rigid @ np.linalg.lstsq(rigid, moves)[0]
        self.points = points + moves * ("positions" in self.faults)

    def channels(self, azimuths, snapshots=1):
        """(B, S, P, n, 1) of paths (B, L), each 4 dB under the one before, and NaN if absent."""
        ahead = np.stack([np.cos(azimuths), np.sin(azimuths)], -1) @ self.points[:, :2].T
        waves = np.exp(2j * np.pi * self.cycles[:, None, None] * ahead[:, None])
        waves = np.nan_to_num(waves) @ self.coupling.T * self.chains[:, None]
        gains = _normal(self.rng, len(azimuths), snapshots, len(self.cycles), azimuths.shape[1])
        gains *= 0.63 ** np.arange(azimuths.shape[1])
        return np.einsum("bspl,bpln->bspn", gains, waves)[..., None]

    def captures(self, count, most=2, snapshots=1, reach=1.0, noise=0.1):
        """Noisy channels, the clean ones, and the azimuths. The first has one path."""
        azimuths = self.rng.uniform(-reach, reach, (count, most))
        azimuths[np.arange(most) > np.arange(count)[:, None] % most] = np.nan
        clean = self.channels(azimuths, snapshots)
        return clean + noise * _normal(self.rng, *clean.shape), clean, azimuths


@pytest.fixture
def bench():
    return Bench
