"""Patterns and motion, from a user's arguments or else from a channel file."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..limits import MAX_TIMES
from ..model.antennas.pattern import Pattern
from ..model.checks import real_array
from ..model.geometry import Geometry
from .keys import Keys, load_reals
from .measured import Signs
from .patterns import pattern_in, pattern_keys, read_pattern

# Given in place of a value, this tells the reader to ignore the one in the file.
NONE = "none"
_SIDES = ("rx", "tx")
_TIMES = ("times", "rx_times", "tx_times")


def _is_none(value: Any) -> bool:
    return isinstance(value, str) and value == NONE


@dataclass(frozen=True)
class Extras:
    """Each side's `Pattern` or file; and the arguments of `with_motion`, or their keys."""

    patterns: tuple[Any, Any] = (None, None)
    whole: bool = False
    times: tuple[Any, Any, Any] = (None, None, None)

    def completed(self, keys: Keys, hertz: np.ndarray) -> "Extras":
        """With what the file of frequencies `hertz` says where nothing was given."""
        rx, tx = (
            pattern_in(keys, side, hertz, self.whole) if given is None else given
            for side, given in zip(_SIDES, self.patterns, strict=True)
        )
        if _is_none(self.times[0]):
            return replace(self, patterns=(rx, tx), times=(None, None, None))
        times, rx_times, tx_times = (
            _stored(keys, name, given) for name, given in zip(_TIMES, self.times, strict=True)
        )
        return replace(self, patterns=(rx, tx), times=(times, rx_times, tx_times))

    def tables(self, signs: Signs | None = None) -> tuple[Pattern | None, Pattern | None]:
        """Each side's pattern in the project's signs, from the `signs` of its channel file."""
        rx, tx = (self._table(side, signs or Signs()) for side in range(2))
        if self.whole and not any(table and table.whole for table in (rx, tx)):
            raise ValueError("--whole-pattern needs a table from a file: pass --pattern")
        return rx, tx

    def _table(self, side: int, signs: Signs) -> Pattern | None:
        given = self.patterns[side]
        if given is None or _is_none(given):
            return None
        if isinstance(given, str | os.PathLike):
            given = read_pattern(given, _SIDES[side], self.whole)
        if not isinstance(given, Pattern):
            raise ValueError(f"a pattern must be a Pattern or a file, got {type(given).__name__}")
        return signs.pattern(side, given)

    def with_motion(self, geometry: Geometry, signs: Signs | None = None) -> Geometry:
        """`geometry` with these times, whose antennas are in the order that `signs` tell."""
        signs, (times, *turns) = signs or Signs(), self.times
        if times is None:
            if any(given is not None for given in turns):
                raise ValueError("--rx-times and --tx-times need the snapshots' --times")
            return geometry
        for name, given in zip(_TIMES, self.times, strict=True):
            if isinstance(given, str):
                raise ValueError(f"cannot read --{name.replace('_', '-')} {given!r}: give numbers")
        for side, name in enumerate(_TIMES[1:]):
            if turns[side] is not None and signs.reverses(side):
                turns[side] = np.flip(real_array(name, turns[side]))
        return geometry.with_motion(times, *turns)


def _stored(keys: Keys, name: str, given: Any) -> Any:
    if given is None:
        # Not plain `times`: many captures have those, though each packet has a phase of its own.
        return keys.reals(f"motion_{name}", MAX_TIMES)
    if not isinstance(given, str):
        return given
    if given == NONE:
        return None
    entry = keys.chosen(given, f"--{name.replace('_', '-')}")
    return load_reals(keys.path, entry, MAX_TIMES)


def extra_keys(geometry: Geometry) -> dict[str, Any]:
    """The keys from which the patterns and the motion are read back."""
    keys: dict[str, Any] = {}
    for side, pattern in zip(_SIDES, geometry.patterns, strict=True):
        keys |= pattern_keys(side, pattern)
    if motion := geometry.motion:
        each = zip(_TIMES, (motion.times, *motion.antenna_times), strict=True)
        keys |= {f"motion_{name}": seconds for name, seconds in each}
    return {name: value for name, value in keys.items() if value is not None}
