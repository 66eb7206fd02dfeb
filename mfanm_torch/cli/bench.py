"""`mfanm bench`."""

import platform
from argparse import Namespace
from pathlib import Path

import torch

from ..bench import (
    accuracy,
    delays,
    exact,
    growth,
    learning,
    links,
    recovery,
    report,
    scale,
    soundness,
)
from ..bench.harness import Settings, Table
from ..bench.stolen import noting_stolen_time
from ..model.checks import one_of, whole_number
from .display import print_line, print_table, progress
from .loading import usable_device

PARTS = {
    "scenarios": accuracy.scenarios,
    "one-sided": accuracy.one_sided,
    "sweeps": accuracy.sweeps,
    "depth": learning.depth,
    "optimum": learning.optimum,
    "exact": exact.exact,
    "delays": delays.delays,
    "links": links.links,
    "recovery": recovery.recovery,
    "soundness": soundness.soundness,
    "cones": scale.cones,
    "throughput": scale.throughput,
    "latency": scale.latency,
    "growth": growth.growth,
}


@torch.no_grad()
def run(options: Namespace) -> None:
    names = [name.strip() for name in options.only.split(",")] if options.only else list(PARTS)
    for name in names:
        one_of("--only", name, PARTS)
    if options.links is None and options.only and "links" in names:
        raise ValueError("the links part needs --links FOLDER")
    if options.links is not None and not any(Path(options.links).glob("*.npz")):
        raise ValueError(f"{options.links} is no folder with .npz files")
    seed, device = whole_number("--seed", options.seed, 0), usable_device(options.device)
    settings = Settings(seed, options.quick, device, options.links)
    conditions = {
        "seed": seed,
        "quick": options.quick,
        "device": str(device),
        "threads": torch.get_num_threads(),
        "machine": platform.machine(),
        "torch": torch.__version__,
    }
    folder = Path(options.out)
    folder.mkdir(parents=True, exist_ok=True)
    tables: list[Table] = []
    for name in progress(names, "Benchmarking"):
        for table in noting_stolen_time(PARTS[name](settings)):
            tables.append(table)
            # After every table, so that an interrupted run keeps what it has measured.
            report.write(folder, tables, conditions)
            if table.chart:
                report.plot(folder, table)
            print(f"\n{table.title}. {table.note}", flush=True)
            if table.rows:
                print_table(
                    list(table.rows[0]), ([*map(report.cell, row.values())] for row in table.rows)
                )
    print_line(f"Wrote results.json, results.md and the plots to {folder}")
