"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's. The last two store their axes reversed."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .entry import EMPTY, Entry, refusal_of
from .matlab import not_an_array
from .octave_text import not_read, range_entry


def read_hdf5(path: Path, stack: ExitStack) -> list[Entry]:
    import h5py

    archive = stack.enter_context(h5py.File(path, "r"))
    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    entries = list(_Walk(path, from_matlab).members(archive, ""))
    # Small values are often kept as attributes.
    known = {entry.name for entry in entries}
    for name in sorted(set(archive.attrs) - known):
        shape = archive.attrs.get_id(name).shape or ()
        entries.append(Entry(path, name, shape, None, partial(archive.attrs.get, name)))
    return entries


class _Walk:
    def __init__(self, path: Path, from_matlab: bool) -> None:
        self.path, self.from_matlab = path, from_matlab
        self.seen: set[Any] = set()

    def members(self, group: Any, prefix: str) -> Iterator[Entry]:
        import h5py

        if group.id in self.seen:
            return
        self.seen.add(group.id)
        for name in group:
            # Other links may lead into other files.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            node = group[name]
            if _text(group.attrs.get("MATLAB_class")) == "struct" and _holds_elements(node):
                for index, reference in enumerate(node[()].ravel(), 1):
                    yield from self._node(group.file[reference], f"{prefix[:-1]}({index}).{name}")
            else:
                yield from self._node(node, prefix + name)

    def _node(self, node: Any, name: str) -> Iterator[Entry]:
        import h5py

        kind = _text(node.attrs.get("MATLAB_class"))
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            sparse = "sparse " * ("MATLAB_sparse" in node.attrs)
            yield Entry.refused(self.path, name, not_an_array(sparse + kind))
        elif isinstance(node, h5py.Dataset):
            if node.shape is not None:
                yield self._dataset(node, name, self.from_matlab or bool(kind), kind == "char")
            if "axes" in node.attrs:
                yield Entry(self.path, f"{name}/axes", (), False, partial(node.attrs.get, "axes"))
        elif isinstance(node, h5py.Group) and _from_octave(node):
            yield from self._octave_variable(node, name)
        elif isinstance(node, h5py.Group):
            yield from self.members(node, name + ("." if kind == "struct" else "/"))

    def _octave_variable(self, group: Any, name: str) -> Iterator[Entry]:
        kind, value = _text(group["type"][()]), group["value"]
        if kind == "scalar struct":
            yield from self.members(value, f"{name}.")
        elif not hasattr(value, "dtype"):
            yield Entry.refused(self.path, name, not_read(kind))
        elif "OCTAVE_EMPTY_MATRIX" in {*group.attrs, *value.attrs}:
            yield Entry.refused(self.path, name, EMPTY)
        elif kind.endswith("range"):
            yield range_entry(self.path, name, *value[()].tolist()[:3])
        else:
            yield self._dataset(value, name, True, kind.endswith("string"))

    def _dataset(self, node: Any, name: str, reverse: bool, letters: bool) -> Entry:
        import h5py

        def fetch() -> np.ndarray:
            values = np.asarray(node[()])
            return values.T if reverse else values

        shape = node.shape[::-1] if reverse else node.shape
        entry = Entry(self.path, name, shape, node.dtype.kind in "cV", fetch)
        if node.is_virtual or node.external:
            return replace(entry, refusal="keeps its data in other files, which are not followed")
        if "MATLAB_empty" in node.attrs:
            return replace(entry, refusal=EMPTY)
        if letters:
            return replace(
                entry, fetch=lambda: "".join(map(chr, fetch().ravel() % np.int32(2**16)))
            )
        if h5py.check_string_dtype(node.dtype) is not None:
            return entry
        if node.dtype.hasobject:
            return replace(entry, refusal="does not hold numbers")
        return replace(entry, refusal=refusal_of(node.dtype))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")


def _holds_elements(node: Any) -> bool:
    """Whether `node` is a field of an array of structs: references without a class of their own."""
    return getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs


def _from_octave(group: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in group.attrs and "type" in group and "value" in group
