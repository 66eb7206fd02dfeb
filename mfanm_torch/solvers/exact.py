"""The semidefinite problem as a cvxpylayers layer: the reference for the iterative solvers."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ..batching import map_tensors, needs_gradient, per_channel, take
from ..model.checks import positive_number, whole_number
from ..model.geometry import Geometry
from . import conic, step
from .base import Solution, Solver
from .implicit import state_at_optimum
from .relaxation.problem import Cones, Problem, Variables

# SCS measures its residuals in another norm than ours, and after scaling the problem.
_RESIDUAL_SLACK = 100
# Where an eigenvalue is about to change sign, the gradient's error is 1,000 times the solution's.
_GRADIENT_MARGIN = 10
_CHANNELS_PER_CALL = 64
_COST_SCALE = 0.1


class ExactSDP(Solver):
    """Solves the semidefinite problem with cvxpylayers and SCS, on the CPU.

    Args:
        norm: "l2", or "linf" for gains of equal modulus.
        tol: SCS's absolute and relative tolerance. It is ten times finer if `y` needs a gradient.
        max_iter: SCS's iteration limit.

    The problem is compiled on first use, once per geometry and norm. `converged` comes from the
    optimality conditions, checked on the result. The backward pass differentiates those
    conditions with the ADMM step, which is far quicker than any of diffcp's modes.
    """

    def __init__(
        self, geometry: Geometry, norm: str = "l2", tol: float = 1e-6, max_iter: int = 50_000
    ) -> None:
        super().__init__(geometry, norm)
        self.tol = positive_number("tol", tol)
        self.max_iter = whole_number("max_iter", max_iter, 1)
        blocks = self.problem.families * geometry.n_freq * (geometry.n_rx + geometry.n_tx) ** 2
        conic.check_size(geometry, 3 * blocks + self.problem.entries)

    def _solve_chunks(self, y: Tensor, noise_std: Tensor | None) -> Iterator[Solution]:
        # diffcp spreads a batch over the cores itself.
        starts = range(0, max(len(y), 1), _CHANNELS_PER_CALL)
        chunks = (take((y, noise_std), slice(at, at + _CHANNELS_PER_CALL)) for at in starts)
        return (self._solve_scaled(*chunk) for chunk in chunks)

    def _solve(self, y: Tensor, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        problem = self.problem
        if not len(y):
            return step.start(problem, y).x, y, tau > 0
        parameters = torch.view_as_real(y).flatten(1), (tau / _cost_scale(problem)).sqrt()
        layer = _compiled(self.geometry, self.norm)
        tol = self.tol / _GRADIENT_MARGIN if needs_gradient(y, tau) else self.tol
        flat, *duals = conic.solve(layer, parameters, tol, self.max_iter)
        x = _variables(problem, flat)
        cones = problem.cones(x)
        multipliers = _multipliers(problem, cones, duals)

        # The optimum is a fixed point of the ADMM step, whose residual is the check.
        penalties = step.fixed_penalties(problem, step.SETTLED_RHO, tau)
        points = tuple(
            cone - multiplier / per_channel(rho, cone)
            for cone, multiplier, rho in zip(cones, multipliers, penalties, strict=True)
        )
        state = state_at_optimum(problem, y, tau, points, penalties, self.tol)
        converged = step.residual(state, problem.cones(state.x)) <= _RESIDUAL_SLACK * self.tol
        dual = -2 * problem.families * problem.nearest(multipliers, penalties)[0]
        x, dual = map_tensors(
            lambda solved, tracked: solved + (tracked - tracked.detach()),
            (x, dual),
            (state.x, state.dual),
        )
        return x, dual, converged


def _cost_scale(problem: Problem) -> float:
    """The objective's scale at which SCS was found to reach a given accuracy soonest."""
    return _COST_SCALE / problem.penalty_units[0]


def _sizes(problem: Problem) -> list[int]:
    """The real unknowns of the channel, of each side's moments, and of each side's free lags."""
    n_freq, *antennas = problem.geometry.shape
    free = [
        n_freq * (2 * antennas[1 - side] - 1) for side in problem.lifted if problem.norm == "l2"
    ]
    return [2 * math.prod(problem.geometry.shape), *(lift.size for lift in problem.lifts), *free]


def _variables(problem: Problem, flat: Tensor) -> Variables:
    channel, *rest = flat.split(_sizes(problem), dim=1)
    shape, sides = problem.geometry.shape, len(problem.lifted)
    lags = [part.unflatten(1, (shape[0], -1)) for part in rest[sides:]]
    free = (torch.cat([part[..., :1], 0 * part[..., :1], part[..., 1:]], -1) for part in lags)
    return Variables(
        torch.view_as_complex(channel.reshape(-1, *shape, 2).contiguous()),
        tuple(rest[:sides]),
        tuple(torch.view_as_complex(part.unflatten(-1, (-1, 2))) for part in free),
    )


def _real_cones(cones: Cones) -> list[Tensor]:
    """Every cone as a real matrix (B, m, m) of its own."""
    groups = [conic.embed(cones[0]).flatten(1, 2), *cones[1:]]
    return [matrix for group in groups for matrix in group.unbind(1)]


def _multipliers(problem: Problem, like: Cones, duals: list[Tensor]) -> Cones:
    """The adjoint of `_real_cones`, on the duals of the scaled problem."""
    stream = iter(dual / _cost_scale(problem) for dual in duals)
    blocks, *rest = (
        torch.stack([next(stream) for _ in range(cone.shape[1:-2].numel())], 1) for cone in like
    )
    return conic.embed_adjoint(blocks).reshape(like[0].shape), *rest


@lru_cache(maxsize=8)
def _compiled(geometry: Geometry, norm: str) -> Any:
    """The layer. It is cached here because a module that holds one cannot be copied or pickled."""
    import cvxpy as cp

    problem = Problem(geometry, norm)
    sizes = _sizes(problem)
    columns, costs = [], []
    for units in torch.arange(sum(sizes)).split(128):
        x = _variables(problem, torch.nn.functional.one_hot(units, sum(sizes)).double())
        costs.append(problem.value(x))
        images = [cone.flatten(1) for cone in _real_cones(problem.cones(x))]
        columns.append([scipy.sparse.csr_array((m * (m.abs() > 1e-13)).numpy()) for m in images])

    unknowns, scaled_noise = cp.Variable(sum(sizes)), cp.Variable(sizes[0])
    y, root_tau = cp.Parameter(sizes[0]), cp.Parameter(nonneg=True)
    cones = []
    for pieces in zip(*columns, strict=True):
        linear_map = scipy.sparse.vstack(pieces).T
        side = math.isqrt(linear_map.shape[0])
        cones.append(cp.reshape(linear_map @ unknowns, (side, side), order="C") >> 0)
    # Writing y - X as sqrt(tau) times a variable lets one problem serve tau = 0 as well.
    fits = unknowns[: sizes[0]] + root_tau * scaled_noise == y
    value = (_cost_scale(problem) * torch.cat(costs).numpy()) @ unknowns
    program = cp.Problem(cp.Minimize(value + cp.sum_squares(scaled_noise) / 2), [fits, *cones])
    duals = [cone.dual_variables[0] for cone in cones]
    return conic.make_layer(program, [y, root_tau], [unknowns, *duals])
