"""An array's response as a table over directions, without torch."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ...limits import MAX_PATTERN_ANGLES, MAX_PATTERN_ENTRIES
from ..checks import complex_array, one_of, real_array
from .sector import Sector
from .splines import Spline

# Angles and frequencies that were stored in single precision are this far off, relatively.
_ROUNDING = 1e-6
# A gap of so many times its neighbours is no step of the table, but what it leaves out.
_HOLE = 2.5
# Elements whose patterns differ in shape by less than this are alike.
_ALIKE = 1e-3
# The relative RMS by which two interpolations may differ between a table's points.
_MOST_DOUBT = 0.03


class Pattern:
    """Each element's complex response to a wave from each direction of a table.

    Args:
        response: `(P or 1, n or 1, A)` on the `azimuths`, or `(P or 1, n or 1, A, E)` with
            `elevations`. Amplitudes, not powers or dB.
        azimuths, elevations: radians, in any order and at any steps.
        whole: the table is the measured response itself, the positions' phases included. Otherwise
            it multiplies the ideal response.
        frequencies: Hz, for a table that has others than its geometry.

    Without elevations, a `whole` table is that of the horizon, and any other holds at every
    elevation. The attributes of the same names are sorted, and read-only.
    """

    def __init__(
        self,
        response: Any,
        azimuths: Any,
        elevations: Any = None,
        whole: bool = False,
        *,
        frequencies: Any = None,
    ) -> None:
        one_of("whole", whole, (True, False))
        table = complex_array("the pattern", response)
        angles = [_angles("azimuths", azimuths, 2 * math.pi)]
        if elevations is not None:
            angles.append(_angles("elevations", elevations, math.pi / 2))
        sizes = tuple(map(len, angles))
        if table.ndim != 2 + len(sizes) or table.shape[2:] != sizes:
            raise ValueError(
                f"the pattern must have shape (P or 1, n or 1, {', '.join(map(str, sizes))}), for "
                f"its {'azimuths and elevations' if sizes[1:] else 'azimuths'}, got {table.shape}"
            )
        if table.size > MAX_PATTERN_ENTRIES:
            raise ValueError(f"the pattern is over the limit of {MAX_PATTERN_ENTRIES:,} entries")
        if not table.any():
            raise ValueError("the pattern is zero everywhere")
        self.whole, self.elevations, self.frequencies = whole, None, None
        self.azimuths, table = _sorted("azimuths", _unrolled(angles[0]), table, 2)
        if elevations is not None:
            self.elevations, table = _sorted("elevations", angles[1], table, 3)
        if frequencies is not None and len(table) > 1:
            hertz = real_array("the pattern's frequencies", frequencies).ravel()
            if len(hertz) != len(table) or not (np.isfinite(hertz) & (hertz >= 0)).all():
                raise ValueError(
                    f"the pattern needs {len(table)} frequencies in Hz, got {str(hertz)[:40]}"
                )
            self.frequencies, first = np.unique(hertz, return_index=True)
            table = table[first]
        self.response = table
        digest = hashlib.sha256(repr((table.shape, whole)).encode())
        for values in (table, self.azimuths, self.elevations, self.frequencies):
            if values is not None:
                values.flags.writeable = False
                digest.update(values.tobytes())
        self._digest = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Pattern({'x'.join(map(str, self.response.shape))}{', whole' * self.whole})"


class Table:
    """A `pattern` at the `hertz` of an array whose elements are `seconds` (n, 3) off its centre.

    Attributes:
        values: (P or 1, n or 1, A, E or 1).
    """

    def __init__(self, pattern: Pattern, hertz: np.ndarray, seconds: np.ndarray) -> None:
        self.pattern, self.hertz, self.seconds = pattern, hertz, seconds
        self.whole, self.has_elevations = pattern.whole, pattern.elevations is not None
        values = pattern.response if self.has_elevations else pattern.response[..., None]
        self.values = values if len(values) == 1 else self._at_frequencies(values)

    @cached_property
    def sector(self) -> Sector | None:
        """The directions that it covers."""
        azimuths, elevations = self.pattern.azimuths, self.pattern.elevations
        azimuth = None if _goes_round(azimuths) else (float(azimuths[0]), float(azimuths[-1]))
        if elevations is None or np.ptp(elevations) >= math.pi * (1 - _ROUNDING):
            return azimuth and Sector(azimuth, None)
        return Sector(azimuth, (float(elevations[0]), float(elevations[-1])))

    @cached_property
    def splines(self) -> list[Spline]:
        """Those of the azimuth and of any elevation."""
        azimuths, elevations = self.pattern.azimuths, self.pattern.elevations
        splines = [Spline.through(azimuths, _goes_round(azimuths))]
        return splines if elevations is None else [*splines, Spline.through(elevations, False)]

    @cached_property
    def tells_direction(self) -> bool:
        """If not, the elements share one shape, which a path's gain takes up."""
        rows = self.values.reshape(*self.values.shape[:2], -1)
        energies = np.linalg.eigvalsh(rows @ rows.conj().mT)
        return self.whole or bool((energies[:, :-1].sum(1) > _ALIKE**2 * energies[:, -1]).any())

    @cached_property
    def pointings(self) -> np.ndarray:
        """The unit vectors (A, E or 1, 3) of its points."""
        azimuth, elevation = self.pattern.azimuths[:, None], self.pattern.elevations
        elevation = np.zeros(1) if elevation is None else elevation
        flat = np.cos(elevation)
        parts = flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation) + 0 * azimuth
        return np.stack(parts, -1)

    def hears_less(self, normal: np.ndarray) -> bool:
        """Whether it is clearly weaker on the side of a plane to which `normal` points."""
        powers, ahead = np.square(np.abs(self.values)).mean((0, 1)), self.pointings @ normal
        front, back = (powers[side].max(initial=0) for side in (ahead > -1e-9, ahead < 1e-9))
        return bool(1.25 * front < back)

    def doubts(self) -> list[str]:
        """Why the table may give wrong angles."""
        steps = [np.diff(own.breaks).max() for own in self.splines]
        # The elements' phases turn by up to this many radians per radian of direction.
        rate = 2 * np.pi * self.hertz.max() * np.linalg.norm(self.seconds, axis=1).max()
        differences = (own.doubt(self.values, 2 + i) for i, own in enumerate(self.splines))
        found = []
        if (self.whole and max(steps) * rate > np.pi) or max(differences) > _MOST_DOUBT:
            fine = min(max(steps) / 2, np.pi / (2 * rate) if self.whole else np.pi)
            found.append(
                f"is too coarse for its array: with steps of up to {np.degrees(max(steps)):.3g} "
                "degrees, the response between its points is a guess. Measure it in steps of "
                f"{np.degrees(fine):.2g} degrees or less"
            )
        if self.values.shape[1] > 1:
            hertz = self.hertz[middle := self.hertz.argsort()[len(self.hertz) // 2]]
            own = self.values[middle % len(self.values)]
            plain, steered = _roughness(own), _roughness(own * self._ideal(hertz).conj())
            if plain < steered / 2 if self.whole else steered < plain / 2:
                holds, cure = ("lack", "leave out") if self.whole else ("hold", "pass")
                found.append(
                    f"seems to {holds} the phases of the elements' positions: if so, {cure} "
                    "whole=True (--whole-pattern)"
                )
        return found

    def _ideal(self, hertz: float) -> np.ndarray:
        """The positions' own response (n, A, E or 1)."""
        return np.exp(2j * np.pi * hertz * np.moveaxis(self.pointings @ self.seconds.T, 2, 0))

    def _at_frequencies(self, values: np.ndarray) -> np.ndarray:
        """A cubic spline through what is left without the positions' and the common delay."""
        known = self.pattern.frequencies
        assert known is not None
        nearest = np.abs(self.hertz[:, None] - known).argmin(1)
        if np.allclose(known[nearest], self.hertz, rtol=2e-7, atol=0):
            return values[nearest]
        if self.hertz.min() < known[0] * (1 - _ROUNDING) or self.hertz.max() > known[-1] * (
            1 + _ROUNDING
        ):
            raise ValueError(f"the pattern is known only from {known[0]:g} to {known[-1]:g} Hz")
        if len(self.hertz) * values[0].size > 4 * MAX_PATTERN_ENTRIES:
            raise ValueError(
                f"at {len(self.hertz)} frequencies the pattern is over the limit of "
                f"{4 * MAX_PATTERN_ENTRIES:,} entries: use fewer frequencies or directions"
            )
        if self.whole:
            values = values * np.array([self._ideal(-own) for own in known])
        turns = (values[1:] * values[:-1].conj()).sum(1, keepdims=True)
        # Against the delay of the whole table, so that all directions unwrap alike.
        overall = turns.sum((2, 3), keepdims=True)
        steps = np.angle(overall) + np.angle(turns * overall.conj())
        common = np.concatenate([0 * steps[:1], steps]).cumsum(0)
        values = CubicSpline(known, values * np.exp(-1j * common))(self.hertz)
        values = values * np.exp(1j * CubicSpline(known, common)(self.hertz))
        return values * np.array([self._ideal(own) for own in self.hertz]) if self.whole else values


def fitted(name: str, pattern: Any, count: int, hertz: tuple[float, ...]) -> Pattern:
    """The `pattern` of a side with `count` antennas, with its frequencies, or `ValueError`."""
    if not isinstance(pattern, Pattern):
        raise ValueError(f"{name} must be a Pattern or None, got {type(pattern).__name__}")
    n_freq, n = pattern.response.shape[:2]
    if count == 1:
        raise ValueError(
            f"the {name} side has one antenna, which tells no direction: omit its pattern"
        )
    if n != count and (n > 1 or pattern.whole):
        shared = "" if pattern.whole else ", or one for all"
        raise ValueError(
            f"the {name} pattern must have {count} elements{shared}, got shape "
            f"{pattern.response.shape}"
        )
    if n_freq == 1 or pattern.frequencies is not None:
        return pattern
    if n_freq != len(hertz):
        raise ValueError(
            f"the {name} pattern has {n_freq} frequencies and the geometry {len(hertz)}: give the "
            "pattern's own frequencies"
        )
    angles = pattern.azimuths, pattern.elevations
    return Pattern(pattern.response, *angles, pattern.whole, frequencies=hertz)


def _angles(name: str, values: Any, most: float) -> np.ndarray:
    angles = real_array(f"the pattern's {name}", values)
    if angles.squeeze().ndim > 1 or angles.size > MAX_PATTERN_ANGLES:
        raise ValueError(
            f"the pattern's {name} must be a vector of up to {MAX_PATTERN_ANGLES:,} numbers, got "
            f"shape {angles.shape}"
        )
    if not (np.abs(angles) <= most * (1 + _ROUNDING)).all():
        origin = ", from the horizon" if name == "elevations" else ""
        raise ValueError(
            f"the pattern's {name} must be within +-{most:.3g} radians{origin}, got "
            f"{np.abs(angles).max():.4g}"
        )
    return angles.ravel().clip(-most, most)


def _unrolled(azimuths: np.ndarray) -> np.ndarray:
    """The same angles, within the turn that starts where their widest gap ends."""
    if not len(azimuths):
        return azimuths
    around = np.sort(azimuths % (2 * np.pi))
    gaps = np.diff(around, prepend=around[-1] - 2 * np.pi)
    start = around[np.flatnonzero(gaps > gaps.max() - 10 * _ROUNDING)[0]]
    start -= 2 * np.pi * (start > np.pi - 10 * _ROUNDING) + 10 * _ROUNDING
    return azimuths - 2 * np.pi * np.floor((azimuths - start) / (2 * np.pi))


def _sorted(
    name: str, angles: np.ndarray, table: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rising `angles`, and their `table`. Twins, such as 0 and 360 degrees, give their mean."""
    order = angles.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(angles[order], prepend=-np.inf) > 10 * _ROUNDING)
    if len(starts) < 2:
        raise ValueError(f"the pattern needs at least 2 different {name}, got {len(starts)}")
    counts = np.diff(starts, append=len(order)).reshape(-1, *[1] * (table.ndim - 1 - axis))
    return angles[order][starts], np.add.reduceat(table.take(order, axis), starts, axis) / counts


def _roughness(values: np.ndarray) -> float:
    """How much of the responses (n, A, E) changes from one azimuth to the next, beyond a factor."""
    sizes = np.linalg.norm(values, axis=0)
    shared = np.abs((values[:, 1:] * values[:, :-1].conj()).sum(0))
    return float((sizes[1:] * sizes[:-1] - shared).sum() + 1e-9 * np.square(sizes).sum())


def _goes_round(azimuths: np.ndarray) -> bool:
    gap, steps = 2 * np.pi - np.ptp(azimuths), np.diff(azimuths)
    return bool(gap < min(_HOLE * max(steps[0], steps[-1]), np.pi - 10 * _ROUNDING))
