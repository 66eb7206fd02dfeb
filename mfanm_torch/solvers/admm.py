"""ADMM run to convergence, with an adaptive penalty and Anderson acceleration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batching import choose, concatenate, rows_where, take
from ..model.channel import energy
from ..model.checks import positive_number, whole_number
from ..model.geometry import Geometry
from . import step
from .anderson import History
from .base import Solver
from .data_term import DataTerm, Decomposed
from .implicit import state_at_optimum
from .relaxation.problem import Cones, Variables

# After this many steps the penalties change from those that start well to those that suit the
# neighbourhood of the optimum.
_OPENING_STEPS = 8
# The penalties are first adapted at this step, and then at steps that grow by about this factor.
# Each change erases Anderson's history, so more frequent ones would cost acceleration.
_FIRST_REVIEW = 36
_REVIEW_GROWTH = 1.3
# The adaptive penalties stay within this range, in the units of `Problem.penalty_units`.
_RHO_RANGE = (1e-3, 1e4)


@dataclass
class _Run:
    """The channels that are still iterating. `rows` are their places in the batch."""

    rows: Tensor
    data: DataTerm
    tau: Tensor
    state: step.State
    reviewed: step.State
    history: History


class ADMM(Solver):
    """Solves the semidefinite problem in double precision. Each channel stops on its own.

    Args:
        norm: "l2", or "linf" for gains of equal modulus.
        tol: the bound on the primal and dual residuals, relative to the cones and multipliers.
        max_iter: the steps after which a channel is returned with `converged` false.

    Gradients are those of the optimum, and need no memory of the steps that led to it.
    """

    def __init__(
        self, geometry: Geometry, norm: str = "l2", tol: float = 1e-6, max_iter: int = 10_000
    ) -> None:
        super().__init__(geometry, norm)
        self.tol = positive_number("tol", tol)
        self.max_iter = whole_number("max_iter", max_iter, 1)

    def _solve(self, data: Decomposed, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        with torch.no_grad():
            points, penalties, converged = self._iterate_to_tolerance(data, tau)
        state = state_at_optimum(self.problem, data, tau, points, penalties, self.tol)
        return state.x, state.dual, converged

    def _iterate_to_tolerance(
        self, data: DataTerm, tau: Tensor
    ) -> tuple[Cones, tuple[Tensor, ...], Tensor]:
        """Each channel's last points `W`, its penalties, and whether it converged."""
        problem = self.problem
        penalties = step.fixed_penalties(problem, data, step.GOOD_RHO)
        state = step.start(problem, data)
        points = step.aim(state, problem.cones(state.x), penalties, (1.0, 1.0))
        state = step.advance(problem, data, tau, points, penalties)
        rows = torch.arange(len(tau), device=tau.device)
        run = _Run(rows, data, tau, state, state, History.empty(step.flatten(points, penalties)))

        finished, review = [], _FIRST_REVIEW
        for iteration in range(1, self.max_iter + 1):
            cones = problem.cones(run.state.x)
            converged = step.residual(run.state, cones) <= self.tol
            done = converged | (iteration == self.max_iter)
            if done.any() or not len(done):
                finished.append(take((run.rows, run.state.w, run.state.penalties, converged), done))
                if done.all():
                    break
                run, cones = take((run, cones), rows_where(~done))
            penalties = run.state.penalties
            if iteration == _OPENING_STEPS:
                penalties = step.fixed_penalties(problem, run.data, step.SETTLED_RHO)
            elif iteration == review:
                review = round(review * _REVIEW_GROWTH) + 10
                penalties = self._review_penalties(run)
            self._iterate(run, cones, penalties, iteration)
        rows, points, penalties, converged = concatenate(finished)
        return take((points, penalties, converged), rows.argsort())

    def _iterate(
        self, run: _Run, cones: Cones, penalties: tuple[Tensor, ...], iteration: int
    ) -> None:
        points = step.aim(run.state, cones, penalties, step.GOOD_ALPHA)
        points = _accelerated(run, points, penalties, iteration)
        run.state = step.advance(self.problem, run.data, run.tau, points, penalties)

    def _review_penalties(self, run: _Run) -> tuple[Tensor, ...]:
        """Move each penalty toward the ratio of its multiplier's change to its cone's change."""
        now, previous, penalties = run.state, run.reviewed, []
        for i, unit in enumerate(self.problem.penalty_units(now.dual.shape[1])):
            rho = now.penalties[i]
            multiplier = energy(step.multiplier(now, i) - step.multiplier(previous, i))
            cone = energy(now.z[i] - previous.z[i])
            balanced = ((multiplier + 1e-30) / (cone + 1e-30 / rho**2)).sqrt()
            change = (balanced / rho).sqrt().clamp(0.25, 4)
            penalties.append((rho * change).clamp(unit * _RHO_RANGE[0], unit * _RHO_RANGE[1]))
        run.reviewed = now
        return tuple(penalties)


def _accelerated(run: _Run, points: Cones, penalties: tuple[Tensor, ...], iteration: int) -> Cones:
    """The points to project after Anderson's extrapolation, which restarts if penalties change."""
    history = run.history
    image = step.flatten(points, penalties)
    if penalties is not run.state.penalties:
        history.forget(torch.ones_like(history.usable))
        return points
    residual = image - step.flatten(run.state.w, penalties)
    # A plain step never raises the residual. Where an extrapolation did, go back to the plain one.
    failed = history.usable & (energy(residual) > 2 * energy(history.residual))
    fallback = history.image
    point = history.extrapolate(image, residual, iteration)
    if failed.any():
        point = choose(failed, fallback, point)
        history.forget(failed)
    return step.unflatten(point, points, penalties)
