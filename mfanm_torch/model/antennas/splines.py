"""Smooth interpolation along one angle of a table, without torch.

A spline of high degree is next to a Fourier series on an even circle. But it also serves uneven
and partial tables, does not ring far from a kink, and needs only a few of its points at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# Around a circle, and between two ends, where a higher degree would swing.
_DEGREES = {True: 7, False: 5}


@dataclass(frozen=True, eq=False)
class Spline:
    """The map from a table's values at its `points` to the curve through them."""

    points: np.ndarray
    periodic: bool
    curve: "BSpline"

    @classmethod
    def through(cls, points: np.ndarray, periodic: bool, degree: int | None = None) -> "Spline":
        # Imported late: it would triple the start-up of a command that only reads a file.
        from scipy.interpolate import make_interp_spline

        degree, each = degree or _DEGREES[periodic], np.eye(len(points))
        if periodic:
            turn, each = np.r_[points, points[0] + 2 * np.pi], np.vstack([each, each[:1]])
            return cls(points, True, make_interp_spline(turn, each, degree, bc_type="periodic"))
        degree = min(degree, len(points) - 1 - len(points) % 2)
        return cls(points, False, make_interp_spline(points, each, degree))

    @property
    def breaks(self) -> np.ndarray:
        """The `points`, and on a circle the first again."""
        return np.r_[self.points, self.points[0] + 2 * np.pi] if self.periodic else self.points

    def coefficients(self, values: np.ndarray, axis: int) -> np.ndarray:
        """`values`, with the spline's coefficients in place of the points along `axis`."""
        return np.moveaxis(np.tensordot(self.curve.c, values, (1, axis)), 0, axis)

    @cached_property
    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of the I steps: its first coefficient (I,), and the weights of those from there.

        The weights are polynomials (I, power, coefficient) in a place from -1 to 1 across the step.
        """
        degree, breaks = self.curve.k, self.breaks
        nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
        places = breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2
        design = self.curve.design_matrix(places.ravel(), self.curve.t, degree)
        weights = design.data.reshape(-1, degree + 1, degree + 1)
        first = design.indices.reshape(weights.shape)[:, 0, 0]
        return first, np.linalg.solve(np.vander(nodes, increasing=True), weights)

    def doubt(self, values: np.ndarray, axis: int) -> float:
        """The relative RMS by which a plainer spline differs, at the worst frequency."""
        if self.curve.k == 1:
            return 1.0
        middles = (self.breaks[1:] + self.breaks[:-1]) / 2
        plain = Spline.through(self.points, self.periodic, min(3, self.curve.k - 2))
        change = np.tensordot(values, self.curve(middles) - plain.curve(middles), (axis, 1))
        wrong, whole = (np.square(np.abs(own)).mean((1, 2, 3)) for own in (change, values))
        return float(np.sqrt(wrong / np.maximum(whole, 1e-6 * whole.max())).max())
