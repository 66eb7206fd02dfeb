"""Friedlander and Weiss's self-calibration of a uniform line, in NumPy, over many captures.

It lowers the MUSIC cost `sum norm(noise subspace^H G C a(sine))^2` in turn over the sines, the
chains' gains `G` and a banded symmetric Toeplitz coupling `C`. The frequencies serve as snapshots,
once the squint of each capture's strongest path is undone.
"""

import numpy as np

_GRID = np.linspace(-1, 1, 1001)


def friedlander_weiss(
    y: np.ndarray, counts: np.ndarray, cycles: np.ndarray, gains: np.ndarray, band: int, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gains (n,) and the coupling (n, n) of captures `y` (B, P, n) of `counts` (B,) paths.

    `cycles` (P,) is the spacing in wavelengths, and `gains` are where it starts. Elements couple to
    `band` neighbours on each side.
    """
    index = np.arange(y.shape[2])
    waves = np.exp(-2j * np.pi * cycles.mean() * np.outer(_GRID, index))
    strongest = _GRID[(np.abs(y / gains @ waves.conj().T) ** 2).sum(1).argmax(1)]
    y = y * np.exp(
        2j * np.pi * np.multiply.outer(strongest, np.outer(cycles - cycles.mean(), index))
    )
    vectors = np.linalg.svd(y.swapaxes(1, 2))[0] * (index >= counts[:, None, None])
    noise = vectors @ vectors.conj().swapaxes(1, 2)
    bands = np.array([np.abs(index[:, None] - index) == gap for gap in range(band + 1)], float)
    coupling = bands[0]
    for _ in range(rounds):
        responses = waves @ coupling.T * gains
        dips = (responses.conj() @ noise * responses).real.sum(2) / (np.abs(responses) ** 2).sum(1)
        lowest = (dips <= np.roll(dips, 1, 1)) & (dips < np.roll(dips, -1, 1))
        order = np.where(lowest, dips, np.inf).argsort(1)
        owners, ranks = np.nonzero(np.arange(counts.max()) < counts[:, None])
        found, subspaces = waves[order[owners, ranks]], noise[owners]
        coupled = found @ coupling.T
        gains = _least(np.einsum("tm,tmn,tn->mn", coupled.conj(), subspaces, coupled))
        columns = np.einsum("m,kmn,tn->tmk", gains, bands, found)
        form = (columns.conj().swapaxes(1, 2) @ subspaces @ columns).sum(0)
        coupling = np.tensordot(_least(form), bands, 1)
    return gains, coupling


def _least(form: np.ndarray) -> np.ndarray:
    """The vector with a first entry of 1 that minimises a Hermitian `form`."""
    solution = np.linalg.solve(form, np.eye(len(form))[0])
    return solution / solution[0]
