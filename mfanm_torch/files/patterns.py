"""Tables of element patterns: in a channel file, or in a file of their own."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..limits import MAX_FREQUENCIES, MAX_PATTERN_ANGLES, MAX_PATTERN_ENTRIES
from ..model.antennas.pattern import Pattern
from .containers import open_container
from .containers.entry import Entry
from .keys import Keys, load_numbers, load_reals

_AZIMUTHS = "azimuths_deg"


def read_pattern(path: str | os.PathLike[str], side: str, whole: bool) -> Pattern:
    """The table of a file, whose keys may share a prefix. Of several, it is the `side`'s."""
    with open_container(path) as container:
        entries = {name.lower(): entry for name, entry in container.entries.items()}
        prefixes = [name.removesuffix(_AZIMUTHS) for name in entries if name.endswith(_AZIMUTHS)]
        prefixes = [own for own in prefixes if own.endswith(f"{side}_pattern_")] or prefixes
        if len(prefixes) != 1:
            raise ValueError(
                f"{path} must hold one table, as 'response' and '{_AZIMUTHS}', but has "
                f"{len(prefixes)} keys that end in {_AZIMUTHS}"
            )
        hertz = load_reals(path, entries.get("frequencies"), MAX_FREQUENCIES + 1)
        return _pattern(path, lambda name: entries.get(prefixes[0] + name), hertz, whole)


def pattern_in(keys: Keys, side: str, hertz: np.ndarray, whole: bool) -> Pattern | None:
    """A channel file's own, which is at its frequencies `hertz` unless it names others."""

    def find(name: str) -> Entry | None:
        return keys.find(f"{side}_pattern_{name}")

    return _pattern(keys.path, find, hertz, whole) if find("response") or find(_AZIMUTHS) else None


def pattern_keys(side: str, pattern: Pattern | None) -> dict[str, Any]:
    """The keys from which `pattern` is read back, some of which may be `None`."""
    if pattern is None:
        return {}
    keys = {
        "response": pattern.response,
        _AZIMUTHS: np.degrees(pattern.azimuths),
        "elevations_deg": None if pattern.elevations is None else np.degrees(pattern.elevations),
        "frequencies": pattern.frequencies,
        "whole": pattern.whole,
    }
    return {f"{side}_pattern_{name}": value for name, value in keys.items()}


def _pattern(
    path: Any, find: Callable[[str], Entry | None], hertz: np.ndarray | None, whole: bool
) -> Pattern:
    table, azimuths = find("response"), load_reals(path, find(_AZIMUTHS), MAX_PATTERN_ANGLES)
    if table is None or azimuths is None:
        raise ValueError(f"{path}: a pattern needs both its 'response' and its '{_AZIMUTHS}'")
    elevations = load_reals(path, find("elevations_deg"), MAX_PATTERN_ANGLES)
    for name, angles, most in ((_AZIMUTHS, azimuths, 360), ("elevations_deg", elevations, 90)):
        if angles is not None and not (np.abs(angles) <= most + 1e-4).all():
            raise ValueError(f"{path}: the pattern's {name} must be within +-{most}")
    if azimuths.size > 8 and np.ptp(azimuths) <= 2 * np.pi + 1e-3:
        raise ValueError(f"{path}: the pattern's {_AZIMUTHS} seem to be radians: give degrees")
    response = load_numbers(table, MAX_PATTERN_ENTRIES)
    # One frequency, and one element for all, need no axis.
    response = response[(None,) * (3 + (elevations is not None) - response.ndim)]
    own = load_reals(path, find("frequencies"), MAX_FREQUENCIES + 1)
    if own is None and hertz is not None and hertz.size == len(response):
        own = hertz
    if (flag := find("whole")) is not None:
        stored = load_numbers(flag, 1)
        if stored.size != 1 or stored.item() not in (0, 1):
            raise ValueError(f"{path}: {flag.name!r} must be true or false")
        whole = whole or bool(stored.item())
    try:
        heights = None if elevations is None else np.radians(elevations)
        return Pattern(response, np.radians(azimuths), heights, whole, frequencies=own)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
