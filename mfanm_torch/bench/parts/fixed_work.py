"""`FixedEstimator`: its failures, whether its statements hold, and what learning buys."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...evaluation.scoring import evaluate
from ...fixed.estimator import FixedEstimator
from ...fixed.tuning import Tuning
from ...model.channel import energy
from ...model.geometry import Geometry
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS, Scenario
from ...model.simulation.simulate import Channels
from ...solvers.sampling import random_mask, random_pilots
from ...solvers.unrolled import UnrolledADMM
from ..harness import Settings, Table, columns, percentage
from ..matching import parameter_errors
from ..peers.fixed_nomp import FixedNOMP
from .fixed_speed import NOMP_SETTINGS, Runner, fixed_latency, laps, runner_of

__all__ = ["fixed", "fixed_latency"]

_CHANNELS = 4096
_SCENARIOS = (*CORE_SCENARIOS, "tight")
# A residual this many standard deviations over the noise's is an alarm.
_ALARM = 3.0
# So many steps fill the time that the layer leaves.
_STEPS_WITHOUT_LAYERS = 5


def fixed(settings: Settings) -> Iterator[Table]:
    drawn = {
        name: settings.draw(SCENARIOS[name], settings.size(_CHANNELS, 2))
        for name in settings.size(_SCENARIOS, _SCENARIOS[:1])
    }
    note = (
        f"{len(drawn['harmonic'].y)} channels each, count given. Intervals are of 95%, over all "
        "paths and then over those of channels that did not fail. A failure is revealed if the "
        f"residual is {_ALARM:g} standard deviations over what the known noise would leave."
    )
    rows = [_accuracy(name, channels, settings) for name, channels in drawn.items()]
    yield Table("fixed", "Fixed work", note, rows)
    yield _counts(settings)
    yield _measurements(settings)
    yield _learning({name: drawn[name] for name in drawn if name != "squint"}, settings)


def _accuracy(name: str, channels: Channels, settings: Settings) -> dict[str, Any]:
    geometry, count = SCENARIOS[name].geometry, SCENARIOS[name].n_paths
    score = settings.score(FixedEstimator(geometry, count).to(settings.device), geometry, channels)
    (paths,) = score.results
    errors = parameter_errors(geometry, paths, channels)
    held = torch.cat([errors["doa"].held, errors["dod"].held], 1)
    freedom = math.prod(geometry.shape) - count * (geometry.n_freq + 1)
    residual = paths.unexplained.cpu() * energy(channels.y) / channels.noise_std**2
    alarm, failed = residual > freedom + _ALARM * math.sqrt(freedom), score.failed
    return (
        {"scenario": name}
        | columns(score, "failures", "over_bound")
        | percentage("held", held)
        | {"held, no failure (%)": 100 * float(held[~failed].double().mean())}
        | {"revealed": f"{int((alarm & failed).sum())} of {int(failed.sum())}"}
        | {"other alarms (%)": 100 * float(alarm[~failed].double().mean())}
    )


def _counts(settings: Settings) -> Table:
    scenario, size = SCENARIOS["harmonic"], settings.size(_CHANNELS, 2)
    estimator, rows = FixedEstimator(scenario.geometry, settings.size(6, 2), at_most=True), []
    parts = np.random.default_rng(settings.seed).standard_normal(
        (size, *scenario.geometry.shape, 2)
    )
    cases = {0: torch.view_as_complex(torch.from_numpy(parts).float())}
    for count in settings.size((1, 2, 3, 4), (1,)):
        cases[count] = settings.draw(scenario, max(size // 4, 1), n_paths=count).y
    for count, y in cases.items():
        found = estimator.to(settings.device)(settings.place(y)).count.cpu()
        rows.append(
            {"true paths": count, "channels": len(y)}
            | percentage("right", found == count)
            | {"too many": int((found > count).sum()), "too few": int((found < count).sum())}
        )
    note = f"`at_most=True, n_paths={estimator.n_paths}` on `harmonic`, and on noise alone."
    return Table("fixed_counts", "Counting in fixed work", note, rows)


def _measurements(settings: Settings) -> Table:
    size, rng, rows = settings.size(512, 2), np.random.default_rng(settings.seed), []
    hertz, step = np.linspace(25.2e9, 30.8e9, 4), 4.867e-3
    even = Geometry.ula(10, 10, hertz, step)
    moved = [step * (np.arange(10) + 0.1 * rng.standard_normal(10)) for _ in range(2)]
    cases = [(kind, even, kind) for kind in settings.size(("whole", "mask", "beams", "paired"), ())]
    cases.append(("uneven lines", Geometry.from_positions(moved[0], moved[1], hertz), "whole"))
    for name, geometry, kind in cases:
        pilots = random_pilots(rng, geometry, kind, 0.5)
        channels = settings.draw(Scenario(geometry, 4, 10.0), size, pilots=pilots)
        mask = random_mask(rng, channels.y, kind, 0.5)
        estimator = FixedEstimator(geometry, 4).to(settings.device)
        score = settings.score(estimator, geometry, vars(channels) | {"mask": mask})
        rows.append({"measurement": name} | columns(score, "failures"))
    note = (
        f"{size} channels of 4 paths at 10 dB, on 10x10 antennas and 4 frequencies around 28 GHz. "
        "Masks and random beams take half as many measurements as there are entries."
    )
    return Table("fixed_measurements", "Fixed work on other measurements", note, rows)


def _variants(scenario: Scenario) -> dict[str, nn.Module]:
    geometry, count = scenario.geometry, scenario.n_paths
    trained = FixedEstimator(geometry, count)
    untrained = UnrolledADMM(geometry, len(trained.network.layers), "linf", sign_steps=1)
    bare = FixedEstimator(geometry, count, steps=_STEPS_WITHOUT_LAYERS)
    bare.network.layers, bare.tuning = nn.ModuleList(), Tuning()
    return {
        "Trained": trained,
        "Untrained": FixedEstimator(geometry, count, untrained.requires_grad_(False)),
        "No layer": bare,
        "Fixed-work NOMP": FixedNOMP(geometry, count, *NOMP_SETTINGS),
    }


def _learning(drawn: dict[str, Channels], settings: Settings) -> Table:
    rows: dict[str, dict[str, Any]] = {}
    for name, channels in drawn.items():
        runners = {
            # Only the times need a file, and each takes a minute to write.
            label: runner_of(module, channels.y, exported=name == "harmonic" and not settings.quick)
            for label, module in _variants(SCENARIOS[name]).items()
        }
        if name == "harmonic":
            rows = _times(runners, channels.y[: settings.size(64, 1)], settings)
        # The runners work on the CPU, whatever the run's device.
        report = evaluate(runners, SCENARIOS[name].geometry, channels, batch_size=64)
        for label, score in report.items():
            rows[label] |= percentage(name, score.failed)
    note = (
        "Failures, and the time on `harmonic`, in ONNX Runtime on one thread. Only the first row's "
        f"layer and numbers are trained. With no layer the chain takes {_STEPS_WITHOUT_LAYERS} "
        "steps, from the measure nearest to the covariances. NOMP returns only the angles."
    )
    return Table("fixed_learning", "What learning buys at equal time", note, list(rows.values()))


def _times(runners: dict[str, Runner], y: Tensor, settings: Settings) -> dict[str, dict[str, Any]]:
    rounds = settings.size(5, 1)
    alone, together = laps(runners, y.split(1), rounds), laps(runners, [y], rounds)
    return {
        label: {"method": label, "ms alone": alone[label], "ms in a batch": together[label]}
        for label in runners
    }
