"""How often noise-free recovery is exact, and how often that can be certified."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from ...certificates.certify import certify
from ...model.geometry import Geometry
from ...model.simulation.metrics import relative_error_db
from ...model.simulation.scenarios import Scenario
from ...model.simulation.simulate import Channels
from ...solvers.admm import ADMM
from ...solvers.moments import solved_moments, true_moments
from ..harness import Settings, Table

_EXACT_DB = -50


def _certified(geometry: Geometry, channels: Channels, method: str) -> float:
    paths = zip(channels.doa, channels.dod, channels.gains, strict=True)
    return 100 * sum(certify(geometry, *path, method).unique for path in paths) / len(channels.y)


def recovery(settings: Settings) -> Iterator[Table]:
    count, rows = settings.size(200, 1), []
    for n in settings.size((9, 17), (9,)):
        scenario = Scenario(Geometry.harmonic(n, n, 4), snr_db=math.inf, gap=0.25)
        channels = settings.draw(scenario, count, dtype=torch.complex128)
        rates = {
            f"{method} (%)": _certified(scenario.geometry, channels, method)
            for method in ("least_squares", "fejer", "auto")
        }
        rows.append({"arrays": f"{n}x{n}"} | rates)
    note = f"Harmonic, P = 4, 3 fading paths at least 0.25 apart, {count} channels."
    yield Table("certified", "Certified channels", note, rows)
    yield _against_separation(settings)


def _against_separation(settings: Settings) -> Table:
    geometry, count, axis = (
        Geometry.harmonic(8, 8, 4),
        settings.size(64, 1),
        "separation of two paths",
    )
    note = (
        f"Harmonic 8x8, P = 4, two noise-free paths, {count} channels a point. "
        f"Recovery is exact when the solver's moments are within {_EXACT_DB} dB of the true ones."
    )
    chart = (axis, "outcome", "fading gains (%)", "equal-modulus gains (%)")
    table = Table("recovery", "Recovery and certificates", note, chart=chart)
    for gap in settings.size((0.02, 0.04, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.3, 0.4), (0.1, 0.4)):
        scenario = replace(Scenario(geometry), n_paths=2, snr_db=math.inf, pair_gap=gap)
        outcomes: dict[str, dict[str, float]] = {"l2 exact": {}, "linf exact": {}, "certified": {}}
        for gains, column in zip(("fading", "equal"), chart[2:], strict=True):
            channels = settings.draw(scenario, count, gains=gains, dtype=torch.complex128)
            outcomes["certified"][column] = _certified(geometry, channels, "auto")
            for norm in ("l2", "linf"):
                solver = ADMM(geometry, norm, 1e-5, 1000).to(settings.device)
                found = solved_moments(solver.problem, solver(settings.place(channels.y), 0)).cpu()
                errors = relative_error_db(found, true_moments(solver.problem, channels))
                outcomes[f"{norm} exact"][column] = 100 * float(
                    (errors < _EXACT_DB).double().mean()
                )
        table.rows += [{axis: gap, "outcome": name} | rates for name, rates in outcomes.items()]
    return table
