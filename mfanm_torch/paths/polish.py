"""The last steps to the optimum, and its derivative in the data."""

from dataclasses import replace

import torch
from torch import Tensor

from ..batching import map_tensors, put, rows_where, take
from ..solvers.implicit import fixed_point
from .fit.evidence import Guess, evaluate
from .fit.refine import last_step, newton_step, refine, slack
from .mismatch.allow import Explanation
from .mismatch.conditions import Conditions
from .mismatch.update import updated
from .slots import resized, slots_for
from .view.view import View

# By input precision: the most slacks that the last, unchecked step may take off the cost.
_TOLERANCE = {torch.complex64: 1.0, torch.complex128: 1e-8}
_MOST_UPDATES = {torch.complex64: 0, torch.complex128: 25}
_SPANNED, _FINER = 0.4, 0.01
_SETTLED = 1e-9
_GRADIENT_TOLERANCE, _GRADIENT_STEPS = 1e-8, 100


def polished(ideal: View, found: Explanation, precision: torch.dtype) -> tuple[Guess, Conditions]:
    """The paths within their ranges, refined further where the search stopped early."""
    space = ideal.space
    # Where paths span most of the antennas, steps are slow, and promise less than is left to gain.
    spanning = found.fit.spare < _SPANNED * ideal.entries
    tolerance = _TOLERANCE[precision] * torch.where(spanning, _FINER, 1.0)
    fit, conditions = resized(found.fit, slots_for(found.fit.count)), found.conditions
    ahead, taken = last_step(space, fit)
    paths = replace(ahead, params=space.wrapped(ahead.params, ideal.stride))
    # Rounded frequencies make a period inexact, so a wrapped path is a little off its optimum.
    moved = (((paths.params - ahead.params).abs() > 1e-9) & paths.used[..., None]).flatten(1).any(1)
    rows = rows_where((fit.promise > tolerance * slack(fit.count)) | moved | ~taken)
    if _MOST_UPDATES[precision]:
        rows = rows_where(fit.count > 0)
    for updates_left in reversed(range(_MOST_UPDATES[precision] + 1)):
        if not len(rows):
            break
        part, old, guess = take((ideal, conditions, paths), rows)
        view = old.applied(part)
        closer = refine(view, guess, tolerance[rows])
        paths = put(paths, rows, resized(last_step(space, closer)[0], paths.params.shape[1]))
        if not updates_left or not old.any.any():
            break
        new = updated(part, old, view, closer)
        conditions = put(conditions, rows, new)
        moving = (_numbers(new) - _numbers(old)).abs().amax(1) > _SETTLED
        rows = rows[moving & (closer.promise <= tolerance[rows] * slack(closer.count))]
    return paths, conditions


def with_gradient(ideal: View, paths: Guess, conditions: Conditions) -> tuple[Guess, Conditions]:
    """The same optimum, with its derivative in the data attached.

    It is a fixed point of one step of all its unknowns, so the search stays out of the graph.
    """
    like = (paths, conditions)

    def image(flat: Tensor, ideal: View) -> Tensor:
        paths, conditions = _from_numbers(flat, like)
        view = conditions.applied(ideal)
        fit, slope = evaluate(view, paths)
        step, rise, _ = newton_step(view, fit, slope, torch.zeros_like(fit.cost))
        params = view.space.confined(fit.params + step) * fit.used[..., None]
        if conditions.any.any():
            conditions = updated(ideal, conditions, view, fit)
        return _numbers((Guess(params, fit.level + rise, fit.count), conditions))

    fixed, held = _numbers(like), ideal.detached()
    tied = fixed_point(
        image(fixed, ideal),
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


def _from_numbers(flat: Tensor, like: tuple[Guess, Conditions]) -> tuple[Guess, Conditions]:
    start = 0

    def cut(field: Tensor) -> Tensor:
        nonlocal start
        if not field.is_floating_point():
            return field
        start += (size := field[0].numel())
        return flat[:, start - size : start].reshape(field.shape)

    return map_tensors(cut, like)
