"""Gradients of the optimum, by implicit differentiation of the ADMM step's fixed point.

At the optimum `W = F(W; y, tau)`. A gradient `g` on `W` reaches `y` as `v` does through one step,
where `v = g + (dF/dW)^T v`. That linear iteration reuses the eigenvectors of a single step.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..batching import choose, needs_gradient
from ..model.channel import energy
from . import step
from .anderson import History
from .data_term import DataTerm
from .relaxation.problem import Cones, Problem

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
        # The step would pass a skew part through unchanged, and its adjoint would never settle.
        cones = tuple((w + w.mH) / 2 for w in step.unflatten(flat, points, penalties))
        return step.advance(problem, data, tau, cones, penalties)

    def image(flat: Tensor) -> Tensor:
        state = state_of(flat)
        following = step.aim(state, problem.cones(state.x), penalties, step.GOOD_ALPHA)
        return step.flatten(following, penalties)

    fixed = step.flatten(points, penalties)
    return state_of(_FixedPoint.apply(image(fixed), fixed, image, tol))


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, moved: Tensor, fixed: Tensor, image: Callable[[Tensor], Tensor], tol: float
    ) -> Tensor:
        ctx.fixed, ctx.image, ctx.tol = fixed, image, tol
        return fixed.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        with torch.enable_grad():
            probe = ctx.fixed.detach().requires_grad_()
            image = ctx.image(probe)
        size = gradient.norm(dim=1, keepdim=True).clamp(min=1e-300)
        source = gradient / size
        history, adjoint, best = History.empty(source), source, source
        least = torch.full_like(size[:, 0], torch.inf)
        for iteration in range(_MOST_STEPS):
            following = source + torch.autograd.grad(image, probe, adjoint, retain_graph=True)[0]
            miss = energy(following - adjoint).sqrt()
            # A channel that has met the tolerance keeps its answer, whatever its batch mates need.
            better = (miss < least) & (least > 10 * ctx.tol)
            best, least = choose(better, (following, miss), (best, least))
            if (least <= 10 * ctx.tol).all():
                break
            adjoint = history.extrapolate(following, following - adjoint, iteration)
        return best * size, None, None, None
