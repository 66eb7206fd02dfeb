"""One array as a function of a path's parameters, without torch.

A path has a direction cosine along each of the array's axes: none for a single antenna, one for a
line, two for a plane. They are `-axes @ d`, which on the project's own line is `sin(angle)`.
In the near field, those of a spherical wave follow.
"""

import math
from functools import cached_property

import numpy as np

from ...limits import MAX_DIRECTIONS
from .line import Side
from .positions import spanned_axes
from .sector import Sector

# A cosine spans 2, so no beam is wider.
_WIDEST = 2.0


class Array:
    """Elements at `points` (n, 3), in metres, for waves of `cycles` (P,) per metre.

    Attributes:
        axes: (rank, 3) orthonormal.
        places: (n, rank) metres along the axes, from the centre.
    """

    def __init__(
        self,
        name: str,
        points: np.ndarray,
        cycles: np.ndarray,
        nearest: float | None,
        sector: Sector | None = None,
    ) -> None:
        centred = points - points.mean(0)
        self.name, self.n, self.cycles = name, len(points), cycles
        self.axes = spanned_axes(name, centred, 1 / cycles.max())
        self.places = centred @ self.axes.T
        self.rank = len(self.axes)
        self.nearest = nearest if self.rank else None
        self.n_params = self.rank + 2 * bool(self.nearest)
        self.sector = sector
        if sector:
            self._check_sector(sector)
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
        return self.line.alias_period if self.line and not (self.nearest or self.sector) else None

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
    def limits(self) -> np.ndarray:
        """Each parameter's least and greatest value (n_params, 2)."""
        cosines = np.tile([-0.5, 0.5], (self.rank, 1)) * (self.period or 2.0)
        if self.sector:
            level = self.rank == 1 and self.sector.elevation is None
            seen = -self.sector.pointings(level) @ self.axes.T
            cosines = np.stack([seen.min(0), seen.max(0)], 1)
        return np.vstack([cosines, *[[0.0, 1.0]] * (self.n_params - self.rank)])

    @property
    def spans(self) -> np.ndarray:
        """The width (n_params,) of each parameter's range."""
        return self.limits[:, 1] - self.limits[:, 0]

    @property
    def parameter_names(self) -> list[str]:
        cosines = [[], ["sine"], ["first_cosine", "second_cosine"]][self.rank]
        return cosines + ["curvature", "spreading"] * bool(self.nearest)

    def _check_sector(self, sector: Sector) -> None:
        if not self.rank:
            raise ValueError(f"the {self.name} side has one antenna, so it takes no sector")
        if self.rank == 2:
            return
        upright = not self.axes[0, :2].any()
        if sector.azimuth if upright else sector.elevation:
            seen, other = ("elevation", "azimuth") if upright else ("azimuth", "elevation")
            raise ValueError(
                f"the {self.name} array is a line that tells the {seen} alone, so its sector "
                f"cannot limit the {other}"
            )
        if sector.azimuth and sector.azimuth[1] - sector.azimuth[0] > math.pi + 1e-6:
            raise ValueError(
                f"the {self.name} array is a line, which tells only half a turn apart: its sector "
                "must run from low to high, over no more than that"
            )
        if upright and not self.spans[0]:
            raise ValueError(f"the {self.name} array's sector is empty")
