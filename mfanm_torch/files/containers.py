"""The named arrays of .npz, .npy, .mat and HDF5 files, listed without being loaded.

The kind of file is taken from its first bytes, not from its name. Nothing is ever unpickled.
"""

import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_LONGEST_TEXT = 256


@dataclass(frozen=True)
class Entry:
    """An array in a file. `refusal` says why it cannot be read, if so.

    `is_complex` is `None` where the file's listing does not tell.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    is_complex: bool | None
    fetch: Callable[[], Any]
    refusal: str | None = None

    def load(self, most_entries: int) -> np.ndarray:
        if self.refusal:
            raise ValueError(f"{self.path}: {self.name!r} {self.refusal}")
        if math.prod(self.shape) > most_entries:
            raise ValueError(
                f"{self.path}: {self.name!r} has shape {self.shape}, over the limit of "
                f"{most_entries:,} entries"
            )
        with _damage_reported(self.path):
            return np.asarray(self.fetch())


@dataclass(frozen=True)
class Container:
    kind: str
    entries: dict[str, Entry]


@contextmanager
def open_container(source: str | os.PathLike[str]) -> Iterator[Container]:
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    with path.open("rb") as stream:
        head = stream.read(4096 + len(_HDF5))
    kind = _kind(path, head)
    with ExitStack() as stack:
        with _damage_reported(path):
            entries = {entry.name: entry for entry in _READERS[kind](path, stack)}
        yield Container(kind, entries)


def _kind(path: Path, head: bytes) -> str:
    if not head:
        raise ValueError(f"{path} is empty")
    if head.startswith(b"PK"):
        return "npz"
    if head.startswith(npy.MAGIC_PREFIX):
        return "npy"
    if any(head[at:].startswith(_HDF5) for at in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return "mat"
    if head.startswith(b"\x80"):
        raise ValueError(_pickled(path))
    raise ValueError(f"{path} is not a .npz, .npy, .mat or HDF5 file, or its start is damaged")


def _pickled(path: Path) -> str:
    return f"{path} is a pickle, which is never opened: save the arrays with numpy.savez"


class _RefusedError(ValueError):
    pass


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except _RefusedError:
        raise
    except Exception as error:  # each library reports damage with errors of its own
        raise ValueError(f"{path} is truncated or damaged ({str(error)[:120]})") from None


def _refusal(dtype: np.dtype) -> str | None:
    if dtype.hasobject:
        return "holds pickled objects, which are never opened: save plain numeric arrays"
    if dtype.itemsize > (4 * _LONGEST_TEXT if dtype.kind in "SU" else 32):
        return "does not hold numbers"
    return None


def _numpy_entry(path: Path, name: str, opener: Callable[[], IO[bytes]]) -> Entry:
    with opener() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)

    def fetch() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Entry(path, name, shape, dtype.kind in "cV", fetch, _refusal(dtype))


def _read_npy(path: Path, stack: ExitStack) -> list[Entry]:
    return [_numpy_entry(path, "y", lambda: path.open("rb"))]


def _read_npz(path: Path, stack: ExitStack) -> list[Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith(".pkl") for name in archive.namelist()):
        raise _RefusedError(_pickled(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return [_numpy_entry(path, name[:-4], partial(archive.open, name)) for name in members]


def _read_mat(path: Path, stack: ExitStack) -> list[Entry]:
    import scipy.io

    stream = stack.enter_context(path.open("rb"))

    def fetch(name: str) -> np.ndarray:
        return scipy.io.loadmat(stream, variable_names=[name])[name]

    entries = []
    for name, shape, kind in scipy.io.whosmat(stream):
        refusal = (
            f"is a MATLAB {kind}: save plain arrays, with save(file, '-struct', ...) if needed"
        )
        readable = kind.startswith(_MATLAB_NUMBERS) or kind == "char"
        entries.append(
            Entry(path, name, shape, None, partial(fetch, name), None if readable else refusal)
        )
    return entries


def _read_hdf5(path: Path, stack: ExitStack) -> list[Entry]:
    import h5py

    archive = stack.enter_context(h5py.File(path, "r"))
    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    entries = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.shape is None:
            return
        # MATLAB is column-major, so HDF5 sees its axes in reverse.
        order = -1 if from_matlab or "MATLAB_class" in node.attrs else 1
        text = h5py.check_string_dtype(node.dtype) is not None
        refusal = (
            None
            if text
            else "does not hold numbers"
            if node.dtype.hasobject
            else _refusal(node.dtype)
        )
        if node.is_virtual or node.external:
            refusal = "keeps its data in other files, which are not followed"
        if "MATLAB_empty" in node.attrs:
            refusal = "is empty"

        def fetch() -> np.ndarray:
            values = np.asarray(node[()])
            return values.T if order < 0 else values

        entries.append(
            Entry(path, name, node.shape[::order], node.dtype.kind in "cV", fetch, refusal)
        )

    archive.visititems(visit)
    # Small values are often kept as attributes.
    known = {entry.name for entry in entries}
    for name in sorted(set(archive.attrs) - known):
        shape = archive.attrs.get_id(name).shape or ()
        entries.append(Entry(path, name, shape, None, partial(archive.attrs.get, name)))
    return entries


_READERS = {"npz": _read_npz, "npy": _read_npy, "mat": _read_mat, "hdf5": _read_hdf5}
