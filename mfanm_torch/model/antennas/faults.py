"""An array as it comes off the bench."""

import numpy as np

from .array import Array

# RMS errors of the gains in dB and of the positions in wavelengths, along each of an array's axes.
_GAIN_DB, _OFFSET = 2.0, 0.05
# The coupling of nearest neighbours, and the share by which each pair's differs.
_COUPLING_DB, _COUPLING_SCATTER = -15.0, 0.2


def drawn_faults(
    rng: np.random.Generator, array: Array
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The chains' gains (n,), the coupling (n, n) and the offsets (n, 3) in metres.

    The coupling falls with the distance, and turns as a wave does over it.
    """
    n, cycles = array.n, array.cycles.max()
    if n == 1:
        return np.ones(1), None, None
    chains = 10 ** (_GAIN_DB / 20 * rng.normal(size=n)) * np.exp(2j * np.pi * rng.uniform(size=n))
    metres = np.linalg.norm(array.places[:, None] - array.places, axis=-1)
    spans = metres + np.diag(np.full(n, np.inf))
    scatter = _COUPLING_SCATTER * rng.normal(size=(n, n, 2)) @ np.array([1, 1j])
    pairs = np.exp(2j * np.pi * (rng.uniform() - cycles * metres)) * (1 + (scatter + scatter.T) / 2)
    coupling = np.eye(n) + 10 ** (_COUPLING_DB / 20) * spans.min() / spans * pairs
    moves = _OFFSET / cycles * rng.normal(size=array.places.shape)
    return chains, coupling, (moves - moves.mean(0)) @ array.axes
