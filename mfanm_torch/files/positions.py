"""Element positions from text and CSV files, as people and spreadsheets save them."""

import csv
import os
import re
import warnings
from pathlib import Path

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.checks import one_of, real_array
from .containers import first_bytes, open_container
from .text import cells_of, plain_text

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254}
_UNIT_NAMES = {
    "m": "m|met(?:re|er)s?",
    "cm": "cm|centimet(?:re|er)s?",
    "mm": "mm|millimet(?:re|er)s?",
    "um": "[u\u03bc]m|microns?|micromet(?:re|er)s?",
    "in": "in|inch(?:es)?",
}
_UNIT = "|".join(_UNIT_NAMES.values())
_LENGTH = re.compile(rf"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*({_UNIT})?")
_PLAIN_WORDS = {"pos", "position", "positions", "coord", "coordinate", "mic", "rx", "tx", "loc"}
_COUNTERS = {"", "id", "no", "nr", "index", "mic", "element", "channel", "antenna", "name", "label"}
# A spreadsheet's "#N/A" is a missing number, not a comment.
_COMMENT = re.compile(r"#(?!n/a|#+[,;\t]|[a-z/0]+[!?])|%|//")
_SUMMARIES = {"total", "sum", "mean", "average"}
_MOST_BYTES = 2**20

# A line's number in the file, and its cells.
Row = tuple[int, list[str]]


def read_positions(source: str | os.PathLike[str], unit: str | None = None) -> np.ndarray:
    """The table of a text or .npy file, in metres. `unit` is that of numbers that name none.

    Where the file names its coordinates, the result is (n, 3).
    """
    path = Path(source)
    if unit is not None:
        one_of("the position unit", unit, METRES)
    head = first_bytes(path)
    if head.startswith(b"\x93NUMPY"):
        with open_container(path) as container:
            values = container.entries["y"].load(3 * MAX_ANTENNAS)
        return real_array(str(path), values) * METRES[unit or "m"]
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"is far too long for the limit of {MAX_ANTENNAS:,} positions")
        return _positions(plain_text(path.read_bytes()), unit)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def one_row_each(name: str, positions: np.ndarray) -> np.ndarray:
    """`positions` with a row for each element, if they were plainly given as columns."""
    if positions.ndim == 2 and (len(positions) == 1 or len(positions) <= 3 < positions.shape[1]):
        return positions.T
    if positions.shape in ((2, 2), (3, 3)) and positions[:, -1].any() > positions[-1].any():
        warnings.warn(
            f"reading each row of the {name} positions as one element: if the rows are the "
            "coordinates, transpose them",
            stacklevel=2,
        )
    return np.atleast_1d(positions)


def _positions(text: str, unit: str | None) -> np.ndarray:
    lines = [line.strip(" ") for line in text.splitlines()]
    data = [_COMMENT.split(line)[0] for line in lines]
    delimiter = _delimiter(data)
    rows = [(number, _cells(line, delimiter)) for number, line in enumerate(data, 1)]
    rows = [(number, cells) for number, cells in rows if any(cells) and cells[0] not in _SUMMARIES]
    body = [row for row in rows if _is_data(row[1])]
    if not body:
        raise ValueError("holds no positions: expected one line of x, y and z for each element")
    start, width = body[0][0], max(len(cells) for _, cells in body)
    for number, cells in rows:
        # A mistyped line would otherwise shift every element after it.
        if start < number < body[-1][0] and not _is_data(cells):
            raise ValueError(f"line {number}: cannot read {' '.join(cells)[:40]!r} as a position")
    body = [(number, cells + [""] * (width - len(cells))) for number, cells in body]
    above = [line for line in lines[: start - 1] if re.search(r"\w", line)]
    headings = [_cells(line.lstrip("#%/ "), delimiter) for line in above]
    # A row of units may stand between the names and the numbers.
    header = next((cells for cells in headings[::-1] if not _only_units(cells)), [])
    if len(body) > 1 and all(_axis(cells[0]) for _, cells in body):
        header = [cells[0] for _, cells in body]
        body = [(start, [cells[i] for _, cells in body]) for i in range(1, width)]
    unit = _agreed(_stated_unit(above), unit)
    if any(map(_axis, header)):
        return _named_columns(header, body, unit)
    return _plain_columns(header, body, unit)


