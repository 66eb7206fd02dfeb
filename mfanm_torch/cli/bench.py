"""`mfanm bench`."""

import platform
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import torch

from ..atomic import check_writable
from ..bench import report
from ..bench.harness import Settings, Table
from ..bench.parts import (
    accuracy,
    acoustic,
    apertures,
    arrays,
    baseline,
    cdl,
    channel_published,
    channel_speed,
    delays,
    exact,
    fixed_work,
    growth,
    learned_arrays,
    learning,
    links,
    masked_network,
    motion,
    prediction,
    published,
    real_arrays,
    recording,
    recovery,
    rich_channels,
    scale,
    site,
    soundness,
    spheres,
    starts,
    tones,
    trust,
    uplink,
)
from ..bench.stolen import noting_stolen_time
from ..model.checks import one_of, whole_number
from .display import print_line, print_table, progress
from .loading import usable_device

PARTS = {
    "scenarios": accuracy.scenarios,
    "sweeps": accuracy.sweeps,
    "one-sided": accuracy.one_sided,
    "intervals": trust.intervals,
    "false-alarms": trust.false_alarms,
    "mismatch": trust.mismatch,
    "real-arrays": real_arrays.real_arrays,
    "learned-arrays": learned_arrays.learned_arrays,
    "tones": tones.tones,
    "delays": delays.delays,
    "links": links.links,
    "cdl": cdl.cdl,
    "site": site.site,
    "rich-channels": rich_channels.rich_channels,
    "channel-published": channel_published.channel_published,
    "channel-speed": channel_speed.channel_speed,
    "arrays": arrays.arrays,
    "spheres": spheres.spheres,
    "motion": motion.motion,
    "radar": motion.radar,
    "prediction": prediction.prediction,
    "microphones": acoustic.microphones,
    "speech": acoustic.speech,
    "recording": recording.recording,
    "published": published.published,
    "beams": starts.beams,
    "uplink": uplink.uplink,
    "fixed": fixed_work.fixed,
    "fixed-latency": fixed_work.fixed_latency,
    "baseline": baseline.baseline,
    "latency": scale.latency,
    "growth": growth.growth,
    "apertures": apertures.apertures,
    "exact": exact.exact,
    "depth": learning.depth,
    "masked": masked_network.masked,
    "recovery": recovery.recovery,
    "soundness": soundness.soundness,
}
# These decide nothing any more, and run only for those who name them.
RETIRED = {"optimum": learning.optimum, "cones": scale.cones, "throughput": scale.throughput}
# The module that a part needs, and the extra that installs it.
_EXTRAS = {
    "microphones": ("pyroomacoustics", "bench"),
    "speech": ("pyroomacoustics", "bench"),
    "cdl": ("sionna", "sionna"),
    "site": ("sionna", "sionna"),
    "rich-channels": ("sionna", "sionna"),
    "channel-speed": ("sionna", "sionna"),
    "prediction": ("sionna", "sionna"),
    "uplink": ("sionna", "sionna"),
}


def _chosen_parts(options: Namespace) -> list[str]:
    """The parts to run. One that cannot run is refused if it was named, and else left out."""
    lacking = {
        name: f'the {extra} extra: in your clone, run pip install ".[{extra}]"'
        for name, (module, extra) in _EXTRAS.items()
        if find_spec(module) is None
    }
    lacking |= {n: f"--{n} FOLDER" for n in ("links", "baseline") if getattr(options, n) is None}
    asked = [name.strip() for name in options.only.split(",")] if options.only else []
    for name in asked:
        one_of("--only", name, [*PARTS, *RETIRED])
        if name in lacking:
            raise ValueError(f"the {name} part needs {lacking[name]}")
    names = list(dict.fromkeys(asked or PARTS))
    for name in names:
        if name in lacking:
            print_line(f"Leaving out the {name} part, which needs {lacking[name]}")
    return [name for name in names if name not in lacking]


def _check_inputs(options: Namespace) -> None:
    if options.links is not None and not any(Path(options.links).glob("*.npz")):
        raise ValueError(f"{options.links} is no folder with .npz files")
    if options.baseline is not None:
        baseline.Checkout(Path(options.baseline))
    if options.captures is not None:
        real_arrays.measured_case(options.captures)
    if options.packet is not None:
        if options.baseline is None:
            raise ValueError("--packet is timed against another version: add --baseline FOLDER")
        baseline.first_packet(options.packet)


@torch.no_grad()
def run(options: Namespace) -> None:
    _check_inputs(options)
    seed, device = whole_number("--seed", options.seed, 0), usable_device(options.device)
    settings = Settings(
        seed,
        options.quick,
        device,
        options.links,
        options.baseline,
        options.packet,
        options.captures,
    )
    names = _chosen_parts(options)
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
    check_writable(folder / "results.json")
    tables: list[Table] = []
    for name in progress(names, "Benchmarking"):
        for table in noting_stolen_time((PARTS | RETIRED)[name](settings)):
            tables.append(table)
            # After every table, so that an interrupted run keeps what it has measured.
            report.write(folder, tables, conditions)
            if table.chart:
                report.plot(folder, table)
            print(f"\n{table.title}. {table.note}", flush=True)
            if table.rows:
                headers, *rows = report.cells(table)
                print_table(headers, rows)
    print_line(f"Wrote results.json, results.md and the plots to {folder}")
