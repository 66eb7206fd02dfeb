"""Rings, uneven lines, panels and near sources: every parameter against its bound."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ...estimator import Estimator
from ...model.simulation.metrics import FAILURE_ERROR
from ...model.simulation.scenarios import SCENARIOS, Scenario
from ..harness import Settings, Table, percentage, timed, with_error
from ..matching import matched_paths, parameter_errors
from .trust import covered


def arrays(settings: Settings) -> Iterator[Table]:
    count = settings.size(512, 2)
    names = ("ring", "uneven", "panels", "near")
    rows = [row for name in names for row in bound_rows(name, SCENARIOS[name], count, settings)]
    note = (
        f"{count} channels each. A failure is an RMS error over {FAILURE_ERROR} in the direction "
        'cosines. "Error / bound" is the RMS of each path\'s error over its own bound, in the '
        'channels that did not fail. "Held" is the share of all true values in their 95% intervals.'
    )
    yield Table("arrays", "Rings, uneven lines, panels and near sources", note, rows)


def bound_rows(
    name: str, scenario: Scenario, count: int, settings: Settings
) -> Iterator[dict[str, Any]]:
    """A row for each parameter of the `scenario`'s paths, with their count given."""
    geometry, channels = scenario.geometry, settings.draw(scenario, count)
    estimator, y = Estimator(geometry).to(settings.device), settings.place(channels.y)
    snapshots = y.ndim == 5
    paths, seconds = timed(partial(estimator, y, scenario.n_paths, snapshots=snapshots))
    places, distances = matched_paths(geometry, paths, channels)
    failed, every = distances > FAILURE_ERROR, parameter_errors(geometry, paths, channels, places)
    if geometry.motion:
        cells = {"delay": np.ptp(geometry.frequencies), "doppler": geometry.motion.span}
        for parameter, per_unit in cells.items():
            failed |= ~(every[parameter][0].abs() * per_unit < 0.25).all(1)
    whole: dict[str, Any] = {"scenario": name}
    whole |= percentage("failures", failed) | {"ms per channel": 1e3 * seconds / count}
    for parameter, own in every.items():
        errors, deviations, bound = own
        yield (
            whole
            | {"parameter": f"`{parameter}`"}
            | with_error("error / bound", rms_of_kept, errors / bound, ~failed)
            | percentage("held", covered(errors, deviations))
        )
        whole = {"scenario": name}


def rms_of_kept(values: Tensor, kept: Tensor) -> Tensor:
    return values[kept].square().mean().sqrt()
