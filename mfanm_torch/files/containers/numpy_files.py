""".npy and .npz files."""

import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .entry import EMPTY, Entry, RefusedError, refusal_of

# How the pickle of `np.savez(file, key=None)` ends: a list that holds only None. It is matched as
# bytes, and never run.
_NONE = re.compile(rb"\](?:q.|\x94)Nat(?:q.|\x94)b\.\Z", re.S)


def pickled(path: Path) -> str:
    return f"{path} is a pickle, which is never opened: save the arrays with numpy.savez"


def read_npy(path: Path, stack: ExitStack) -> list[Entry]:
    return [_entry(path, "y", lambda: path.open("rb"))]


def read_npz(path: Path, stack: ExitStack) -> list[Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith(".pkl") for name in archive.namelist()):
        raise RefusedError(pickled(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return [_entry(path, name[:-4], partial(archive.open, name)) for name in members]


def _entry(path: Path, name: str, opener: Callable[[], IO[bytes]]) -> Entry:
    with opener() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject and not shape and _NONE.search(stream.read(256)):
            return Entry.refused(path, name, EMPTY)

    def fetch() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Entry(path, name, shape, dtype.kind in "cV", fetch, refusal_of(dtype))
