"""Tables as JSON, Markdown and plots."""

import json
import math
import textwrap
from pathlib import Path
from typing import Any

from ..atomic import atomic_write
from ..evaluation.charts import chart
from ..evaluation.report import cell
from ..plots import save_figure
from .harness import ERROR_MARK, Table

FORMAT = 1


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
    save_figure(chart(table.title, table.rows, *table.chart), folder / f"{table.name}.png")
