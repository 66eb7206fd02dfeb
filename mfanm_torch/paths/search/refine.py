"""Damped Gauss-Newton steps on the evidence, for all paths together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, concatenate, put, rows_where, take
from ...model.factors.atom import Atom
from ...model.measurement.projection import step_along, within_reach
from ...slots import resized, slots_for
from ..objective.antennas import cholesky_with_prior
from ..objective.evidence import Derivatives, Fit, PathSet, evaluate, noise_dof
from ..objective.view import View

# In nats a path. Beyond so many paths it grows, without which the packet takes 3 times as long.
_SLACK, _MANY_PATHS = 0.12, 16
# The tolerance where paths span most of the antennas: steps there promise less than is left.
FINE = 0.01
_MOST_STEPS = 25
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e3
# Slow steps end once they promise under this share of their gain so far. For the time of `panels`.
_CRAWL = 0.02
# A trial ends once so many times its step's promise cannot save it. For that of `millimetre`.
_HOPE = 6.0
# Anderson's share of the last step: forward, and back. For the time of `tight` and of `speech`.
_MOMENTUM = (-3.0, 0.5)
_STIFFNESS, _NUDGE = 1e8, 1e-6


@dataclass(frozen=True)
class Refined(Fit):
    """A fit, the `step` (B, L, D) that would come next, and the fall (B,) that it promises."""

    step: Tensor
    promise: Tensor

    def with_rows(self, rows: Tensor, part: "Refined") -> "Refined":
        """With `part` in the channels `rows`, in as few slots as hold every channel's paths."""
        if not len(rows):
            return self
        slots = slots_for(self.count.index_copy(0, rows, part.count))
        return put(self._widened(slots), rows, part._widened(slots))

    def _widened(self, slots: int) -> "Refined":
        wide = resized(self, slots)
        if slots > self.params.shape[1]:
            wide.precision[:, self.params.shape[1] :] = 1
        return wide


@dataclass(frozen=True)
class _Pace:
    """How a refinement has gone so far.

    Attributes:
        tolerance, first, ceiling: (B,) as in `refine`, and the first cost.
        damping, promise: (B,) the next step's, and the last one's; infinite if that failed.
        newton, descent, move: (B, L, D + 1) the last Newton step of the parameters and the
            log-powers, minus the gradient that led to it, and the step that was taken.
    """

    tolerance: Tensor
    first: Tensor
    ceiling: Tensor
    damping: Tensor
    promise: Tensor
    newton: Tensor
    descent: Tensor
    move: Tensor

    def is_slow(self, promise: Tensor) -> Tensor:
        return promise > self.promise / 4

    def worth(self, promise: Tensor, fit: Fit) -> Tensor:
        """Whether (B,) to take a step of this `promise`."""
        going = (promise > self.tolerance * slack(fit.count)) & (self.damping < _MOST_DAMPING)
        little = promise < self.tolerance * _CRAWL * (self.first - fit.cost)
        hopeless = _HOPE * promise < fit.cost - self.ceiling
        # A step that takes much of the residual lowers the noise level, and so gains far more.
        return going & (~(self.is_slow(promise) & little | hopeless) | (promise > fit.dof / 10))

    def accelerated(self, newton: Tensor, descent: Tensor, slow: Tensor) -> Tensor:
        """Anderson's step where Newton's are `slow` (B,), as among paths that span the antennas."""
        turn, change = newton - self.newton, descent - self.descent
        share = (change * newton).sum((1, 2)) / (change * turn).sum((1, 2)).clamp(min=1e-300)
        share = share.clamp(*_MOMENTUM) * slow
        return newton - share[:, None, None] * (self.move + turn)


def slack(count: Tensor) -> Tensor:
    """A fall (B,) of the cost that is not worth a step of `count` paths.

    It grows as a step's work does. Among many paths, what is left by then lies in directions that
    the data hardly determines.
    """
    return _SLACK * count.clamp(min=1).double() * (count / _MANY_PATHS).clamp(min=1)


