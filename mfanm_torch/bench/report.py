"""Tables as JSON, Markdown and plots."""

import json
import math
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ..atomic import atomic_write
from ..plots import save_figure
from .harness import ERROR_MARK, Table

FORMAT = 1
_MARKERS = "osD^v<>P"


def cell(value: Any, error: float = math.nan) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    style = f".{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f"
    style = ".1e" if 0 < abs(value) < 0.01 else style
    return f"{value:{style}}" + (f" ± {error:{style}}" if error > 1e-6 * abs(value) else "")


def cells(table: Table) -> list[list[str]]:
    """The headers and then the rows, as text. A standard error shares the cell of its value."""
    headers = [key for key in table.rows[0] if not key.endswith(ERROR_MARK)]
    return [headers] + [
        [cell(row.get(key), row.get(key + ERROR_MARK, math.nan)) for key in headers]
        for row in table.rows
    ]


def as_markdown(table: Table) -> str:
    lines = [f"### {table.title}", "", textwrap.fill(table.note, 100, break_on_hyphens=False), ""]
    if table.chart:
        lines += [f"![{table.title}]({table.name}.png)", ""]
    # A long sweep is read from its picture; its numbers are in the JSON.
    if table.rows and (len(table.rows) <= 20 or not table.chart):
        headers, *rows = cells(table)
        grid = [headers, ["---"] * len(headers), *rows]
        lines += [*("| " + " | ".join(row) + " |" for row in grid), ""]
    return "\n".join(lines)


def write(folder: Path, tables: list[Table], conditions: dict[str, Any]) -> None:
    """`results.json` and `results.md`."""
    plain = json.loads(json.dumps([vars(table) for table in tables]), parse_constant=lambda _: None)
    with atomic_write(folder / "results.json") as stream:
        stream.write(
            json.dumps({"format": FORMAT, **conditions, "tables": plain}, indent=1).encode()
        )
    with atomic_write(folder / "results.md") as stream:
        stream.write("\n".join(map(as_markdown, tables)).encode())


def plot(folder: Path, table: Table) -> None:
    x, series, *measures = table.chart
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(table.title)
    names = dict.fromkeys(row[series] for row in table.rows)
    for axes, measure in zip(figure.subplots(1, len(measures)), measures, strict=True):
        for index, name in enumerate(names):
            rows = [row for row in table.rows if row[series] == name]
            style: dict[str, Any] = {"color": f"C{index}", "label": name}
            if rows[0][x] is None:
                axes.axhline(rows[0][measure], linestyle="--", **style)
                continue
            points = ([row[key] for row in rows] for key in (x, measure))
            # Earlier series are drawn larger, so that equal results do not hide each other.
            axes.plot(
                *points,
                marker=_MARKERS[index],
                markersize=9 - 0.6 * index,
                fillstyle="none",
                **style,
            )
        axes.set(xlabel=x, ylabel=measure)
        axes.grid(alpha=0.3)
        if "bound" in measure:
            axes.set_yscale("log")
            axes.axhline(1, color="black", linewidth=0.8, label="Cramer-Rao bound")
        elif "failures" in measure:
            axes.set_yscale("symlog", linthresh=1, linscale=0.4)
            axes.yaxis.set_major_formatter(ScalarFormatter())
            axes.set_ylim(-0.2, 130)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    save_figure(figure, folder / f"{table.name}.png")
