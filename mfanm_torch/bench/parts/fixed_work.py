"""`FixedEstimator`: its failures, and its speed alone and in a batch."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...estimator import Estimator
from ...fixed.estimator import FixedEstimator
from ...fixed.export import Program
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS
from ...solvers.exact import ExactSDP
from ...solvers.unrolled import default_network
from ..harness import BATCH, Settings, Table, angles_of, race, score, sine_bound, timed
from ..methods import with_solver
from ..peers.lines import newtonised_omp
from .baseline import Checkout

_SCENARIO = SCENARIOS["harmonic"]
_GEOMETRY, _PATHS = _SCENARIO.geometry, _SCENARIO.n_paths


def fixed(settings: Settings) -> Iterator[Table]:
    count, rows = settings.size(2048, 2), []
    for name in settings.size(CORE_SCENARIOS, CORE_SCENARIOS[:1]):
        scenario = SCENARIOS[name]
        geometry, channels = scenario.geometry, settings.draw(scenario, count)
        networks = {
            "FixedEstimator": None,
            "On the starter": f"{default_network(geometry)}-starter",
        }
        methods = {
            label: _counted(FixedEstimator(geometry, scenario.n_paths, network).to(settings.device))
            for label, network in networks.items()
        } | {"NOMP": newtonised_omp(geometry, swaps=False)}
        bound = sine_bound(scenario, channels)
        rows += [
            {"scenario": name, "method": label} | score(method, channels, bound, settings)
            for label, method in methods.items()
        ]
    note = f"{count} channels each. The starter is not trained end to end; NOMP makes no swaps."
    yield Table("fixed", "Fixed work", note, rows)
    yield _in_a_batch(settings)


def fixed_latency(settings: Settings) -> Iterator[Table]:
    """Compiling takes minutes and a C++ compiler, so a quick run leaves it out, and the export."""
    channels = settings.place(settings.draw(_SCENARIO, settings.size(100, 2)).y).split(1)
    estimator = FixedEstimator(_GEOMETRY, _PATHS).to(settings.device)
    reference, general = "Estimator", Estimator(_GEOMETRY).to(settings.device)
    calls: dict[str, Callable[[Tensor], Any]] = {reference: partial(general, n_paths=_PATHS)}
    if settings.baseline is not None:
        reference = "The baseline's Estimator"
        earlier = Checkout(Path(settings.baseline)).estimator(_GEOMETRY, settings.device)
        calls[reference] = partial(earlier, n_paths=_PATHS)
    calls["FixedEstimator"] = estimator
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not settings.quick:
            calls |= _captured(estimator, channels[0])
        laps = [race({key: partial(call, y) for key, call in calls.items()}, 3) for y in channels]
    times = {key: 1e3 * sum(lap[key] for lap in laps) / len(laps) for key in calls}
    rows = [
        {"method": key, "ms": ms, "speed-up": times[reference] / ms} for key, ms in times.items()
    ]
    note = f"One `harmonic` channel at a time, count given: the mean of {len(channels)}."
    yield Table("fixed_latency", "Latency of fixed work", note, rows)


def _captured(estimator: FixedEstimator, y: Tensor) -> dict[str, Callable[[Tensor], Any]]:
    with tempfile.TemporaryDirectory() as folder:
        estimator.export(path := Path(folder) / "fixed.pt2")
        exported = torch.export.load(path).module()
    program = Program(estimator, False, None).eval()
    options: dict[str, Any] = {"freezing": True, "cpp_wrapper": True}
    return {
        "Exported": exported,
        "Traced and frozen": torch.jit.freeze(torch.jit.trace(program, y, strict=False)),
        "Compiled": torch.compile(program, fullgraph=True, options=options),
    }


def _in_a_batch(settings: Settings) -> Table:
    y = settings.place(settings.draw(_SCENARIO, settings.size(BATCH, 1)).y)
    exact = with_solver(ExactSDP(_GEOMETRY, tol=1e-4), False, settings)
    exact(y[:1], _PATHS)  # compiles the problem
    estimator = FixedEstimator(_GEOMETRY, _PATHS).to(settings.device)
    # They take turns, and the SDP's time per channel does not depend on the batch.
    laps = torch.tensor(
        [
            (timed(partial(exact, part, _PATHS))[1], timed(lambda: estimator(y).doa)[1])
            for part in y.split(32)
        ]
    )
    slow, quick = float(laps[:, 0].sum()), float(laps[:, 1].median())
    rows = [
        {"method": name, "ms per channel": 1e3 * seconds / len(y), "speed-up": slow / seconds}
        for name, seconds in (("ExactSDP(tol=1e-4)", slow), ("FixedEstimator", quick))
    ]
    note = f"A batch of {len(y)} `harmonic` channels, from `y` to angles."
    return Table("fixed_batch", "Fixed work against the exact SDP", note, rows)


def _counted(estimator: FixedEstimator) -> Callable[[Tensor, int], tuple[Tensor, Tensor]]:
    return angles_of(lambda y, _: estimator(y))
