"""SigMF recordings: one file of several channels, an archive of one, or a collection."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.checks import positive_number, whole_number
from .audio import Audio

_DATATYPE = re.compile(r"[cr](?:f(?:32|64)|[iu](8|16|32))(?:_[lb]e)?")


def read_sigmf(path: Path, carrier: float | None, start: float | None, stop: float | None) -> Audio:
    """All of it, at the frequency that it has from `start` to `stop` seconds, or at `carrier`."""
    try:
        from sigmf import sigmffile
    except ImportError:
        raise ValueError(
            f'{path} needs the sigmf extra: pip install "mfanm-torch[sigmf]"'
        ) from None
    if path.suffix in (".gz", ".xz", ".zip"):
        raise ValueError(f"{path} is compressed, and would have to fit in the memory: unpack it")
    with _faults_named(path):
        streams = _streams(sigmffile, path)
        parts = [_audio(stream) for stream in streams]
        tunings = {_tuning(*pair, start, stop) for pair in zip(streams, parts, strict=True)}
        if len(tunings) > 1 or len({part.rate for part in parts}) > 1:
            raise ValueError("its recordings differ in their frequency, their rate or their type")
        if len({len(part) for part in parts}) > 1:
            warnings.warn(
                f"{path}: its recordings differ in length, and are taken to start together",
                stacklevel=2,
            )
        count = sum(len(part.channels) for part in parts)
        if count < 2:
            raise ValueError("it has one channel (core:num_channels), and a direction needs 2")
        whole = replace(
            parts[0],
            fetch=lambda first, last: np.hstack([part.fetch(first, last) for part in parts]),
            channels=tuple(range(whole_number("the channel count", count, 2, MAX_ANTENNAS))),
            last=min(map(len, parts)),
        )
        is_complex, frequency = tunings.pop()
        if frequency and not is_complex:
            raise ValueError("its samples are real: convert them to complex baseband")
        return whole.tuned((frequency or None) if carrier is None else carrier, is_complex)


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the package checks little, and fails in many ways
        cause = str(error).partition("\n")[0][:200]
        if "reshape" in cause:
            cause = "its data is cut short, or core:num_channels or core:datatype is wrong"
        elif isinstance(error, KeyError | TypeError | AttributeError):
            cause = f"its metadata is not valid ({cause})"
        raise ValueError(f"cannot read the SigMF recording {path}: {cause}") from None


def _streams(sigmffile: Any, path: Path) -> list[Any]:
    opened = sigmffile.fromfile(str(path), skip_checksum=True)
    if isinstance(opened, sigmffile.SigMFCollection):
        names = [path.parent / f"{name}.sigmf-meta" for name in opened.get_stream_names()]
        if missing := [name for name in names if not name.is_file()]:
            raise ValueError(f"{missing[0]} is missing")
        return [stream for name in names for stream in _streams(sigmffile, name)]
    # The package would read all samples for a checksum even with none to compare.
    return [sigmffile.fromfile(str(path)) if opened.get_global_field("core:sha512") else opened]


def _audio(stream: Any) -> Audio:
    field, captures = stream.get_global_field, stream.get_captures()
    if stream.data_file is None and stream.data_buffer is None:
        raise ValueError("its .sigmf-data file is missing")
    if not (kind := _DATATYPE.fullmatch(field("core:datatype"))):
        raise ValueError(f"core:datatype {field('core:datatype')!r:.40} is not one of SigMF's")
    # The package skips only the first header, and only that of a named dataset.
    if any(own.get("core:header_bytes") for own in captures[bool(stream.data_offset) :]):
        raise ValueError("its samples have headers between them (core:header_bytes): remove them")
    if any(own.get("spatial:phase_offset") for own in captures):
        warnings.warn("spatial:phase_offset is not applied: use --calibration", stacklevel=2)
    rate = positive_number("core:sample_rate", field("core:sample_rate"))
    count = whole_number("core:num_channels", field("core:num_channels"), 1, MAX_ANTENNAS)

    def fetch(first: int, last: int) -> np.ndarray:
        return stream.read_samples(first, last - first).reshape(last - first, count)

    step = 2.0 ** (1 - int(kind[1])) if kind[1] else 0.0
    return Audio(fetch, rate, tuple(range(count)), 0, stream.sample_count, step)


def _tuning(
    stream: Any, audio: Audio, start: float | None, stop: float | None
) -> tuple[bool, float | None]:
    """Whether the samples are complex, and the one frequency of the captures in the stretch."""
    captures, offset = stream.get_captures(), stream.get_global_field("core:offset") or 0
    edges = [max(own["core:sample_start"] - offset, 0) for own in captures] + [len(audio)]
    first = round((start or 0) * audio.rate)
    last = len(audio) if stop is None else round(stop * audio.rate)
    tuned = [
        (own["core:frequency"], begin)
        for own, begin, end in zip(captures, edges, edges[1:], strict=False)
        if "core:frequency" in own and begin < last and end > first
    ]
    for frequency, begin in tuned:
        if frequency != tuned[0][0]:
            raise ValueError(
                f"it is retuned to {frequency:g} Hz at {begin / audio.rate!r} s: choose one "
                "frequency's stretch with --start and --stop"
            )
    known = [own["core:frequency"] for own in captures if "core:frequency" in own]
    frequency = tuned[0][0] if tuned else known[0] if len(set(known)) == 1 else None
    return stream.get_global_field("core:datatype").startswith("c"), frequency
