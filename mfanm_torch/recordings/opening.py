"""Which files are recordings, and which reader each needs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..files.containers import first_bytes, is_sigmf
from .audio import Audio
from .sigmf_files import open_sigmf
from .sound_files import SIGNATURES, open_sound


def is_recording(path: str | os.PathLike[str]) -> bool:
    return first_bytes(Path(path)).startswith(SIGNATURES) or is_sigmf(Path(path))


@contextmanager
def open_recording(
    path: str | os.PathLike[str],
    carrier: float | None = None,
    start: float | None = None,
    stop: float | None = None,
    key: str | None = None,
) -> Iterator[Audio]:
    """The whole recording, or that of an archive's recordings which `key` names.

    A radio's is tuned to the `carrier`, or else to its frequency from `start` to `stop` seconds.
    """
    if key is not None and Path(path).suffix != ".sigmf":
        raise ValueError("--key is for channel files and SigMF archives, not for other recordings")
    if is_sigmf(Path(path)):
        with open_sigmf(Path(path), carrier, start, stop, key) as audio:
            yield audio
    else:
        with open_sound(path) as audio:
            yield audio.tuned(carrier, False)
