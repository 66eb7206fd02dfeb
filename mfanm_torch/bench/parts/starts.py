"""The default start of the search against the network's and the scan's, with few beams."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...estimator import Estimator
from ...model.measurement.pilots import Pilots
from ...model.simulation.metrics import sine_errors
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.unrolled import UnrolledADMM
from ..harness import Settings, Table, accuracy_of, sine_bound, timed
from ..peers.greedy import greedy_paths


def beams(settings: Settings) -> Iterator[Table]:
    scenario, device = SCENARIOS["squint"], settings.device
    geometry = scenario.geometry
    starts: dict[str, Callable[..., Any]] = {
        "default": Estimator(geometry).to(device),
        "network": Estimator(geometry, UnrolledADMM.pretrained(geometry)).to(device),
        "scan": partial(greedy_paths, geometry, swaps=True),
    }
    rows = []
    for side in settings.size((3, 4, 5, 6, 8, 12), (5,)):
        count = settings.size(512 if side == 5 else 128, 1)
        channels = settings.draw(scenario, count, pilots=_random_beams(side, settings.seed))
        bound, y = sine_bound(scenario, channels), settings.place(channels.y)
        for name, estimate in starts.items():
            paths, seconds = timed(partial(estimate, y, scenario.n_paths, pilots=channels.pilots))
            errors = sine_errors(paths.doa, paths.dod, channels.doa, channels.dod)
            rows.append(
                {"beams a side": side, "channels": count, "start": name}
                | accuracy_of(errors, bound)
                | {"ms per channel": 1e3 * seconds / count}
            )
    note = "`squint` through as many beams of random phases on each side."
    chart = ("beams a side", "start", "failures (%)", "median / bound")
    yield Table("beams", "The search's start with few beams", note, rows, chart)


def _random_beams(count: int, seed: int) -> Pilots:
    n = SCENARIOS["squint"].geometry.n_rx
    phases = np.random.default_rng([seed, count]).uniform(size=(2, count, n))
    return Pilots(*np.exp(2j * math.pi * phases) / math.sqrt(n))
