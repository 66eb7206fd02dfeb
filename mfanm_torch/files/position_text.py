"""The table in a text or CSV file of positions, as people and spreadsheets save it."""

import re

from .length_units import LENGTH, UNIT, inches_spelled, is_unit, unit_named, words_of
from .position_table import Row, Table, axis_named, is_counter, names_units
from .text import cells_of

# A spreadsheet's "#N/A" is a missing number, not a comment.
_COMMENT = re.compile(r"#(?!n/a|#+[,;\t]|[a-z/0]+[!?])|%|//")
_SUMMARIES = {"total", "sum", "mean", "average"}
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{2,4}\b")


def text_table(text: str) -> Table:
    lines = [line.strip(" ") for line in text.splitlines()]
    data = [_COMMENT.split(line)[0] for line in lines]
    delimiter = _delimiter(data)
    rows = {number: _cells(line, delimiter) for number, line in enumerate(data, 1)}
    rows = {at: cells for at, cells in rows.items() if any(cells) and cells[0] not in _SUMMARIES}
    body = _body(rows)
    if not body:
        raise ValueError("holds no positions: expected one line of x, y and z for each element")
    first, last, width = min(body), max(body), max(map(_used, body.values()))
    for number, cells in rows.items():
        # A mistyped line would otherwise be left out, and shift every element after it.
        if number not in body and (first < number < last or _is_mistyped(cells, width)):
            raise ValueError(f"line {number}: cannot read {' '.join(cells)[:40]!r} as a position")

    above = [line for line in lines[: first - 1] if re.search(r"\w", line)]
    header, titles = _header(above, delimiter, width)
    comments = [line[len(bare) :] for line, bare in zip(lines, data, strict=True)][first - 1 : last]
    notes = [*titles, *comments, *lines[last:]]
    table: list[Row] = [(f"line {number}", cells) for number, cells in body.items()]
    names = [cells[0] for cells in body.values()]
    if any(map(axis_named, names)) and all(axis_named(name) or is_counter(name) for name in names):
        by_line = Table([], table)
        header, table = names, [(f"column {i + 1}", by_line.column(i)) for i in range(1, width)]
    elif delimiter is None:
        table = _with_unit_column(header, table)
    return Table(header, table, notes)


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
    line = re.sub(r"^[\[({ ]+(?=[-+.\d]|$)|(?<![a-z\"])[\])}][\])},; ]*$|;\s*$", "", line)
    if delimiter is None:
        # A unit stays with the number or the name before it.
        cell = rf"\"[^\"]+\"(?!\S)|\S+(?: +[(\[/]? ?(?:{UNIT}|\")[)\]]?(?!\S))*"
        cells = re.findall(cell, line.replace("\t", " ").strip().rstrip(","))
    else:
        cells = cells_of(line, delimiter)
    return [inches_spelled(_unquoted(cell)) for cell in cells]


def _unquoted(cell: str) -> str:
    if quoted := re.fullmatch(r"=?([\"'])(.*)\1", cell):
        return quoted[2].replace('""', '"').strip()
    return cell.lstrip("'=")


