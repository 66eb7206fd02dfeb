"""Whether the estimator's statements hold: its error bars, its false alarms, its mismatch tests."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS, Scenario
from ..harness import Settings, Table, counted, paths_of, percentage
from ..matching import parameter_errors
from ..scenes import line


def intervals(settings: Settings) -> Iterator[Table]:
    rows = []
    for name in settings.size(("harmonic", "squint", "noisy"), ("harmonic",)):
        scenario = SCENARIOS[name]
        channels = settings.draw(scenario, settings.size(512 if name == "squint" else 1024, 2))
        estimator = Estimator(scenario.geometry).to(settings.device)
        methods = {"given": counted(estimator), "from the data": estimator}
        for count, score in settings.evaluate(methods, scenario.geometry, channels).items():
            errors = parameter_errors(scenario.geometry, paths_of(score), channels)
            rows.append(
                {"scenario": name, "channels": len(channels.y), "count": count}
                | percentage("right count", score.counts == scenario.n_paths)
                | percentage("DOA held", errors["doa"].held)
                | percentage("DOD held", errors["dod"].held)
            )
    note = (
        "The share of true angles within 1.96 reported standard deviations, which should be 95%. "
        "A path that was not found counts as not held."
    )
    yield Table("intervals", "Error bars", note, rows)


def false_alarms(settings: Settings) -> Iterator[Table]:
    rows, rng = [], np.random.default_rng(settings.seed)
    sizes = {"harmonic": 10_000, "squint": 2000, "ring": 2000}
    cases = {name: (SCENARIOS[name], size) for name, size in sizes.items()}
    cases |= {f"{n} antennas, one frequency": (Scenario(line(n)), 10_000) for n in (2, 4, 8)}
    for name, (scenario, most) in settings.size(cases, {"": (SCENARIOS["harmonic"], 4)}).items():
        snapshots = () if scenario.snapshots is None else (scenario.snapshots,)
        parts = rng.standard_normal((most, *snapshots, *scenario.geometry.shape, 2), np.float32)
        noise = settings.place(torch.view_as_complex(torch.from_numpy(parts)))
        for rate, count in ((1e-3, most), (5e-2, most // 4)):
            estimator = Estimator(scenario.geometry, false_alarm=rate).to(settings.device)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no path is reported")
                found = estimator(noise[:count], snapshots=bool(snapshots)).count.cpu() > 0
            rows.append(
                {"arrays of": name, "channels": count, "`false_alarm` (%)": 100 * rate}
                | percentage("with a path", found)
            )
    yield Table("false-alarms", "False alarms", "White noise alone, of a level not given.", rows)


def mismatch(settings: Settings) -> Iterator[Table]:
    choices: dict[str, dict[str, Any]] = {
        "default": {},
        "`assume_ideal`": {"assume_ideal": True},
        "`delays=False`": {"delays": False},
    }
    rows = []
    for name in settings.size(CORE_SCENARIOS, ("harmonic",)):
        geometry = SCENARIOS[name].geometry
        channels = settings.draw(SCENARIOS[name], settings.size(512, 2))
        methods = {
            key: counted(Estimator(geometry, **options).to(settings.device))
            for key, options in choices.items()
        }
        others = settings.evaluate(methods, geometry, channels, rounds=settings.size(2, 1))
        default = others.pop("default")
        paths = paths_of(default)
        rows.append(
            {
                "scenario": name,
                "channels": len(channels.y),
                "failed, default": int(default.failed.sum()),
                "mismatch found": int(((paths.misfit > 0) | paths.unequal_noise).sum()),
                "delays found": int(paths.delay[:, 0].isfinite().sum()),
            }
            | {f"failed, {key}": int(score.failed.sum()) for key, score in others.items()}
            | {f"time over {key}": default.ms / score.ms for key, score in others.items()}
        )
    note = (
        "By default the estimator tests for unequal antennas, unequal noise and delays. These "
        "channels have none. The figures count channels, and the settings take turns."
    )
    yield Table("auto", "What the default's tests cost", note, rows)
