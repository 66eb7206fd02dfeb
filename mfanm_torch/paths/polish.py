"""The last steps to the optimum, and its derivative in the data."""

from dataclasses import replace

import torch
from torch import Tensor

from ..batching import map_tensors, put, rows_where, take
from ..model.factors.atom import Atom
from ..slots import resized, slots_for
from ..solvers.implicit import fixed_point
from .objective.evidence import SPANNED, PathSet, evaluate
from .objective.nuisance import Nuisance
from .objective.update import updated
from .objective.view import View
from .search.explanation import Explanation
from .search.refine import FINE, Refined, newton_step, refine, slack

# By input precision: the most slacks that the last, unchecked step may take off the cost.
_TOLERANCE = {torch.complex64: 1.0, torch.complex128: 1e-8}
_MOST_UPDATES = {torch.complex64: 0, torch.complex128: 25}
# A step may go unchecked if it is this short: in resolutions, and in log-powers.
_SAFE_STEP, _SAFE_POWER_STEP = 0.1, 0.5
_SETTLED = 1e-9
_GRADIENT_TOLERANCE, _GRADIENT_STEPS = 1e-8, 100


def polished(best: Explanation, precision: torch.dtype) -> tuple[PathSet, Nuisance]:
    """The paths within their ranges, refined further where the search stopped early."""
    data, nuisance = best.task.data, best.nuisance
    atom, fit = data.atom, resized(_nearest_broadside(best), slots_for(best.fit.count))
    tolerance = _TOLERANCE[precision] * torch.where(fit.dof < SPANNED * data.entries, FINE, 1.0)
    ahead, taken = _last_step(atom, fit)
    paths = replace(ahead, params=atom.principal(ahead.params, data.strength > 0))
    # Rounded frequencies make a period inexact, so a wrapped path is a little off its optimum.
    moved = (((paths.params - ahead.params).abs() > 1e-9) & paths.used[..., None]).flatten(1).any(1)
    rows = rows_where((fit.promise > tolerance * slack(fit.count)) | moved | ~taken)
    if _MOST_UPDATES[precision]:
        rows = rows_where(fit.count > 0)
    for updates_left in reversed(range(_MOST_UPDATES[precision] + 1)):
        if not len(rows):
            break
        part, old, start = take((data, nuisance, paths), rows)
        view = old.view_of(part)
        closer = refine(view, start, tolerance[rows])
        paths = put(paths, rows, resized(_last_step(atom, closer)[0], paths.params.shape[1]))
        if not updates_left or not old.any.any():
            break
        new = updated(part, old, view, closer)[0]
        nuisance = put(nuisance, rows, new)
        moving = (_numbers(new) - _numbers(old)).abs().amax(1) > _SETTLED
        rows = rows[moving & (closer.promise <= tolerance[rows] * slack(closer.count))]
    return paths, nuisance


def _last_step(atom: Atom, fit: Refined) -> tuple[PathSet, Tensor]:
    """The paths after the step that `refine` stopped short of, and where (B,) it was taken.

    Near the optimum that step removes most of what is left, and costs no evaluation.
    """
    safe = (fit.step.abs() <= _SAFE_STEP * atom.resolution).flatten(1).all(1)
    params = atom.confined(fit.params + fit.step * safe[:, None, None])
    rise = fit.power_step.clamp(-_SAFE_POWER_STEP, _SAFE_POWER_STEP)
    return PathSet(params, fit.log_power + rise, fit.count), safe


def _nearest_broadside(best: Explanation) -> Refined:
    """On an ambiguous array, each path on the lobe nearest broadside that fits about as well.

    An array's errors are alike in all snapshots, so a lobe must win by a penalty in each.
    """
    fit, atom = best.fit, best.task.data.atom
    if not len(atom.ambiguities):
        return fit
    view, slots = best.view, fit.params.shape[1]
    margin, open_slots = best.task.prior.penalty * view.snapshots, fit.used
    while True:
        params = resized(fit.params, slots)
        lobes = params[:, :, None] + atom.ambiguities
        inside = ((atom.confined(lobes) - lobes).abs() < atom.resolution / 100).all(-1)
        offsets, nearest = atom.off_broadside(lobes).masked_fill(~inside, 9).min(2)
        nearer = open_slots & (offsets < atom.off_broadside(params) - 0.01)
        if not len(rows := rows_where(nearer.any(1))):
            return fit
        first = nearer & (nearer.cumsum(1) == 1)
        moved = (params + atom.ambiguities[nearest]).where(first[..., None], params)
        trial = refine(
            *take((view, PathSet(moved, resized(fit.log_power, slots), fit.count)), rows)
        )
        alike = trial.cost < (fit.cost + margin)[rows]
        fit = fit.with_rows(*take((rows, trial), rows_where(alike)))
        # A path that was refused, or that the refinement took back, stays.
        came = atom.near(resized(fit.params, slots), moved, 0.5).diagonal(dim1=1, dim2=2)
        open_slots = open_slots & (came | ~first)


def with_gradient(data: View, paths: PathSet, nuisance: Nuisance) -> tuple[PathSet, Nuisance]:
    """The same optimum, with its derivative in the data attached.

    It is a fixed point of one step of all its unknowns, so the search stays out of the graph.
    """
    like = (paths, nuisance)

    def image(flat: Tensor, data: View) -> Tensor:
        paths, nuisance = _from_numbers(flat, like)
        view = nuisance.view_of(data)
        fit, derivatives = evaluate(view, paths)
        step, rise, _ = newton_step(view, fit, derivatives, torch.zeros_like(fit.cost))
        params = view.atom.confined(fit.params + step) * fit.used[..., None]
        if nuisance.any.any():
            nuisance = updated(data, nuisance, view, fit)[0]
        return _numbers((PathSet(params, fit.log_power + rise, fit.count), nuisance))

    fixed, held = _numbers(like), data.detached()
    tied = fixed_point(
        image(fixed, data),
        fixed,
        lambda flat: image(flat, held),
        _GRADIENT_TOLERANCE,
        _GRADIENT_STEPS,
    )
    return _from_numbers(tied, like)


def _numbers(record: object) -> Tensor:
    """A record's floating-point fields, end to end (B, n)."""
    parts: list[Tensor] = []

    def note(field: Tensor) -> Tensor:
        if field.is_floating_point():
            parts.append(field.flatten(1))
        return field

    map_tensors(note, record)
    return torch.cat(parts, 1)


def _from_numbers(flat: Tensor, like: tuple[PathSet, Nuisance]) -> tuple[PathSet, Nuisance]:
    start = 0

    def cut(field: Tensor) -> Tensor:
        nonlocal start
        if not field.is_floating_point():
            return field
        start += (size := field[0].numel())
        return flat[:, start - size : start].reshape(field.shape)

    return map_tensors(cut, like)
