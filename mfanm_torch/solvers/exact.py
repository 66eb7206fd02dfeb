"""The semidefinite problem as a cvxpylayers layer: the reference for the iterative solvers."""

import cmath
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..batching import (
    Record,
    choose,
    map_tensors,
    needs_gradient,
    per_channel,
    refuse_tracing,
    take,
)
from ..model.checks import positive_number, whole_number
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation
from . import conic, step
from .base import Solver
from .data_term import Decomposed
from .implicit import state_at_optimum
from .relaxation.arithmetic import packed, unpacked
from .relaxation.problem import Cones, Problem, Variables

# SCS measures its residuals in another norm than ours, and after scaling the problem.
_RESIDUAL_SLACK = 100
# Where an eigenvalue is about to change sign, the gradient's error is 1,000 times the solution's.
# So the tolerance is this much finer when a gradient is needed, which costs iterations.
_GRADIENT_MARGIN = 10
# Larger calls keep more cores busy, and need more memory.
_CHANNELS_PER_CALL = 64
# The objective's scale, relative to the penalties' unit. It sets how soon SCS converges.
_COST_SCALE = 0.1


class ExactSDP(Solver):
    """Solves the semidefinite problem with cvxpylayers and SCS, on the CPU.

    Args:
        norm: "l2", or "linf" for gains of equal modulus.
        tol: SCS's absolute and relative tolerance. It is ten times finer if `y` needs a gradient.
        max_iter: SCS's iteration limit, after which a channel is returned with `converged` false.

    The problem is compiled on first use, once per geometry, norm and shape of the measurement.
    `converged` comes from the optimality conditions, checked on the result. The backward pass
    differentiates those conditions with the ADMM step, which is far quicker than diffcp's modes.
    """

    def __init__(
        self, geometry: Geometry, norm: str = "l2", tol: float = 1e-6, max_iter: int = 50_000
    ) -> None:
        super().__init__(geometry, norm)
        self.tol = positive_number("tol", tol)
        self.max_iter = whole_number("max_iter", max_iter, 1)
        _check_size(self.problem, geometry.n_freq)

    def _over_chunks(
        self, function: Callable[[Observation], Record], observation: Observation, entries: int
    ) -> Iterator[Record]:
        refuse_tracing()
        # diffcp spreads a batch over the cores itself.
        starts = range(0, max(len(observation.y), 1), _CHANNELS_PER_CALL)
        return (function(take(observation, slice(at, at + _CHANNELS_PER_CALL))) for at in starts)

    def _solve(self, data: Decomposed, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        problem, blocks = self.problem, data.guess.shape[1]
        _check_size(problem, blocks)
        if not len(tau):
            return step.start(problem, data).x, data.guess, tau > 0
        with torch.no_grad():
            matrices, values = data.equations()
        layer = _compiled(problem.geometry, self.norm, matrices.shape[1:])
        parameters = (
            torch.view_as_real(matrices.resolve_conj()).flatten(1),
            torch.view_as_real(values.resolve_conj()).flatten(1),
            (tau / _cost_scale(problem, blocks)).sqrt(),
        )
        tol = self.tol / _GRADIENT_MARGIN if needs_gradient(data.guess, tau) else self.tol
        (flat, *duals), answered = conic.solve(layer, parameters, tol, self.max_iter)
        with torch.no_grad():
            x = choose(answered, _variables(problem, blocks, flat), step.start(problem, data).x)
        cones = problem.cones(x)
        multipliers = _multipliers(problem, cones, duals)

        # The optimum is a fixed point of the ADMM step, whose residual is the check.
        penalties = step.fixed_penalties(problem, data, step.SETTLED_RHO)
        points = tuple(
            cone - multiplier / per_channel(rho, cone)
            for cone, multiplier, rho in zip(cones, multipliers, penalties, strict=True)
        )
        state = state_at_optimum(problem, data, tau, points, penalties, self.tol)
        converged = step.residual(state, problem.cones(state.x)) <= _RESIDUAL_SLACK * self.tol
        dual = -2 * problem.families * problem.nearest(multipliers, penalties)[0]
        x, dual = map_tensors(
            lambda solved, tracked: solved + (tracked - tracked.detach()),
            (x, dual),
            (state.x, state.dual),
        )
        return x, dual, converged & answered


def _check_size(problem: Problem, blocks: int) -> None:
    n_snapshots = blocks // problem.geometry.n_freq
    conic.check_size(
        problem.geometry, (4 * n_snapshots - 1) * problem.block_entries + problem.entries
    )


def _cost_scale(problem: Problem, blocks: int) -> float:
    """The objective's scale at which SCS was found to reach a given accuracy soonest."""
    return _COST_SCALE / problem.penalty_units(blocks)[0]


def _sizes(problem: Problem, blocks: int) -> list[int]:
    """The real unknowns of the channel, of each side's moments, and of each side's free lags."""
    _, *antennas = problem.geometry.shape
    free = [
        blocks * (2 * antennas[1 - side] - 1) for side in problem.lifted if problem.norm == "l2"
    ]
    return [2 * blocks * math.prod(antennas), *(lift.size for lift in problem.lifts), *free]


def _variables(problem: Problem, blocks: int, flat: Tensor) -> Variables:
    channel, *rest = flat.split(_sizes(problem, blocks), dim=1)
    shape, sides = (blocks, *problem.geometry.shape[1:]), len(problem.lifted)
    free = []
    for part in rest[sides:]:
        # The unknowns are the lags' real and imaginary parts, in which SCS's matrix is sparsest.
        part = part.unflatten(1, (blocks, -1))
        real, imag = part[..., 1::2], part[..., 2::2]
        free.append(torch.cat([(real - imag).flip(-1), part[..., :1], real + imag], -1))
    return Variables(channel.reshape(-1, *shape, 2), tuple(rest[:sides]), tuple(free))


def _turns(problem: Problem, like: Tensor) -> Tensor:
    """The factors on a block's entries that take its eighth of a turn off `X` again."""
    _, n_rx, n_tx = problem.geometry.shape
    phasors = [1] * n_rx + [cmath.exp(-0.25j * math.pi)] * n_tx
    turns = torch.tensor(phasors, dtype=torch.complex128, device=like.device)
    return turns[:, None] * turns.conj()


def _real_cones(problem: Problem, cones: Cones) -> list[Tensor]:
    """Every cone as a real symmetric matrix (B, m, m) of its own."""
    blocks = conic.embed(unpacked(cones[0]) * _turns(problem, cones[0]))
    return [matrix for group in (blocks.flatten(1, 2), *cones[1:]) for matrix in group.unbind(1)]


def _multipliers(problem: Problem, like: Cones, duals: list[Tensor]) -> Cones:
    """The adjoint of `_real_cones`, on the duals of the scaled problem."""
    stream = iter(dual / _cost_scale(problem, like[0].shape[2]) for dual in duals)
    blocks, *rest = (
        torch.stack([next(stream) for _ in range(cone.shape[1:-2].numel())], 1) for cone in like
    )
    blocks = packed(conic.embed_adjoint(blocks) * _turns(problem, blocks).conj())
    return blocks.reshape(like[0].shape), *rest


@lru_cache(maxsize=8)
def _compiled(geometry: Geometry, norm: str, shape: tuple[int, int, int]) -> Any:
    """The layer for `Decomposed.equations` whose matrices have this `shape`.

    It is cached here because a module that holds one cannot be copied or pickled.
    """
    import cvxpy as cp

    problem, (blocks, rows, _) = Problem(geometry, norm), shape
    sizes = _sizes(problem, blocks)
    columns, costs = [], []
    for units in torch.arange(sum(sizes)).split(128):
        x = _variables(problem, blocks, torch.nn.functional.one_hot(units, sum(sizes)).double())
        costs.append(problem.value(x))
        images = [cone.flatten(1) for cone in _real_cones(problem, problem.cones(x))]
        columns.append([scipy.sparse.csr_array((m * (m.abs() > 1e-13)).numpy()) for m in images])

    unknowns, scaled_noise = cp.Variable(sum(sizes)), cp.Variable(2 * blocks * rows)
    matrices, y = cp.Parameter(2 * math.prod(shape)), cp.Parameter(2 * blocks * rows)
    root_tau = cp.Parameter(nonneg=True)
    cones = []
    for pieces in zip(*columns, strict=True):
        linear_map = scipy.sparse.vstack(pieces).T
        side = math.isqrt(linear_map.shape[0])
        cones.append(cp.reshape(linear_map @ unknowns, (side, side), order="C") >> 0)
    # Writing y - K(X) as sqrt(tau) times a variable lets one problem serve tau = 0 as well.
    fits = _applied(matrices, unknowns, shape) + root_tau * scaled_noise == y
    value = (_cost_scale(problem, blocks) * torch.cat(costs).numpy()) @ unknowns
    program = cp.Problem(cp.Minimize(value + cp.sum_squares(scaled_noise) / 2), [fits, *cones])
    duals = [cone.dual_variables[0] for cone in cones]
    return conic.make_layer(program, [matrices, y, root_tau], [unknowns, *duals])


def _applied(matrices: Any, unknowns: Any, shape: tuple[int, int, int]) -> Any:
    """The blocks' `matrices` times their channels, all with real and imaginary parts in turn."""
    import cvxpy as cp

    blocks, rows, width = shape
    block, row, column = np.indices(shape).reshape(3, -1)
    equation = block * rows + row
    entry = block * width + column if width > 1 else equation
    total = 0
    for matrix_part, unknown_part in np.ndindex(2, 2):
        signs = np.full(len(entry), -1.0 if matrix_part and unknown_part else 1.0)
        places = (2 * equation + (matrix_part ^ unknown_part), np.arange(len(entry)))
        sums = scipy.sparse.csr_array((signs, places), shape=(2 * blocks * rows, len(entry)))
        total += sums @ cp.multiply(matrices[matrix_part::2], unknowns[2 * entry + unknown_part])
    return total