def _used(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _body(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The lines that are elements. Under a header, a number in a coordinate's column makes one."""
    body: dict[int, list[str]] = {}
    axes: list[int] = []
    units: list[int] = []
    for number, cells in rows.items():
        if _is_data(cells) or any(LENGTH.fullmatch(cells[i]) for i in axes if i < len(cells)):
            body[number] = cells
        elif any(index < len(cells) and is_unit(cells[index]) for index in units):
            # The line has a unit but no readable number. Keep it, so that it is refused by name.
            body[number] = cells
        elif not (body or axes or any(map(LENGTH.fullmatch, cells))) and any(cells[1:]):
            axes = [index for index, cell in enumerate(cells) if axis_named(cell)]
            units = [index for index, cell in enumerate(cells) if axes and names_units(cell)]
    return body


def _is_data(cells: list[str]) -> bool:
    """Whether the line is numbers, give or take units and a label at each end."""
    numbers = [bool(LENGTH.fullmatch(cell)) for cell in cells if cell and not is_unit(cell)]
    return sum(numbers) >= (1 if len(numbers) == 1 or numbers[1:] == [True] else 2) and (
        2 * sum(numbers) >= len(numbers) - 1
    )


def _is_mistyped(cells: list[str], width: int) -> bool:
    """Whether a line above or below the table is more like one of its rows than like a title."""
    numeric = [re.match(r"[^\s\d]{0,2}[-.,]\d|[^\w\s]*\d", cell) for cell in cells if cell]
    if _DATE.match(cells[0]) or not any(numeric):
        return False
    wordy = sum(len(word) > 2 and not unit_named(word) for word in words_of(" ".join(cells)))
    return not wordy or (len(numeric) == width > 1 and 2 * sum(map(bool, numeric)) > width)


def _header(lines: list[str], delimiter: str | None, width: int) -> tuple[list[str], list[str]]:
    """The columns' names among the `lines` above the table, and the other lines."""
    found = [(at, _names(line, delimiter, width)) for at, line in enumerate(lines)][::-1]
    found = [(at, names) for at, names in found if names]
    if not found:
        return [], lines
    at, names = next((option for option in found if any(map(axis_named, option[1]))), found[0])
    others = lines[:at] + lines[at + 1 :]
    # A row of units may stand between the names and the numbers.
    for line in lines[at + 1 :]:
        bare = line.lstrip("#%/ ")
        units = _cells(bare, delimiter) if delimiter else bare.split()
        if (
            any(map(unit_named, units))
            and not re.search(r"\d", line)
            and 1 < len(names) == len(units)
        ):
            others.remove(line)
            names = [
                name if is_counter(name) or not words_of(unit) else f"{name} ({unit})"
                for name, unit in zip(names, units, strict=True)
            ]
    return names, others


def _names(line: str, delimiter: str | None, width: int) -> list[str]:
    """The `line` as a header for `width` columns, or nothing if it is a title or prose."""
    bare = re.sub(r"^(?:columns?|format|fields|order) *[:=] *", "", line.lstrip("#%/ "))
    commented = bool(_COMMENT.match(line))
    options = [_cells(bare, mark) for mark in (delimiter, ",", ";", None)]
    options = [names[: _used(names)] for names in options]
    for names in options:
        # A sentence may start with an x too, so one axis name does not make a header.
        known = sum(
            bool(axis_named(name) or is_counter(name) or names_units(name)) for name in names
        )
        plain = known == len(names) or sum(map(bool, map(axis_named, names))) > 1
        fits = len(names) - any(map(names_units, names)) <= width <= len(names)
        if any(map(axis_named, names)) and plain and (fits or known == len(names) > 1):
            return names
    names = options[0]
    if all(map(unit_named, words_of(bare))):
        return []
    if not commented and any(map(axis_named, names)) and (delimiter or len(names) <= width + 1):
        return names
    prose = commented and not delimiter and not any(map(is_counter, names))
    return names if len(names) == width > 1 and not prose else []


def _with_unit_column(header: list[str], rows: list[Row]) -> list[Row]:
    """In "0 40 0 mm", if all lines are so, the unit is that of the line."""
    ends = [re.fullmatch(rf"(\S+) +({UNIT})", cells[-1]) for _, cells in rows]
    earlier = [LENGTH.fullmatch(cell) for _, cells in rows for cell in cells[:-1]]
    named = not header or names_units(header[-1]) or axis_named(header[-1])
    if not (named and all(ends)) or any(length and length[2] for length in earlier):
        return rows
    if header and not names_units(header[-1]):
        header.append("unit")
    return [
        (where, [*cells[:-1], *end.groups()])
        for (where, cells), end in zip(rows, ends, strict=True)
        if end
    ]
