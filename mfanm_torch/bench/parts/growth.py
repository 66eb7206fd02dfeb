"""Time and memory as the problem grows."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...model.simulation.metrics import FAILURE_ERROR, matched_paths
from ...model.simulation.scenarios import SCENARIOS, Scenario, panel_geometry, radio_geometry
from ...paths.report.result import Paths
from ..harness import ERROR_MARK, Settings, Table, timed
from ..memory import in_fresh_process, resident_megabytes

_TURNS = 3

# Names, with the scenario and the number of channels.
Cases = dict[str, tuple[Scenario, int]]


def growth(settings: Settings) -> Iterator[Table]:
    few, many = settings.size((100, 1000), (1, 2))
    radio, ring = partial(Scenario, n_paths=4, gap=0.125), SCENARIOS["ring"]
    panels = Scenario(panel_geometry(8, 64), n_paths=5, gap=0.25, gains="delayed")
    groups: list[Cases] = [
        {
            f"`ring`, {n} snapshots": (replace(ring, snapshots=n), settings.size(64, 2))
            for n in (few, many)
        },
        {f"`harmonic`, {5 * n} channels": (SCENARIOS["harmonic"], 5 * n) for n in (few, many)},
        {f"16x16, {n} frequencies": (radio(radio_geometry(16, 16, n)), 16) for n in (few, many)},
        {"64x16, 64 frequencies": (radio(radio_geometry(64, 16, 64)), 16)},
        {"Two 8x8 panels, 64 frequencies, 5 paths": (panels, 4)},
    ]
    rows = [row for cases in groups[: settings.size(5, 1)] for row in _rows(cases, settings)]
    note = (
        "The default `Estimator` in one call, count given. The cases of a pair take turns, and "
        "the time ratio is the median over the turns. Working memory is the rise of a fresh "
        "process's peak, less the output."
    )
    yield Table("growth", "Growth", note, rows)


def _rows(cases: Cases, settings: Settings) -> list[dict[str, Any]]:
    calls, results = [], []
    for scenario, count in cases.values():
        channels = settings.draw(scenario, count)
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "y.npy"), channels.y.numpy())
            memory = in_fresh_process(settings, _memory, scenario, path, settings)
        calls.append(_call(scenario, channels.y, settings))
        errors = matched_paths(scenario.geometry, timed(calls[-1])[0], channels)[1]
        results.append(
            memory | {"failures (%)": 100 * float((errors > FAILURE_ERROR).double().mean())}
        )
    turns = np.array([_turn(calls, settings.size(3, 1)) for _ in range(settings.size(_TURNS, 1))])
    return [
        {"case": name, "channels": count, "seconds": float(np.median(seconds))}
        | _spread(seconds / turns[:, 0])
        | result
        for (name, (_, count)), seconds, result in zip(cases.items(), turns.T, results, strict=True)
    ]


def _call(scenario: Scenario, y: torch.Tensor, settings: Settings) -> Callable[[], Paths]:
    estimator = Estimator(scenario.geometry).to(settings.device)
    snapshots = scenario.snapshots is not None
    return partial(estimator, settings.place(y), scenario.n_paths, snapshots=snapshots)


def _spread(ratios: np.ndarray) -> dict[str, float]:
    error = float(ratios.std() / max(len(ratios) - 1, 1) ** 0.5)
    return {"time ratio": float(np.median(ratios)), "time ratio" + ERROR_MARK: error}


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
    call = _call(scenario, torch.from_numpy(np.load(path)), settings)
    before = resident_megabytes("VmRSS")
    paths = call()
    peak = resident_megabytes("VmHWM")
    output = (paths.channel.nbytes + paths.gains.nbytes) / 1e6
    return {"working memory (MB)": peak - before - output, "process peak (MB)": peak}
