"""One array as a function of a path's parameters, without torch.

On a line or a plane, a path has a direction cosine along each of the array's axes. They are
`-axes @ d`, which on the project's own line is `sin(angle)`. Where the positions or the patterns
tell more, the parameters are those of a `Chart`. In the near field, a spherical wave's follow.
"""

import math
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ...limits import MAX_DIRECTIONS
from .line import Side
from .orientation import Orientation
from .positions import spanned_axes
from .sector import Sector
from .table import Table

# A cosine spans 2, so no beam is wider.
_WIDEST = 2.0
# Under this thickness an array has two faces, which keeps `nearly-flat` steady near its horizon.
_FACED = 0.1
# A level line with rough positions strays from it by under this share of its RMS length, and by
# under so many radians of phase. It rises by less than the last.
_SLENDER, _LEVEL = (0.05, 0.1), 0.1


class Domain(Enum):
    """What a path's direction is sought in. All but the first have a `Chart`."""

    COSINES = auto()
    HORIZON = auto()
    FACES = auto()
    GLOBE = auto()


class Array:
    """Elements at `points` (n, 3), in metres, for waves of `cycles` (P,) per metre.

    Attributes:
        axes: (rank, 3) orthonormal.
        places: (n, rank) metres along the axes, from the centre.
        sector: that which was given, within what the pattern's `table` covers.
        is_point: whether all elements lie at one point, so that only patterns tell a direction.
        n_angles: the parameters of a direction.
    """

    def __init__(
        self,
        name: str,
        points: np.ndarray,
        cycles: np.ndarray,
        nearest: float | None,
        sector: Sector | None = None,
        table: Table | None = None,
    ) -> None:
        centred = points - points.mean(0)
        self.name, self.n, self.cycles = name, len(points), cycles
        self.axes = spanned_axes(centred, 1 / cycles.max())
        self.places = centred @ self.axes.T
        self.rank = len(self.axes)
        self.is_point = not np.ptp(points, axis=0).any()
        self.nearest = None if self.is_point else nearest
        self.table, self.sector = table, sector
        self.domain = self._domain()
        self.n_angles = {Domain.COSINES: self.rank, Domain.HORIZON: 1}.get(self.domain, 2)
        self.n_params = self.n_angles + 2 * bool(self.nearest)
        if sector and self.domain is Domain.COSINES:
            self._check_sector(sector)
        if table:
            self.sector = self._covered(table)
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
        """The shift of a lone angle's parameter that changes nothing, if one fits in its range."""
        if self.domain is Domain.HORIZON:
            return 2 * math.pi
        plain = not (self.nearest or self.sector or self.table)
        return self.line.alias_period if self.line and plain else None

    @cached_property
    def symmetric(self) -> bool:
        """Whether all inner products of responses are real, as they are about a centre."""
        if self.nearest or self.table or not self.rank:
            return not self.rank
        mirrored = np.linalg.norm(self.places[:, None] + self.places, axis=-1).min(1)
        return bool(mirrored.max() * self.cycles.max() < 1e-11)

    @property
    def sees_elevation(self) -> bool:
        if self.domain is Domain.HORIZON:
            return self.sector is not None and self.sector.elevation == (0, 0)
        return self.n_angles == 2 or bool(self.axes[:, 2].any())

    @cached_property
    def orientation(self) -> Orientation:
        axes = self.axes[: 1 if self._slender else 2] if self.rank else np.eye(3)[1:2]
        return Orientation.of(axes, self._thickness, self.table)

    @property
    def mirrors(self) -> np.ndarray:
        """The `Orientation.mirrors` (M, 3) that its chart has both sides of."""
        normals = self.orientation.mirrors
        return normals[np.abs(normals[:, 2]) < _LEVEL] if self.domain is Domain.HORIZON else normals

    @cached_property
    def levers(self) -> np.ndarray:
        """The RMS path length (n_params,), in metres, by which a unit of each parameter tells."""
        levers = self.places.std(0).tolist()
        if self.domain is not Domain.COSINES:
            levers = [max(levers)] * self.n_angles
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
        if self.domain is not Domain.COSINES:
            # Not bounds, but a square or a length that is as large as all directions.
            half = math.pi ** (1 / self.n_angles)
            cosines = np.tile([-half, half], (self.n_angles, 1))
        elif self.sector:
            level = self.rank == 1 and self.sector.elevation is None
            seen = -self.sector.pointings(level) @ self.axes.T
            cosines = np.stack([seen.min(0), seen.max(0)], 1)
        return np.vstack([cosines, *[[0.0, 1.0]] * (self.n_params - self.n_angles)])

    @property
    def spans(self) -> np.ndarray:
        """The width (n_params,) of each parameter's range."""
        return self.limits[:, 1] - self.limits[:, 0]

    @property
    def parameter_names(self) -> list[str]:
        names = ["sine", "cosine"] if self.domain is Domain.COSINES else ["azimuth", "angle"]
        angles = [[], names[:1], [f"first_{names[1]}", f"second_{names[1]}"]][self.n_angles]
        return angles + ["curvature", "spreading"] * bool(self.nearest)

    @property
    def _slender(self) -> bool:
        """Whether it is a level line with rough positions, whose sector asks for no elevation."""
        raised = self.sector and self.sector.elevation not in (None, (0, 0))
        if self.rank < 2 or abs(self.axes[0, 2]) > _LEVEL or raised:
            return False
        length, width = self.places.std(0)[:2]
        return bool(
            width < min(_SLENDER[0] * length, _SLENDER[1] / (2 * np.pi * self.cycles.max()))
        )

    @property
    def _thickness(self) -> float:
        """Its RMS out of its best plane over that across the plane, or likewise for its line."""
        sizes = self.places.std(0)[:2] if self._slender else self.places.std(0)[1:]
        return float(sizes[1] / sizes[0]) if len(sizes) == 2 else 0.0

    def _domain(self) -> Domain:
        table = self.table if self.table and self.table.tells_direction else None
        if self.is_point and self.n > 1 and table is None:
            raise ValueError(
                f"the {self.name} array's elements are at the same point and have the same "
                "pattern, so they tell no direction"
            )
        if self.rank < 3 and table is None and not self._slender:
            return Domain.COSINES
        line = self._slender or (self.rank == 1 and not self.axes[0, 2])
        level = line
        if table:
            level = not table.has_elevations and (table.whole or line or self.is_point)
        if level or (self.sector and self.sector.elevation == (0, 0)):
            return Domain.HORIZON
        flat = self.rank > 1 and not (line or self.is_point) and self._thickness < _FACED
        return Domain.FACES if flat else Domain.GLOBE

    def _covered(self, table: Table) -> Sector | None:
        """The part of the sector that the `table` covers."""
        given, covered = self.sector, table.sector
        # These look for paths on the horizon alone.
        on_horizon = self.domain is Domain.HORIZON or (
            self.n_angles == 1 and self.axes[0, :2].any()
        )
        if on_horizon:
            given = (given or Sector(None, None)).within(Sector(None, (0, 0)))
            if given is None:
                raise ValueError(
                    f"the {self.name} array sees the horizon alone, which its sector lacks"
                )
        both = given.within(covered) if given else covered
        if both is None and given:
            where = "the horizon within its sector" if on_horizon else "its sector"
            raise ValueError(f"the {self.name} array's pattern covers nothing of {where}")
        if both and on_horizon and not (self.sector and self.sector.elevation):
            return both.azimuth and Sector(both.azimuth, None)
        return both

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
