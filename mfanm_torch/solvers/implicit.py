"""Gradients of the optimum, by implicit differentiation of the ADMM step's fixed point.

At the optimum `W = F(W; y, tau)`. A gradient `g` on `W` reaches `y` as `v` does through one step,
where `v = g + (dF/dW)^T v`. That linear iteration reuses the eigenvectors of a single step.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..batching import choose, needs_gradient
from ..model.channel import energy
from . import step
from .anderson import History
from .data_term import DataTerm
from .relaxation.first_order import first_order
from .relaxation.problem import Cones, Problem

# The limit on the backward pass's iterations. A lower one saves time on hard channels, and leaves
# their gradients less accurate.
_MOST_STEPS = 3000


def state_at_optimum(
    problem: Problem,
    data: DataTerm,
    tau: Tensor,
    points: Cones,
    penalties: tuple[Tensor, ...],
    tol: float,
) -> step.State:
    """The state that the fixed point `points` gives, differentiable in `data` and `tau`."""
    if not needs_gradient(data.guess, tau):
        return step.advance(problem, data, tau, points, penalties)

    def state_of(flat: Tensor) -> step.State:
        blocks, *symmetric = step.unflatten(flat, points, penalties)
        # The step would pass a skew part through unchanged, and its adjoint would never settle.
        cones = blocks, *((w + w.mT) / 2 for w in symmetric)
        return step.advance(problem, data, tau, cones, penalties)

    def image(flat: Tensor) -> Tensor:
        state = state_of(flat)
        following = step.aim(state, problem.cones(state.x), penalties, step.GOOD_ALPHA)
        return step.flatten(following, penalties)

    fixed = step.flatten(points, penalties)
    return state_of(fixed_point(image(fixed), fixed, image, tol))


def fixed_point(
    moved: Tensor,
    fixed: Tensor,
    image: Callable[[Tensor], Tensor],
    tol: float,
    most_steps: int = _MOST_STEPS,
) -> Tensor:
    """`fixed` (B, size), with the first derivatives of a fixed point of `image`.

    `moved` is `image(fixed)`, tracked in whatever else the map depends on.
    """
    return _FixedPoint.apply(moved, fixed, image, tol, most_steps)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, moved: Tensor, fixed: Tensor, image: Callable[[Tensor], Tensor], *limits: float
    ) -> Tensor:
        ctx.fixed, ctx.image, ctx.limits = fixed, image, limits
        ctx.save_for_backward(moved)
        return fixed.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None]:
        adjoint = _adjoint(gradient, ctx.fixed, ctx.image, *ctx.limits)
        return first_order(adjoint, gradient, *ctx.saved_tensors), None, None, None, None


@torch.no_grad()
def _adjoint(
    gradient: Tensor,
    fixed: Tensor,
    step_of: Callable[[Tensor], Tensor],
    tol: float,
    most_steps: int,
) -> Tensor:
    """`v` (B, size), for the step `F` about its `fixed` point."""
    with torch.enable_grad():
        probe = fixed.detach().requires_grad_()
        image = step_of(probe)
    size = gradient.norm(dim=1, keepdim=True).clamp(min=1e-300)
    source = gradient / size
    history, adjoint, best = History.empty(source), source, source
    least_error = torch.full_like(size[:, 0], torch.inf)
    for iteration in range(most_steps):
        following = source + torch.autograd.grad(image, probe, adjoint, retain_graph=True)[0]
        error = energy(following - adjoint).sqrt()
        # A channel that has met the tolerance keeps its answer, whatever its batch mates need.
        better = (error < least_error) & (least_error > 10 * tol)
        best, least_error = choose(better, (following, error), (best, least_error))
        if (least_error <= 10 * tol).all():
            break
        adjoint = history.extrapolate(following, following - adjoint, iteration)
    return best * size
