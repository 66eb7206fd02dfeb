"""Two uniform linear arrays and the frequencies at which the channel between them is known."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..limits import MAX_ANTENNAS, MAX_CHANNEL_ENTRIES, MAX_FREQUENCIES
from .checks import positive_number, real_array, whole_number

SPEED_OF_LIGHT = 299_792_458.0
# Spacings, in wavelengths, outside which a slip of units is likelier than a real array.
_PLAUSIBLE_SPACING = (0.01, 100.0)


def common_step(values: np.ndarray, most_steps: int, slack: float) -> float | None:
    """The largest step of which all positive `values` are multiples, to within `slack`."""
    smallest, largest = values.min(), values.max()
    for parts in range(1, int(most_steps * smallest / largest + 1e-6) + 1):
        step = largest / round(largest * parts / smallest)
        if np.abs(values / step - np.round(values / step)).max() <= min(slack / step, 0.02):
            return float(step)
    return None


def evenly_spread(hertz: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` of the frequencies `hertz`, from low to high."""
    # The middles of equal parts, since the edges of a band are often empty guards.
    middles = (np.arange(count) + 0.5) * len(hertz) / count
    return hertz.argsort()[middles.astype(int)]


@dataclass(frozen=True)
class Side:
    """One array: `n` elements that are `nu[p]` wavelengths apart at frequency p."""

    n: int
    nu: tuple[float, ...]

    @cached_property
    def base(self) -> float | None:
        """The largest number of which every `nu[p]` is a whole multiple, if there is one."""
        return common_step(np.array(self.nu), 1024, 1e-10 * max(self.nu))

    @property
    def alias_period(self) -> float | None:
        """The shift of a sine that changes nothing, if one fits between -1 and 1."""
        return 1 / self.base if self.base and self.base > 0.5 - 1e-9 and self.n > 1 else None

    @property
    def resolution(self) -> float:
        """The sine from a beam's peak to its first null, at the highest frequency."""
        return 1 / (max(self.nu) * self.n) if self.n > 1 else math.inf

    @cached_property
    def slopes(self) -> np.ndarray:
        """Phase per unit sine (P, n), in radians, about the array's centre."""
        return -2 * np.pi * np.outer(self.nu, np.arange(self.n) - (self.n - 1) / 2)

    def grid(self, oversampling: float) -> np.ndarray:
        """Sines that cover the distinguishable directions, `oversampling` per resolution."""
        width = self.alias_period or 2.0
        count = max(1, math.ceil(oversampling * width / self.resolution))
        return ((np.arange(count) + 0.5) / count - 0.5) * width

    @cached_property
    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sine shifts, up to 2, at which the wideband beam peaks again, and their heights."""
        if self.resolution >= 2:
            return np.zeros(0), np.zeros(0)
        nu = np.quantile(self.nu, np.linspace(0, 1, min(len(self.nu), 64)), method="nearest")
        shifts = np.arange(0, 2 + self.resolution / 16, self.resolution / 48)
        phases = np.outer(shifts, nu)
        phases -= np.round(phases)
        beam = np.mean((np.sinc(self.n * phases) / np.sinc(phases)) ** 2, axis=1)
        peaks = 1 + np.flatnonzero((beam[1:-1] > beam[:-2]) & (beam[1:-1] >= beam[2:]))
        return shifts[peaks], beam[peaks]

    def ambiguity(self) -> float | None:
        """The smallest sine shift that looks almost the same at every frequency, if any.

        Shifts near 2 are left out: they only confuse the two end-fire directions.
        """
        shifts, heights = self.lobes
        alike = shifts[(heights > 0.99) & (shifts < 1.9)]
        return float(alike[0]) if len(alike) else None


@dataclass(frozen=True, repr=False)
class Geometry:
    """The arrays and frequencies of a channel `(..., P, n_rx, n_tx)`. Use `ula` or `harmonic`.

    A path with gains `c[p]` adds `c[p] exp(-2j pi (nu_rx[p] m sin(doa) + nu_tx[p] n sin(dod)))`
    to entry `[p, m, n]`, where `nu[p] = spacing * frequencies[p] / speed`. Angles are from
    broadside. Wavefront curvature, element patterns and coupling are not modelled.
    """

    n_rx: int
    n_tx: int
    frequencies: tuple[float, ...]
    spacing: tuple[float, float]
    speed: float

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
        geometry = cls(*sizes, hertz, pair, positive_number("speed", speed))
        geometry._check_units()
        return geometry

    @property
    def n_freq(self) -> int:
        return len(self.frequencies)

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(P, n_rx, n_tx)`, the shape of one channel."""
        return self.n_freq, self.n_rx, self.n_tx

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """The receive and the transmit array."""
        rx, tx = (tuple(d * f / self.speed for f in self.frequencies) for d in self.spacing)
        return Side(self.n_rx, rx), Side(self.n_tx, tx)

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

    @property
    def _most_delay_cells(self) -> int:
        return max(8 * self.n_freq, 256)

    def at(self, frequencies: Any) -> "Geometry":
        """The same arrays at other `frequencies` (Hz)."""
        return Geometry.ula(self.n_rx, self.n_tx, frequencies, self.spacing, self.speed)

    def _check_units(self) -> None:
        for side, metres in zip(self.sides, self.spacing, strict=True):
            if side.n == 1 or _PLAUSIBLE_SPACING[0] <= max(side.nu) <= _PLAUSIBLE_SPACING[1]:
                continue
            if max(side.nu) > 1:
                cause = "is the spacing in mm rather than metres, or the speed not in m/s?"
            else:
                cause = (
                    "are the frequencies in GHz or MHz rather than Hz, or baseband offsets with "
                    "no carrier, or is the speed of sound missing?"
                )
            raise ValueError(
                f"a spacing of {metres:g} m is {max(side.nu):.3g} wavelengths at "
                f"{max(self.frequencies):g} Hz and {self.speed:g} m/s: {cause}"
            )

    def __repr__(self) -> str:
        band = f"{min(self.frequencies):g} to {max(self.frequencies):g} Hz"
        return (
            f"Geometry({self.n_rx}x{self.n_tx}, {self.n_freq} frequencies from {band}, "
            f"spacing {self.spacing} m, speed {self.speed:g} m/s)"
        )


def check_geometry(geometry: object) -> None:
    if not isinstance(geometry, Geometry):
        raise ValueError(f"geometry must be a Geometry, got {type(geometry).__name__}")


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