def _delimiter(lines: list[str]) -> str | None:
    """What separates the cells of the lines with numbers; `None` for spaces."""
    numbered = [line.strip().rstrip(",;") for line in lines if re.search(r"\d", line)]
    sample = "\n".join(numbered[len(numbered) // 2 :])
    for mark in "\t;|":
        if mark in sample:
            return mark
    # In "0,04 0,02" the commas are decimal ones.
    spaced = re.search(r"\d,\d+ +[+-]?\d", sample) and "." not in sample
    return "," if "," in sample and not spaced else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"^[\w.]+ *= *(?=\[)", "", line)
    line = re.sub(r"^[\[({ ]+(?=[-+.\d]|$)|(?<![a-z])[\])}][\])},; ]*$|;\s*$", "", line)
    if delimiter is None:
        # A unit stays with the number or the name before it.
        cells = re.findall(rf"\S+(?: +[(\[/]? ?(?:{_UNIT})[)\]]?(?!\S))*", line.replace("\t", " "))
    else:
        cells = cells_of(line, delimiter)
    return [cell.strip("\"'=").strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """Whether the line is numbers, give or take a label at each end."""
    numbers = [bool(_LENGTH.fullmatch(cell)) for cell in cells if cell]
    return sum(numbers) >= (1 if len(numbers) == 1 or numbers[1:] == [True] else 2) and (
        2 * sum(numbers) >= len(numbers) - 1
    )


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", cell)


def _axis(cell: str) -> str | None:
    """The coordinate that a heading such as "pos_x" or "X (mm)" names."""
    named = [word for word in _words(cell) if word not in _PLAIN_WORDS]
    match = named and re.fullmatch(r"(?:pos)?([xyz])(?:pos)?", named[0])
    return match[1] if match else None


def _unit_named(word: str) -> str | None:
    return next((unit for unit, names in _UNIT_NAMES.items() if re.fullmatch(names, word)), None)


def _only_units(cells: list[str]) -> bool:
    return all(_unit_named(word) for cell in cells for word in _words(cell))


def _heading_unit(cell: str) -> str | None:
    words = [word for word in _words(cell) if word not in _PLAIN_WORDS | {"in"}]
    if len(words) < 2:
        return "in" if _words(cell)[-1:] == ["in"] else None
    if not _unit_named(words[-1]):
        raise ValueError(f"the heading {cell!r} has no unit among {', '.join(METRES)}")
    return _unit_named(words[-1])


def _stated_unit(lines: list[str]) -> str | None:
    """The unit that a title or a row of units gives, as in "positions in mm"."""
    words = [word for line in lines for word in _words(line) if word != "in"]
    units = {unit for word in words if (unit := _unit_named(word))}
    return units.pop() if len(units) == 1 else None


def _agreed(own: str | None, given: str | None) -> str | None:
    if own and given and own != given:
        raise ValueError(f"gives positions both in {own} and in {given}")
    return own or given


def _column(body: list[Row], index: int, unit: str | None) -> np.ndarray:
    found = []
    for number, cells in body:
        cell = cells[index] if index < len(cells) else ""
        if not (match := _LENGTH.fullmatch(cell)):
            what = f"cannot read {cell[:40]!r} as a length" if cell else "a coordinate is missing"
            raise ValueError(f"line {number}: {what}")
        if re.fullmatch(r"[+-]?0\d+", match[1]):
            raise ValueError(
                f"line {number}: {cell!r} looks like the end of a number with a decimal comma: "
                "use decimal points, or semicolons between the columns"
            )
        found.append((float(match[1].replace(",", ".")), _unit_named(match[2] or "")))
    if not unit and len({bool(own) for value, own in found if value}) > 1:
        raise ValueError("some numbers have a unit and some have none")
    return np.array([value * METRES[own or unit or "m"] for value, own in found])


def _named_columns(header: list[str], body: list[Row], unit: str | None) -> np.ndarray:
    used = max(i + 1 for _, cells in body for i, cell in enumerate(cells) if cell)
    if used > len(header):
        raise ValueError(
            f"the lines have {used} columns, but the header names {len(header)}: name them all, "
            "and with commas between them, use decimal points"
        )
    columns = {}
    for index, cell in enumerate(header):
        if axis := _axis(cell):
            if axis in columns:
                raise ValueError(f"has two columns for {axis}: give each array its own file")
            columns[axis] = _column(body, index, _agreed(_heading_unit(cell), unit))
    if list(columns) == ["x"]:
        return columns["x"]
    return np.stack([columns.get(axis, np.zeros(len(body))) for axis in "xyz"], 1)


def _plain_columns(header: list[str], body: list[Row], unit: str | None) -> np.ndarray:
    cells = list(zip(*(cells for _, cells in body), strict=True))
    kept = [i for i, column in enumerate(cells) if any(map(_LENGTH.fullmatch, column))]
    # A spreadsheet pads a title with empty cells.
    if len(header) == len(cells) > 1 and any(header[1:]):
        kept = [i for i in kept if "".join(_words(header[i])) not in _COUNTERS]
        if len(kept) != 1:
            raise ValueError(f"cannot tell the coordinates among {header}: name them x, y and z")
    counting = [tuple(str(first + i) for i in range(len(body))) for first in (0, 1)]
    if len(kept) > 1 and len(body) > 2 and cells[kept[0]] in counting:
        if len(kept) != 4:
            raise ValueError(
                "the first column may count the elements: add a header, such as id,x,y or x,y,z"
            )
        kept = kept[1:]
    table = np.stack([_column(body, index, unit) for index in kept], 1)
    return table[:, 0] if len(kept) == 1 else table
