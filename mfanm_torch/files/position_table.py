"""What the columns of a table of positions mean: coordinates, units and the elements' order."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from .length_units import (
    LENGTH,
    METRES,
    SUBJECT,
    agreed,
    is_unit,
    known_unit,
    unit_named,
    unit_of_notes,
    words_of,
)

CHANNEL = "ch|chan|channels?|inputs?"
_COUNTER = re.compile(
    rf"(?:{CHANNEL}|mic|microphone|element|ant|antenna|sensor|port|name|label|)"
    r"(?:id|no|nr|num|number|idx|index|name|)"
)

# Where a row stands, such as "line 3", and its cells.
Row = tuple[str, list[str]]


@dataclass(frozen=True)
class Table:
    """Lower-case cells, one row for each element.

    Attributes:
        header: a name for each column, or nothing.
        notes: the titles and comments.
        unit: that which the file gives for the whole table.
    """

    header: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    unit: str | None = None

    @property
    def width(self) -> int:
        return max(len(self.header), *(len(cells) for _, cells in self.rows))

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def heading(self, index: int) -> str:
        return self.header[index] if index < len(self.header) else ""

    def is_numeric(self, index: int) -> bool:
        return any(map(LENGTH.fullmatch, self.column(index)))


def axis_named(heading: str) -> str | None:
    """The coordinate that a heading such as "pos_x" or "X (mm)" names."""
    named = _telling_words(heading)
    match = named and re.fullmatch(r"(?:pos)?([xyz])(?:pos)?", named[0])
    return match[1] if match else None


def is_counter(heading: str) -> bool:
    return bool(_COUNTER.fullmatch("".join(words_of(heading))))


def names_units(heading: str) -> bool:
    return words_of(heading)[-1:] in (["unit"], ["units"])


def coordinates(table: Table, unit: str | None) -> np.ndarray:
    """Metres (n,) along a line, or (n, columns), in the order of the data's channels."""
    axes = _named_columns(table)
    kept = list(axes.values()) or _unnamed_columns(table)
    values = _metres(table, kept, agreed(table.unit, unit))[_order(table, kept)]
    if len(kept) == 1 and axes.keys() <= {"x"}:
        return values[:, 0]
    return values @ np.eye(3)[["xyz".index(axis) for axis in axes]] if axes else values


def _telling_words(heading: str) -> list[str]:
    return [word for word in words_of(heading) if not re.fullmatch(SUBJECT, word)]


def _named_columns(table: Table) -> dict[str, int]:
    axes: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        if (axis := axis_named(heading)) and axes.setdefault(axis, index) != index:
            raise ValueError(f"has two columns for {axis}: give each array its own file")
    others = [index for index in range(table.width) if axes and index not in axes.values()]
    for index in others:
        heading, cells = table.heading(index), table.column(index)
        if index >= len(table.header) and any(cells):
            raise ValueError(
                f"the lines have {index + 1} columns, but the header names {len(table.header)}: "
                "name them all, and with commas between them, use decimal points"
            )
        whole = not any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells)
        counts = (is_counter(heading) and whole) or (len(cells) > 2 and _counts(cells))
        if len(axes) < 3 and table.is_numeric(index) and len(set(cells)) > 1 and not counts:
            warnings.warn(
                f"the positions' column {heading[:40]!r} is left out: if it is a coordinate, "
                "name it x, y or z",
                stacklevel=2,
            )
    return axes


def _unnamed_columns(table: Table) -> list[int]:
    kept = [index for index in range(table.width) if table.is_numeric(index)]
    if table.header:
        kept = [index for index in kept if not is_counter(table.heading(index))]
        if len(kept) != 1:
            raise ValueError(
                f"cannot tell the coordinates among {table.header[:12]}: name them x, y and z"
            )
    if not kept:
        raise ValueError(f"{table.rows[0][0]}: holds no numbers")
    if len(kept) > 1 and len(table.rows) > 2 and _counts(table.column(kept[0])):
        if len(kept) != 4:
            raise ValueError(
                "the first column may count the elements: add a header, such as id,x,y or x,y,z"
            )
        return kept[1:]
    return kept


