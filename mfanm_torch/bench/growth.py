"""Time and memory as the problem grows."""

import multiprocessing
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..estimator import Estimator
from ..model.scenarios import SCENARIOS, Scenario, radio_geometry
from .harness import BATCH, Settings, Table, angles_of, score, sine_bound, timed

# One turn's ratio scatters by a tenth, and a departure from linear growth may be smaller.
_TURNS = 15

# Names, with the scenario and the number of channels.
Cases = dict[str, tuple[Scenario, int]]


def growth(settings: Settings) -> Iterator[Table]:
    few, many = settings.size((100, 1000), (20, 40))
    radio = partial(Scenario, n_paths=4, gap=0.125)
    batch, big = settings.size(BATCH, 2), settings.size(64, 16)
    groups: list[Cases] = [
        {f"`harmonic`, {10 * n} channels": (SCENARIOS["harmonic"], 10 * n) for n in (few, many)},
        {f"16x16, {n} frequencies": (radio(radio_geometry(16, 16, n)), batch) for n in (few, many)},
        {f"{big}x16, {big} frequencies": (radio(radio_geometry(big, 16, big)), batch)},
    ]
    rows = [row for cases in groups[: settings.size(3, 1)] for row in _rows(cases, settings)]
    note = (
        "The default `Estimator` in one call, count given. The cases of a pair take turns, and "
        "the time ratio is the median over the turns. Working memory is the rise of a fresh "
        "process's peak, less the output; it is measured on Linux only."
    )
    yield Table("growth", "Growth", note, rows)


def _rows(cases: Cases, settings: Settings) -> list[dict[str, Any]]:
    calls, results = [], []
    for scenario, count in cases.values():
        channels = settings.draw(scenario, count)
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "y.npy"), channels.y.numpy())
            # A fresh process, so that no earlier case has raised its peak.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                memory = pool.apply(_memory, (scenario, Path(folder, "y.npy"), settings))
        method = angles_of(Estimator(scenario.geometry).to(settings.device))
        accuracy = score(method, channels, sine_bound(scenario, channels), settings)
        results.append(memory | {key: accuracy[key] for key in ("failures (%)", "RMS / bound")})
        calls.append(partial(method, settings.place(channels.y), scenario.n_paths))
    turns = np.array([_turn(calls, settings.size(5, 1)) for _ in range(settings.size(_TURNS, 1))])
    return [
        {"case": name, "channels": count, "seconds": float(np.median(seconds))}
        | _spread(seconds / turns[:, 0])
        | result
        for (name, (_, count)), seconds, result in zip(cases.items(), turns.T, results, strict=True)
    ]


def _spread(ratios: np.ndarray) -> dict[str, float]:
    names = ("time ratio", "lower quartile", "upper quartile")
    return dict(zip(names, np.quantile(ratios, (0.5, 0.25, 0.75)).tolist(), strict=True))


def _turn(calls: Sequence[Callable[[], Any]], laps: int) -> list[float]:
    """Each call's seconds. The first and short one runs `laps` times before and after the others,
    so that it meets as much of the machine's drift as they do.
    """
    if len(calls) == 1:
        return [timed(calls[0])[1]]
    before = [timed(calls[0])[1] for _ in range(laps)]
    others = [timed(call)[1] for call in calls[1:]]
    after = [timed(calls[0])[1] for _ in range(laps)]
    return [float(np.mean(before + after)), *others]


def _memory(scenario: Scenario, path: Path, settings: Settings) -> dict[str, float]:
    small = SCENARIOS["harmonic"]
    Estimator(small.geometry)(settings.draw(small, 2).y)
    y = settings.place(torch.from_numpy(np.load(path)))
    estimator = Estimator(scenario.geometry).to(settings.device)
    before = _resident_megabytes("VmRSS")
    paths = estimator(y, scenario.n_paths)
    peak = _resident_megabytes("VmHWM")
    output = (paths.channel.nbytes + paths.gains.nbytes) / 1e6
    return {"working memory (MB)": peak - before - output, "process peak (MB)": peak}


def _resident_megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
