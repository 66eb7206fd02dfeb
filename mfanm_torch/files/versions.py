"""The version that a channel or calibration file carries."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..model.checks import positive_number
from .containers import Container

# Not plain "format": other keys of a user's file are ignored, and that one may be theirs.
FORMAT_KEY = "mfanm_format"
# The package is installed from its source, so no message may send pip to look for it by name.
UPGRADE = "to upgrade, run `git pull && pip install .` in your clone of the project"


def save_arrays(path: str | os.PathLike[str], version: int, **arrays: Any) -> None:
    """Write a .npz file with its format's `version`, atomically."""
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"channels and calibrations are written as .npz, got {path}")
    with atomic_write(path) as stream:
        np.savez(stream, **{FORMAT_KEY: version, **arrays})


def version_of(path: Any, container: Container, kind: str, newest: int) -> float:
    """1 for a file that names none, or `ValueError` for one beyond the `newest` of its `kind`."""
    if FORMAT_KEY not in container.entries:
        return 1
    version = positive_number(FORMAT_KEY, container.entries[FORMAT_KEY].load(1))
    if version > newest:
        raise ValueError(
            f"{path} has {kind} format {version:g}, newer than this release's {newest}: {UPGRADE}"
        )
    return version
