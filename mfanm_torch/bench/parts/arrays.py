"""Rings, uneven lines, panels and near sources: every parameter against its bound."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor

from ...estimator import Estimator
from ...model.simulation.metrics import FAILURE_ERROR
from ...model.simulation.scenarios import SCENARIOS
from ..harness import Settings, Table, percentage, timed, with_error
from ..matching import matched_paths, parameter_errors
from .trust import covered


def arrays(settings: Settings) -> Iterator[Table]:
    count = settings.size(512, 2)
    names = ("ring", "uneven", "panels", "near")
    rows = [row for name in names for row in _rows(name, count, settings)]
    note = (
        f"{count} channels each. A failure is an RMS error over {FAILURE_ERROR} in the direction "
        'cosines. "Error / bound" is the RMS of each path\'s error over its own bound, in the '
        'channels that did not fail. "Held" is the share of all true values in their 95% intervals.'
    )
    yield Table("arrays", "Rings, uneven lines, panels and near sources", note, rows)


def _rows(name: str, count: int, settings: Settings) -> Iterator[dict[str, Any]]:
    scenario = SCENARIOS[name]
    geometry, channels = scenario.geometry, settings.draw(scenario, count)
    estimator, y = Estimator(geometry).to(settings.device), settings.place(channels.y)
    snapshots = scenario.snapshots is not None
    paths, seconds = timed(partial(estimator, y, scenario.n_paths, snapshots=snapshots))
    places, distances = matched_paths(geometry, paths, channels)
    failed = distances > FAILURE_ERROR
    whole: dict[str, Any] = {"scenario": name}
    whole |= percentage("failures", failed) | {"ms per channel": 1e3 * seconds / count}
    for parameter, own in parameter_errors(geometry, paths, channels, places).items():
        errors, deviations, bound = own
        yield (
            whole
            | {"parameter": f"`{parameter}`"}
            | with_error("error / bound", _rms_of_kept, errors / bound, ~failed)
            | percentage("held", covered(errors, deviations))
        )
        whole = {"scenario": name}


def _rms_of_kept(values: Tensor, kept: Tensor) -> Tensor:
    return values[kept].square().mean().sqrt()
