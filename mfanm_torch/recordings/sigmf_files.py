"""A SigMF recording, collection or archive as the channels of one array.

The spatial extension gives the channels' order, the elements' positions, the receivers' phase
offsets and the segments that hold a calibration signal.
"""

import tarfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.checks import finite_number, real_array, whole_number
from .audio import Audio
from .sigmf_streams import COLLECTION, META, Archive, Folder, Segment, Stream, read_json

_GEOMETRY = "spatial:element_geometry"

Span = tuple[int, int]


@contextmanager
def open_sigmf(
    path: Path, carrier: float | None, start: float | None, stop: float | None, key: str | None
) -> Iterator[Audio]:
    """All of the recording, described as its metadata describes it from `start` to `stop` seconds.

    `carrier` overrides its frequency, and `key` names one of an archive's recordings.
    """
    if path.suffix in (".gz", ".xz", ".zip"):
        raise ValueError(f"{path} is compressed, so it cannot be read in place: unpack it")
    with ExitStack() as stack:
        with _faults_named(path):
            streams, collection = _open_streams(path, key, stack)
            audio = _joined(_in_channel_order(streams), collection, carrier, start, stop)
        yield audio


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    try:
        yield
        return
    except ValueError as error:
        cause = str(error)
    except (KeyError, IndexError, TypeError, AttributeError, OverflowError) as error:
        fault = f"a field {error} is missing" if isinstance(error, KeyError) else error
        cause = f"its metadata is not valid ({fault})"
    except (tarfile.TarError, EOFError):
        cause = "it is cut short, or no tar archive"
    raise ValueError(f"cannot read the SigMF recording {path}: {cause[:400]}")


def _open_streams(
    path: Path, key: str | None, stack: ExitStack
) -> tuple[list[Stream], dict[str, Any]]:
    """The recordings that make up the array, and the fields of their collection, if any."""
    if path.suffix == ".sigmf":
        return _archived_streams(Archive(path, stack), key)
    folder = Folder(path.parent, stack)
    if path.suffix != COLLECTION:
        return [Stream(folder, path.stem)], {}
    collection = read_json(folder, path.name)["collection"]
    return [Stream(folder, name) for name in _stream_names(collection)], collection


def _archived_streams(archive: Archive, key: str | None) -> tuple[list[Stream], dict[str, Any]]:
    names, collections = archive.names(META), archive.names(COLLECTION)
    if not names:
        raise ValueError(f"it holds no {META} file")
    if key is not None:
        return [Stream(archive, _find(key, names))], {}
    if len(collections) > 1:
        raise ValueError("it holds several collections, and SigMF allows one: unpack it")
    if collections:
        collection = read_json(archive, collections[0] + COLLECTION)["collection"]
        listed = _stream_names(collection)
        return [Stream(archive, _find(name, names)) for name in listed], collection
    # Even without a collection, recordings with different channel numbers are one array's.
    indices = [read_json(archive, n + META)["global"].get("spatial:channel_index") for n in names]
    if None not in indices and len(set(indices)) == len(names):
        return [Stream(archive, name) for name in names], {}
    if len(names) > 1:
        warnings.warn(
            f"the archive holds {len(names)} recordings and no collection: reading {names[0]!r}. "
            f"Choose another with --key, from {_listed(names[1:])}",
            stacklevel=2,
        )
    return [Stream(archive, names[0])], {}


def _stream_names(collection: dict[str, Any]) -> list[str]:
    """Each stream is an object with a name, or a pair `[name, hash]`."""
    streams = collection["core:streams"]
    whole_number("the count of core:streams", len(streams), 1, MAX_ANTENNAS)
    names = (stream[0] if isinstance(stream, list) else stream["name"] for stream in streams)
    return [name.removesuffix(META) for name in names]


def _find(wanted: str, names: list[str]) -> str:
    """The one of an archive's recordings that is called `wanted`, in whichever folder."""
    wanted = str(PurePosixPath(wanted.removesuffix(META)))
    found = [wanted] if wanted in names else [n for n in names if n.endswith(f"/{wanted}")]
    if len(found) != 1:
        raise ValueError(f"it has {len(found)} recordings named {wanted!r}, of {_listed(names)}")
    return found[0]


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12]))


def _in_channel_order(streams: list[Stream]) -> list[Stream]:
    indices = [stream.channel_index for stream in streams]
    if None not in indices and len(set(indices)) == len(indices):
        return sorted(streams, key=lambda stream: stream.channel_index or 0)
    if set(indices) != {None}:
        warnings.warn(
            "the recordings' spatial:channel_index is missing or repeated, so they are taken in "
            "the order in which the collection lists them",
            stacklevel=2,
        )
    return streams


