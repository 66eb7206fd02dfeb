"""Time and memory in the near field of large arrays, whose scan goes from coarse to fine."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...model.simulation.metrics import sine_errors
from ...model.simulation.scenarios import Scenario, radio_geometry
from ...recordings.estimate import estimate_recording
from ..harness import Settings, Table, timed
from ..memory import in_fresh_process, resident_megabytes
from ..scenes import normal

_RATE = 48_000
_SOURCES = np.array([[1.0, 0.4, 0.2], [1.5, -0.6, 0.1], [0.9, -0.1, -0.4]])


def apertures(settings: Settings) -> Iterator[Table]:
    sizes = settings.size((256, 512, 1024), (16,))
    rows = [in_fresh_process(settings, _line, n, settings) for n in sizes]
    rows = [row | {"time ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]
    rows.append(in_fresh_process(settings, _recording, settings.size(8, 2), settings))
    note = (
        "One call in a fresh process, its tables included, with three near sources and no count. "
        "The lines have 16 frequencies over 2 GHz at 28 GHz, and a near field from 3 m. The "
        "microphones are a square, 4 cm apart, with a near field from 0.7 m, for one second."
    )
    yield Table("apertures", "Large apertures", note, rows)


def _line(n: int, settings: Settings) -> dict[str, Any]:
    scenario = Scenario(radio_geometry(n, 1, 16, 2e9).with_near_field(3.0))
    channels, estimator = settings.draw(scenario, 1), Estimator(scenario.geometry)
    paths, seconds = timed(partial(estimator.to(settings.device), settings.place(channels.y)))
    error = sine_errors(paths.doa, paths.dod, channels.doa, channels.dod)
    return _row(f"{n} antennas", seconds, paths.count, error)


def _recording(side: int, settings: Settings) -> dict[str, Any]:
    rng, hertz = np.random.default_rng(settings.seed), np.arange(_RATE // 2 + 1)[:, None]
    points = 0.04 * (
        np.indices((1, side, side)).reshape(3, -1).T - np.array([0, 1, 1]) * (side - 1) / 2
    )
    distances = np.linalg.norm(points - _SOURCES[:, None], axis=-1)
    waves = (
        normal(rng, len(hertz), 1) * np.exp(-2j * np.pi * hertz * r / 343) / r for r in distances
    )
    sound = np.fft.irfft(np.sum(list(waves), 0), axis=0)
    sound = 0.1 * sound / sound.std() + 0.01 * rng.normal(size=sound.shape)
    paths, seconds = timed(
        partial(estimate_recording, sound, _RATE, positions=points, near_field=0.7)
    )
    truth = torch.from_numpy(np.arctan2(_SOURCES[:, 1], _SOURCES[:, 0]))[None]
    error = sine_errors(paths.doa[None], paths.dod[None], truth, truth * np.nan)
    return _row(f"{side**2} microphones", seconds, paths.count, error)


def _row(name: str, seconds: float, count: torch.Tensor, error: torch.Tensor) -> dict[str, Any]:
    outcome = {"paths": int(count), "sine error": float(error)}
    return {
        "array": name,
        "seconds": seconds,
        "process peak (MB)": resident_megabytes("VmHWM"),
    } | outcome
