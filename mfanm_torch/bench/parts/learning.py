"""What training buys over fixed steps."""

from collections.abc import Iterator
from functools import partial

import torch

from ...model.simulation.metrics import relative_error_db
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.admm import ADMM
from ...solvers.base import Solver
from ...solvers.moments import solved_moments, true_moments
from ...solvers.unrolled import UnrolledADMM
from ..harness import BATCH, Settings, Table, columns
from ..methods import fixed_steps, moment_error_db, tune_steps, tuned_for_paths, with_solver

_SCENARIO = SCENARIOS["harmonic"]
_GEOMETRY = _SCENARIO.geometry
SHIPPED = {3: "harmonic-3", 5: "harmonic-5", 10: "harmonic"}


def depth(settings: Settings) -> Iterator[Table]:
    count = settings.size(2048, 8)
    channels = settings.place(settings.draw(_SCENARIO, count))
    solvers: list[tuple[str, int, Solver]] = [
        ("learned", layers, UnrolledADMM.pretrained(_GEOMETRY, name))
        for layers, name in SHIPPED.items()
    ]
    solvers.append(("learned, eigh", 10, UnrolledADMM.pretrained(_GEOMETRY, "harmonic-eigh")))
    solvers.append(("rho learned", 10, UnrolledADMM.pretrained(_GEOMETRY, "harmonic-rho")))
    for steps in settings.size((3, 5, 10, 20), (10,)):
        solvers.append(("tuned", steps, tuned_for_paths(_SCENARIO, steps, settings)))
        solvers.append(("textbook", steps, fixed_steps(_GEOMETRY, steps, 1, 1, 1)))
    note = (
        f"`harmonic`, {count} channels, no refinement. The moment error is against the true paths."
    )
    table = Table(
        "depth", "Depth", note, chart=("steps", "penalties", "moment error (dB)", "median / bound")
    )

    def measure(solver: Solver) -> dict[str, float]:
        truth = true_moments(solver.to(settings.device).problem, channels)
        moments = {"moment error (dB)": moment_error_db(solver, solver(channels.y), truth)}
        method = with_solver(solver, False, settings)
        return moments | columns(settings.score(method, _GEOMETRY, channels, batch_size=BATCH))

    for name, steps, solver in sorted(solvers, key=lambda entry: entry[0]):
        table.rows.append({"penalties": name, "steps": steps} | measure(solver))
    table.rows.append(
        {"penalties": "converged", "steps": None} | measure(ADMM(_GEOMETRY, tol=1e-3))
    )
    yield table


def optimum(settings: Settings) -> Iterator[Table]:
    reference = ADMM(_GEOMETRY, tol=1e-4).to(settings.device)
    tuning, testing = (
        settings.place(settings.draw(_SCENARIO, settings.size(count, 2), tuning).y)
        for count, tuning in ((64, True), (BATCH, False))
    )
    best = {id(y): reference(y) for y in (tuning, testing)}

    def distances(solver: Solver, y: torch.Tensor) -> dict[str, float]:
        solution, target = solver.to(settings.device)(y), best[id(y)]
        return {
            "channel (dB)": float(relative_error_db(solution.channel, target.channel).mean()),
            "moments (dB)": moment_error_db(
                solver, solution, solved_moments(solver.problem, target)
            ),
        }

    solvers: dict[str, Solver] = {
        "10 layers, `optimum`": UnrolledADMM.pretrained(_GEOMETRY, "optimum")
    }
    for steps in settings.size((10, 15, 20), (15,)):
        for measure in ("channel", "moments"):
            loss = partial(lambda key, solver: distances(solver, tuning)[key], f"{measure} (dB)")
            solvers[f"{steps} steps tuned for the {measure}"] = tune_steps(
                _GEOMETRY, steps, loss, settings
            )
    solvers["24 textbook steps"] = fixed_steps(_GEOMETRY, 24, 1, 1, 1)
    rows = [{"solver": name} | distances(solver, testing) for name, solver in solvers.items()]
    note = f"Mean relative distance to converged ADMM on {len(testing)} `harmonic` channels."
    yield Table("optimum", "Distance to the optimum", note, rows)
