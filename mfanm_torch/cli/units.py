"""Numbers with units, as typed on the command line."""

import math
import os
import re
from argparse import ArgumentTypeError

from ..limits import MAX_ANTENNAS, MAX_FREQUENCIES, MAX_TIMES

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "\u00b5m": 1e-6, "\u03bcm": 1e-6}
_SECONDS = {
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "\u00b5s": 1e-6,
    "\u03bcs": 1e-6,
    "ns": 1e-9,
    "ps": 1e-12,
    "min": 60.0,
}
_RADIANS = {"": math.pi / 180, "deg": math.pi / 180, "\u00b0": math.pi / 180, "rad": 1.0}
_SPEEDS = {"m/s": 1.0, "km/s": 1e3}
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*")


def _quantities(parts: list[str], units: dict[str, float], example: str) -> list[float]:
    pairs = []
    for part in parts:
        match = _QUANTITY.fullmatch(part)
        if not match or match[2].lower() not in ("", *units) or not math.isfinite(float(match[1])):
            raise ArgumentTypeError(f"cannot read {part!r}: expected a form such as {example}")
        pairs.append((float(match[1]), match[2].lower()))
    # "26:30GHz:16" would start at 26 Hz, and "5,35mm" has a decimal comma.
    if len({bool(unit) for value, unit in pairs if value}) > 1:
        raise ArgumentTypeError(f"give every number its unit, and a decimal point, as in {example}")
    return [value * units.get(unit, 1.0) for value, unit in pairs]


def frequency(text: str) -> float:
    return _quantities([text], _HERTZ, "28GHz")[0]


def frequencies(text: str) -> list[float]:
    return _series(text, _HERTZ, MAX_FREQUENCIES, "26GHz:30GHz:16 or 1kHz,2kHz,4kHz")


def times(text: str) -> str | list[float]:
    """Seconds, or the name of a key that holds them."""
    if not re.match(r"\s*[-+.\d]", text):
        return text
    return _series(text, _SECONDS, MAX_TIMES, "0:1.8ms:16 or 0,0,60us,60us")


def _series(text: str, units: dict[str, float], most: int, example: str) -> list[float]:
    """A comma-separated list, or FIRST:LAST:COUNT with both ends included."""
    if ":" not in text:
        return _quantities(text.split(","), units, example)
    *ends, count = text.split(":")
    if len(ends) != 2 or not count.strip().isdecimal() or not 2 <= int(count) <= most:
        raise ArgumentTypeError(
            f"expected FIRST:LAST:COUNT with a count from 2 to {most}, got {text!r}"
        )
    first, last = _quantities(ends, units, example)
    return [first + (last - first) * index / (int(count) - 1) for index in range(int(count))]


def spacing(text: str) -> list[float]:
    """One length, or the receive and the transmit array's."""
    return _quantities(text.split(","), _METRES, "5.35mm or 5mm,6mm")


def length(text: str) -> float:
    return _quantities([text], _METRES, "30cm")[0]


def positions(text: str) -> str | list[float]:
    """A file's name, or distances along a line with their units."""
    if os.path.exists(text) or "," not in text or not _QUANTITY.fullmatch(text.split(",")[0]):
        return text
    return _quantities(text.split(","), _METRES, "0,4cm,12cm")


def band(text: str) -> list[float]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"expected LOW:HIGH, as in 300Hz:4kHz, got {text!r}")
    return _quantities(text.split(":"), _HERTZ, "300Hz:4kHz")


def seconds(text: str) -> float:
    return _quantities([text], _SECONDS, "-50ns, 32ms or 1.5s")[0]


def angle(text: str) -> float:
    """Radians, from degrees unless the text says otherwise."""
    return _quantities([text], _RADIANS, "30 or 0.5rad")[0]


def sector(text: str) -> dict[str, list[float]]:
    """The arguments of `with_sector`, from LOW:HIGH for the DOA or a list of ANGLE=LOW:HIGH."""
    found = {}
    for part in text.split(","):
        name, _, ends = part.rpartition("=")
        name = name.strip().replace("-", "_") or "doa"
        if ends.count(":") != 1 or name in found:
            raise ArgumentTypeError(
                f"expected LOW:HIGH once for each angle, as in -20:20 or doa=-20:20,dod=0:45, "
                f"got {text!r}"
            )
        found[name] = _quantities(ends.split(":"), _RADIANS, "-20:20")
        if not any(unit and unit in ends.lower() for unit in _RADIANS):
            from ..files.degrees import warn_if_radians

            warn_if_radians(f"--sector {part}", [math.degrees(end) for end in found[name]])
    return found


def known_angles(text: str) -> tuple[int, list[float]]:
    """A capture's number and its angles in radians, from CAPTURE:DOA or CAPTURE:DOA,DOD."""
    if not (match := re.fullmatch(r"\s*(\d{1,9})\s*:(.+)", text)):
        raise ArgumentTypeError(f"expected CAPTURE:DEG, as in 0:25 or 0:25,-10, got {text!r}")
    return int(match[1]), _quantities(match[2].split(","), _RADIANS, "0:25")


def indices(text: str) -> list[int]:
    """A comma-separated list of numbers and of ranges that include both ends."""
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        if not match or len(found) > MAX_ANTENNAS:
            raise ArgumentTypeError(f"cannot read {part!r}: expected a form such as 1-4 or 0,2,5")
        first, last = int(match[1]), int(match[2] or match[1])
        found += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return found


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    value = _quantities([text], {}, "1000 or 1e6")[0]
    if value < 1 or not value.is_integer():
        raise ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(value)


def speed(text: str) -> float:
    return _quantities([text], _SPEEDS, "343 or 1480m/s")[0]
