"""The phase that all elements of a pattern share in each direction.

It tells nothing about the direction, since a path's gain takes it up. So a table of eigenvectors,
or one measured without a phase reference, has an arbitrary one in each direction. Such a table is
right at its points, but cannot be interpolated until that phase is made smooth.
"""

import numpy as np

from .splines import Spline

# An interpolation whose relative doubt is under this loses nothing to the common phase.
_HARMLESS = 1e-3


def with_smooth_phase(values: np.ndarray, splines: list[Spline]) -> np.ndarray | None:
    """The table (P, n, A, E) with a smooth common phase, or `None` if its own is smooth enough.

    `splines` are those of its azimuths and of any elevations.
    """
    if not any(_is_erratic(_overlaps(values, 2 + axis), 2 + axis) for axis in range(len(splines))):
        return None
    smooth = values * np.exp(-1j * _common_phase(values, splines[0]))
    before, after = (
        max(spline.doubt(table, 2 + axis) for axis, spline in enumerate(splines))
        for table in (values, smooth)
    )
    # A figure of eight changes its sign at a null too, but is smoother as it stands.
    return smooth if before > max(2 * after, _HARMLESS) else None


def _overlaps(values: np.ndarray, axis: int) -> np.ndarray:
    """The inner products, over the elements, of neighbouring directions along `axis`."""
    along = np.moveaxis(values, axis, -1)
    return np.moveaxis((along[..., 1:] * along[..., :-1].conj()).sum(1, keepdims=True), -1, axis)


def _is_erratic(overlaps: np.ndarray, axis: int) -> bool:
    """Whether the common phase's steps change from one to the next by about their own size.

    Those of a table whose reference point lies off the array are large, but change slowly.
    """
    steps = np.moveaxis(overlaps, axis, -1)
    changes = steps[..., 1:] * steps[..., :-1].conj()
    weights = np.abs(changes)
    change, step = ((weights * np.angle(turns) ** 2).sum() for turns in (changes, steps[..., 1:]))
    return bool(4 * change > step > 1e-12 * weights.sum())


def _common_phase(values: np.ndarray, azimuths: Spline) -> np.ndarray:
    """The radians (P, 1, A, E) without which each direction is in phase with its neighbour.

    They are summed along the strongest cut in azimuth, and from there up and down in elevation.
    """
    strongest = int(np.square(np.abs(values)).sum((0, 1, 2)).argmax())
    cut = values[..., strongest, None]
    if azimuths.periodic:
        cut = np.concatenate([cut, cut[:, :, :1]], 2)
    around = _summed_steps(cut, 2)
    if azimuths.periodic:
        # What is left over after a whole turn is spread evenly, alike at neighbouring frequencies.
        left_over = np.unwrap(np.angle(np.exp(1j * around[:, :, -1:])), axis=0)
        shares = (azimuths.points - azimuths.points[0])[:, None] / (2 * np.pi)
        around = around[:, :, :-1] - left_over * shares
    upward = _summed_steps(values, 3)
    return around + upward - upward[..., strongest, None]


def _summed_steps(values: np.ndarray, axis: int) -> np.ndarray:
    return np.insert(np.angle(_overlaps(values, axis)), 0, 0.0, axis).cumsum(axis)
