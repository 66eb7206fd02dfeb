"""Damped Gauss-Newton steps on the evidence, for all paths together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, concatenate, rows_where, take
from ..slots import resized, slots_for
from ..view.space import Space
from ..view.view import View
from .evidence import Fit, Guess, Slope, estimated_spare, evaluate
from .projection import step_along, within_reach

_SLACK, _MANY_PATHS = 0.12, 16
_MOST_STEPS = 25
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e3
# A trial is given up once this many times the next step's promise cannot save it.
_HOPE = 6.0
# A step may go unchecked if it is this short: in resolutions, and in levels.
_SAFE_STEP, _SAFE_RISE = 0.1, 0.5
_MOST_STRETCH, _MOST_EXPLAINED = 3.0, 0.8
# Slow steps end once they promise less than this share of what has been gained.
_CRAWL = 0.02
_WALL, _NUDGE = 1e8, 1e-6


@dataclass(frozen=True)
class Refined(Fit):
    """A fit, the `step` (B, L, D) that would come next, and the fall (B,) that it promises."""

    step: Tensor
    promise: Tensor


@dataclass(frozen=True)
class _Pace:
    """The next step's `damping` and `stretch`, the last promise, and the first cost. All (B,)."""

    damping: Tensor
    stretch: Tensor
    promised: Tensor
    first: Tensor
    tolerance: Tensor

    def after(self, better: Tensor, fall: Tensor, promise: Tensor, spare: Tensor) -> "_Pace":
        """Where the Hessian overstates the curvature, steps fall short and are stretched."""
        share = (2 * self.stretch - fall / promise) / self.stretch.square()
        plain = ~better | (promise > spare / 10) | (promise < 1e-6)
        stretch = share.clamp(1 / _MOST_STRETCH, 1).reciprocal().masked_fill(plain, 1)
        harder = (self.damping * 10).clamp(min=0.3).where(self.stretch < 1.5, self.damping)
        damping = torch.where(better, self.damping / 5, harder)
        promised = promise.masked_fill(~better, torch.inf)
        return replace(self, damping=damping, stretch=stretch, promised=promised)


def slack(count: Tensor) -> Tensor:
    """A fall (B,) of the cost that is not worth a step of `count` paths.

    It grows as a step's work does. Among many paths, what is left by then lies in directions that
    the data hardly determines.
    """
    return _SLACK * count.clamp(min=1).double() * (count / _MANY_PATHS).clamp(min=1)


def refine(
    view: View, guess: Guess, tolerance: Tensor | float = 1.0, ceiling: Tensor | None = None
) -> Refined:
    """The local optimum near `guess`. Each channel stops on its own.

    It stops when a step promises less than `tolerance` times the `slack`, and earlier where the
    cost cannot be expected to get under the `ceiling` (B,).
    """
    space, guess = (
        view.space,
        resized(Guess(guess.params, guess.level, guess.count), slots_for(guess.count)),
    )
    fit, slope = evaluate(view, Guess(space.confined(guess.params), guess.level, guess.count))
    rows = torch.arange(len(fit.count), device=fit.count.device)
    ones = torch.ones_like(fit.cost)
    pace = _Pace(_FIRST_DAMPING * ones, ones, torch.inf * ones, fit.cost, tolerance * ones)
    ceiling = torch.inf * ones if ceiling is None else ceiling
    finished = []
    for steps_left in reversed(range(_MOST_STEPS + 1)):
        step, rise, promise = newton_step(view, fit, slope, pace.damping)
        going = (promise > pace.tolerance * slack(fit.count)) & (pace.damping < _MOST_DAMPING)
        hopeless = _HOPE * promise < fit.cost - ceiling
        slow = promise > pace.promised / 4
        crawling = slow & (promise < pace.tolerance * _CRAWL * (pace.first - fit.cost))
        # A step that takes much of the residual lowers the noise level, and so gains far more.
        going &= ~(hopeless | crawling) | (promise > fit.spare / 10)
        n_going = int(going.sum()) if steps_left else 0
        if n_going < len(going):
            last = rows, Refined(**vars(fit), step=step, promise=promise)
            finished.append(take(last, rows_where(~going)) if n_going else last)
            if not n_going:
                break
            state = (rows, view, fit, slope, pace, ceiling, step, rise, promise)
            rows, view, fit, slope, pace, ceiling, step, rise, promise = take(
                state, rows_where(going)
            )
        params = space.confined(fit.params + step * pace.stretch[:, None, None])
        trial = evaluate(view, Guess(params, fit.level + rise, fit.count))
        fall = fit.cost - trial[0].cost
        # The last steps to a fine tolerance gain less than the cost's rounding.
        better = fall > -(1e-14 * view.energy / fit.variance).clamp(max=1e-4)
        pace = pace.after(better, fall, promise, fit.spare)
        fit, slope = trial if better.all() else choose(better, trial, (fit, slope))
    rows, refined = concatenate(finished)
    return take(refined, rows.argsort()) if len(finished) > 1 else refined


def last_step(space: Space, fit: Refined) -> tuple[Guess, Tensor]:
    """The paths after the step that `refine` stopped short of, and where (B,) it was taken.

    Near the optimum that step removes most of what is left, and costs no evaluation.
    """
    safe = (fit.step.abs() <= _SAFE_STEP * space.resolution).flatten(1).all(1)
    params = space.confined(fit.params + fit.step * safe[:, None, None])
    return Guess(params, fit.level + fit.rise.clamp(-_SAFE_RISE, _SAFE_RISE), fit.count), safe


def newton_step(
    view: View, fit: Fit, slope: Slope, damping: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The damped steps of parameters (B, L, D) and levels (B, L), and the promised fall (B,)."""
    space = view.space
    descent, hessian, outward = _along_walls(space, fit.params, slope)
    diagonal = slope.hessian.detach().diagonal(dim1=1, dim2=2).clamp(min=0) * damping[:, None]
    factor = cholesky_with_prior(space, hessian.detach() + diagonal.diag_embed())
    step = step_along(descent, factor)
    promise = (step * descent).sum((1, 2)) / 2
    step = within_reach(step, space.resolution)
    # Levels are relative to the noise, which falls by what the step explains.
    explained = (promise.detach()[:, None] / estimated_spare(view, fit).detach()).nan_to_num()
    rise = (fit.rise - (-explained.clamp(0, _MOST_EXPLAINED)).log1p()) / (1 + damping[:, None])
    # A nudge into the bound, after which `confined` holds a pinned parameter in a gradient too.
    return step + _NUDGE * outward, rise, promise + slope.level_gain / (1 + damping)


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
