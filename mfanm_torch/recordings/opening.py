"""Which files are recordings, and which reader each needs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..files.containers import first_bytes, is_sigmf
from .audio import Audio
from .sigmf_files import read_sigmf
from .sound_files import SIGNATURES, open_sound


def is_recording(path: str | os.PathLike[str]) -> bool:
    return first_bytes(Path(path)).startswith(SIGNATURES) or is_sigmf(Path(path))


@contextmanager
def open_recording(
    path: str | os.PathLike[str],
    carrier: float | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Iterator[Audio]:
    """The whole recording. A radio's has the `carrier`, or its own from `start` to `stop`."""
    if is_sigmf(Path(path)):
        yield read_sigmf(Path(path), carrier, start, stop)
        return
    with open_sound(path) as audio:
        yield audio.tuned(carrier, False)
