"""When each entry of a channel is sampled, and which Doppler shifts those times tell apart."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from ..limits import MAX_TIMES
from .antennas.array import Array
from .antennas.lobes import best_imitation
from .checks import real_array

Times = tuple[float, ...]

# The squared coherence from which two Doppler shifts look alike.
ALIKE = 0.9
# That from which a weak path may be found on the wrong fringe, and how many fringes are weighed.
_HALF_ALIKE, _MOST_FRINGES = 0.5, 12
# Times that lie so many times their span from 0 are timestamps.
_FAR = 100
# Bursts are searched over their own step's range if that has at most so many resolution cells.
# More would serve bursts that lie further apart, and make the search as much slower.
_MOST_BURST_CELLS = 4096
# Today's dates, as clocks that do not count seconds give them: from, to, and seconds in a unit.
_CLOCKS = {
    "days, as MATLAB's datenum is": (7.2e5, 7.6e5, "86400"),
    "Julian days": (2.44e6, 2.48e6, "86400"),
    "milliseconds since 1970": (5e11, 5e12, "1e-3"),
    "microseconds since 1970": (5e14, 5e15, "1e-6"),
    "nanoseconds since 1970": (5e17, 5e18, "1e-9"),
}


@dataclass(frozen=True)
class Motion:
    """Entry `[s, p, m, n]` is sampled at `times[s] + rx[m] + tx[n]` seconds.

    Attributes:
        antenna_times: `(rx, tx)`, each `None` if that side's are all 0.
    """

    times: Times
    antenna_times: tuple[Times | None, Times | None]

    @classmethod
    def checked(cls, times: Any, rx: Any, tx: Any, antennas: tuple[int, int]) -> "Motion":
        seconds = checked_times("times", times)
        if not np.ptp(seconds):
            raise ValueError("a Doppler shift needs at least 2 different times, one per snapshot")
        _warn_of_other_clocks(seconds)
        sides = []
        for name, given, count in zip(("rx_times", "tx_times"), (rx, tx), antennas, strict=True):
            turns = np.zeros(count) if given is None else checked_times(name, given)
            if len(turns) != count:
                raise ValueError(
                    f"{name} must hold {count} numbers, one an antenna, got {len(turns)}"
                )
            if np.abs(turns).max() > _FAR * np.ptp(seconds):
                raise ValueError(
                    f"{name} reach {np.abs(turns).max():g}, but the times span only "
                    f"{np.ptp(seconds):g}: give both in seconds, and {name} from a snapshot's start"
                )
            sides.append(tuple(turns.tolist()) if turns.any() else None)
        return cls(tuple(seconds.tolist()), (sides[0], sides[1]))

    @cached_property
    def span(self) -> float:
        return max(self.times) - min(self.times)

    @cached_property
    def step(self) -> float:
        """The seconds between neighbouring times; within a burst, if they come in bursts."""
        return float(np.quantile(np.diff(np.unique(self.parts[0])), 0.25, method="lower"))

    @cached_property
    def origin(self) -> float:
        """The time at which gains and delays are given: 0, or the earliest of timestamps."""
        return min(self.times) if min(map(abs, self.times)) > _FAR * self.span else 0.0

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The seconds (S,) from the `origin`, and each side's (n or 1,) that add to them."""
        rx, tx = (np.array(own or [0.0]) for own in self.antenna_times)
        return np.array(self.times) - self.origin, rx, tx

    def doppler_range(self, arrays: tuple[Array, Array]) -> float:
        """The least shift (Hz) that changes next to nothing, or that other angles make up for."""
        shifts, most = self._aliases()
        for shift in shifts:
            likeness = self.coherence(shift)[0]
            for array, turns in zip(arrays, self.parts[1:], strict=True):
                if np.ptp(turns):
                    likeness *= best_imitation(array, np.exp(2j * np.pi * shift * turns))
            if likeness >= ALIKE:
                return shift
        return most

    def _aliases(self) -> tuple[Iterable[float], float]:
        """The rising shifts (Hz) at which the snapshots repeat, and the range if none does.

        Short bursts that lie far apart are nearly in phase at each multiple of one over their
        distance. Those fringes are no aliases, as the steps within a burst tell them apart.
        """
        seconds = self.parts[0] - self.parts[0].min()
        most, step = max(8 * len(seconds), 256) / self.span, self.step
        first = next((f for f in _returns(seconds, most) if self.coherence(f)[0] >= ALIKE), most)
        if first == most or first * step >= 0.5 or self.span > _MOST_BURST_CELLS * step:
            return _returns(seconds, most), most
        # Near each multiple of one over the step, the alias is the highest of the fringes.
        groups = groupby(_returns(seconds, max(most, 2.5 / step)), lambda f: round(f * step))
        aliases = (max(group, key=lambda f: self.coherence(f)[0]) for k, group in groups if k)
        return aliases, max(most, 1 / step)

    def coherence(self, shift: float) -> list[float]:
        """That, squared, of two paths `shift` Hz apart, over each of the three `parts`."""
        return [abs(np.exp(2j * np.pi * shift * part).mean()) ** 2 for part in self.parts]


