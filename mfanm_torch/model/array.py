"""One array as a function of a path's parameters, without torch.

A path has a direction cosine along each of the array's axes: none for a single antenna, one for a
line, two for a plane. They are `-axes @ d`, which on the project's own line is `sin(angle)`.
In the near field two more follow, both from 0 to 1: `nearest / range`, and the spreading, which is
the power of the distance by which the wave weakens across the array. That is 1 in free space, 1/2
for line sources and 0 in simulators that curve only the phase.
"""

import math
from functools import cached_property

import numpy as np

from ..limits import MAX_DIRECTIONS
from .line import Side
from .positions import spanned_axes

# A cosine spans 2, so no beam is wider.
_WIDEST = 2.0
_MIDDLE_SPREADING = 0.5


class Array:
    """Elements at `points` (n, 3), in metres, for waves of `cycles` (P,) per metre.

    Attributes:
        axes: (rank, 3) orthonormal.
        places: (n, rank) metres along the axes, from the centre.
    """

    def __init__(
        self, name: str, points: np.ndarray, cycles: np.ndarray, nearest: float | None
    ) -> None:
        centred = points - points.mean(0)
        self.name, self.n, self.cycles = name, len(points), cycles
        self.axes = spanned_axes(name, centred, 1 / cycles.max())
        self.places = centred @ self.axes.T
        self.rank = len(self.axes)
        self.nearest = nearest if self.rank else None
        self.n_params = self.rank + 2 * bool(self.nearest)
        radius = np.linalg.norm(self.places, axis=1).max()
        if self.nearest and self.nearest <= radius:
            raise ValueError(
                f"nearest = {self.nearest:g} m is inside the {name} array, which reaches "
                f"{radius:.3g} m from its centre: give a larger one, in metres"
            )
        if np.prod(np.maximum(self.spans / self.resolution, 1)) > MAX_DIRECTIONS:
            raise ValueError(
                f"the {name} array is {2 * radius * cycles.max():.0f} wavelengths wide and tells "
                f"over {MAX_DIRECTIONS:,} places apart, which is the limit: are its positions in "
                "metres" + (", and could `nearest` be larger?" if self.nearest else "?")
            )

    @cached_property
    def line(self) -> Side | None:
        """The array as a uniform line, if its elements are evenly spaced, in any order."""
        if self.rank != 1:
            return None
        gaps = np.diff(np.sort(self.places[:, 0]))
        even = np.ptp(gaps) <= 1e-9 * gaps.max()
        return Side(self.n, tuple((gaps.mean() * self.cycles).tolist())) if even else None

    @cached_property
    def period(self) -> float | None:
        """The shift of a line's cosine that changes nothing, if one fits between -1 and 1."""
        return self.line.alias_period if self.line and not self.nearest else None

    @cached_property
    def symmetric(self) -> bool:
        """Whether all inner products of responses are real, as they are about a centre."""
        if self.nearest or not self.rank:
            return not self.nearest
        mirrored = np.linalg.norm(self.places[:, None] + self.places, axis=-1).min(1)
        return bool(mirrored.max() * self.cycles.max() < 1e-11)

    @property
    def sees_elevation(self) -> bool:
        return self.rank == 2 or bool(self.axes[:, 2].any())

    @cached_property
    def levers(self) -> np.ndarray:
        """The RMS path length (n_params,), in metres, by which a unit of each parameter tells."""
        levers = self.places.std(0).tolist()
        if self.nearest:
            levers += [(self.places**2).sum(1).std() / (2 * self.nearest), 0.0]
        return np.array(levers)

    @cached_property
    def resolution(self) -> np.ndarray:
        """Each parameter's distance (n_params,) from a peak to its first null, at the top."""
        # A uniform line of length n d has a lever of d sqrt((n^2 - 1) / 12).
        lengths = self.levers * math.sqrt(12 / (1 - 1 / max(self.n, 2) ** 2))
        return 1 / np.maximum(lengths * self.cycles.max(), 1 / _WIDEST)

    @cached_property
    def spans(self) -> np.ndarray:
        """The width (n_params,) of each parameter's range."""
        return np.array([self.period or 2.0] * self.rank + [1.0, 1.0] * bool(self.nearest))

    def grid(self, oversampling: float) -> np.ndarray:
        """Parameters (G, n_params) that cover all places, `oversampling` per resolution."""
        counts = np.ceil(oversampling * self.spans / self.resolution - 1e-9).astype(int)
        ticks = [
            ((np.arange(count) + 0.5) / count - 0.5) * span
            for count, span in zip(counts[: self.rank], self.spans, strict=False)
        ]
        if self.nearest:
            ticks += [(np.arange(counts[-2]) + 0.5) / counts[-2], np.array([_MIDDLE_SPREADING])]
        if not ticks:
            return np.zeros((1, 0))
        points = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, self.n_params)
        # Points just past the horizon move onto it, where ring arrays have their sources.
        reach = np.linalg.norm(points[:, : self.rank], axis=1)
        points[:, : self.rank] /= np.maximum(reach, 1)[:, None]
        return points[reach <= 1 + 1.5 / counts[: self.rank].min()]
