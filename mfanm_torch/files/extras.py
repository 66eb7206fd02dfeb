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

# In place of a value: leave out the file's.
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
            pattern_in(keys, side, hertz, self.whole) if own is None else own
            for side, own in zip(_SIDES, self.patterns, strict=True)
        )
        if _is_none(self.times[0]):
            return replace(self, patterns=(rx, tx), times=(None, None, None))
        times, rx_times, tx_times = (
            _stored(keys, name, own) for name, own in zip(_TIMES, self.times, strict=True)
        )
        return replace(self, patterns=(rx, tx), times=(times, rx_times, tx_times))

    def tables(self) -> list[Pattern | None]:
        """Each side's pattern."""
        tables = [
            read_pattern(own, side, self.whole) if isinstance(own, str | os.PathLike) else own
            for side, own in zip(
                _SIDES, (None if _is_none(own) else own for own in self.patterns), strict=True
            )
        ]
        for own in tables:
            if own is not None and not isinstance(own, Pattern):
                raise ValueError(f"a pattern must be a Pattern or a file, got {type(own).__name__}")
        if self.whole and not any(own and own.whole for own in tables):
            raise ValueError("--whole-pattern needs a table from a file: pass --pattern")
        return tables

    def applied_to(self, geometry: Geometry, signs: Signs | None = None) -> Geometry:
        """`geometry` with these, which are in the `signs` of its channel file."""
        signs, (times, *sides) = signs or Signs(), self.times
        if any(tables := self.tables()):
            geometry = geometry.with_pattern(*map(signs.pattern, range(2), tables))
        if times is None:
            if any(own is not None for own in sides):
                raise ValueError("--rx-times and --tx-times need the snapshots' --times")
            return geometry
        for name, own in zip(_TIMES, self.times, strict=True):
            if isinstance(own, str):
                raise ValueError(f"cannot read --{name.replace('_', '-')} {own!r}: give numbers")
        rx, tx = (
            np.flip(real_array(name, own)) if own is not None and signs.reverses(side) else own
            for side, (name, own) in enumerate(zip(_TIMES[1:], sides, strict=True))
        )
        return geometry.with_motion(times, rx, tx)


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
        keys |= {f"motion_{name}": own for name, own in each}
    return {name: value for name, value in keys.items() if value is not None}
