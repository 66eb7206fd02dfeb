"""Results as CSV: written plainly, and read as a spreadsheet may have saved them again."""

import csv
import io
import math
from collections.abc import Iterator
from typing import Any

from .results import (
    CHANNEL_COLUMNS,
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

Row = dict[str, float]


def as_csv(results: Results) -> str:
    """One row per path. A channel without paths has one row whose path is empty."""
    later = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS if name in results.keys() - _FIRST]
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
    """The inverse of `as_csv`, whatever the order of the rows."""
    records: dict[float, dict[str, Any]] = {}
    for row in sorted(_rows(plain_text(raw)), key=lambda row: (row["channel"], row["path"])):
        record = records.setdefault(row["channel"], {**row, "paths": []})
        record["paths"] += [] if math.isnan(row["path"]) else [row]
    if not records:
        raise ValueError("holds no results")
    return from_records(list(records.values()))


def _rows(text: str) -> Iterator[Row]:
    lines = text.splitlines()
    start, delimiter, header = _header(lines)
    known = {*_FIRST, *PATH_COLUMNS, *CHANNEL_COLUMNS}
    missing = [name for name in _FIRST if name not in header]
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
    try:
        value = float(cell.replace(",", ".") or "nan")
    except ValueError:
        value = None
    if (
        value is None
        or (name in FLAGS and value not in (0, 1))
        or (name in ("format", "channel") and not value.is_integer())
    ):
        raise ValueError(f"has {cell[:40]!r} on line {line}, which is no value of {name}")
    return value
