"""A pattern on one array: what it covers, what it tells, and its values in the band."""

import math
from functools import cached_property, lru_cache

import numpy as np

from ...limits import MAX_PATTERN_ENTRIES
from .common_phase import with_smooth_phase
from .pattern import IN_DECIBELS, ROUNDING, Pattern
from .sector import Sector, grid_pointings
from .splines import Spline

# A gap of so many times its neighbours is no step of the table, but what it leaves out.
_HOLE = 2.5
# Elements whose patterns differ in shape by less than this are alike.
_ALIKE = 1e-3
# The relative RMS by which two interpolations may differ between a table's points.
_MOST_DOUBT = 0.03


class Table:
    """A `pattern` at the `hertz` of an array whose elements are `seconds` (n, 3) off its centre.

    Attributes:
        values: (P or 1, n or 1, A, E or 1).
        splines: those of the azimuth and of any elevation.
        rephased: whether the pattern's common phase was arbitrary, and has been made smooth.
    """

    def __init__(self, pattern: Pattern, hertz: np.ndarray, seconds: np.ndarray) -> None:
        self.pattern, self.hertz, self.seconds = pattern, hertz, seconds
        self.whole, self.has_elevations = pattern.whole, pattern.elevations is not None
        self.splines, values, self.rephased = _interpolable(pattern)
        self.values = values if len(values) == 1 else self._at_frequencies(values)

    @cached_property
    def sector(self) -> Sector | None:
        """The directions that it covers."""
        azimuths, elevations = self.pattern.azimuths, self.pattern.elevations
        azimuth = None if _goes_round(azimuths) else (float(azimuths[0]), float(azimuths[-1]))
        if elevations is None or np.ptp(elevations) >= math.pi * (1 - ROUNDING):
            return azimuth and Sector(azimuth, None)
        return Sector(azimuth, (float(elevations[0]), float(elevations[-1])))

    @cached_property
    def tells_direction(self) -> bool:
        """If not, the elements share one shape, which a path's gain takes up."""
        if self.whole:
            return True
        rows = self.values.reshape(*self.values.shape[:2], -1)
        energies = np.linalg.eigvalsh(rows @ rows.conj().mT)
        return bool((energies[:, :-1].sum(1) > _ALIKE**2 * energies[:, -1]).any())

    @cached_property
    def pointings(self) -> np.ndarray:
        """The unit vectors (A, E or 1, 3) of its points."""
        return grid_pointings(self.pattern.azimuths, self.pattern.elevations)

    def hears_less(self, normal: np.ndarray) -> bool:
        """Whether it is clearly weaker on the side of a plane to which `normal` points."""
        powers, ahead = np.square(np.abs(self.values)).mean((0, 1)), self.pointings @ normal
        front, back = (powers[side].max(initial=0) for side in (ahead > -1e-9, ahead < 1e-9))
        return bool(1.25 * front < back)

    def doubts(self) -> list[str]:
        """Why the table may give wrong angles."""
        steps = [np.diff(spline.breaks).max() for spline in self.splines]
        # The elements' phases turn by up to this many radians per radian of direction.
        rate = 2 * np.pi * self.hertz.max() * np.linalg.norm(self.seconds, axis=1).max()
        differences = (spline.doubt(self.values, 2 + i) for i, spline in enumerate(self.splines))
        found = [f"is real and partly negative, and {IN_DECIBELS}"] * _like_decibels(self.pattern)
        if self.rephased and len(set(self.hertz)) > 1:
            found.append(
                "has an arbitrary phase in each direction, as eigenvectors do. That does not harm "
                "the angles, but the gains' phases and the delays have no reference"
            )
        if (self.whole and max(steps) * rate > np.pi) or max(differences) > _MOST_DOUBT:
            fine = min(max(steps) / 2, np.pi / (2 * rate) if self.whole and rate else np.pi)
            found.append(
                f"is too coarse for its array: with steps of up to {np.degrees(max(steps)):.3g} "
                "degrees, the response between its points is a guess. Measure it in steps of "
                f"{np.degrees(fine):.2g} degrees or less"
            )
        if self.values.shape[1] > 1:
            hertz = self.hertz[middle := self.hertz.argsort()[len(self.hertz) // 2]]
            values = self.values[middle % len(self.values)]
            plain, steered = _roughness(values), _roughness(values * self._ideal(hertz).conj())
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
        from scipy.interpolate import CubicSpline

        known = self.pattern.frequencies
        assert known is not None
        nearest = np.abs(self.hertz[:, None] - known).argmin(1)
        if np.allclose(known[nearest], self.hertz, rtol=2e-7, atol=0):
            return values[nearest]
        if self.hertz.min() < known[0] * (1 - ROUNDING) or self.hertz.max() > known[-1] * (
            1 + ROUNDING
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


@lru_cache(maxsize=4)
def _interpolable(pattern: Pattern) -> tuple[list[Spline], np.ndarray, bool]:
    """Its splines, its values (P, n, A, E or 1), and whether their common phase was smoothed."""
    splines = [Spline.through(pattern.azimuths, _goes_round(pattern.azimuths))]
    if pattern.elevations is not None:
        splines.append(Spline.through(pattern.elevations, False))
    values = pattern.response.reshape(*pattern.response.shape[:3], -1)
    smooth = with_smooth_phase(values, splines)
    return splines, values if smooth is None else smooth, smooth is not None


def _like_decibels(pattern: Pattern) -> bool:
    """Real amplitudes may be negative, as a figure of eight's are, but seldom by so much."""
    if pattern.response.imag.any():
        return False
    lowest, highest = pattern.response.real.min(), pattern.response.real.max()
    return bool(lowest < -3 or lowest < min(-2 * highest, 0))


def _roughness(values: np.ndarray) -> float:
    """How much of the responses (n, A, E) changes from one azimuth to the next, beyond a factor."""
    sizes = np.linalg.norm(values, axis=0)
    shared = np.abs((values[:, 1:] * values[:, :-1].conj()).sum(0))
    return float((sizes[1:] * sizes[:-1] - shared).sum() + 1e-9 * np.square(sizes).sum())


def _goes_round(azimuths: np.ndarray) -> bool:
    gap, steps = 2 * np.pi - np.ptp(azimuths), np.diff(azimuths)
    return bool(gap < min(_HOLE * max(steps[0], steps[-1]), np.pi - 10 * ROUNDING))
