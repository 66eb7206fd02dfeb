"""The named arrays of NumPy, MATLAB, Octave and HDF5 files.

The kind of file is taken from its first bytes, not from its name. Nothing is ever unpickled.
"""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from numpy.lib import format as npy

from .entry import Entry, damage_reported
from .hdf5 import read_hdf5
from .matlab import read_mat
from .numpy_files import pickled, read_npy, read_npz
from .octave_text import read_octave_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_READERS = {
    "npz": read_npz,
    "npy": read_npy,
    "mat": read_mat,
    "hdf5": read_hdf5,
    "octave": read_octave_text,
}


@dataclass(frozen=True)
class Container:
    kind: str
    entries: dict[str, Entry]


@contextmanager
def open_container(source: str | os.PathLike[str]) -> Iterator[Container]:
    path = Path(source)
    kind = _kind(path, first_bytes(path))
    with ExitStack() as stack:
        with damage_reported(path):
            entries = {entry.name: entry for entry in _READERS[kind](path, stack)}
        yield Container(kind, entries)


def first_bytes(path: Path) -> bytes:
    """Enough of a file's start to tell its kind, or `ValueError` if there is none."""
    if not path.is_file():
        raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    with path.open("rb") as stream:
        head = stream.read(4096 + len(_HDF5))
    if not head:
        raise ValueError(f"{path} is empty")
    return head


def is_sigmf(path: Path) -> bool:
    """By its name, since a SigMF data file holds nothing but samples."""
    return bool(re.search(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", path.name))


def _kind(path: Path, head: bytes) -> str:
    if is_sigmf(path):
        raise ValueError(f"{path} is a recording, not a channel file: use mfanm estimate")
    if head.startswith(b"PK"):
        return "npz"
    if head.startswith(npy.MAGIC_PREFIX):
        return "npy"
    if any(head[at:].startswith(_HDF5) for at in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    if head.startswith(b"MATLAB") or (head[126:128] in (b"IM", b"MI") and 0 in head[124:126]):
        return "mat"
    if b"# name: " in head and b"# type: " in head:
        return "octave"
    if head.startswith(b"\x80"):
        raise ValueError(pickled(path))
    if head.startswith(b"Octave-1-"):
        raise ValueError(f"{path} is in Octave's binary format: save it with save -v7")
    if head.startswith(b"\x1f\x8b"):
        raise ValueError(f"{path} is gzipped: unpack it, or from Octave use save -v7, not -zip")
    if b"#\x00 \x00n\x00a\x00m\x00e\x00:" in head:
        raise ValueError(f"{path} is Octave's text in UTF-16: save it as UTF-8, or with save -v7")
    raise ValueError(
        f"{path} is not a .npz, .npy, .mat, HDF5 or Octave file, or its start is damaged"
    )
