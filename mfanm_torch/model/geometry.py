"""Two arrays, and the frequencies at which the channel between them is known."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..limits import MAX_ANTENNAS, MAX_CHANNEL_ENTRIES, MAX_FREQUENCIES
from .antennas.array import Array
from .antennas.faults import drawn_faults
from .antennas.line import Side, common_step
from .antennas.pattern import Pattern, fitted
from .antennas.positions import (
    Points,
    check_apart,
    checked_positions,
    line_points,
    typical_spacing,
    uniform_spacing,
)
from .antennas.sector import Sector
from .antennas.table import Table
from .checks import finite_number, positive_number, real_array, whole_number
from .measurement.calibration import Calibration
from .motion import Motion

SPEED_OF_LIGHT = 299_792_458.0
SIDE_NAMES = ("receive", "transmit")
# Spacings, in wavelengths, outside which a slip of units is likelier than a real array.
_PLAUSIBLE_SPACING = (0.01, 100.0)


def evenly_spread(hertz: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` of the frequencies `hertz`, from low to high."""
    # The middles of equal parts, since the edges of a band are often empty guards.
    middles = (np.arange(count) + 0.5) * len(hertz) / count
    return hertz.argsort()[middles.astype(int)]


@dataclass(frozen=True, repr=False)
class Geometry:
    """The arrays and frequencies of a channel `(..., P, n_rx, n_tx)`.

    Build one with `ula`, `harmonic` or `from_positions`. On uniform lines, a path with gains `c[p]`
    adds `c[p] exp(-2j pi (nu_rx[p] m sin(doa) + nu_tx[p] n sin(dod)))` to entry `[p, m, n]`, where
    `nu[p] = spacing * frequencies[p] / speed`.

    Attributes:
        spacing: each side's, in metres; 0 for a side that has `positions`.
        positions: each side's points in metres, or `None` for a uniform line along -y.
        carrier, calibration, nearest: as set by `without_squint`, `with_calibration` and
            `with_near_field`, or else `None`.
        sectors, couplings, patterns: each side's, as set by `with_sector`, `with_coupling` and
            `with_pattern`, or `None`.
        motion: as set by `with_motion`, or `None`.
    """

    n_rx: int
    n_tx: int
    frequencies: tuple[float, ...]
    spacing: tuple[float, float]
    speed: float
    positions: tuple[Points | None, Points | None] = (None, None)
    carrier: float | None = None
    calibration: Calibration | None = None
    nearest: float | None = None
    sectors: tuple[Sector | None, Sector | None] = (None, None)
    couplings: tuple[Calibration | None, Calibration | None] = (None, None)
    patterns: tuple[Pattern | None, Pattern | None] = (None, None)
    motion: Motion | None = None

    shared_by_batch: ClassVar[bool] = True

    @classmethod
    def harmonic(cls, n_rx: int, n_tx: int, n_freq: int) -> "Geometry":
        """Frequencies 1, 2, ..., `n_freq` Hz, with half a wavelength's spacing at the first."""
        n_freq = whole_number("n_freq", n_freq, 1, MAX_FREQUENCIES)
        frequencies = tuple(float(p) for p in range(1, n_freq + 1))
        return cls(*_checked_sizes(n_rx, n_tx, n_freq), frequencies, (0.5, 0.5), 1.0)

    @classmethod
    def ula(
        cls, n_rx: int, n_tx: int, frequencies: Any, spacing: Any, speed: float = SPEED_OF_LIGHT
    ) -> "Geometry":
        """Any `frequencies` (Hz), in any order; `spacing` (m) or `(rx, tx)`; `speed` (m/s)."""
        hertz = _checked_frequencies(frequencies)
        sizes = _checked_sizes(n_rx, n_tx, len(hertz))
        metres = real_array("spacing", spacing).ravel()
        if len(metres) not in (1, 2):
            raise ValueError(f"spacing must be one number or (rx, tx), got {len(metres)} numbers")
        pair = (positive_number("spacing", metres[0]), positive_number("spacing", metres[-1]))
        return cls(*sizes, hertz, pair, positive_number("speed", speed))._checked()

    @classmethod
    def from_positions(
        cls,
        rx: Any,
        tx: Any,
        frequencies: Any,
        speed: float = SPEED_OF_LIGHT,
        *,
        patterns: tuple[Pattern | None, Pattern | None] = (None, None),
    ) -> "Geometry":
        """Any arrays, from their elements' positions in metres.

        `rx` and `tx` are `(n, 3)`, `(n, 2)` for z = 0, `(n,)` for the points `(0, -x, 0)`, or
        `None` for a single antenna. An element at `r` responds with `exp(+2j pi f r.d / speed)`,
        where `d = (cos el cos az, cos el sin az, sin el)` points away along the path.

        `patterns` are as for `with_pattern`. Elements may share a point only if they are given one
        each here.
        """
        hertz = _checked_frequencies(frequencies)
        points = checked_positions("rx", rx), checked_positions("tx", tx)
        sizes = _checked_sizes(len(points[0]), len(points[1]), len(hertz))
        if not isinstance(patterns, tuple | list) or len(patterns) != 2:
            raise ValueError("patterns must be a pair (rx, tx), each a Pattern or None")
        speed = positive_number("speed", speed)
        geometry = cls(*sizes, hertz, speed=speed, **_placement(*points))
        return geometry.with_pattern(*patterns)

    def without_squint(self, carrier: float) -> "Geometry":
        """The same, with the arrays' phases of the `carrier` (Hz) at every frequency."""
        carrier = positive_number("carrier", carrier)
        if not min(self.frequencies) / 2 <= carrier <= 2 * max(self.frequencies):
            raise ValueError(
                f"a carrier of {carrier:g} Hz is far from the band, {self._band}: is it in Hz?"
            )
        return replace(self, carrier=carrier)._checked()

    def with_calibration(self, response: Any) -> "Geometry":
        """The same, with the ideal channel multiplied by the complex `response`.

        It must broadcast to `(P, n_rx, n_tx)`, and replaces any earlier calibration.
        """
        return replace(self, calibration=Calibration.checked(response, self.shape))

    def with_coupling(self, rx: Any = None, tx: Any = None) -> "Geometry":
        """The same, with the channel `calibration * (rx @ ideal @ tx.T)`.

        Each side's complex matrix is `(n, n)` or `(P, n, n)`. They replace any earlier coupling.
        """
        receive, transmit = (
            None if matrix is None else Calibration.coupling(name, matrix, self.n_freq, n)
            for name, matrix, n in (("rx", rx, self.n_rx), ("tx", tx, self.n_tx))
        )
        return replace(self, couplings=(receive, transmit))

    def with_faults(self, seed: int) -> "Geometry":
        """The same elements with faults drawn from `seed`, in place of any calibration or coupling.

        They are random phases, 2 dB of gain errors, -15 dB of coupling between neighbours and
        offsets of 0.05 wavelengths.
        """
        rng = np.random.default_rng([whole_number("the faults' seed", seed, 0), 1])
        rx, tx = (drawn_faults(rng, array) for array in self.arrays)
        coupled = self.moved(rx[2], tx[2]).with_coupling(rx[1], tx[1])
        return coupled.with_calibration(np.outer(rx[0], tx[0]))

    def with_near_field(self, nearest: float) -> "Geometry":
        """The same, with spherical waves from `nearest` metres outward.

        Angles and ranges are then seen from each array's centre, the mean of its positions.
        """
        return replace(self, nearest=positive_number("nearest", nearest))._checked()

    def with_sector(
        self, doa: Any = None, dod: Any = None, doa_elevation: Any = None, dod_elevation: Any = None
    ) -> "Geometry":
        """The same, with paths only from `low` to `high` in each angle given as `(low, high)`.

        Angles are in radians. Azimuths run anticlockwise, so `low > high` crosses pi. It replaces
        any earlier sector.
        """
        sectors = (
            Sector.checked("doa", doa, doa_elevation),
            Sector.checked("dod", dod, dod_elevation),
        )
        return replace(self, sectors=sectors)._checked()

    def with_pattern(self, rx: Pattern | None = None, tx: Pattern | None = None) -> "Geometry":
        """The same, with each side's elements responding as its `Pattern` says.

        No path is reported outside a table. They replace any earlier patterns.
        """
        receive, transmit = (
            None if pattern is None else fitted(name, pattern, n, self.frequencies)
            for name, pattern, n in (("rx", rx, self.n_rx), ("tx", tx, self.n_tx))
        )
        geometry = replace(self, patterns=(receive, transmit))._checked()
        for array in geometry.arrays if any(geometry.patterns) else ():
            for doubt in array.table.doubts() if array.table else ():
                warnings.warn(f"the {array.name} pattern {doubt}", stacklevel=2)
        return geometry

    def with_motion(self, times: Any, rx_times: Any = None, tx_times: Any = None) -> "Geometry":
        """The same, with paths that keep their gains over S snapshots, and have Doppler shifts.

        Entry `[s, p, m, n]` is sampled at `t = times[s] + rx_times[m] + tx_times[n]` seconds, and a
        path turns by `exp(+2j pi doppler t f[p] / mean(f))`. Without squint the last factor is 1.
        """
        return replace(self, motion=Motion.checked(times, rx_times, tx_times, self.shape[1:]))

    def at(self, frequencies: Any) -> "Geometry":
        """The same arrays at other `frequencies` (Hz).

        A calibration, a coupling or a pattern that depends on the frequency is interpolated, and
        never extrapolated.
        """
        hertz = _checked_frequencies(frequencies)
        _checked_sizes(self.n_rx, self.n_tx, len(hertz))
        calibration, rx, tx = (
            own and own.at(self.frequencies, hertz) for own in (self.calibration, *self.couplings)
        )
        moved = replace(self, frequencies=hertz, calibration=calibration, couplings=(rx, tx))
        return moved._checked()

    def moved(self, rx: Any, tx: Any) -> "Geometry":
        """The same, with each side's elements so many metres (n, 3) away, or `None`."""
        points = [self.points(0), self.points(1)]
        for side, offsets in enumerate((rx, tx)):
            if offsets is not None and np.shape(offsets) != points[side].shape:
                raise ValueError(f"offsets must be {points[side].shape}, got {np.shape(offsets)}")
            points[side] = points[side] + (0 if offsets is None else offsets)
        return replace(self, **_placement(*map(checked_positions, ("rx", "tx"), points)))._checked()

    @property
    def bare(self) -> "Geometry":
        """The same elements, with no calibration and no coupling."""
        return replace(self, calibration=None, couplings=(None, None))

    @property
    def n_freq(self) -> int:
        return len(self.frequencies)

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(P, n_rx, n_tx)`, the shape of one channel."""
        return self.n_freq, self.n_rx, self.n_tx

    @cached_property
    def arrays(self) -> tuple[Array, Array]:
        """The receive and the transmit array."""
        rx, tx = (
            Array(
                name,
                self.points(side),
                self._phase_hertz / self.speed,
                self.nearest,
                self.sectors[side],
                self._table(side),
            )
            for side, name in enumerate(SIDE_NAMES)
        )
        return rx, tx

    def _table(self, side: int) -> Table | None:
        pattern = self.patterns[side]
        if not pattern:
            return None
        points = self.points(side)
        seconds = (points - points.mean(0)) / self.speed
        return Table(pattern, np.array(self.frequencies), seconds)

    def points(self, side: int) -> np.ndarray:
        """The positions (n, 3) of the receive (0) or the transmit (1) array, in metres."""
        given = self.positions[side]
        if given is not None:
            return np.array(given)
        return line_points(self.spacing[side] * np.arange(self.shape[1 + side]))

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """Both arrays as uniform lines. They know nothing of a calibration or of the near field."""
        if any(self.positions):
            raise ValueError(f"this needs two uniform lines, as Geometry.ula makes, not {self}")
        rx, tx = (tuple((d * self._phase_hertz / self.speed).tolist()) for d in self.spacing)
        return Side(self.n_rx, rx), Side(self.n_tx, tx)

    @property
    def _phase_hertz(self) -> np.ndarray:
        """The frequencies (P,) that set the arrays' phases."""
        return np.full(self.n_freq, self.carrier) if self.carrier else np.array(self.frequencies)

    @cached_property
    def delay_step(self) -> float | None:
        """The step (Hz) of the comb that holds all frequencies, if it is not far finer."""
        offsets = np.unique(self.frequencies)[1:] - min(self.frequencies)
        # Close enough for frequencies that were stored in single precision.
        slack = 2e-7 * max(self.frequencies)
        return common_step(offsets, self._most_delay_cells, slack) if len(offsets) else None

    @cached_property
    def delay_range(self) -> float:
        """The span of delays (s), from 0, that can be told apart. NaN for one frequency.

        On a comb it is one over the comb's step, and longer delays wrap around. Otherwise it is
        one over the smallest gap, but at most `max(8 P, 256)` over the bandwidth.
        """
        gaps = np.diff(np.unique(self.frequencies))
        if not len(gaps):
            return math.nan
        return 1 / (self.delay_step or float(max(gaps.min(), gaps.sum() / self._most_delay_cells)))

    @cached_property
    def doppler_range(self) -> float:
        """The span of Doppler shifts (Hz), centred on 0, that can be told apart.

        For even times it is one over their step, or a multiple where antennas take turns. It is NaN
        without motion.
        """
        return self.motion.doppler_range(self.arrays) if self.motion else math.nan

    @property
    def _most_delay_cells(self) -> int:
        return max(8 * self.n_freq, 256)

    def _checked(self) -> "Geometry":
        for side, n in enumerate(self.shape[1:]):
            if n > 1:
                self._check_units(side)
        if any(self.positions) or self.nearest or any(self.sectors) or any(self.patterns):
            _ = self.arrays
        return self

    def _check_units(self, side: int) -> None:
        pattern = self.patterns[side]
        # Elements with a pattern each tell directions however close together they are.
        patterned = pattern is not None and pattern.response.shape[1] > 1
        if self.positions[side] and not patterned:
            check_apart(("rx", "tx")[side], self.points(side))
        metres = self.spacing[side] or typical_spacing(self.points(side))
        top = float(self._phase_hertz.max())
        wavelengths = metres * top / self.speed
        if (0 if patterned else _PLAUSIBLE_SPACING[0]) <= wavelengths <= _PLAUSIBLE_SPACING[1]:
            return
        if wavelengths > 1:
            given = "are the positions" if self.positions[side] else "is the spacing"
            cause = f"{given} in mm rather than metres, or the speed not in m/s?"
        else:
            cause = (
                "are the frequencies in GHz or MHz rather than Hz, or baseband offsets with "
                "no carrier, or is the speed of sound missing?"
            )
        raise ValueError(
            f"a spacing of {metres:g} m is {wavelengths:.3g} wavelengths at "
            f"{top:g} Hz and {self.speed:g} m/s: {cause}"
        )

    @property
    def _band(self) -> str:
        return f"{min(self.frequencies):g} to {max(self.frequencies):g} Hz"

    def __repr__(self) -> str:
        parts = [
            f"{self.n_rx}x{self.n_tx}",
            f"{self.n_freq} frequencies from {self._band}",
            "by positions" if any(self.positions) else f"spacing {self.spacing} m",
            f"speed {self.speed:g} m/s",
            f"no squint about {self.carrier:g} Hz" if self.carrier else "",
            "calibrated" if self.calibration else "",
            "coupled" if any(self.couplings) else "",
            f"near field from {self.nearest:g} m" if self.nearest else "",
            "within a sector" if any(self.sectors) else "",
            "with patterns" if any(self.patterns) else "",
            f"motion over {len(self.motion.times)} times" if self.motion else "",
        ]
        return f"Geometry({', '.join(filter(None, parts))})"


def check_geometry(geometry: object) -> None:
    if not isinstance(geometry, Geometry):
        raise ValueError(f"geometry must be a Geometry, got {type(geometry).__name__}")


def _placement(rx: np.ndarray, tx: np.ndarray) -> dict[str, Any]:
    """The `spacing` and `positions` of a `Geometry` whose elements are at these points (n, 3)."""
    steps = uniform_spacing(rx), uniform_spacing(tx)
    sides = list(zip((rx, tx), steps, strict=True))
    return {
        # A single antenna takes the other side's spacing, as in `ula`.
        "spacing": tuple(max(steps) if len(points) == 1 else step for points, step in sides),
        "positions": tuple(
            None if step or len(points) == 1 else tuple(map(tuple, points.tolist()))
            for points, step in sides
        ),
    }


def checked_earliest_delay(geometry: Geometry, earliest_delay: Any) -> float:
    """The seconds at which a range of delays is to start, or `ValueError`."""
    seconds = finite_number("earliest_delay", earliest_delay)
    if abs(seconds) > 1e6 * geometry.delay_range:
        raise ValueError(
            f"earliest_delay = {seconds:g} s is far beyond the delay range of "
            f"{geometry.delay_range:.3g} s: is it in seconds?"
        )
    return seconds


def _checked_sizes(n_rx: int, n_tx: int, n_freq: int) -> tuple[int, int]:
    n_rx = whole_number("n_rx", n_rx, 1, MAX_ANTENNAS)
    n_tx = whole_number("n_tx", n_tx, 1, MAX_ANTENNAS)
    if n_rx == n_tx == 1:
        raise ValueError("angles need at least 2 antennas on one side, got 1x1")
    if n_freq * n_rx * n_tx > MAX_CHANNEL_ENTRIES:
        raise ValueError(
            f"a {n_freq}x{n_rx}x{n_tx} channel is over the limit of {MAX_CHANNEL_ENTRIES:,} entries"
        )
    return n_rx, n_tx


def _checked_frequencies(frequencies: Any) -> tuple[float, ...]:
    hertz = real_array("frequencies", frequencies)
    if hertz.squeeze().ndim > 1 or not 1 <= hertz.size <= MAX_FREQUENCIES:
        raise ValueError(
            f"frequencies must be a vector of 1 to {MAX_FREQUENCIES} numbers, "
            f"got shape {hertz.shape}"
        )
    if not np.isfinite(hertz).all():
        raise ValueError("frequencies must be finite, got NaN or infinity")
    if hertz.min() <= 0:
        raise ValueError(
            f"frequencies must be positive, got {hertz.min():g} Hz: "
            "if they are baseband offsets, add the carrier"
        )
    return tuple(hertz.ravel().tolist())