def _counts(cells: list[str]) -> bool:
    """Whether these are the numbers from 0 or 1 on, in any order."""
    return any(set(cells) == {str(first + i) for i in range(len(cells))} for first in (0, 1))


def _order(table: Table, kept: list[int]) -> np.ndarray:
    """The rows by their channels. Other numbers that are out of order leave that in doubt."""
    others = [index for index in range(table.width) if index not in kept]
    labels = {
        index: [re.fullmatch(r"([^\d.-]*|\D+-)(\d{1,9})(?:[.,]0*)?", cell) for cell in cells]
        for index in others
        if any(cells := table.column(index))
    }
    for index, column in labels.items():
        names = {"".join(words_of(label[1])) if label else "" for label in column}
        if re.match(rf"(?:{CHANNEL})\b", " ".join(words_of(table.heading(index)) or names)):
            numbers = [int(label[2]) for label in column if label]
            if len(set(numbers)) < len(column):
                raise ValueError("each element needs a channel of its own, as a whole number")
            return np.argsort(numbers)
    for index, column in labels.items():
        numbers = [int(label[2]) for label in column if label]
        counts = is_counter(table.heading(index)) or _counts(list(map(str, numbers)))
        is_list = counts and len(set(numbers)) == len(column)
        if (
            is_list
            and len({label[1] for label in column if label}) == 1
            and numbers != sorted(numbers)
        ):
            raise ValueError(
                f"the elements are numbered out of order ({', '.join(table.column(index)[:4])}): "
                "if those are their channels, name that column 'channel', and if not, remove it"
            )
    return np.arange(len(table.rows))


def _metres(table: Table, kept: list[int], given: str | None) -> np.ndarray:
    """The columns `kept`. A number's own unit goes first, then its row's or its heading's."""
    lengths = [
        [_length(where, cells[index] if index < len(cells) else "") for index in kept]
        for where, cells in table.rows
    ]
    headings = [_heading_unit(table.heading(index)) for index in kept]
    # A unit in one heading holds for the others too, as in "x, y, z (mm)".
    if None in headings:
        headings = [agreed(*headings)] * len(kept)
    stated = [[agreed(heading, row, given) for heading in headings] for row in _row_units(table)]
    units = [
        [unit or default for (_, unit), default in zip(*pair, strict=True)]
        for pair in zip(lengths, stated, strict=True)
    ]
    values = np.array([[value for value, _ in row] for row in lengths])
    bare = np.array([[unit is None for unit in row] for row in units])
    any_has_unit = any(unit for row in lengths for _, unit in row)
    default = None
    if (values[bare].any() or given) and not any(headings):
        default = unit_of_notes(table.notes, given)
    if values[bare].any() and not default and (any_has_unit or not bare.all()):
        raise ValueError("some numbers have a unit and some have none")
    return values * [[METRES[unit or default or "m"] for unit in row] for row in units]


def _length(where: str, cell: str) -> tuple[float, str | None]:
    match = LENGTH.fullmatch(cell)
    if not match or not np.isfinite(value := float(match[1].replace(",", "."))):
        what = f"cannot read {cell[:40]!r} as a length" if cell else "a coordinate is missing"
        raise ValueError(f"{where}: {what}")
    if re.fullmatch(r"[+-]?0\d+", match[1]):
        raise ValueError(
            f"{where}: {cell!r} looks like the end of a number with a decimal comma: "
            "use decimal points, or semicolons between the columns"
        )
    return value, unit_named(match[2] or "")


def _heading_unit(heading: str) -> str | None:
    words = _telling_words(heading)
    if words and unit_named(words[-1]):
        return unit_named(words[-1])
    if len(words) > 1 if axis_named(heading) else re.search(r"[(\[]|\bin ", heading):
        raise ValueError(f"the heading {heading[:40]!r} has no unit among {', '.join(METRES)}")
    return None


def _row_units(table: Table) -> list[str | None]:
    """From the columns that are named for units, or that hold one."""
    columns = [
        table.column(index)
        for index in range(table.width)
        if names_units(table.heading(index))
        or (not table.heading(index) and any(map(is_unit, table.column(index))))
        or all(map(is_unit, table.column(index)))
    ]
    return [
        agreed(*(known_unit(cells[row]) for cells in columns if cells[row]))
        for row in range(len(table.rows))
    ]
