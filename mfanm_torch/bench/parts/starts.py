"""The default start of the search against the network's and the scan's, with few beams."""

import math
from collections.abc import Iterator

import numpy as np

from ...estimator import Estimator
from ...evaluation.nomp import NOMP
from ...model.measurement.pilots import Pilots
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.unrolled import UnrolledADMM
from ..harness import Settings, Table, counted, rows_of


def beams(settings: Settings) -> Iterator[Table]:
    scenario, device = SCENARIOS["squint"], settings.device
    geometry = scenario.geometry
    starts = {
        "default": counted(Estimator(geometry).to(device)),
        "network": counted(Estimator(geometry, UnrolledADMM.pretrained(geometry)).to(device)),
        "scan": NOMP(geometry, swaps=True),
    }
    rows = []
    for side in settings.size((3, 4, 5, 6, 8, 12), (5,)):
        count = settings.size(512 if side == 5 else 128, 1)
        channels = settings.draw(scenario, count, pilots=_random_beams(side, settings.seed))
        report = settings.evaluate(starts, geometry, channels)
        rows += [
            {"beams a side": side, "channels": count} | row for row in rows_of(report, "start")
        ]
    note = "`squint` through as many beams of random phases on each side."
    chart = ("beams a side", "start", "failures (%)", "median / bound")
    yield Table("beams", "The search's start with few beams", note, rows, chart)


def _random_beams(count: int, seed: int) -> Pilots:
    n = SCENARIOS["squint"].geometry.n_rx
    phases = np.random.default_rng([seed, count]).uniform(size=(2, count, n))
    return Pilots(*np.exp(2j * math.pi * phases) / math.sqrt(n))
