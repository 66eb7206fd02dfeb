"""What a network gains from being trained on masks and pilots."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.simulation.metrics import relative_error_db
from ...model.simulation.scenarios import Scenario, radio_geometry
from ...model.simulation.simulate import Channels
from ...solvers.admm import ADMM
from ...solvers.base import Solver
from ...solvers.moments import solved_moments, true_moments
from ...solvers.sampling import random_mask, random_pilots
from ...solvers.unrolled import UnrolledADMM
from ..harness import Settings, Table, with_error
from ..methods import tune_steps

# Not the arrays that the network was trained on.
_SCENARIO = Scenario(radio_geometry(8, 8, 8))
_SHARE, _STEPS = 0.55, 10
# As in the network's own loss.
_CHANNEL_WEIGHT = 0.5

Drawn = tuple[Channels, dict[str, Any]]


def masked(settings: Settings) -> Iterator[Table]:
    geometry, count, rows = _SCENARIO.geometry, settings.size(128, 2), []
    for kind in settings.size(("mask", "beams", "paired"), ("beams",)):
        tuning, testing = (
            _draw(kind, size, is_tuning, settings)
            for size, is_tuning in ((settings.size(16, 1), True), (count, False))
        )
        solvers: dict[str, Solver] = {
            "`wideband-masked`": UnrolledADMM.pretrained(geometry, "wideband-masked"),
            "`wideband`": UnrolledADMM.pretrained(geometry, "wideband"),
            f"{_STEPS} tuned steps": tune_steps(geometry, _STEPS, partial(_loss, tuning), settings),
            "ADMM, converged": ADMM(geometry, tol=settings.size(1e-3, 1e-1)),
        }
        for name, solver in solvers.items():
            moments, channel = _errors(testing, solver.to(settings.device))
            rows.append(
                {"measurement": kind, "solver": name}
                | with_error("moment error (dB)", torch.mean, moments)
                | with_error("channel error (dB)", torch.mean, channel)
            )
    note = (
        f"{count} channels of 3 paths on 8x8 antennas and 8 frequencies, at 15 dB, with about "
        f"{_SHARE:.0%} as many measurements as entries. Errors are against the true paths. The "
        "steps are tuned for each measurement, on other channels."
    )
    yield Table("masked", "Networks with masks and pilots", note, rows)


def _draw(kind: str, count: int, tuning: bool, settings: Settings) -> Drawn:
    """Channels and the keywords of their measurement. Tuning sees the same beams."""
    rng = np.random.default_rng(settings.seed)
    pilots = random_pilots(rng, _SCENARIO.geometry, kind, _SHARE)
    channels = settings.place(settings.draw(_SCENARIO, count, tuning, pilots=pilots))
    mask = random_mask(rng.spawn(2)[tuning], channels.y, kind, _SHARE)
    return channels, {"mask": mask, "pilots": pilots}


@torch.no_grad()
def _errors(drawn: Drawn, solver: Solver) -> tuple[Tensor, Tensor]:
    channels, keywords = drawn
    problem, solution = solver.problem, solver(channels.y, **keywords)
    moments = relative_error_db(solved_moments(problem, solution), true_moments(problem, channels))
    return moments.cpu(), relative_error_db(solution.channel, channels.clean).cpu()


def _loss(drawn: Drawn, solver: Solver) -> float:
    moments, channel = _errors(drawn, solver)
    return float((moments + _CHANNEL_WEIGHT * channel).mean())
