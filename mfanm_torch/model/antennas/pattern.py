"""An array's response as a table over directions, without torch."""

import hashlib
import math
from typing import Any

import numpy as np

from ...limits import MAX_PATTERN_ANGLES, MAX_PATTERN_ENTRIES
from ..checks import as_array, complex_array, one_of, real_array

# Angles and frequencies that were stored in single precision are this far off, relatively.
ROUNDING = 1e-6
IN_DECIBELS = (
    "seems to be in dB: give amplitudes, 10 ** (dB / 20), or in a file name the table response_db"
)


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
        table = _amplitudes(response)
        angles = [_angles("azimuths", azimuths, 2 * math.pi)]
        if elevations is not None:
            angles.append(_angles("elevations", elevations, math.pi / 2))
        sizes = tuple(map(len, angles))
        if table.ndim != 2 + len(sizes) or table.shape[2:] != sizes:
            raise ValueError(
                f"the pattern must have shape (P or 1, n or 1, {', '.join(map(str, sizes))}), for "
                f"its {'azimuths and elevations' if sizes[1:] else 'azimuths'}, got {table.shape}"
            )
        if not table.any():
            raise ValueError("the pattern is zero everywhere")
        self.whole, self.elevations, self.frequencies = whole, None, None
        self.azimuths, table = _sorted("azimuths", _unrolled(angles[0]), table, 2)
        if elevations is not None:
            self.elevations, table = _sorted("elevations", angles[1], table, 3)
        if frequencies is not None and len(table) > 1:
            hertz = _frequencies(frequencies, len(table))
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


def _amplitudes(response: Any) -> np.ndarray:
    """`response` in complex128. Its size is checked first, since converting it makes a copy."""
    given = as_array(response)
    if given.size > MAX_PATTERN_ENTRIES:
        raise ValueError(f"the pattern is over the limit of {MAX_PATTERN_ENTRIES:,} entries")
    if given.dtype.kind in "if" and given.size and given.min() < given.max() <= 0:
        raise ValueError(f"the pattern has no value above 0, so it {IN_DECIBELS}")
    return complex_array("the pattern", given if given.ndim else response)


def _frequencies(values: Any, count: int) -> np.ndarray:
    given = as_array(values)
    if given.size == count:
        hertz = real_array("the pattern's frequencies", given).ravel()
        if (np.isfinite(hertz) & (hertz >= 0)).all():
            return hertz
    raise ValueError(f"the pattern needs {count} frequencies in Hz, got {str(given)[:40]}")


def _angles(name: str, values: Any, most: float) -> np.ndarray:
    angles = as_array(values)
    if angles.squeeze().ndim > 1 or angles.size > MAX_PATTERN_ANGLES:
        raise ValueError(
            f"the pattern's {name} must be a vector of up to {MAX_PATTERN_ANGLES:,} numbers, got "
            f"shape {angles.shape}"
        )
    angles = real_array(f"the pattern's {name}", values)
    if not (np.abs(angles) <= most * (1 + ROUNDING)).all():
        origin = ", from the horizon" if name == "elevations" else ""
        raise ValueError(
            f"the pattern's {name} must be within +-{most:.3g} radians{origin}, got "
            f"{np.abs(angles).max():.4g}"
        )
    if angles.size and np.ptp(angles) > 2 * math.pi and (angles == angles.round()).all():
        raise ValueError(
            f"the pattern's {name} are whole numbers that span over a turn, so they seem to be "
            "degrees: give radians"
        )
    return angles.ravel().clip(-most, most)


def _unrolled(azimuths: np.ndarray) -> np.ndarray:
    """The same angles, within the turn that starts where their widest gap ends."""
    if not len(azimuths):
        return azimuths
    around = np.sort(azimuths % (2 * np.pi))
    gaps = np.diff(around, prepend=around[-1] - 2 * np.pi)
    start = around[np.flatnonzero(gaps > gaps.max() - 10 * ROUNDING)[0]]
    start -= 2 * np.pi * (start > np.pi - 10 * ROUNDING) + 10 * ROUNDING
    return azimuths - 2 * np.pi * np.floor((azimuths - start) / (2 * np.pi))


def _sorted(
    name: str, angles: np.ndarray, table: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rising `angles`, and their `table`. Twins, such as 0 and 360 degrees, give their mean."""
    order = angles.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(angles[order], prepend=-np.inf) > 10 * ROUNDING)
    if len(starts) < 2:
        cure = ": for a cut along the horizon, leave them out" * (name == "elevations")
        raise ValueError(f"the pattern needs at least 2 different {name}, got {len(starts)}{cure}")
    counts, table = np.diff(starts, append=len(order)), table.take(order, axis)
    along = np.moveaxis(table, axis, -1)
    for first, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
        # Twins may differ in the phase that all elements share, and must not cancel each other.
        twins = along[..., first + 1 : first + count]
        twins *= np.exp(-1j * np.angle((twins * along[..., first, None].conj()).sum(1)))[:, None]
    counts = counts.reshape(-1, *[1] * (table.ndim - 1 - axis))
    return angles[order][starts], np.add.reduceat(table, starts, axis) / counts
