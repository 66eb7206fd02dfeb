"""Rings, uneven lines, panels and near sources: every parameter against its bound."""

from collections.abc import Iterator

import numpy as np

from ...estimator import Estimator
from ...model.simulation.metrics import FAILURE_ERROR
from ...model.simulation.scenarios import SCENARIOS, Scenario
from ..harness import (
    Columns,
    Settings,
    Table,
    columns,
    counted,
    paths_of,
    percentage,
    rms_of_kept,
    with_error,
)
from ..matching import parameter_errors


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


def bound_rows(name: str, scenario: Scenario, count: int, settings: Settings) -> Iterator[Columns]:
    """A row for each parameter of the `scenario`'s paths, with their count given."""
    geometry, channels = scenario.geometry, settings.draw(scenario, count)
    score = settings.score(counted(Estimator(geometry).to(settings.device)), geometry, channels)
    failed, parameters = score.failed, parameter_errors(geometry, paths_of(score), channels)
    if geometry.motion:
        cells = {"delay": np.ptp(geometry.frequencies), "doppler": geometry.motion.span}
        for parameter, per_unit in cells.items():
            failed |= ~(parameters[parameter].errors.abs() * per_unit < 0.25).all(1)
    # The figures of the whole scenario stand in its first row alone.
    whole = percentage("failures", failed) | columns(score, "ms")
    for parameter, found in parameters.items():
        yield (
            {"scenario": name, **whole, "parameter": f"`{parameter}`"}
            | with_error("error / bound", rms_of_kept, found.errors / found.bounds, ~failed)
            | percentage("held", found.held)
        )
        whole = {}