def _joined(
    streams: list[Stream],
    collection: dict[str, Any],
    carrier: float | None,
    start: float | None,
    stop: float | None,
) -> Audio:
    """The `streams` side by side."""
    count = sum(stream.n_channels for stream in streams)
    if count < 2:
        raise ValueError(
            "it has one channel (core:num_channels), and a direction needs 2: if each antenna has "
            f"a recording of its own, list them in a {COLLECTION} file"
        )
    whole_number("the channel count", count, 2, MAX_ANTENNAS)
    rate, length = streams[0].rate, min(map(len, streams))
    if any(len(stream) > length for stream in streams):
        warnings.warn(
            "the recordings differ in length, and are taken to start together", stacklevel=2
        )
    stretch = round((start or 0) * rate), length if stop is None else round(stop * rate)
    skipped = _calibration_spans(streams, length, stretch)
    segments = [_segments_in_use(stream, stretch, bool(skipped)) for stream in streams]
    tunings = {
        (stream.rate, stream.is_complex, _frequency(stream, used))
        for stream, used in zip(streams, segments, strict=True)
    }
    if len(tunings) > 1:
        raise ValueError("its recordings differ in their frequency, their rate or their type")
    _, is_complex, frequency = tunings.pop()
    if frequency and not is_complex:
        raise ValueError("its samples are real: convert them to complex baseband")

    def fetch(first: int, last: int) -> np.ndarray:
        return np.hstack([stream.read(first, last) for stream in streams])

    audio = replace(
        Audio(fetch, rate, tuple(range(count)), 0, length, streams[0].step).without(skipped),
        positions=_positions(streams, segments, collection),
        phase_aligned=any(segment.phase_offset for used in segments for segment in used),
    )
    return audio.tuned((frequency or None) if carrier is None else carrier, is_complex)


def _calibration_spans(streams: list[Stream], length: int, stretch: Span) -> tuple[Span, ...]:
    """The samples to leave out, as some channel then hears a calibration signal and not the scene.

    Nothing is left out of a `stretch` that holds nothing else, so that one can calibrate from it.
    """
    spans: list[Span] = []
    marked = (
        segment for stream in streams for segment in stream.segments if segment.is_calibration
    )
    for first, last in sorted((segment.first, min(segment.last, length)) for segment in marked):
        if spans and first <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(last, spans[-1][1])
        elif first < last:
            spans.append((first, last))
    begin, end = stretch[0], min(stretch[1], length)
    if met := [(first, last) for first, last in spans if first < end and last > begin]:
        (first, last), rate = met[0], streams[0].rate
        if first <= begin and end <= last:
            warnings.warn(
                "these samples are marked spatial:calibration, so they show the calibration "
                "signal and not the scene",
                stacklevel=2,
            )
            return ()
        warnings.warn(
            "the segments marked spatial:calibration are left out. To read the first of them "
            f"alone, pass --start {first / rate!r} --stop {last / rate!r}",
            stacklevel=2,
        )
    return tuple(spans)


def _segments_in_use(stream: Stream, stretch: Span, skip_calibration: bool) -> list[Segment]:
    return [
        segment
        for segment in stream.segments
        if max(segment.first, stretch[0]) < min(segment.last, stretch[1])
        and not (skip_calibration and segment.is_calibration)
    ]


def _field(stream: Stream, used: list[Segment], name: str) -> tuple[Any, Segment | None]:
    """A capture field's value in the `used` segments, and the first of them where it changes.

    Many writers give a field in one capture only. It then holds for all of them.
    """
    if giving := [segment for segment in used if name in segment.fields]:
        value = giving[0].fields[name]
        return value, next((segment for segment in giving if segment.fields[name] != value), None)
    values = [segment.fields[name] for segment in stream.segments if name in segment.fields]
    return values[0] if values and values.count(values[0]) == len(values) else None, None


def _frequency(stream: Stream, used: list[Segment]) -> float | None:
    frequency, retuned = _field(stream, used, "core:frequency")
    if retuned:
        raise ValueError(
            f"it is retuned to {retuned.fields['core:frequency']:g} Hz at "
            f"{retuned.first / stream.rate!r} s: choose one frequency's stretch with --start and "
            "--stop"
        )
    return None if frequency is None else finite_number("core:frequency", frequency)


def _positions(
    streams: list[Stream], segments: list[list[Segment]], collection: dict[str, Any]
) -> np.ndarray | None:
    """Each channel's point (channels, 3) in metres, NaN if unknown; `None` if none is known."""
    elements: list[int] = []
    points: list[Any] = []
    listed_order = len({stream.channel_index for stream in streams} - {None}) < len(streams)
    for stream, used in zip(streams, segments, strict=True):
        first = len(elements) if listed_order else stream.channel_index or 0
        elements += range(first, first + stream.n_channels)
        geometry, changed = _field(stream, used, _GEOMETRY)
        if changed:
            raise ValueError(
                f"its {_GEOMETRY} changes at {changed.first / stream.rate!r} s: choose one "
                "geometry's stretch with --start and --stop"
            )
        # A capture lists either its recording's elements or, as a collection does, the array's.
        if not geometry or len(geometry) != stream.n_channels:
            geometry = geometry or collection.get(_GEOMETRY) or []
            geometry = geometry[first : first + stream.n_channels]
        points += map(_point, geometry + [{}] * (stream.n_channels - len(geometry)))
    if np.isfinite(points).any():
        return np.array(points)
    if (np.diff(elements) != 1).any():
        warnings.warn(
            f"the recordings are of the elements {elements} (spatial:channel_index), which are not "
            "consecutive: give their --positions, not a --spacing",
            stacklevel=2,
        )
    return None


def _point(element: Any) -> np.ndarray:
    """An element is `{"point": [x, y, z]}`, `{"unknown": true}`, or in early files a bare list."""
    given = element.get("point", [np.nan] * 3) if isinstance(element, dict) else element
    point = real_array(_GEOMETRY, given)
    if point.shape != (3,):
        raise ValueError(f"each point of {_GEOMETRY} must be [x, y, z], got {given!r:.40}")
    return point
