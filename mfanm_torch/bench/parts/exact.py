"""How the networks and ADMM compare with the exact SDP."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ...evaluation.report import Score
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.admm import ADMM
from ...solvers.exact import ExactSDP
from ...solvers.unrolled import UnrolledADMM
from ..harness import BATCH, Settings, Table, columns
from ..methods import with_solver
from .learning import SHIPPED

_SCENARIO = SCENARIOS["harmonic"]
_GEOMETRY = _SCENARIO.geometry
_EXACT = "ExactSDP(tol=1e-4)"
# A network's batch is so short that one stall of the machine can double it. The SDP's is not.
_NETWORK_ROUNDS = 5


def exact(settings: Settings) -> Iterator[Table]:
    solver = ExactSDP(_GEOMETRY, tol=1e-4).to(settings.device)
    yield _networks_against(solver, settings)
    yield _admm_against(solver, settings)


def _networks_against(solver: ExactSDP, settings: Settings) -> Table:
    channels = settings.draw(_SCENARIO, settings.size(2 * BATCH, 2))
    networks = {
        (f"Network, {layers} layers", refine): with_solver(
            UnrolledADMM.pretrained(_GEOMETRY, name), refine, settings
        )
        for refine in (False, True)
        for layers, name in reversed(SHIPPED.items())
    }
    run = partial(settings.evaluate, geometry=_GEOMETRY, channels=channels, batch_size=BATCH)
    reference = run({_EXACT: with_solver(solver, False, settings)})[_EXACT]
    scores: dict[Any, Score] = {(_EXACT, False): reference}
    scores |= run(networks, rounds=settings.size(_NETWORK_ROUNDS, 1))
    rows = []
    for (name, refine), score in scores.items():
        speed_ups = np.divide(reference.seconds, score.seconds)
        rows.append(
            {"method": name, "refined": "yes" if refine else "no"}
            | columns(score)
            | {"speed-up": float(np.median(speed_ups)), "least speed-up": float(speed_ups.min())}
        )
    note = (
        f"`harmonic`, {len(channels.y)} channels, from `y` to angles. The speed-ups are the median "
        f"and the least over batches of {BATCH}."
    )
    return Table("exact", "Against the exact SDP", note, rows)


def _admm_against(solver: ExactSDP, settings: Settings) -> Table:
    y = settings.place(settings.draw(_SCENARIO, settings.size(BATCH, 1)).y).to(torch.complex128)
    best = ADMM(_GEOMETRY, tol=1e-6, max_iter=1000).to(y.device)(y).channel
    solvers = {
        f"ADMM(tol={tol:g})": ADMM(_GEOMETRY, tol=tol).to(y.device)
        for tol in (3e-3, 2e-3, 1e-3, 1e-4)
    }
    report = settings.evaluate({_EXACT: solver, **solvers}, _GEOMETRY, {"y": y, "clean": best})
    rows = [
        {
            "solver": name,
            "median error": float(score.channel_errors.sqrt().median()),
            "largest error": float(score.channel_errors.sqrt().max()),
            "ms per channel": score.ms,
            "speed-up": report[_EXACT].ms / score.ms,
        }
        for name, score in report.items()
    ]
    note = f"Relative error of the fitted channel, on {len(y)} `harmonic` channels in complex128."
    return Table("admm", "ADMM against the exact SDP", note, rows)
