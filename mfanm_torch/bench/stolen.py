"""The CPU time that a virtual machine's host gave to others, which spoils a table's times."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from .harness import Table

_COUNTERS = Path("/proc/stat")
_NOTICEABLE = 0.05
# Of 10 ms each. A share of fewer is mostly rounding.
_LEAST_TICKS = 100


def noting_stolen_time(tables: Iterable[Table]) -> Iterator[Table]:
    """`tables`, with a warning in the note of each that was measured on a busy host."""
    before = _ticks()
    for table in tables:
        total, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
        if total >= _LEAST_TICKS and stolen >= _NOTICEABLE * total:
            warning = f"The host took {stolen / total:.0%} of the CPU time, which distorts times."
            table = replace(table, note=f"{table.note} {warning}")
        yield table
        before = _ticks()


def _ticks() -> tuple[int, int]:
    """All ticks since boot and the stolen ones, over all cores; zeros where Linux does not say."""
    try:
        ticks = [int(field) for field in _COUNTERS.read_text().split()[1:9]]
        return sum(ticks), ticks[7]
    except (OSError, ValueError, IndexError):
        return 0, 0
