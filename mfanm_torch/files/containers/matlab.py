"""MATLAB's files up to v7. SciPy gets one variable at a time, so none can spoil another."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from .entry import Entry

_HEADER_BYTES = 128
# Holds a variable's name and shape, compressed or not.
_LISTING_BYTES = 2**18
_READABLE = ("double", "single", "int", "uint", "logical", "char")


def read_mat(path: Path, stack: ExitStack) -> Iterator[Entry]:
    import scipy.io

    stream = stack.enter_context(path.open("rb"))
    header = stream.read(_HEADER_BYTES)

    def alone(start: int, length: int) -> io.BytesIO:
        stream.seek(start)
        return io.BytesIO(header + stream.read(length))

    def fetch(start: int, length: int, name: str) -> np.ndarray:
        return scipy.io.loadmat(alone(start, length))[name]

    for start, length in _variables(stream, header, path.stat().st_size):
        try:
            name, shape, kind = scipy.io.whosmat(alone(start, min(length, _LISTING_BYTES)))[0]
        except TypeError:  # an object, such as a string or a table, has no shape to list
            continue
        load = partial(fetch, start, length, name)
        if kind == "struct":
            yield from _struct_entries(path, name, load)
        elif kind.startswith(_READABLE):
            yield Entry(path, name, shape, None, load)
        else:
            yield Entry.refused(path, name, not_an_array(kind))


def not_an_array(kind: str) -> str:
    return f"is a MATLAB {kind}: save it as a plain numeric array"


def _variables(stream: IO[bytes], header: bytes, size: int) -> Iterator[tuple[int, int]]:
    """Each variable's first byte and its length."""
    order: Literal["little", "big"] = "little" if header[126:] == b"IM" else "big"
    start = _HEADER_BYTES
    while start < size:
        stream.seek(start + 4)
        length = 8 + int.from_bytes(stream.read(4), order)
        if start + length > size:
            raise EOFError("its last variable is cut short")
        yield start, length
        start += length


def _struct_entries(path: Path, name: str, load: Callable[[], np.ndarray]) -> list[Entry]:
    try:
        return list(_fields(path, name, load()))
    except Exception as error:  # SciPy has many ways to fail on what it does not know
        return [Entry.refused(path, name, f"is a struct that cannot be read ({error!s:.80})")]


def _fields(path: Path, name: str, value: Any) -> Iterator[Entry]:
    if type(value) is not np.ndarray:
        yield Entry.refused(path, name, not_an_array("object"))
    elif value.dtype.names:
        for index, element in enumerate(value.ravel(order="F"), 1):
            struct = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _fields(path, f"{struct}.{field}", element[field])
    elif value.dtype.hasobject:
        yield Entry.refused(path, name, not_an_array("cell"))
    else:
        yield Entry.holding(path, name, value)
