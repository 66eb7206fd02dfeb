"""What training buys over fixed steps, and how the solvers compare with the exact SDP."""

from collections.abc import Iterator
from functools import partial

import torch

from ..model.metrics import relative_error_db
from ..model.scenarios import SCENARIOS
from ..solvers.admm import ADMM
from ..solvers.base import Solver
from ..solvers.exact import ExactSDP
from ..solvers.moments import solved_moments, true_moments
from ..solvers.unrolled import UnrolledADMM
from .harness import BATCH, Settings, Table, race, score, sine_bound, timed
from .methods import fixed_steps, moment_error_db, tune_steps, tuned_for_paths, with_solver

_SCENARIO = SCENARIOS["harmonic"]
_GEOMETRY = _SCENARIO.geometry
_SHIPPED = {3: "harmonic-3", 5: "harmonic-5", 10: "harmonic"}


def depth(settings: Settings) -> Iterator[Table]:
    count = settings.size(2048, 8)
    channels = settings.draw(_SCENARIO, count)
    bound, placed = sine_bound(_SCENARIO, channels), settings.place(channels)
    solvers: list[tuple[str, int, Solver]] = [
        ("learned", layers, UnrolledADMM.pretrained(_GEOMETRY, name))
        for layers, name in _SHIPPED.items()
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
        truth = true_moments(solver.to(settings.device).problem, placed)
        moments = {"moment error (dB)": moment_error_db(solver, solver(placed.y), truth)}
        return moments | score(with_solver(solver, False, settings), channels, bound, settings)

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


def exact(settings: Settings) -> Iterator[Table]:
    solver = ExactSDP(_GEOMETRY, tol=1e-4).to(settings.device)
    count = settings.size(1024, 2)
    channels = settings.draw(_SCENARIO, count)
    bound = sine_bound(_SCENARIO, channels)
    solvers: dict[str, Solver] = {"ExactSDP(tol=1e-4)": solver} | {
        f"Network, {layers} layers": UnrolledADMM.pretrained(_GEOMETRY, name)
        for layers, name in reversed(_SHIPPED.items())
    }
    rows = [
        {"method": name, "refined": "yes" if refine else "no"}
        | score(with_solver(each, refine, settings), channels, bound, settings)
        for refine in (False, True)
        for name, each in solvers.items()
        if each is not solver or not refine
    ]
    times = [float(row["ms per channel"]) for row in rows]
    rows = [row | {"speed-up": times[0] / time} for row, time in zip(rows, times, strict=True)]
    yield Table(
        "exact", "Against the exact SDP", f"`harmonic`, {count} channels, from `y` to angles.", rows
    )
    yield _admm_against(solver, settings.place(channels.y[:BATCH]))
    yield _backward(settings.place(channels.y[: settings.size(8, 1)]))


def _admm_against(solver: ExactSDP, y: torch.Tensor) -> Table:
    y = y.to(torch.complex128)
    best = ADMM(_GEOMETRY, tol=1e-6, max_iter=1000).to(y.device)(y).channel.cpu()
    solvers: dict[str, Solver] = {"ExactSDP(tol=1e-4)": solver}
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


@torch.enable_grad()
def _backward(y: torch.Tensor) -> Table:
    rows = []
    for solver in (ExactSDP(_GEOMETRY), ADMM(_GEOMETRY)):
        tracked = y.to(torch.complex128).requires_grad_()
        loss = (solver.to(y.device)(tracked).channel - y).abs().square().sum()
        backward = partial(torch.autograd.grad, loss, tracked, retain_graph=True)
        seconds = race({"forward": partial(solver, tracked), "backward": backward}, 1)
        rows.append(
            {
                "solver": type(solver).__name__,
                "backward / forward": seconds["backward"] / seconds["forward"],
            }
        )
    return Table(
        "backward", "Backward passes", f"{len(y)} `harmonic` channels, default tolerance.", rows
    )
