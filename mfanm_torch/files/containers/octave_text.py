"""The text that Octave's plain `save` writes."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .entry import EMPTY, Entry

_START = re.compile(r"^# name: (.*?)\s*\n# type: (?:global )?(.*?)[ \t]*(?:\n|\Z)", re.M)
_SETTING = re.compile(r"^# (\w+): *(\d+)", re.M)
_NUMBERS = re.compile(r"(float )?(complex |bool |u?int\d+ )?(scalar|matrix)|bool")
_REAL = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|Inf|NaN|NA)"
_COMPLEX = rf"\( *{_REAL} *, *{_REAL} *\)"
# What is left of a variable's first lines if one of them is spoilt.
_STRAY = re.compile(r"^# (?:name|type): .*", re.M)

# Each variable's name, type and text. Members follow the struct or cell that holds them.
Blocks = Iterator[tuple[str, str, str]]


def read_octave_text(path: Path, stack: ExitStack) -> Iterator[Entry]:
    parts = _START.split(path.read_text(encoding="utf-8-sig", errors="replace"))
    for body in parts[::3]:
        if stray := _STRAY.search(body):
            raise ValueError(f"{stray[0][:40]!r} starts no variable")
    blocks = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    for block in blocks:
        yield from _entries(path, *block, blocks)


def not_read(kind: str) -> str:
    return f"is an Octave {kind}: save a plain numeric array, or use save -v7"


def range_entry(path: Path, name: str, first: float, limit: float, step: float) -> Entry:
    """`first:step:limit`, which Octave keeps as three numbers."""
    # With a step of 0, the limit is the count.
    steps = (limit - first) / step if step else limit - 1
    if not math.isfinite(steps):
        return Entry.refused(path, name, "is an endless range")
    count = max(0, math.floor(steps + 1e-9) + 1)
    return Entry(path, name, (1, count), False, lambda: first + step * np.arange(count)[None])


def _entries(path: Path, name: str, kind: str, body: str, rest: Blocks) -> list[Entry]:
    settings = {key: int(value) for key, value in _SETTING.findall(body)}
    data = re.sub(r"^#.*\n?", "", body, flags=re.M)
    shape = (settings.get("rows", 1), settings.get("columns", 1))
    by_columns = "ndims" in settings
    if by_columns:
        sizes, _, data = data.lstrip().partition("\n")
        shape = tuple(map(int, sizes.split()))  # type: ignore[assignment]
    # Octave ends every line, so a number at the very end may have lost digits.
    doubt = "may be cut short: the file ends within its line" if data[-1:].isdigit() else None
    if _NUMBERS.fullmatch(kind):
        fetch = partial(_numbers, data, kind, shape, by_columns)
        return [Entry(path, name, shape, "complex" in kind, fetch, doubt=doubt)]
    if kind.startswith("null_"):
        return [Entry.refused(path, name, EMPTY)]
    if kind.endswith("range"):
        # Later releases add whether it is reversed.
        first, limit, step, *reverse = _numbers(data, "matrix", (-1,), True).tolist()
        if any(reverse):
            return [Entry.refused(path, name, not_read("reversed range"))]
        return [replace(range_entry(path, name, first, limit, step), doubt=doubt)]
    if kind.endswith("string"):
        return [Entry.holding(path, name, np.array(data.strip()[:256]))]
    members = []
    # Without its size, a struct's or a cell's members would pass for variables.
    sized = by_columns or {"rows", "columns"} <= settings.keys()
    if not (sized if kind == "cell" else "length" in settings or not kind.endswith("struct")):
        raise ValueError(f"the {kind} {name[:40]!r} has no size")
    for _ in range(math.prod(shape) if kind == "cell" else settings.get("length", 0)):
        field, field_kind, field_body = next(rest)
        members += _entries(path, f"{name}.{field}", field_kind, field_body, rest)
    return members if kind == "scalar struct" else [Entry.refused(path, name, not_read(kind))]


def _numbers(data: str, kind: str, shape: tuple[int, ...], by_columns: bool) -> np.ndarray:
    number = _COMPLEX if "complex" in kind else _REAL
    if rest := re.sub(rf"(?<!\S)(?:{number})(?!\S)", "", data, flags=re.I).split():
        raise ValueError(f"{rest[0][:40]!r} is no number of a {kind}")
    lines = [line for line in data.splitlines() if line.strip()]
    if not by_columns and (
        len(lines) != shape[0] or len({len(line.replace(",", " ").split()) for line in lines}) > 1
    ):
        raise ValueError(f"a {kind} lacks the shape {shape} that it declares")
    words = re.sub(r"[(),]", " ", data.replace("NA", "NaN")).split()
    values = np.array(words, np.float32 if kind.startswith("float") else np.float64)
    if "complex" in kind:
        values = values.view(np.result_type(values, np.complex64))
    return values.reshape(shape, order="F" if by_columns else "C")
