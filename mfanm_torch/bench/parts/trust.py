"""Whether the estimator's statements hold: its error bars, its false alarms, its mismatch tests."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimator import Estimator
from ...model.simulation.metrics import FAILURE_ERROR, sine_errors
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS, Scenario
from ..harness import BATCH, Settings, Table, percentage, race, timed
from ..matching import matched_paths, parameter_errors
from ..scenes import line

_NORMAL_95 = 1.96


def covered(errors: Tensor, deviations: Tensor) -> Tensor:
    """Whether the 95% intervals hold the truth. That of a missing path does not."""
    return errors.abs() <= _NORMAL_95 * deviations


def intervals(settings: Settings) -> Iterator[Table]:
    rows = []
    for name in settings.size(("harmonic", "squint", "noisy"), ("harmonic",)):
        scenario = SCENARIOS[name]
        channels = settings.draw(scenario, settings.size(512 if name == "squint" else 1024, 2))
        estimator = Estimator(scenario.geometry).to(settings.device)
        for n_paths in (scenario.n_paths, None):
            paths = timed(partial(estimator, settings.place(channels.y), n_paths))[0]
            places = matched_paths(scenario.geometry, paths, channels)[0]
            errors = parameter_errors(scenario.geometry, paths, channels, places)
            rows.append(
                {"scenario": name, "channels": len(channels.y)}
                | {"count": "given" if n_paths else "from the data"}
                | percentage("right count", paths.count == scenario.n_paths)
                | percentage("DOA held", covered(*errors["doa"][:2]))
                | percentage("DOD held", covered(*errors["dod"][:2]))
            )
    note = (
        f"The share of true angles within {_NORMAL_95} reported standard deviations, which should "
        "be 95%. A path that was not found counts as not held."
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
        scenario = SCENARIOS[name]
        channels = settings.draw(scenario, settings.size(512, 2))
        y, runs = settings.place(channels.y), {}
        row: dict[str, Any] = {"scenario": name, "channels": len(y)}
        for key, options in choices.items():
            estimator = Estimator(scenario.geometry, **options).to(settings.device)
            paths = estimator(y, scenario.n_paths)
            errors = sine_errors(paths.doa, paths.dod, channels.doa, channels.dod)
            row[f"failed, {key}"] = int((errors > FAILURE_ERROR).sum())
            runs[key] = partial(estimator, y[:BATCH], scenario.n_paths)
            if not options:
                row["mismatch found"] = int(((paths.misfit > 0) | paths.unequal_noise).sum())
                row["delays found"] = int(paths.delay[:, 0].isfinite().sum())
        seconds = race(runs, settings.size(2, 1))
        default = seconds.pop("default")
        rows.append(row | {f"time over {key}": default / lap for key, lap in seconds.items()})
    note = (
        "By default the estimator tests for unequal antennas, unequal noise and delays. These "
        "channels have none. The figures count channels, and the settings take turns."
    )
    yield Table("auto", "What the default's tests cost", note, rows)
