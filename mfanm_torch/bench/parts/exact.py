"""How the networks and ADMM compare with the exact SDP."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ...batching import concatenate
from ...model.simulation.metrics import relative_error_db, sine_errors
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.admm import ADMM
from ...solvers.base import Solver
from ...solvers.exact import ExactSDP
from ...solvers.unrolled import UnrolledADMM
from ..harness import BATCH, Settings, Table, accuracy_of, sine_bound, timed
from ..methods import with_solver
from .learning import SHIPPED

_SCENARIO = SCENARIOS["harmonic"]
_GEOMETRY = _SCENARIO.geometry
_EXACT = "ExactSDP(tol=1e-4)"
# A network's batch is so short that one stall of the machine can double it. The SDP's is not.
_NETWORK_LAPS = 5


def exact(settings: Settings) -> Iterator[Table]:
    solver = ExactSDP(_GEOMETRY, tol=1e-4).to(settings.device)
    yield _networks_against(solver, settings)
    yield _admm_against(solver, settings.place(settings.draw(_SCENARIO, settings.size(BATCH, 1)).y))


def _networks_against(solver: ExactSDP, settings: Settings) -> Table:
    channels = settings.draw(_SCENARIO, settings.size(2 * BATCH, 2))
    y, bound = settings.place(channels.y), sine_bound(_SCENARIO, channels)
    reference = _EXACT, False
    methods = {reference: with_solver(solver, False, settings)} | {
        (f"Network, {layers} layers", refine): with_solver(
            UnrolledADMM.pretrained(_GEOMETRY, name), refine, settings
        )
        for refine in (False, True)
        for layers, name in reversed(SHIPPED.items())
    }
    methods[reference](y[:1], _SCENARIO.n_paths)  # compiles the problem
    angles: dict[tuple[str, bool], list[tuple[torch.Tensor, ...]]] = {key: [] for key in methods}
    seconds: dict[tuple[str, bool], list[float]] = {key: [] for key in methods}
    for batch in y.split(BATCH):
        for key, method in methods.items():
            laps = 1 if key == reference else settings.size(_NETWORK_LAPS, 1)
            runs = [timed(partial(method, batch, _SCENARIO.n_paths)) for _ in range(laps)]
            angles[key].append(runs[0][0])
            seconds[key].append(float(np.median([lap for _, lap in runs])) / len(batch))
    rows = []
    for (name, refine), own in seconds.items():
        doa, dod = concatenate(angles[name, refine])
        speed_ups = np.divide(seconds[reference], own)
        rows.append(
            {"method": name, "refined": "yes" if refine else "no"}
            | accuracy_of(sine_errors(doa, dod, channels.doa, channels.dod), bound)
            | {
                "ms per channel": 1e3 * float(np.median(own)),
                "speed-up": float(np.median(speed_ups)),
                "least speed-up": float(speed_ups.min()),
            }
        )
    note = (
        f"`harmonic`, {len(y)} channels, from `y` to angles. The methods take turns on each batch; "
        "the speed-ups are the median and the least over the batches."
    )
    return Table("exact", "Against the exact SDP", note, rows)


def _admm_against(solver: ExactSDP, y: torch.Tensor) -> Table:
    y = y.to(torch.complex128)
    best = ADMM(_GEOMETRY, tol=1e-6, max_iter=1000).to(y.device)(y).channel.cpu()
    solvers: dict[str, Solver] = {_EXACT: solver}
    solvers |= {f"ADMM(tol={tol:g})": ADMM(_GEOMETRY, tol=tol) for tol in (3e-3, 2e-3, 1e-3, 1e-4)}
    rows, reference = [], None
    for name, each in solvers.items():
        solution, seconds = timed(partial(each.to(y.device), y))
        errors, reference = (
            10 ** (relative_error_db(solution.channel, best) / 20),
            reference or seconds,
        )
        rows.append(
            {
                "solver": name,
                "median error": float(errors.median()),
                "largest error": float(errors.max()),
                "ms per channel": 1e3 * seconds / len(y),
                "speed-up": reference / seconds,
            }
        )
    note = f"Relative error of the fitted channel, on {len(y)} `harmonic` channels in complex128."
    return Table("admm", "ADMM against the exact SDP", note, rows)
