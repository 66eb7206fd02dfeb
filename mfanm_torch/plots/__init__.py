"""Pictures of paths, dual polynomials, sources over time and learned schedules."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import atomic_write


def new_figure(title: str, width: float = 7.4) -> Figure:
    figure = Figure(figsize=(width, 5.6), layout="constrained")
    # A file's name is text, whatever dollar signs it holds.
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
