"""Curves of a table's figures against one of its columns."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, ScalarFormatter

from .report import printable

_MARKERS = "osD^v<>P"

Rows = Sequence[Mapping[str, Any]]


def chart(title: str, rows: Rows, x: str, series: str, *measures: str) -> Figure:
    """A panel for each of the `measures`, with a curve along `x` for each value of `series`.

    All three name columns of the `rows`. A series whose `x` is `None` is a level line.
    """
    figure = Figure(figsize=(max(7, 4.6 * len(measures)), 4.2), layout="constrained")
    figure.suptitle(_plain(title))
    names = list(dict.fromkeys(row[series] for row in rows))
    numeric = all(row[x] is None or isinstance(row[x], Real) for row in rows)
    if not numeric:
        rows = [{**row, x: _plain(row[x])} for row in rows]
    entries = {}
    for axes, measure in zip(
        figure.subplots(1, len(measures), squeeze=False)[0], measures, strict=True
    ):
        for index, name in enumerate(names):
            points = [(row[x], row[measure]) for row in rows if row[series] == name]
            entries[index] = _curve(axes, index, points), _plain(name)
        axes.set(xlabel=_plain(x), ylabel=measure)
        axes.grid(alpha=0.3)
        if "bound" in measure:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(_PlainLogFormatter())
            entries[-1] = axes.axhline(1, color="black", linewidth=0.8), "Cramer-Rao bound"
        elif "failures" in measure:
            axes.set_yscale("symlog", linthresh=1, linscale=0.4)
            axes.yaxis.set_major_formatter(ScalarFormatter())
            axes.set_ylim(-0.2, 130)
    lines, labels = zip(*entries.values(), strict=True)
    # Older matplotlib leaves out a label that starts with an underscore, unless a space hides it.
    labels = tuple(f" {label}" if label.startswith("_") else label for label in labels)
    figure.legend(lines, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that matplotlib would, as 0.9 in place of a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _curve(axes: Axes, index: int, points: list[tuple[Any, float]]) -> Any:
    if points[0][0] is None:
        return axes.axhline(points[0][1], linestyle="--", color=f"C{index}")
    turn = index % len(_MARKERS)
    # Earlier series are drawn larger, so that equal results do not hide each other.
    style: dict[str, Any] = {"marker": _MARKERS[turn], "markersize": 9 - 0.6 * turn}
    return axes.plot(*zip(*points, strict=True), color=f"C{index}", fillstyle="none", **style)[0]


def _plain(text: object) -> str:
    """`text` as matplotlib draws it letter for letter, where dollar signs would start a formula."""
    return printable(text).replace("$", r"\$")
