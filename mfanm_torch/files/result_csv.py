"""Results as CSV: written plainly, and read as a spreadsheet may have saved them again."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..limits import MAX_PATHS
from .results import (
    CHANNEL_COLUMNS,
    DOPPLER,
    FLAGS,
    FORMAT,
    PATH_COLUMNS,
    PER_CHANNEL,
    PER_PATH,
    Results,
    as_records,
    check_version,
    from_records,
)
from .text import cells_of, plain_text

_FIRST = ("format", "channel", "path", *PER_PATH, *PER_CHANNEL)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|nan)")
# Rows may skip channel and path numbers, and the gaps are filled in. This limits the channels times
# the paths, so that one huge number cannot fill the memory.
_MOST_PLACES = 2**24

Row = dict[str, float]


def as_csv(results: Results) -> str:
    """One row per path. A channel without paths has one row whose path is empty."""
    later = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS if name in results.keys() - _FIRST]
    later.sort(key=DOPPLER.__contains__)  # new columns stand after all that were released
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_FIRST, *later])
    writer.writeheader()
    for channel, record in enumerate(as_records(results)):
        rows = [path | {"path": index} for index, path in enumerate(record.pop("paths"))]
        shared = {"format": FORMAT, "channel": channel, **record}
        shared |= {name: int(record[name]) for name in FLAGS if name in record}
        writer.writerows(shared | row for row in rows or [{}])
    return text.getvalue()


def from_csv(raw: bytes) -> Results:
    """The inverse of `as_csv`, whatever the order of the rows. Those that are gone become NaN."""
    channels: dict[int, list[Row]] = {}
    for row in _rows(plain_text(raw)):
        channels.setdefault(int(row["channel"]), []).append(row)
    if not channels:
        raise ValueError("holds no results")
    numbers = sorted(channels)
    results = from_records([_record(number, channels[number]) for number in numbers])
    return results if numbers[-1] < len(numbers) else _in_their_places(results, numbers)


def _record(channel: int, rows: list[Row]) -> dict[str, Any]:
    paths = {row["path"]: row for row in rows if not math.isnan(row["path"])}
    shared = {str([row.get(name) for name in CHANNEL_COLUMNS]) for row in rows}
    if len(shared) > 1 or len(rows) > max(len(paths), 1):
        raise ValueError(
            f"has rows of channel {channel} that repeat or contradict each other: keep each run "
            "in a table of its own, and sort whole rows"
        )
    if not paths and any(math.isfinite(rows[0][name]) for name in PER_PATH):
        raise ValueError(f"has a path of channel {channel} without its number")
    count = int(max(paths, default=-1)) + 1
    if count > len(paths):
        warnings.warn(
            "the table lacks some paths of a channel: they are NaN, and the others keep their "
            "numbers",
            stacklevel=2,
        )
    gone = dict.fromkeys(rows[0], math.nan)
    return rows[0] | {"paths": [paths.get(index, gone) for index in range(count)]}


def _in_their_places(results: Results, numbers: list[int]) -> Results:
    """The `results` of the channels `numbers`, among empty ones."""
    total = numbers[-1] + 1
    if total * results["doa_deg"].shape[1] > _MOST_PLACES:
        raise ValueError(f"has channel {numbers[-1]}, but only {len(numbers)} channels")
    gone = np.setdiff1d(np.arange(total), numbers)
    warnings.warn(
        f"the table lacks channel {', '.join(map(str, gone[:5]))}{', ...' * (len(gone) > 5)}: the "
        "others keep their numbers, and these have a count of 0 and a noise_std of NaN",
        stacklevel=2,
    )
    placed = {}
    for name, values in results.items():
        filler = np.nan if values.dtype.kind == "f" else 0
        placed[name] = np.full((total, *values.shape[1:]), filler, values.dtype)
        placed[name][numbers] = values
    return placed


def _rows(text: str) -> Iterator[Row]:
    lines = text.splitlines()
    start, delimiter, header = _header(lines)
    known = {*_FIRST, *PATH_COLUMNS, *CHANNEL_COLUMNS}
    missing = [name for name in _FIRST if name not in header]
    if twice := [name for name in known if header.count(name) > 1]:
        raise ValueError(f"has two columns {twice[0]}")
    for number, line in enumerate(lines[start:], start + 1):
        if not any(cells := cells_of(line, delimiter)):
            continue
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ValueError(f"has {len(cells)} cells on line {number}, and {len(header)} headings")
        named = dict(zip(header, cells, strict=False))
        check_version(_number("format", named["format"], number))
        # After the version, since a newer format may have other columns.
        if missing:
            raise ValueError(f"has no column {missing[0]}")
        yield {name: _number(name, cell, number) for name, cell in named.items() if name in known}


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Its line number, its delimiter and its names. Titles may stand above it."""
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t":
            if {"format", "channel"} <= set(names := cells_of(line, delimiter)):
                while not names[-1]:
                    names.pop()
                return number, delimiter, names
    raise ValueError("is not a result file of mfanm: no line has the headings format and channel")


def _number(name: str, cell: str, line: int) -> float:
    """NaN for an empty cell, where the column may have one."""
    text = {"true": "1", "false": "0"}.get(cell, cell) if name in FLAGS else cell
    if _NUMBER.fullmatch(text := text.replace(",", ".") or "nan"):
        value = float(text)
        most = {"format": math.inf, "channel": math.inf, "path": MAX_PATHS}.get(name)
        most = 1 if name in FLAGS else most
        if most is None or (value.is_integer() and 0 <= value <= most):
            return value
        if name == "path" and not cell:
            return value
    raise ValueError(f"has {cell[:40]!r} on line {line}, which is no value of {name}")
