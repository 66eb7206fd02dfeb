"""Sound files, read to their true end whatever length their headers give."""

import io
import os
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np

from .audio import Audio

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_SAMPLE_BITS = _BITS | {"FLOAT": 32, "DOUBLE": 64, "ULAW": 8, "ALAW": 8}
# Tags that programs append to a sound file. They count even if they are cut short or not chunks.
_TAGS = (b"ID3", b"id3 ", b"TAG", b"APETAG", b"LIST")
# Programs that write to a pipe give about this length or more.
_UNKNOWN_BYTES, _UNKNOWN_FRAMES = 0x7F00_0000, 2**62
_SEE_DS64 = 0xFFFF_FFFF
_BLOCK = 256


@dataclass(frozen=True)
class _Chunks:
    """Where a container's chunks start, their headers, and the name of the one with samples."""

    first: int
    header: str
    samples: bytes
    endian: str
    alignment: int = 2
    # The bytes that a chunk's size counts beyond its body, and those that come before the samples.
    counted: int = 0
    lead: int = 0


_CONTAINERS = {
    b"RIFF": _Chunks(12, "<4sI", b"data", "LITTLE"),
    b"RF64": _Chunks(12, "<4sI", b"data", "LITTLE"),
    b"BW64": _Chunks(12, "<4sI", b"data", "LITTLE"),
    b"RIFX": _Chunks(12, ">4sI", b"data", "BIG"),
    b"riff": _Chunks(40, "<4s12xQ", b"data", "LITTLE", alignment=8, counted=24),
    b"FORM": _Chunks(12, ">4sI", b"SSND", "BIG", lead=8),
}
SIGNATURES = (*_CONTAINERS, b"fLaC", b"OggS", b"caff", b"ID3")


class _Spliced(io.RawIOBase):
    """`head`, and then the bytes of a file from `start` to `end`, for libsndfile to read."""

    def __init__(
        self, stream: IO[bytes], start: int = 0, head: bytes = b"", end: int | None = None
    ) -> None:
        self.stream, self.shift, self.head, self.at = stream, start - len(head), head, 0
        self.size = (stream.seek(0, os.SEEK_END) if end is None else end) - self.shift

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.at = max(0, offset + (0, self.at, self.size)[whence])
        return self.at

    def readinto(self, buffer: Any) -> int:
        data = self.head[self.at : self.at + len(buffer)]
        self.stream.seek(min(self.at + len(data), self.size) + self.shift)
        data += self.stream.read(max(min(len(buffer), self.size - self.at) - len(data), 0))
        buffer[: len(data)] = data
        self.at += len(data)
        return len(data)


@contextmanager
def open_sound(path: str | os.PathLike[str]) -> Iterator[Audio]:
    import soundfile

    def fetch(first: int, last: int) -> np.ndarray:
        sound.seek(first)
        values = sound.read(last - first, always_2d=True)
        if len(values) < last - first:
            raise ValueError(
                f"{path} is cut short, at {(first + len(values)) / sound.samplerate:g} s"
            )
        return values

    try:
        with ExitStack() as stack:
            stream = stack.enter_context(open(path, "rb"))
            source: _Spliced | int
            if (signature := stream.read(4)) == b"BW64":
                source = _as_rf64(stream)
            else:
                # By its descriptor, so that the file's name plays no part. The library closes it.
                source = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            stated = stack.enter_context(soundfile.SoundFile(source))
            if chunks := _CONTAINERS.get(signature):
                sound, fault = _chunked(stated, stream, chunks)
            else:
                sound, fault = _compressed(stated, stream, stack)
            stack.enter_context(sound)
            if not sound.frames:
                raise ValueError(f"{path} {fault or 'is empty'}: no samples can be read")
            if fault:
                seconds = sound.frames / sound.samplerate
                warnings.warn(f"{path} {fault}: reading {seconds:.4g} s", stacklevel=3)
            step = 2.0 ** (1 - _BITS.get(stated.subtype, np.inf))
            channels = tuple(range(sound.channels))
            yield Audio(fetch, sound.samplerate, channels, 0, sound.frames, step)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{path} is damaged, or no sound file: {error.error_string}") from None


def _as_rf64(stream: IO[bytes]) -> _Spliced:
    """A BW64 file under a signature that libsndfile knows.

    BW64 has the layout of RF64. Its 64-bit lengths in the `ds64` chunk count only where a 32-bit
    length is 0xFFFFFFFF, so a short file that gives its samples' length itself is a plain WAV.
    """
    chunks = _CONTAINERS[b"BW64"]
    listed = _listed(stream, chunks, chunks.first)
    is_long = any(name == chunks.samples and length == _SEE_DS64 for name, _, length in listed)
    return _Spliced(stream, 4, b"RF64" if is_long else b"RIFF")


