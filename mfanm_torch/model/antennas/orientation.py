"""Which way an array faces, and the planes across which it hardly tells one side from the other."""

from dataclasses import dataclass

import numpy as np

from .positions import facing_of, plane_normal
from .table import Table

# In radians: a plane is level or upright if it is tilted less, or no more than its roughness tells.
_LEAST_TILT = 0.015
# An array has a mirror image of each path under this thickness. For `nearly-flat`.
_MIRRORED = 0.5


@dataclass(frozen=True, eq=False)
class Orientation:
    """That of an array.

    Attributes:
        facing: (3,) the side on which paths are reported if the other looks the same: a line's
            horizontal broadside, or a plane's normal less the tilt of rough positions. It points
            where the elements hear best, or else toward +x, +y or +z.
        basis: (3, 3) orthonormal rows: along the first direction cosines, and last the exact
            normal on that side.
        tilted: whether it is a slanted plane, on which the image nearer the horizon is reported.
        mirrors: (M, 3) the normals of planes whose sides it may tell apart only just.
    """

    facing: np.ndarray
    basis: np.ndarray
    tilted: bool
    mirrors: np.ndarray

    @classmethod
    def of(cls, axes: np.ndarray, thickness: float, table: Table | None) -> "Orientation":
        """For a line's or a plane's `axes` (1 or 2, 3), and the RMS out of them over that along."""
        if len(axes) == 2:
            normal = plane_normal(axes)
        else:
            upright = not axes[0, :2].any()
            normal = plane_normal(
                np.eye(3)[1:] if upright else np.array([[*axes[0, :2], 0], [0, 0, 1]])
            )
        exact = len(axes) == 1 and not thickness
        facing = normal if exact else facing_of(normal, np.clip(2 * thickness, _LEAST_TILT, 0.5))
        facing = -facing if table and table.hears_less(facing) else facing
        normal = normal * np.sign(normal @ facing)
        tilted = facing[2] and facing[:2].any() and not (table and table.hears_less(-facing))

        first = -axes[0] + normal * (normal @ axes[0])
        first = first / np.linalg.norm(first)
        second = np.cross(normal, first)
        # A line has a second mirror, whose usual side is up, or else toward +y.
        along = -axes[1] if len(axes) == 2 else np.array([0, 1e-3, 1])
        basis = np.stack([first, second * (np.sign(second @ along) or 1), normal])
        return cls(facing, basis, bool(tilted), basis[3 if thickness > _MIRRORED else len(axes) :])
