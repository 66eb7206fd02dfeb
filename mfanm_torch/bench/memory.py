"""Peak memory, which only a fresh process can show. It is measured on Linux only."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from .harness import Settings, Value


def in_fresh_process(settings: Settings, function: Callable[..., Value], *arguments: Any) -> Value:
    """`function(*arguments)` without gradients. A quick run stays in this process."""
    if settings.quick:
        return _without_gradients(function, *arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_without_gradients, function, *arguments).result()


def _without_gradients(function: Callable[..., Value], *arguments: Any) -> Value:
    with torch.no_grad():
        return function(*arguments)


def resident_megabytes(field: str) -> float:
    """This process's memory now ("VmRSS") or at its peak ("VmHWM")."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
