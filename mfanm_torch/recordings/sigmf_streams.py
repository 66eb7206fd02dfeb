"""One SigMF recording, a metadata file and its samples, in a folder or in an archive.

The `sigmf` package is not used, because it pairs the wrong files in an archive of several
recordings, and cannot open a collection in one.
"""

import hashlib
import json
import re
import tarfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.checks import finite_number, positive_number, whole_number

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_DATATYPE = re.compile(r"([cr])(f(?=32|64)|[iu](?!64))(8|16|32|64)(?:_([lb])e)?")
_MOST_METADATA_BYTES = 2**28


class Folder:
    """Files on disk, by their names within `path`. They are closed with the `stack`."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self.stack = path, stack

    def open(self, name: str) -> IO[bytes] | None:
        path = self.path / name
        return self.stack.enter_context(path.open("rb")) if path.is_file() else None


class Archive:
    """The files in a tar archive, which are read in place and never unpacked."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        # macOS adds a hidden twin, ._NAME, of each file that it packs.
        self.members = {
            str(PurePosixPath(member.name)): member
            for member in self.tar
            if member.isfile() and not PurePosixPath(member.name).name.startswith("._")
        }

    def names(self, suffix: str) -> list[str]:
        """Those of the files that end in `suffix`, without it, in the archive's order."""
        return [name.removesuffix(suffix) for name in self.members if name.endswith(suffix)]

    def open(self, name: str) -> IO[bytes] | None:
        return self.tar.extractfile(self.members[name]) if name in self.members else None


def read_json(files: Folder | Archive, name: str) -> Any:
    if (stream := files.open(name)) is None:
        raise ValueError(f"{name} is missing")
    if stream.seek(0, 2) > _MOST_METADATA_BYTES:
        raise ValueError(f"{name} is over the limit of {_MOST_METADATA_BYTES:,} bytes")
    stream.seek(0)
    try:
        return json.load(stream)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not valid JSON ({error})") from None


@dataclass(frozen=True)
class Segment:
    """The samples from `first` to before `last`, which one capture's `fields` describe.

    Attributes:
        header_bytes: how many bytes of the data file up to here are headers, and not samples.
        phase_offset: the radians by which these samples lead the array's phase reference.
    """

    first: int
    last: int
    header_bytes: int
    phase_offset: float
    fields: dict[str, Any]

    @property
    def is_calibration(self) -> bool:
        return self.fields.get("spatial:calibration") is not None


class Stream:
    """The recording `name`, without its suffix, among `files`.

    Attributes:
        fields: the metadata's global object.
        step: the distance between two sample values, or 0 for floating-point samples.
    """

    def __init__(self, files: Folder | Archive, name: str) -> None:
        metadata = read_json(files, name + META)
        self.name, self.fields = name, metadata["global"]
        datatype = self.fields.get("core:datatype")
        if not (parsed := _DATATYPE.fullmatch(str(datatype))):
            raise ValueError(f"core:datatype {datatype!r:.40} is not one of SigMF's")
        self.is_complex, kind, bits = parsed[1] == "c", parsed[2], int(parsed[3])
        self.dtype = np.dtype(f"{'>' if parsed[4] == 'b' else '<'}{kind}{bits // 8}")
        self.step = 0.0 if kind == "f" else 2.0 ** (1 - bits)
        self.rate = positive_number("core:sample_rate", self.fields.get("core:sample_rate"))
        self.n_channels = _count(self.fields, "core:num_channels", 1, MAX_ANTENNAS)
        self.sample_bytes = self.n_channels * (1 + self.is_complex) * self.dtype.itemsize
        self.data = self._open_data(files)
        self.segments = self._segments(metadata.get("captures") or [{}])
        self._check_hash()

    def __len__(self) -> int:
        return self.segments[-1].last

    @property
    def channel_index(self) -> int | None:
        """The place of its first channel among the array's elements, if it gives one."""
        name = "spatial:channel_index"
        return None if self.fields.get(name) is None else _count(self.fields, name)

    def read(self, first: int, last: int) -> np.ndarray:
        """The samples (last - first, channels), with a full scale of 1 and no phase offset."""
        parts = []
        for segment in self.segments:
            begin, end = max(first, segment.first), min(last, segment.last)
            if begin >= end:
                continue
            self.data.seek(segment.header_bytes + begin * self.sample_bytes)
            stored = np.frombuffer(self.data.read((end - begin) * self.sample_bytes), self.dtype)
            values = stored.astype(np.float64)
            if self.step:
                values = values * self.step - (self.dtype.kind == "u")
            if self.is_complex:
                values = values.view(np.complex128)
                if segment.phase_offset:
                    values *= np.exp(-1j * segment.phase_offset)
            parts.append(values.reshape(-1, self.n_channels))
        return np.vstack(parts)

    def _open_data(self, files: Folder | Archive) -> IO[bytes]:
        # A dataset in another format has a name of its own, and lies beside the metadata.
        named = self.fields.get("core:dataset")
        beside = named and str(PurePosixPath(self.name).with_name(PurePosixPath(named).name))
        data = (beside and files.open(beside)) or files.open(self.name + DATA)
        if not data:
            raise ValueError(f"its {named or DATA} file is missing")
        return data

    def _segments(self, captures: list[dict[str, Any]]) -> list[Segment]:
        offset = _count(self.fields, "core:offset")
        starts = [max(_count(capture, "core:sample_start") - offset, 0) for capture in captures]
        if starts != sorted(starts):
            raise ValueError("its captures are not in the order of their core:sample_start")
        headers = np.cumsum([_count(capture, "core:header_bytes") for capture in captures]).tolist()
        size = self.data.seek(0, 2) - headers[-1] - _count(self.fields, "core:trailing_bytes")
        length, rest = divmod(size, self.sample_bytes)
        if rest or length <= 0:
            raise ValueError(
                "its data is cut short, or core:num_channels or core:datatype is wrong"
            )
        edges = [0, *(min(start, length) for start in starts[1:]), length]
        degrees = [capture.get("spatial:phase_offset") or 0 for capture in captures]
        phases = [np.radians(finite_number("spatial:phase_offset", angle)) for angle in degrees]
        return list(map(Segment, edges, edges[1:], headers, phases, captures))

    def _check_hash(self) -> None:
        if not (stated := self.fields.get("core:sha512")):
            return
        digest = hashlib.sha512()
        self.data.seek(0)
        while block := self.data.read(2**20):
            digest.update(block)
        if digest.hexdigest() != stated.lower():
            raise ValueError(f"the hash does not match the core:sha512 of {self.name}{META}")


def _count(fields: dict[str, Any], name: str, least: int = 0, most: int = 2**63) -> int:
    """A whole number, which is `least` if it is left out. MATLAB writes a million as 1E+6."""
    value = least if fields.get(name) is None else fields[name]
    is_whole = isinstance(value, float) and value.is_integer()
    return whole_number(name, int(value) if is_whole else value, least, most)
