"""Arrays as they come off the bench."""

from typing import Any

import numpy as np

from ..checks import whole_number
from ..geometry import Geometry

# RMS errors of the gains in dB and of the positions in wavelengths, along each of an array's axes.
_GAIN_DB, _OFFSET = 2.0, 0.05
# The coupling of nearest neighbours, and the share by which each pair's differs.
_COUPLING_DB, _COUPLING_SCATTER = -15.0, 0.2


def with_faults(geometry: Geometry, seed: Any) -> Geometry:
    """The same elements with random phases, unequal gains, coupling and offsets.

    The coupling falls with the distance, and turns as a wave does over it.
    """
    rng = np.random.default_rng([whole_number("faults", seed, 0), 1])
    chains, couplings, offsets = [], [], []
    for array in geometry.arrays:
        n, cycles = array.n, array.cycles.max()
        levels = 10 ** (_GAIN_DB / 20 * rng.normal(size=n))
        chains.append(levels * np.exp(2j * np.pi * rng.uniform(size=n)) if n > 1 else np.ones(1))
        metres = np.linalg.norm(array.places[:, None] - array.places, axis=-1)
        spans = metres + np.diag(np.full(n, np.inf))
        scatter = _COUPLING_SCATTER * rng.normal(size=(n, n, 2)) @ np.array([1, 1j])
        pairs = np.exp(2j * np.pi * (rng.uniform() - cycles * metres)) * (
            1 + (scatter + scatter.T) / 2
        )
        sizes = 10 ** (_COUPLING_DB / 20) * spans.min() / spans if n > 1 else 0
        couplings.append(np.eye(n) + sizes * pairs if n > 1 else None)
        moves = _OFFSET / cycles * rng.normal(size=array.places.shape)
        offsets.append((moves - moves.mean(0)) @ array.axes)
    faulty = geometry.bare.moved(*offsets).with_coupling(*couplings)
    return faulty.with_calibration(np.outer(*chains))
