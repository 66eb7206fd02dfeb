"""Shifted copies of a part of an array, which stand in for snapshots in spatial smoothing."""

import numpy as np

from ..model.antennas.array import Array

# Elements may lie this far off their lattice, in wavelengths.
_SLACK = 1e-3


def shifted_subarrays(array: Array, share: float) -> np.ndarray | None:
    """The elements (W, m) of every sub-array that spans this `share` of each of the array's axes.

    All are shifts of the first, and each is its own mirror image when read backwards. That needs an
    even line or a filled panel of like elements. For any other array the result is `None`.
    """
    if array.table or (grid := _lattice(array)) is None:
        return None
    # Two elements cannot part two paths along their axis, so it keeps three if that leaves a shift.
    sizes = tuple(min(n, max(2, min(3, n - 1), round(share * n))) for n in grid.shape)
    windows = np.lib.stride_tricks.sliding_window_view(grid, sizes)
    return windows.reshape(-1, np.prod(sizes)).copy()


def _lattice(array: Array) -> np.ndarray | None:
    """The elements' indices, arranged as they stand, if they fill a line or a parallelogram."""
    if not array.rank:
        return np.zeros(1, int)
    offsets = (array.places - array.places[0]) * array.cycles.max()
    # The lattice's steps are the shortest offsets that are independent of each other.
    steps = offsets[:0]
    for offset in offsets[np.linalg.norm(offsets, axis=1).argsort(kind="stable")]:
        if np.linalg.matrix_rank(more := np.vstack([steps, offset]), 10 * _SLACK) > len(steps):
            steps = more
        if len(steps) == array.rank:
            break
    else:
        return None
    cells = np.round(offsets @ np.linalg.inv(steps))
    # The steps are fitted to all elements, so that the rounding of one position does not add up.
    if np.abs(cells @ np.linalg.lstsq(cells, offsets, rcond=None)[0] - offsets).max() > _SLACK:
        return None
    cells = (cells - cells.min(0)).astype(int)
    shape = cells.max(0) + 1
    if shape.prod() != array.n or len(np.unique(cells, axis=0)) != array.n:
        return None
    grid = np.empty(shape, int)
    grid[tuple(cells.T)] = np.arange(array.n)
    return grid
