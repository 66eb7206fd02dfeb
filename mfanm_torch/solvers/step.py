"""The ADMM step that every iterative solver shares.

With cones `Z = M(x)`, multipliers `Lambda` and penalties `rho`:

    W = alpha M(x) + (1 - alpha) Z - Lambda / rho                          `aim`
    Z = project_psd(W),  Lambda = rho (Z - W)                              `advance`
    x = argmin data(X) + value(x) + rho / 2 norm(M(x) - Z - Lambda / rho)^2
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batching import map_tensors, per_channel
from ..model.channel import energy
from .data_term import DataTerm
from .relaxation.arithmetic import mix
from .relaxation.problem import Cones, Problem, Variables
from .relaxation.psd import project_packed, project_psd

# Fixed penalties (blocks, T) and a relaxation that work well, and that every solver starts from.
GOOD_RHO = (2.5, 0.7)
GOOD_ALPHA = (1.7, 1.7)
# Near the optimum larger penalties converge faster, and about here the adaptive ones settle.
SETTLED_RHO = (20.0, 5.0)

# A number for the blocks, and one for the T cones.
Weights = Tensor | tuple[float, float]
Projection = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class State:
    """An iterate and its `Q`. `w` is what was projected, so `Lambda = penalties * (z - w)`.

    Before the first step all three are empty, which stands for 0.
    """

    x: Variables
    dual: Tensor
    z: Cones
    w: Cones
    penalties: tuple[Tensor, ...]


def start(problem: Problem, data: DataTerm, warmth: Tensor | float = 1.0) -> State:
    """No multipliers, and `warmth` times the measure that the channel's covariances suggest."""
    measure = map_tensors(lambda part: warmth * part, problem.guess_measure(data.guess))
    return State(Variables(data.guess, *measure), torch.zeros_like(data.guess), (), (), ())


def scaled_penalties(problem: Problem, data: DataTerm, rho: Tensor) -> tuple[Tensor, ...]:
    """Each cone's penalty (B,), from the pure numbers `rho` (2,): for blocks, and for `T`."""
    batch, blocks = data.guess.shape[:2]
    rho = rho.expand(batch, 2)
    return tuple(rho[:, min(i, 1)] * unit for i, unit in enumerate(problem.penalty_units(blocks)))


def fixed_penalties(
    problem: Problem, data: DataTerm, rho: tuple[float, float]
) -> tuple[Tensor, ...]:
    return scaled_penalties(problem, data, data.guess.new_tensor(rho))


def aim(
    state: State,
    cones: Cones,
    penalties: tuple[Tensor, ...],
    alphas: Weights,
    carries: Weights = (1.0, 1.0),
    inertia: tuple[Tensor, Cones] | None = None,
) -> Cones:
    """The points `W` to project next, given `cones = M(x)`, which they may overwrite.

    `carries` scale the multipliers. `inertia` holds weights and the points before `state.w`, and
    adds that much of the last move.
    """
    points = []
    for i, (m, rho) in enumerate(zip(cones, penalties, strict=True)):
        kind = min(i, 1)
        alpha = torch.as_tensor(alphas[kind], dtype=rho.dtype, device=rho.device)
        terms = [(alpha, m)]
        if state.w:
            carried = carries[kind] * per_channel(state.penalties[i] / rho, m)
            pushed = carried + inertia[0][kind] if inertia else carried
            terms += [(1 - alpha - carried, state.z[i]), (pushed, state.w[i])]
        if inertia and inertia[1]:
            terms.append((-inertia[0][kind], inertia[1][i]))
        points.append(mix(*terms))
    return tuple(points)


def advance(
    problem: Problem,
    data: DataTerm,
    tau: Tensor,
    points: Cones,
    penalties: tuple[Tensor, ...],
    projections: tuple[Projection, Projection] = (project_packed, project_psd),
    reflections: Weights = (1.0, 1.0),
) -> State:
    """Project `points` and minimise over `x`. `reflections` scale the multipliers that `x` sees."""
    z = projections[0](points[0]), *_projected(projections[1], points[1:])
    targets = tuple(
        cone.lerp(w, -reflections[min(i, 1)])
        for i, (cone, w) in enumerate(zip(z, points, strict=True))
    )
    pull = 2 * problem.families * penalties[0]
    target, measure = problem.nearest(targets, penalties)
    channel = data.fit(target, tau * pull)
    # This is K^H (y - K(X)) / tau, in a form that holds at tau = 0 too.
    dual = per_channel(pull, target) * (channel - target)
    return State(Variables(channel, *measure), dual, z, points, penalties)


def _projected(projection: Projection, cones: Cones) -> Cones:
    """Each cone's projection. Two of equal shape are projected together, in half the calls."""
    if len(cones) == 2 and cones[0].shape[1:] == cones[1].shape[1:]:
        return projection(torch.cat(cones, 1)).split(cones[0].shape[1], 1)
    return tuple(map(projection, cones))


def multiplier(state: State, index: int) -> Tensor:
    """`Lambda` of one cone."""
    return per_channel(state.penalties[index], state.z[index]) * (state.z[index] - state.w[index])


@torch.no_grad()
def residual(state: State, cones: Cones) -> Tensor:
    """The larger (B,) of the relative primal and dual residuals, given `cones = M(x)`.

    `M(x) - Z` is the primal residual, and `rho` times it bounds the dual one.
    """
    zero = torch.zeros_like(state.penalties[0])
    primal, size, dual, multiplier_size = zero, zero, zero, zero
    for m, z, w, rho in zip(cones, state.z, state.w, state.penalties, strict=True):
        violation = energy(m - z)
        primal, size = primal + violation, size + energy(z)
        dual, multiplier_size = dual + rho**2 * violation, multiplier_size + rho**2 * energy(z - w)
    # The input has unit RMS, which sets the scale when the optimum is 0.
    size = size.clamp(min=state.x.channel.shape[1:-1].numel())
    return torch.maximum(primal / size, dual / multiplier_size.clamp(min=1e-30)).sqrt()


def flatten(cones: Cones, penalties: tuple[Tensor, ...]) -> Tensor:
    """One real vector per channel, in the metric in which the step is non-expansive."""
    pairs = zip(cones, penalties, strict=True)
    return torch.cat([cone.flatten(1) * rho.sqrt()[:, None] for cone, rho in pairs], dim=1)


def unflatten(flat: Tensor, like: Cones, penalties: tuple[Tensor, ...]) -> Cones:
    parts = flat.split([cone.shape[1:].numel() for cone in like], dim=1)
    return tuple(
        (part * rho.rsqrt()[:, None]).reshape(cone.shape)
        for part, rho, cone in zip(parts, penalties, like, strict=True)
    )
