"""Damped Gauss-Newton refinement of all paths together, for both path models."""

from dataclasses import replace

import torch
from torch import Tensor

from ..batching import choose, concatenate, rows_where, take
from .fit import Data, Fit, Model, resized
from .least_squares import Slope, evaluate

# Near-copies may not grow past this many times the energy of their sum.
MOST_CANCELLATION = 10.0
# Stop when a step would gain less than this many noise variances.
SEARCH_TOLERANCE = 0.2
_MOST_STEPS = 25
# After `torch.set_num_threads`, MKL fails or hangs on batches of somewhat larger matrices.
_LARGEST_BATCHED_LU = 128
# A step may go unchecked if it is this short, in resolutions, and no paths cancel this much.
_SAFE_STEP, _SAFE_CANCELLATION = 0.1, 2.0


def refine(data: Data, params: Tensor, count: Tensor, tolerance: float = SEARCH_TOLERANCE) -> Fit:
    """The local least-squares optimum near `params` (B, L, D). Each channel stops on its own."""
    bounds = data.model.bounds
    params = resized(params, max(int(count.max()), 1)).clamp(-bounds, bounds)
    fit, slope = evaluate(data, params, count)
    rows = torch.arange(len(count), device=count.device)
    damping = torch.full_like(fit.rss, 1e-4)
    finished = []
    for steps_left in reversed(range(_MOST_STEPS + 1)):
        step, gain = _step(data, fit, slope, damping)
        promise = gain / (fit.rss / data.spare(fit.count)).maximum(data.floor * 1e-2)
        going = (promise > tolerance) & (damping < 1e3)
        n_going = int(going.sum()) if steps_left else 0
        if n_going < len(going):
            last = rows, replace(fit, step=step, promise=promise)
            finished.append(take(last, rows_where(~going)) if n_going else last)
            if not n_going:
                break
            state = (rows, data, fit, slope, damping, step)
            rows, data, fit, slope, damping, step = take(state, rows_where(going))
        trial, trial_slope = evaluate(data, (fit.params + step).clamp(-bounds, bounds), fit.count)
        allowed = fit.cancellation.amax(1).clamp(min=MOST_CANCELLATION)
        better = (trial.rss < fit.rss) & (trial.cancellation.amax(1) <= allowed)
        if better.all():
            fit, slope = trial, trial_slope
        else:
            fit, slope = choose(better, (trial, trial_slope), (fit, slope))
        damping = torch.where(better, damping / 5, (damping * 10).clamp(min=0.1))
    rows, fit = concatenate(finished)
    return take(fit, rows.argsort()) if len(finished) > 1 else fit


def last_step(model: Model, fit: Fit) -> tuple[Tensor, Tensor]:
    """The parameters after the step that `refine` stopped short of, and where (B,) it was taken.

    Near the optimum that step removes most of what is left, and costs no evaluation.
    """
    safe = (fit.step.abs() <= _SAFE_STEP * model.resolution).flatten(1).all(1)
    safe &= fit.cancellation.amax(1) <= _SAFE_CANCELLATION
    return (fit.params + fit.step * safe[:, None, None]).clamp(-model.bounds, model.bounds), safe


def _step(data: Data, fit: Fit, slope: Slope, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The Levenberg-Marquardt step (B, L, D), and the fall in `rss` that it predicts."""
    model = data.model
    descent = _by_path(slope.descent, fit)
    pinned = (fit.params.abs() >= model.bounds) & (descent * fit.params > 0)
    free = ~pinned.mT.flatten(1)
    hessian = slope.hessian * (free[:, :, None] & free[:, None, :])
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    padding = torch.where(diagonal > 0, diagonal * damping[:, None], 1.0)
    step = _solve(hessian + padding.diag_embed(), slope.descent * free)
    step = _by_path(step.nan_to_num(0, 0, 0), fit)
    gain = (step * descent).sum((1, 2))
    # Past half a beam the linearisation says nothing.
    return step / (2 * step.abs() / model.resolution).amax(-1, keepdim=True).clamp(min=1), gain


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    if matrices.shape[-1] <= _LARGEST_BATCHED_LU:
        return torch.linalg.solve_ex(matrices, right).result
    systems = zip(matrices, right, strict=True)
    return torch.stack([torch.linalg.solve_ex(*system).result for system in systems])


def _by_path(flat: Tensor, fit: Fit) -> Tensor:
    return flat.unflatten(1, (-1, fit.params.shape[1])).mT


def attach_gradient(data: Data, params: Tensor, count: Tensor) -> Tensor:
    """`params`, a least-squares optimum, with its derivative in `data.y` attached.

    By the implicit function theorem that is the derivative of one exact Newton step, so the
    search itself stays out of the graph.
    """
    probe = params.detach().requires_grad_()
    fit, slope = evaluate(data, probe, count)
    columns = [
        torch.autograd.grad(column.sum(), probe, retain_graph=True)[0].mT.flatten(1)
        for column in slope.descent.unbind(1)
    ]
    free = (params.abs() < data.model.bounds).mT.flatten(1)
    hessian = -torch.stack(columns, 1) * (free[:, :, None] & free[:, None, :])
    unused = hessian.diagonal(dim1=1, dim2=2) == 0
    descent = evaluate(data, params, count)[1].descent
    change = (descent - descent.detach()) * (free & ~unused)
    eye = torch.ones_like(change).diag_embed()
    inverse = _solve(hessian + unused.double().diag_embed(), eye)
    return params + _by_path((inverse.nan_to_num(0, 0, 0) @ change[..., None])[..., 0], fit)
