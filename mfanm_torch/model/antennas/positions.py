"""Element positions: their checks, and the line, plane or space that they span."""

from typing import Any

import numpy as np

from ...limits import MAX_ANTENNAS
from ..checks import real_array

Points = tuple[tuple[float, ...], ...]

# In wavelengths. An array this thin is flat: the phases that it neglects are under -35 dB.
_FLAT = 2e-3
# Relative to the array's length. It allows for positions that were stored in single precision.
_ROUNDING = 1e-6


def line_points(distances: np.ndarray) -> np.ndarray:
    """The points (n, 3) of `distances` (n,) along the project's own line."""
    return np.outer(distances, [0.0, -1.0, 0.0])


def checked_positions(name: str, positions: Any) -> np.ndarray:
    """The points (n, 3) that a user's `positions` stand for."""
    if positions is None:
        return np.zeros((1, 3))
    values = real_array(name, positions)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if not values.size or not (values.ndim == 1 or values.shape[1:] in ((2,), (3,))):
        hint = ": transpose them" if values.ndim == 2 and len(values) <= 3 and values.size else ""
        raise ValueError(
            f"{name} positions must have shape (n,), (n, 2) or (n, 3), got {values.shape}{hint}"
        )
    if len(values) > MAX_ANTENNAS:
        raise ValueError(f"{name} has {len(values):,} positions, over the limit of {MAX_ANTENNAS}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} positions must be finite, got NaN or infinity")
    return line_points(values) if values.ndim == 1 else np.pad(values, ((0, 0), (0, 1)))[:, :3]


def check_apart(name: str, points: np.ndarray) -> None:
    """Refuse elements (n, 3) that share a point, for an array with no patterns to tell them by."""
    distances = neighbour_distances(points)
    if len(twins := np.flatnonzero(distances <= _ROUNDING * np.ptp(points, axis=0).max())):
        twin = np.argsort(np.linalg.norm(points[twins[1:]] - points[twins[0]], axis=1))[0]
        raise ValueError(
            f"{name} elements {twins[0]} and {twins[1 + twin]} are at the same point. If that is "
            "meant, give a pattern for each element: --pattern, or from_positions(patterns=...)"
        )


def typical_spacing(points: np.ndarray) -> float:
    """The median distance between neighbours among the different `points`; 0 if all are one."""
    different = np.unique(points, axis=0)
    return float(np.median(neighbour_distances(different))) if len(different) > 1 else 0.0


def neighbour_distances(points: np.ndarray) -> np.ndarray:
    """Each point's distance (n,) to its nearest neighbour; infinite for a lone one."""
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return distances.min(1)


def uniform_spacing(points: np.ndarray) -> float:
    """The spacing of points that run evenly along the project's own line, or else 0."""
    length = points[0, 1] - points[-1, 1]
    even = points[0] + line_points(np.linspace(0, length, len(points)))
    if length <= 0 or np.abs(points - even).max() > _ROUNDING * length:
        return 0.0
    # Rounded, so that the positions k * d give back d.
    return float(f"{length / (len(points) - 1):.15g}")


def spanned_axes(centred: np.ndarray, wavelength: float) -> np.ndarray:
    """Orthonormal axes (0 to 3, 3) that hold the `centred` points (n, 3). A third is thinnest."""
    if len(centred) == 1:
        return np.zeros((0, 3))
    if not np.ptp(centred, axis=0).any():
        # Elements at one point see directions by their patterns alone. Any axes hold them.
        return np.eye(3)[:2]
    axes = np.linalg.svd(np.vstack([centred, np.zeros((1, 3))]), full_matrices=False)[2]
    thickness = np.sqrt(np.mean((centred @ axes.T) ** 2, axis=0))
    rank = 1 + int((thickness[1:] > np.minimum(_FLAT * wavelength, 0.01 * thickness[0])).sum())
    if rank == 3:
        return axes
    if rank == 1:
        axis = _snapped(axes[0])
        return -_first_positive(axis[[1, 0, 2]])[None, [1, 0, 2]]
    normal = plane_normal(axes[:2])
    # The coordinate axes where they lie in the plane, so that a panel's rows follow them.
    first = np.eye(3)[np.abs(normal).argmin()]
    first = _snapped(first - normal * (normal @ first))
    return np.stack([first, np.cross(normal, first)])


def plane_normal(axes: np.ndarray) -> np.ndarray:
    """The unit normal of the plane with `axes` (2, 3): toward +x, or else +y, or else +z."""
    return _first_positive(_snapped(np.cross(*axes)))


def facing_of(normal: np.ndarray, tolerance: float) -> np.ndarray:
    """The `plane_normal` that was meant, if its parts under `tolerance` are a builder's errors."""
    return _first_positive(_snapped(normal, tolerance))


def _snapped(vector: np.ndarray, tolerance: float = 10 * _ROUNDING) -> np.ndarray:
    """A unit vector without the tilt of rounded positions, which would decide ties at random."""
    vector = np.where(np.abs(vector) > tolerance * np.abs(vector).max(), vector, 0)
    return vector / np.linalg.norm(vector)


def _first_positive(vector: np.ndarray) -> np.ndarray:
    return vector * np.sign(vector[np.flatnonzero(vector)[0]])