@lru_cache(maxsize=256)
def fringes_of(times: Times) -> tuple[np.ndarray, np.ndarray]:
    """Shifts (H,) in Hz, short of an alias, at which paths sampled at `times` look half alike.

    Even times have none. Bursts have one at each multiple of one over their distance, and of
    those a selection that thins out with the shift is returned, with their squared coherences (H,).
    """
    if len(set(times)) < 2:
        return np.zeros(0), np.zeros(0)
    motion = Motion(times, (None, None))
    aliases, most = motion._aliases()
    period = next((shift for shift in aliases if motion.coherence(shift)[0] >= ALIKE), most)
    seconds = np.array(times) - min(times)
    peaks = _peaks(seconds, period / 2, _HALF_ALIKE)
    if not len(peaks):
        return peaks, peaks
    chosen = np.unique(np.geomspace(1, len(peaks), _MOST_FRINGES).round().astype(int)) - 1
    shifts = np.array([_summit(seconds, shift) for shift in peaks[chosen]])
    return shifts, np.array([motion.coherence(shift)[0] for shift in shifts])


def checked_times(name: str, times: Any) -> np.ndarray:
    seconds = real_array(name, times)
    if seconds.squeeze().ndim > 1 or not 1 <= seconds.size <= MAX_TIMES:
        raise ValueError(
            f"{name} must be a vector of 1 to {MAX_TIMES} numbers, got shape {seconds.shape}"
        )
    if not np.isfinite(seconds).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return seconds.ravel()


def _warn_of_other_clocks(times: np.ndarray) -> None:
    clocks = dict(_CLOCKS)
    # A spreadsheet's dates look like the seconds of a day, except for their tiny steps.
    if np.ptp(times) < 1e-6 * len(times):
        clocks["days, as a spreadsheet's dates are"] = (2.5e4, 7e4, "86400")
    for unit, (low, high, factor) in clocks.items():
        if low <= times.min() and times.max() <= high:
            warnings.warn(
                f"the times are read as seconds, but at {times.min():.7g} they seem to be {unit}. "
                f"If so, every Doppler shift is wrong: subtract the first and multiply by {factor}",
                stacklevel=4,
            )


def _returns(seconds: np.ndarray, most: float) -> Iterator[float]:
    """The shifts up to `most` Hz, lowest first, at which all `seconds` are nearly in phase."""
    return (_summit(seconds, shift) for shift in _peaks(seconds, most, ALIKE - 0.05))


def _peaks(seconds: np.ndarray, most: float, least_height: float) -> np.ndarray:
    """Roughly the shifts, up to `most` Hz, at which the squared coherence has a high peak."""
    from scipy.fft import next_fast_len, rfft

    # On so fine a comb, and so fine a grid, a peak loses under 3% of its height.
    step = 1 / (16 * most)
    comb = np.bincount(np.round(seconds / step).astype(int))
    size = next_fast_len(12 * len(comb), real=True)
    heights = np.abs(rfft(comb, size)[: size // 16 + 2] / len(seconds)) ** 2
    middle = heights[1:-1]
    peaks = (middle > heights[:-2]) & (middle >= heights[2:]) & (middle > least_height)
    return (1 + np.flatnonzero(peaks)) / (size * step)


def _summit(seconds: np.ndarray, shift: float) -> float:
    """The top of the coherence's peak near `shift` Hz."""
    centred = seconds - seconds.mean()
    for _ in range(8):
        turns = np.exp(2j * np.pi * shift * centred)
        left = (turns / turns.mean()).imag
        shift -= (left @ centred) / (centred @ centred) / (2 * np.pi)
    # Rounded, so that the times k * step give back 1 / step.
    return float(f"{shift:.12g}")
