"""Tables of element patterns: in a channel file, or in a file of their own."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..limits import MAX_FREQUENCIES, MAX_PATTERN_ANGLES, MAX_PATTERN_ENTRIES
from ..model.antennas.pattern import Pattern
from ..model.checks import real_array
from .containers import open_container
from .containers.entry import Entry
from .degrees import warn_if_radians
from .keys import Keys, load_numbers, load_reals

_AZIMUTHS = "azimuths_deg"


def read_pattern(path: str | os.PathLike[str], side: str, whole: bool) -> Pattern:
    """The table of a file, whose keys may share a prefix. Of several, it is the `side`'s."""
    with open_container(path) as container:
        entries = {
            name.lower(): entry for name, entry in container.entries.items() if not entry.is_empty
        }
        prefixes = [name.removesuffix(_AZIMUTHS) for name in entries if name.endswith(_AZIMUTHS)]
        prefixes = [
            prefix for prefix in prefixes if prefix.endswith(f"{side}_pattern_")
        ] or prefixes
        if len(prefixes) != 1:
            raise ValueError(
                f"{path} must hold one table, as 'response' and '{_AZIMUTHS}', but has "
                f"{len(prefixes)} keys that end in {_AZIMUTHS}"
            )
        hertz = load_reals(path, entries.get("frequencies"), MAX_FREQUENCIES + 1)
        return _pattern(path, lambda name: entries.get(prefixes[0] + name), hertz, whole)


def pattern_in(keys: Keys, side: str, hertz: np.ndarray, whole: bool) -> Pattern | None:
    """The table in a channel file, which is at its frequencies `hertz` unless it names others."""

    def find(name: str) -> Entry | None:
        return keys.find(f"{side}_pattern_{name}")

    present = any(map(find, ("response", "response_db", _AZIMUTHS)))
    return _pattern(keys.path, find, hertz, whole) if present else None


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
    table, azimuths = find("response") or find("response_db"), _degrees(path, find(_AZIMUTHS), 360)
    if table is None or azimuths is None:
        raise ValueError(f"{path}: a pattern needs both its 'response' and its '{_AZIMUTHS}'")
    if azimuths.size > 8 and np.ptp(azimuths) <= 2 * np.pi + 1e-3:
        raise ValueError(f"{path}: the pattern's {_AZIMUTHS} seem to be radians: give degrees")
    warn_if_radians(f"{path}: the pattern's {_AZIMUTHS}", azimuths)
    elevations = _degrees(path, find("elevations_deg"), 90)
    if elevations is not None:
        warn_if_radians(f"{path}: the pattern's elevations_deg", elevations)
    if find("response"):
        response = load_numbers(table, MAX_PATTERN_ENTRIES)
    else:
        response = 10 ** (
            real_array(f"{path}: {table.name!r}", table.load(MAX_PATTERN_ENTRIES)) / 20
        )
    frequencies = load_reals(path, find("frequencies"), MAX_FREQUENCIES + 1)
    known = hertz if frequencies is None else frequencies
    sizes = tuple(angles.size for angles in (azimuths, elevations) if angles is not None)
    if sizes[1:] == (1,) and not np.any(elevations):
        # One cut along the horizon is a table without elevations.
        response = response[..., 0] if response.shape[-2:] == sizes else response
        sizes, elevations = sizes[:1], None
    response = _in_order(response, sizes, 1 if known is None else known.size)
    if frequencies is None and hertz is not None and hertz.size == len(response):
        frequencies = hertz
    if (flag := find("whole")) is not None:
        stored = load_numbers(flag, 1)
        if stored.size != 1 or stored.item() not in (0, 1):
            raise ValueError(f"{path}: {flag.name!r} must be true or false")
        whole = whole or bool(stored.item())
    try:
        heights = None if elevations is None else np.radians(elevations)
        return Pattern(response, np.radians(azimuths), heights, whole, frequencies=frequencies)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _degrees(path: Any, entry: Entry | None, most: float) -> np.ndarray | None:
    angles = load_reals(path, entry, MAX_PATTERN_ANGLES)
    if entry and angles is not None and not (np.abs(angles) <= most + 1e-4).all():
        raise ValueError(f"{path}: the pattern's {entry.name} must be within +-{most}")
    return angles


def _in_order(response: np.ndarray, sizes: tuple[int, ...], n_freq: int) -> np.ndarray:
    """`response` as (P or 1, n or 1, *sizes), where `sizes` count the azimuths and any elevations.

    Axes of length 1 may be missing or spare. Another order, such as a column for each element, is
    put right only if the lengths leave no choice. Otherwise `Pattern` says what it expects.
    """
    n_axes = 2 + len(sizes)
    if response.shape[-len(sizes) :] != sizes or response.ndim > n_axes:
        lengths = [length for length in response.shape if length > 1]
        others = [length for length in lengths if length not in sizes]
        # Beside one other axis there is room for both, so the frequencies' length is ambiguous.
        could_be_either = response.ndim >= n_axes and others == [n_freq]
        others.sort(key=lambda length: length != n_freq)
        told = len(others) < 2 or (len(others) == 2 and others[0] == n_freq)
        all_differ = len(set(lengths)) == len(lengths) == len(others) + len(sizes)
        if all_differ and told and not could_be_either:
            response = response.squeeze().transpose([*map(lengths.index, [*others, *sizes])])
    return response[(None,) * (n_axes - response.ndim)]
