"""The directions in which paths can lie, without torch."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import real_array

Interval = tuple[float, float]
# Limits that were stored in single precision may lie just outside their range.
_SLACK = 1e-6


@dataclass(frozen=True)
class Sector:
    """Azimuths and elevations `(low, high)` in radians, or `None` for all.

    The azimuth runs anticlockwise from `low` to `high`, which may lie beyond pi.
    """

    azimuth: Interval | None
    elevation: Interval | None

    @classmethod
    def checked(cls, name: str, azimuth: Any, elevation: Any) -> "Sector | None":
        """That of one side, whose azimuth is called `name`; `None` if it limits nothing."""
        if azimuth is not None:
            low, high = _interval(name, azimuth, 2 * math.pi)
            width = high - low if high > low else (high - low) % (2 * math.pi)
            if not width:
                raise ValueError(f"the {name} sector is empty: its low and its high are equal")
            _check_radians(name, low, high, width)
            azimuth = None if width >= 2 * math.pi - _SLACK else (low, low + width)
        if elevation is not None:
            elevation = _interval(f"{name}_elevation", elevation, math.pi / 2)
            if elevation[0] > elevation[1]:
                raise ValueError(f"the {name}_elevation sector must run from low to high")
        return None if azimuth is None and elevation is None else cls(azimuth, elevation)

    def within(self, other: "Sector | None") -> "Sector | None":
        """What both hold, or `None` if that is nothing. Of two arcs it is the wider."""
        if other is None:
            return self
        azimuth, elevation = self.azimuth or other.azimuth, self.elevation or other.elevation
        if self.azimuth and other.azimuth:
            (low, high), (first, last) = self.azimuth, other.azimuth
            turns = 2 * math.pi * np.arange(-2, 3)
            arcs = [(max(low, first + turn), min(high, last + turn)) for turn in turns.tolist()]
            azimuth = max(arcs, key=lambda arc: arc[1] - arc[0])
        if self.elevation and other.elevation:
            lows, highs = zip(self.elevation, other.elevation, strict=True)
            elevation = max(lows), min(highs)
        empty = (azimuth and azimuth[0] >= azimuth[1]) or (
            elevation and elevation[0] > elevation[1]
        )
        return None if empty else Sector(azimuth, elevation)

    def pointings(self, level: bool) -> np.ndarray:
        """Unit vectors (G, 3) all over the sector, or over its horizon if `level`."""
        azimuths = _ticks(self.azimuth or (-math.pi, math.pi))
        elevations = None if level else _ticks(self.elevation or (-math.pi / 2, math.pi / 2))
        return grid_pointings(azimuths, elevations).reshape(-1, 3)


def grid_pointings(azimuths: np.ndarray, elevations: np.ndarray | None) -> np.ndarray:
    """Unit vectors (A, E or 1, 3) at `azimuths` (A,), and `elevations` (E,) or the horizon."""
    azimuth, elevation = azimuths[:, None], np.zeros(1) if elevations is None else elevations
    flat = np.cos(elevation)
    parts = flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation) + 0 * azimuth
    return np.stack(parts, -1)


def _ticks(interval: Interval) -> np.ndarray:
    """Its ends, and every half degree between them."""
    low, high = np.degrees(interval) * 2
    return np.r_[interval, np.radians(np.arange(math.ceil(low), high) / 2)]


def _check_radians(name: str, low: float, high: float, width: float) -> None:
    """A narrow sector in degrees is a very wide one in radians, and its ends are round numbers."""
    problem = f"the {name} sector ({low:g}, {high:g}) spans {math.degrees(width):.0f} degrees"
    cure = "as it is in radians: if it was meant in degrees, convert it with np.radians"
    # Ends such as (-2 pi, 2 pi) are radians, and mean every direction.
    in_half_turns = all(abs(math.sin(end)) < 1e-2 for end in (low, high))
    if width > 2 * math.pi + 0.02 and not in_half_turns:
        raise ValueError(f"{problem}, {cure}")
    if high - low > math.pi and (2 * low).is_integer() and (2 * high).is_integer():
        warnings.warn(f"{problem}, {cure}", stacklevel=5)


def _interval(name: str, value: Any, most: float) -> Interval:
    ends = real_array(f"the {name} sector", value)
    if ends.shape != (2,) or not (np.abs(ends) <= most + _SLACK).all():
        raise ValueError(
            f"the {name} sector must be (low, high) in radians, each within +-{most:.3g}, "
            f"got {str(value)[:40]}"
        )
    low, high = ends.clip(-most, most).tolist()
    return low, high
