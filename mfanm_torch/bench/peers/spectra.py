"""MUSIC and a beamformer for one array with snapshots, in NumPy and with none of the search's code.

Both scan the azimuth of level sources, and weigh all frequencies alike.
"""

from dataclasses import dataclass

import numpy as np

from ...model.geometry import Geometry

# In degrees. A parabola through each peak finds it between the steps.
_STEP = 0.2


@dataclass(frozen=True)
class Scanner:
    """The array's `points` (n, 3) in metres, `cycles` (P,) per metre, and the `azimuths` (G,)."""

    points: np.ndarray
    cycles: np.ndarray
    azimuths: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry) -> "Scanner":
        points = geometry.points(0)
        widest = 180 if np.ptp(points[:, 0]) else 90
        azimuths = np.radians(np.arange(-widest, widest + _STEP / 2, _STEP))
        return cls(points, np.array(geometry.frequencies) / geometry.speed, azimuths)

    def beamformer(self, y: np.ndarray, count: int) -> np.ndarray:
        """Azimuths (B, count) in `y` (B, S, P, n), by delay and sum."""
        return self._peaks(self._power(_covariances(y), self.points), count)

    def music(self, y: np.ndarray, count: int, smoothing: int = 0) -> np.ndarray:
        """The same by MUSIC, with any forward-backward `smoothing` over sub-arrays so long."""
        covariance, size = _covariances(y), smoothing or len(self.points)
        if smoothing:
            starts = range(len(self.points) - size + 1)
            covariance = np.sum([covariance[..., i : i + size, i : i + size] for i in starts], 0)
            covariance = covariance + covariance[..., ::-1, ::-1].conj()
        return self._music(covariance, self.points[:size], count)

    def coarray_music(self, y: np.ndarray, count: int) -> np.ndarray:
        """MUSIC on the filled line that a sparse line's lags stand for, which must have no gap."""
        offsets = self.points - self.points[0]
        step = offsets[1]
        index = np.round(offsets @ step / (step @ step)).astype(int)
        lags, covariance = index[:, None] - index, _covariances(y)
        every = np.arange(-index.max(), index.max() + 1)
        means = np.stack([covariance[..., lags == lag].mean(-1) for lag in every], -1)
        filled = np.arange(index.max() + 1)
        toeplitz = means[..., filled[:, None] - filled + index.max()]
        return self._music(toeplitz @ toeplitz, filled[:, None] * step, count)

    def _music(self, covariance: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
        noise = np.linalg.eigh(covariance)[1][..., :-count]
        return self._peaks(-self._power(noise @ noise.conj().swapaxes(-1, -2), points), count)

    def _power(self, matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sums (B, G) over frequency of `a^H M a`."""
        ahead = np.stack([np.cos(self.azimuths), np.sin(self.azimuths)], 1) @ points[:, :2].T
        total = np.zeros((len(matrices), len(ahead)))
        for matrix, cycles in zip(matrices.swapaxes(0, 1), self.cycles, strict=True):
            waves = np.exp(2j * np.pi * cycles * ahead)
            total += ((waves.conj() @ matrix) * waves).real.sum(-1)
        return total

    def _peaks(self, heights: np.ndarray, count: int) -> np.ndarray:
        before, here, after = heights[:, :-2], heights[:, 1:-1], heights[:, 2:]
        bend = np.maximum(2 * here - before - after, 1e-300)
        summits = np.where(here >= np.maximum(before, after), here, -np.inf)
        best = np.argsort(-summits, axis=1)[:, :count]
        places = self.azimuths[1:-1] + np.radians(_STEP) * ((after - before) / (2 * bend)).clip(
            -1, 1
        )
        return np.take_along_axis(places, best, 1)


def description_length_count(y: np.ndarray) -> np.ndarray:
    """Wax and Kailath's count (B,) of the signals in `y` (B, S, 1, n), for S of at least n."""
    values, snapshots = np.linalg.eigvalsh(_covariances(y))[:, 0].clip(1e-300), y.shape[1]
    n, lengths = values.shape[1], []
    for count in range(n):
        rest = values[:, : n - count]
        spread = np.log(rest.mean(1)) - np.log(rest).mean(1)
        lengths.append(
            snapshots * (n - count) * spread + count * (n - count / 2) * np.log(snapshots)
        )
    return np.argmin(lengths, 0)


def _covariances(y: np.ndarray) -> np.ndarray:
    """Those (B, P, n, n) of `y` (B, S, P, n), each with a trace of 1."""
    rows = y.swapaxes(1, 2).astype(complex)
    covariance = rows.swapaxes(-1, -2) @ rows.conj()
    return covariance / np.trace(covariance, axis1=-2, axis2=-1)[..., None, None].real
