"""Damped Gauss-Newton steps on the evidence, for all paths together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...batching import choose, concatenate, rows_where, take
from ..slots import resized, slots_for
from ..view.space import Space
from ..view.view import View
from .evidence import Fit, Guess, Slope, evaluate

# Stop when a step would lower the cost by less than this, per path.
SEARCH_TOLERANCE = 0.06
_MOST_STEPS = 25
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e3
# A trial is given up once this many times the next step's promise cannot save it.
_HOPE = 6.0
# A step may go unchecked if it is this short: in resolutions, and in levels.
_SAFE_STEP, _SAFE_RISE = 0.1, 0.5
_WALL, _NUDGE = 1e8, 1e-6


@dataclass(frozen=True)
class Refined(Fit):
    """A fit, the `step` (B, L, D) that would come next, and the fall (B,) that it promises."""

    step: Tensor
    promise: Tensor


def refine(
    view: View, guess: Guess, tolerance: float = SEARCH_TOLERANCE, ceiling: Tensor | None = None
) -> Refined:
    """The local optimum near `guess`. Each channel stops on its own.

    It stops early where the cost cannot be expected to get under the `ceiling` (B,).
    """
    space, guess = view.space, resized(guess, slots_for(guess.count))
    fit, slope = evaluate(view, Guess(space.confined(guess.params), guess.level, guess.count))
    rows = torch.arange(len(fit.count), device=fit.count.device)
    damping = torch.full_like(fit.cost, _FIRST_DAMPING)
    ceiling = torch.full_like(damping, torch.inf) if ceiling is None else ceiling
    finished = []
    for steps_left in reversed(range(_MOST_STEPS + 1)):
        step, promise = newton_step(space, fit, slope, damping)
        going = (promise > tolerance * fit.count) & (damping < _MOST_DAMPING)
        # A step that takes most of the residual lowers the noise level, and so gains far more.
        going &= _HOPE * promise > (fit.cost - ceiling).minimum(fit.spare)
        n_going = int(going.sum()) if steps_left else 0
        if n_going < len(going):
            last = rows, Refined(**vars(fit), step=step, promise=promise)
            finished.append(take(last, rows_where(~going)) if n_going else last)
            if not n_going:
                break
            state = (rows, view, fit, slope, damping, ceiling, step)
            rows, view, fit, slope, damping, ceiling, step = take(state, rows_where(going))
        level = fit.level + fit.rise / (1 + damping[:, None])
        trial = evaluate(view, Guess(space.confined(fit.params + step), level, fit.count))
        # The last steps to a fine tolerance gain less than the cost's rounding.
        better = trial[0].cost < fit.cost + (1e-14 * view.energy / fit.variance).clamp(max=1e-4)
        fit, slope = trial if better.all() else choose(better, trial, (fit, slope))
        damping = torch.where(better, damping / 5, (damping * 10).clamp(min=0.3))
    rows, refined = concatenate(finished)
    return take(refined, rows.argsort()) if len(finished) > 1 else refined


def last_step(space: Space, fit: Refined) -> tuple[Guess, Tensor]:
    """The paths after the step that `refine` stopped short of, and where (B,) it was taken.

    Near the optimum that step removes most of what is left, and costs no evaluation.
    """
    safe = (fit.step.abs() <= _SAFE_STEP * space.resolution).flatten(1).all(1)
    params = space.confined(fit.params + fit.step * safe[:, None, None])
    return Guess(params, fit.level + fit.rise.clamp(-_SAFE_RISE, _SAFE_RISE), fit.count), safe


def newton_step(space: Space, fit: Fit, slope: Slope, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The Levenberg-Marquardt step (B, L, D), and the fall (B,) that it and the `rise` predict."""
    descent, hessian, outward = _along_walls(space, fit.params, slope)
    diagonal = slope.hessian.detach().diagonal(dim1=1, dim2=2).clamp(min=0) * damping[:, None]
    factor = cholesky_with_prior(space, hessian.detach() + diagonal.diag_embed())
    step = torch.cholesky_solve(descent.mT.flatten(1)[..., None], factor).nan_to_num(0, 0, 0)
    step = step.reshape(descent.mT.shape).mT
    promise = (step * descent).sum((1, 2)) / 2 + slope.level_gain / (1 + damping)
    # Past half a beam the linearisation says nothing.
    step = step / (2 * step.abs() / space.resolution).amax(-1, keepdim=True).clamp(min=1)
    # A nudge into the bound, after which `confined` holds a pinned parameter in a gradient too.
    return step + _NUDGE * outward, promise


def cholesky_with_prior(space: Space, hessian: Tensor) -> Tensor:
    """The factor of `hessian` plus what is known beforehand: that parameters lie in their spans."""
    prior = (12 / space.spans.square()).repeat_interleave(hessian.shape[1] // space.size)
    rounding = 1e-13 * hessian.diagonal(dim1=1, dim2=2).abs()
    return torch.linalg.cholesky_ex(hessian + (prior + rounding).diag_embed()).L


def _along_walls(space: Space, params: Tensor, slope: Slope) -> tuple[Tensor, Tensor, Tensor]:
    """The descent and the Hessian along the bounds that are pushed against, and their normals."""
    normals, reach = space.outwardness(params)
    push = (normals * slope.descent) @ space.blocks
    pinned = (reach > 1 - 1e-9) & (push > 0)
    if not pinned.any():
        return slope.descent, slope.hessian, normals * 0
    normals, hessian = normals * pinned, slope.hessian.clone()
    own = hessian.unflatten(2, (space.size, -1)).unflatten(1, (space.size, -1))
    own = own.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)
    stiffness = _WALL * (1 + own.diagonal(dim1=2, dim2=3))[..., None].sqrt()
    across = normals[..., None] * normals[..., None, :] * space.blocks
    own += across * stiffness * stiffness.mT / _WALL + (push * pinned / space.radius).diag_embed()
    return slope.descent - normals * push, hessian, normals
