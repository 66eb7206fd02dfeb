"""Tables and progress bars."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from .errors import one_line

Item = TypeVar("Item")


def figure(value: Any, spec: str = ".2f", scale: float = 1.0) -> str:
    """A number as text, or a dash for what is unknown."""
    return "-" if value is None or math.isnan(value) else format(value * scale, spec)


def print_line(text: str) -> None:
    print(one_line(text))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(header), justify="right")
    for row in rows:
        table.add_row(*map(Text, row))
    # Wide enough that no number is ever cut short to fit.
    Console(width=240).print(table)


@contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """A function that shows the present stage of a long job, if standard error is a terminal."""
    console = Console(stderr=True)
    if not console.file.isatty():
        yield lambda stage: None
        return
    with console.status("Starting") as status:
        yield status.update


def progress(items: Sequence[Item], label: str) -> Iterable[Item]:
    """`items`, with a bar on standard error if that is a terminal and there are several."""
    console = Console(stderr=True)
    if len(items) < 2 or not console.file.isatty():
        return items
    return track(items, label, console=console, transient=True)
