"""Checks on where a command is about to write."""

import os
from pathlib import Path
from typing import Any

from ..atomic import check_writable

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def check_output(path: str | os.PathLike[str], suffixes: tuple[str, ...], *keep: Any) -> None:
    """Refuse, before any work is done, a path that cannot be written or is one of `keep`."""
    target = Path(path)
    for source in (Path(source) for source in keep if source is not None):
        if target.exists() and source.exists() and target.samefile(source):
            raise ValueError(f"{path} is the input file, which is never overwritten")
    if target.suffix.lower() not in suffixes:
        raise ValueError(f"{path} must end in {', '.join(suffixes)}")
    check_writable(path)
