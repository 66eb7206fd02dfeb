"""The network, ADMM and the exact SDP on one channel."""

import time
from typing import Any

import torch
from torch import Tensor

from .estimator import Estimator
from .files.results import as_records, number, tabulate
from .model.channel import energy
from .model.geometry import Geometry
from .model.simulation.metrics import channel_errors
from .paths.report.result import Paths
from .solvers.admm import ADMM
from .solvers.base import Solution, Solver
from .solvers.choice import named_network
from .solvers.exact import ExactSDP
from .solvers.relaxation.problem import noise_weight


@torch.no_grad()
def compare_solvers(
    geometry: Geometry, y: Tensor, network: str | None, n_paths: int | None, noise_std: float | None
) -> dict[str, Any]:
    """The refined result record of `y` (P, n_rx, n_tx), with each solver's under "solvers"."""
    y = y[None]
    solvers: dict[str, Solver] = {
        "network": named_network(geometry, network, refine=False),
        "ADMM": ADMM(geometry),
    }
    notes = []
    try:
        solvers["exact SDP"] = ExactSDP(geometry)
    except ValueError as error:
        notes.append(f"No exact SDP: {error}")
    refined = Estimator(geometry, solvers["network"], delays=False).to(y.device)(
        y, n_paths, noise_std
    )

    solutions, seconds = {}, {}
    for name, solver in solvers.items():
        solver.to(y.device)(torch.zeros_like(y), 1.0)  # compiles, and warms up
        start = time.perf_counter()
        solutions[name] = solver(y, refined.noise_std)
        solutions[name].value.cpu()  # waits for the device
        seconds[name] = time.perf_counter() - start
    best = "exact SDP" if "exact SDP" in solutions and solutions["exact SDP"].converged else "ADMM"
    optimum = solutions[best].channel

    rows = {}
    for name, solution in solutions.items():
        rows[name] = {
            "objective": number(_objective(geometry, y, solution, solvers[name].norm)),
            "distance": number(channel_errors(solution.channel, optimum).sqrt().item()),
            "converged": bool(solution.converged),
            "seconds": seconds[name],
            "paths": _unrefined_paths(solvers[name], y, refined),
        }
    return as_records(tabulate(refined))[0] | {"optimum": best, "solvers": rows, "notes": notes}


def _objective(geometry: Geometry, y: Tensor, solution: Solution, norm: str) -> float:
    value = solution.value
    if not solution.converged or norm != "l2":
        # An unfinished iterate's own value can lie below the norm of its channel.
        value = ADMM(geometry, tol=1e-4, max_iter=1000).to(y.device)(solution.channel, 0).value
    tau = float(noise_weight(geometry, solution.noise_std))
    misfit = float(energy((y - solution.channel).to(torch.complex128)))
    return misfit / 2 + tau * float(value) if tau else float(value)


def _unrefined_paths(solver: Solver, y: Tensor, refined: Paths) -> Any:
    if not (count := int(refined.count)):
        return []
    paths = Estimator(solver.geometry, solver, refine=False)(y, count, refined.noise_std)
    return as_records(tabulate(paths))[0]["paths"]