def _chunked(sound: Any, stream: IO[bytes], chunks: _Chunks) -> tuple[Any, str | None]:
    """The whole of a WAV or an AIFF file, and what is wrong with its length."""
    import soundfile

    size = stream.seek(0, os.SEEK_END)
    listed = _listed(stream, chunks, chunks.first)
    start, length = next((chunk[1:] for chunk in listed if chunk[0] == chunks.samples), (size, 0))
    if sound.format == "RF64" and length == _SEE_DS64:
        stream.seek(28)
        length = int.from_bytes(stream.read(8), "little")
    end = start + length
    if end > size:
        piped = length >= _UNKNOWN_BYTES and (length + 2**16) % 2**24 < 2**17
        return (
            sound,
            None if piped else f"is cut short, at {(size - start) / length:.0%} of its length",
        )
    frame = sound.channels * _SAMPLE_BITS.get(sound.subtype, 8) // 8
    # Not every writer pads a chunk.
    ends = (end, end + -end % chunks.alignment)
    if size - ends[1] < frame or any(_is_tag(stream, chunks, at, size) for at in ends):
        if sound.format == "W64" and end < size:
            # libsndfile takes all the rest of a Wave64 file as samples, whatever the header says.
            return soundfile.SoundFile(_Spliced(stream, end=end)), None
        return sound, None
    if sound.subtype not in _SAMPLE_BITS:
        return sound, f"holds more than its header gives, which as {sound.subtype} is not decoded"
    stated = max(length - chunks.lead, 0) // frame / sound.samplerate
    if chunks.lead:
        stream.seek(start)
        start += chunks.lead + int.from_bytes(stream.read(4), "big")
    endian = chunks.endian if sound.endian == "FILE" else sound.endian
    return _raw(
        _Spliced(stream, start), sound, sound.subtype, endian
    ), f"holds more than the {stated:.4g} s that its header gives"


def _listed(stream: IO[bytes], chunks: _Chunks, at: int) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and the first byte and the length of its body."""
    header, size = struct.Struct(chunks.header), stream.seek(0, os.SEEK_END)
    while at + header.size <= size:
        stream.seek(at)
        name, length = header.unpack(stream.read(header.size))
        length = max(length - chunks.counted, 0)
        yield name, at + header.size, length
        at += header.size + length + -length % chunks.alignment


def _is_tag(stream: IO[bytes], chunks: _Chunks, at: int, size: int) -> bool:
    """Whether a chunk or a tag starts at the byte `at`, rather than more samples."""
    following = list(islice(_listed(stream, chunks, at), 64))
    name, start, length = following[0] if following else (b"", 0, 0)
    if name.startswith(_TAGS) or (re.fullmatch(rb"[\w ]{4}", name) and start + length <= size):
        return True
    # Wave64 names its markers with binary GUIDs. Such chunks are told by their lengths, which lead
    # from one to the next and then to the end of the file.
    return length > 0 and any(
        count > 0 and 0 <= size - body - count < chunks.alignment for _, body, count in following
    )


def _compressed(sound: Any, stream: IO[bytes], stack: ExitStack) -> tuple[Any, str | None]:
    """The whole of a FLAC, Ogg or MP3 file, and what is wrong with its length."""
    import soundfile

    class Unsought(soundfile.SoundFile):
        """The library otherwise seeks after each read, which fails at an unknown end."""

        def seekable(self) -> bool:
            return False

    stream.seek(0)
    head = bytearray(stream.read(26))
    if head.startswith(b"fLaC"):
        # Set the header's 36-bit count of samples to 0, "unknown", or the decoder stops there.
        head[21:] = bytes([head[21] & 0xF0, 0, 0, 0, 0])

    def has_sample(index: int) -> bool:
        with Unsought(_Spliced(stream, len(head), bytes(head))) as decoder:
            with suppress(soundfile.LibsndfileError):
                return decoder.seek(index) == index and len(decoder.read(1)) == 1
            return False

    known = 0 < sound.frames < _UNKNOWN_FRAMES
    if known and has_sample(sound.frames - 1) and not has_sample(sound.frames):
        return sound, "is cut short" if "lacks an end-of-stream" in sound.extra_info else None

    # Only decoding finds the end, and seeking near it fails, so the samples go to a scratch file.
    fault = None
    scratch = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with Unsought(_Spliced(stream, len(head), bytes(head))) as decoder:
        try:
            while len(block := decoder.read(_BLOCK, "float32")):
                scratch.write(block.tobytes())
        except soundfile.LibsndfileError:
            fault = "is cut short or damaged"
    whole = _raw(_Spliced(scratch), sound, "FLOAT", "CPU")
    if known and whole.frames != sound.frames:
        wrong = "is cut short of" if whole.frames < sound.frames else "holds more than"
        fault = f"{wrong} the {sound.frames / sound.samplerate:.4g} s that its header gives"
    return whole, fault


def _raw(samples: _Spliced, like: Any, subtype: str, endian: str) -> Any:
    import soundfile

    return soundfile.SoundFile(samples, "r", like.samplerate, like.channels, subtype, endian, "RAW")
