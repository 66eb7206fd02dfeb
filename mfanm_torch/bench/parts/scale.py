"""Time for one step, for a batch and for one channel."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import torch

from ...batching import collect, over_chunks
from ...model.geometry import Geometry
from ...model.measurement.inputs import to_unit_rms
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS, Scenario
from ...solvers.data_term import whole_channel
from ...solvers.relaxation.psd import PLAIN_BEND, project_psd, project_psd_by_polynomial
from ...solvers.step import Projection
from ...solvers.unrolled import UnrolledADMM, run_layers
from ..harness import BATCH, Settings, Table, race
from ..methods import line_up
from ..peers.full_cones import full_size_steps

_STEPS = 5
_RACERS = ("Estimator", "Network", "NOMP + swaps")


def cones(settings: Settings) -> Iterator[Table]:
    rows, batch = [], settings.size(BATCH, 2)
    polynomial = partial(project_psd_by_polynomial, bend=settings.place(torch.tensor(PLAIN_BEND)))
    projections: dict[str, tuple[int | None, Projection]] = {
        "polynomial": (1, polynomial),
        "eigh": (None, project_psd),
    }
    for (name, (sign_steps, project)), n_freq in product(projections.items(), (4, 8)):
        geometry = Geometry.harmonic(8, 8, n_freq)
        y = settings.place(to_unit_rms(settings.draw(Scenario(geometry), batch).y, None)[0])
        reduced = UnrolledADMM(geometry, _STEPS, "linf", sign_steps=sign_steps).to(settings.device)
        seconds = race(
            {
                "reduced": partial(_reduced, reduced, y),
                "full": partial(_full, geometry, y, project),
            },
            settings.size(4, 1),
        )
        times = {f"{key} (ms)": 1e3 * lap / batch / _STEPS for key, lap in seconds.items()}
        speed_up = seconds["full"] / seconds["reduced"]
        rows.append({"projection": name, "P": n_freq} | times | {"speed-up": speed_up})
    note = f"One `linf` step per 8x8 harmonic channel, in a batch of {batch}: the mean of {_STEPS}."
    yield Table("cones", "Reduced against full-size cones", note, rows)


def _reduced(network: UnrolledADMM, y: torch.Tensor) -> torch.Tensor:
    """As `_full`: the steps and the value, without the checks and matrices of a `Solution`."""

    def steps(y: torch.Tensor) -> torch.Tensor:
        data = whole_channel(network.embedding, y)
        return network.problem.value(run_layers(network, data, y.real.new_zeros(len(y))).x)

    return collect(over_chunks(steps, (y,), 4 * network.problem.entries), len(y))


def _full(geometry: Geometry, y: torch.Tensor, project: Projection) -> torch.Tensor:
    entries = 4 * geometry.n_freq * (geometry.n_freq * (geometry.n_rx + geometry.n_tx)) ** 2
    steps = partial(full_size_steps, geometry, steps=_STEPS, project=project)
    return collect(over_chunks(steps, (y,), entries), len(y))


def throughput(settings: Settings) -> Iterator[Table]:
    batch, batches = settings.size((BATCH, 3), (2, 1))
    rows = [_milliseconds(name, batch, batches, settings) for name in CORE_SCENARIOS]
    note = f"Milliseconds per channel over {batches} batches of {batch}, count given."
    yield Table("throughput", "Time in a batch", note, rows)


def latency(settings: Settings) -> Iterator[Table]:
    batches = settings.size(30, 1)
    rows = [_milliseconds(name, 1, batches, settings) for name in ("harmonic", "squint")]
    yield Table("latency", "Latency of one channel", "Mean milliseconds, count given.", rows)


def _milliseconds(name: str, batch: int, batches: int, settings: Settings) -> dict[str, Any]:
    """The mean over batches, so that the slow ones with hard channels count in full."""
    scenario = SCENARIOS[name]
    builders = line_up(scenario, settings)
    methods = {key: builders[key]() for key in _RACERS}
    channels = settings.draw(scenario, batch * batches)
    report = settings.evaluate(methods, scenario.geometry, channels, batch_size=batch, rounds=2)
    times = {key: score.ms for key, score in report.items()}
    return (
        {"scenario": name}
        | times
        | {"Estimator / NOMP": times["Estimator"] / times["NOMP + swaps"]}
    )