def refine(
    view: View, start: PathSet, tolerance: Tensor | float = 1.0, ceiling: Tensor | None = None
) -> Refined:
    """The local optimum near `start`, by Levenberg and Marquardt's method.

    Each channel stops once a step promises less than `tolerance` times the `slack`, and earlier
    where the cost cannot be expected to get under the `ceiling` (B,).
    """
    atom, start = view.atom, resized(start.paths, slots_for(start.count))
    fit, derivatives = evaluate(
        view, PathSet(atom.confined(start.params), start.log_power, start.count)
    )
    rows, never = torch.arange(len(fit.count), device=atom.device), torch.inf + 0 * fit.cost
    nothing = fit.params.new_zeros(*fit.log_power.shape, atom.size + 1)
    pace = _Pace(
        tolerance * torch.ones_like(never),
        fit.cost,
        never if ceiling is None else ceiling,
        torch.full_like(never, _FIRST_DAMPING),
        never,
        nothing,
        nothing,
        nothing,
    )
    finished = []
    for steps_left in reversed(range(_MOST_STEPS + 1)):
        step, rise, promise = newton_step(view, fit, derivatives, pace.damping)
        going = pace.worth(promise, fit)
        n_going = int(going.sum()) if steps_left else 0
        if n_going < len(going):
            last = rows, Refined(**vars(fit), step=step, promise=promise)
            finished.append(take(last, rows_where(~going)) if n_going else last)
            if not n_going:
                break
            state = rows, view, fit, derivatives, pace, step, rise, promise
            rows, view, fit, derivatives, pace, step, rise, promise = take(state, rows_where(going))
        newton = torch.cat([step, rise[..., None]], -1)
        descent = torch.cat([derivatives.descent, (rise * fit.determined)[..., None]], -1)
        slow = pace.is_slow(promise) & (promise < fit.dof / 10)
        move = pace.accelerated(newton, descent, slow) if slow.any() else newton
        params = atom.confined(fit.params + move[..., :-1])
        trial = evaluate(view, PathSet(params, fit.log_power + move[..., -1], fit.count))
        # The last steps to a fine tolerance gain less than the cost's rounding.
        better = trial[0].cost < fit.cost + (1e-14 * view.energy / fit.variance).clamp(max=1e-4)
        harder = pace.damping.where(slow, (pace.damping * 10).clamp(min=0.3))
        damping, promise = harder.where(~better, pace.damping / 5), promise.where(better, torch.inf)
        pace = replace(
            pace, damping=damping, promise=promise, newton=newton, descent=descent, move=move
        )
        fit, derivatives = trial if better.all() else choose(better, trial, (fit, derivatives))
    rows, refined = concatenate(finished)
    return take(refined, rows.argsort()) if len(finished) > 1 else refined


def newton_step(
    view: View, fit: Fit, derivatives: Derivatives, damping: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Damped steps of the parameters (B, L, D) and log-powers (B, L), and their promise (B,)."""
    atom = view.atom
    descent, hessian = derivatives.descent, derivatives.hessian.detach()
    hessian = (
        hessian + (hessian.diagonal(dim1=1, dim2=2).clamp(min=0) * damping[:, None]).diag_embed()
    )
    hessian, normals = walled(atom, fit, descent.detach(), hessian)
    step = step_along(descent, cholesky_with_prior(atom, hessian))
    promise = (step * descent).sum((1, 2)) / 2
    step = within_reach(step, atom.resolution)
    # A nudge into the wall, after which `confined` holds a pinned parameter in a gradient too.
    step = step if normals is None else step + _NUDGE * normals.sum(-1)
    # Powers are relative to the noise, which falls by what the step explains.
    explained = (promise[:, None] / noise_dof(view, fit)).detach().nan_to_num().clamp(0, 0.8)
    followed = (derivatives.following @ step.mT.flatten(1)[..., None])[..., 0].clamp(-1, 1)
    rise = (fit.power_step - followed - (-explained).log1p()) / (1 + damping[:, None])
    return step, rise, promise + derivatives.power_gain / (1 + damping)


def walled(atom: Atom, fit: Fit, descent: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor | None]:
    """The `hessian`, made stiff in place across the `_pressed_walls`, and those."""
    normals = _pressed_walls(atom, fit.params.detach(), descent, fit.used)
    if normals is not None:
        blocks = hessian.unflatten(2, (atom.size, -1)).unflatten(1, (atom.size, -1))
        diagonal = hessian.diagonal(dim1=1, dim2=2).clamp(min=0).unflatten(1, (atom.size, -1))
        stiffness = (normals.square() * _STIFFNESS * (1 + diagonal.mT[..., None])).sum(2, True)
        blocks.diagonal(dim1=2, dim2=4).add_((normals * stiffness @ normals.mT).movedim(1, 3))
    return hessian, normals


def _pressed_walls(atom: Atom, params: Tensor, descent: Tensor, used: Tensor) -> Tensor | None:
    """The outward normals (B, L, D, W) of the walls that paths press against; 0 for the others."""
    touching = (atom.walls(params) > -_NUDGE / 10) & used[..., None]
    if not touching.any():
        return None
    # From just inside, since an angle's slope is infinite on an array's horizon.
    inside = params + 1e-5 * ((atom.low + atom.high) / 2 - params).nan_to_num()
    probes = inside[:, :, None] + 1e-10 * torch.eye(atom.size, device=params.device).double()
    rises = atom.walls(probes) - atom.walls(inside)[:, :, None]
    normals = torch.nn.functional.normalize(rises, dim=2, eps=1e-300)
    return normals * (touching & ((normals * descent[..., None]).sum(2) > 0))[:, :, None]
