"""The steps from starting points to reported paths, which do not depend on the solver."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..batching import needs_gradient, rows_where, take
from ..model.geometry import Geometry
from .delays import delays_fit, most_echoes, split_by_delay
from .fit import Data, Fit, make_model, resized, with_model
from .refine import attach_gradient, last_step, refine
from .result import Paths, joined, report, wrapped
from .search import most_paths, search

Delays = bool | Literal["auto"]

# By input precision: the RMS of its rounding errors, with room for those of the user's own
# arithmetic, and the most noise variances that the last, unchecked step may gain.
_ROUNDING = {torch.complex64: 1e-5, torch.complex128: 1e-7}
_FINAL_TOLERANCE = {torch.complex64: 2e-2, torch.complex128: 1e-8}
# A search makes as many calls for few channels as for many, so a thread needs one of these.
_THREAD_ROWS, _THREAD_ENTRIES = 192, 2**18


def rows_for_a_thread(geometry: Geometry) -> int:
    """The fewest channels whose search is worth a thread of its own."""
    return max(1, min(_THREAD_ROWS, _THREAD_ENTRIES // math.prod(geometry.shape)))


def make_data(
    geometry: Geometry, y: Tensor, noise_std: Tensor | None, precision: torch.dtype
) -> Data:
    """Free-gain `Data` of unit-RMS channels that were given in `precision`."""
    floor = y.real.new_full((len(y),), _ROUNDING[precision] ** 2)
    variance = floor * torch.nan if noise_std is None else noise_std.detach().square()
    live = (y != 0).flatten(2).any(2)
    return Data(make_model(geometry, False, y.device), y, live, variance, floor)


def finish(
    data: Data, fit: Fit, n_paths: int | None, delays: Delays, precision: torch.dtype
) -> Paths:
    """The paths of the free-gain `fit`, or delayed ones in the channels that `delays` selects."""
    rows = torch.arange(len(fit.count), device=fit.count.device)
    groups = [(rows, data, fit)]
    if delays and data.model.bandwidth > 0:
        with torch.no_grad():
            chosen, delayed_fit = _fit_delays(data, fit, n_paths, delays)
        if delayed_fit is not None:
            others = rows_where(~torch.isin(rows, chosen))
            groups = [
                take(groups[0], others),
                (chosen, with_model(take(data, chosen), True), delayed_fit),
            ]
    groups = [group for group in groups if len(group[0])]
    if len(groups) == 1:
        return _polish(*groups[0][1:], precision)
    paths = joined([_polish(part, found, precision) for _, part, found in groups], len(rows))
    return take(paths, torch.cat([group[0] for group in groups]).argsort())


def _fit_delays(
    free: Data, fit: Fit, n_paths: int | None, delays: Delays
) -> tuple[Tensor, Fit | None]:
    """The channels that take the delayed model, and their fits."""
    delayed = with_model(free, True)
    limit = n_paths or most_paths(free.model.geometry, True)
    params, count, plausible = split_by_delay(free, delayed, fit, limit)
    # One live frequency says nothing of a delay.
    rows = rows_where((free.n_gains > 1) & ((plausible & (fit.count > 0)) | (delays is True)))
    if not len(rows):
        return rows, None
    free, delayed, fit, params, count = take((free, delayed, fit, params, count), rows)
    if delays is True:
        return rows, search(delayed, params, count, n_paths)
    # Pruning may yet bring a fit back under the bound.
    found = search(delayed, params, count, n_paths, most_echoes(free, fit) + 2)
    return take((rows, found), rows_where(delays_fit(free, fit, delayed, found)))


def _polish(data: Data, fit: Fit, precision: torch.dtype) -> Paths:
    with torch.no_grad():
        params = _converged(data, fit, _FINAL_TOLERANCE[precision])
    if needs_gradient(data.y):
        params = attach_gradient(data, params, fit.count)
    return report(data, params, fit.count)


def _converged(data: Data, fit: Fit, tolerance: float) -> Tensor:
    """The fit's parameters within their ranges, refined further where the search stopped early."""
    ahead, taken = last_step(data.model, fit)
    params = wrapped(data.model, ahead)
    # Rounded frequencies make a period inexact, so a wrapped path is a little off its optimum.
    moved = ((params - ahead).abs() > 1e-9).flatten(1).any(1)
    if len(rows := rows_where((fit.promise > tolerance) | moved | ~taken)):
        closer = refine(*take((data, params, fit.count), rows), tolerance)
        params[rows] = resized(last_step(data.model, closer)[0], params.shape[1])
    return params
