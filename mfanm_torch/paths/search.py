"""The search over sets of paths: add what the residual holds, drop what is not needed, swap."""

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..limits import MAX_PATHS
from ..model.geometry import Geometry
from .detection import threshold
from .fit import Data, Fit, merge, resized, residual, slots_in_use
from .refine import MOST_CANCELLATION, refine
from .scan import strongest_paths

# A coarse scan sees about this share of a peak at worst; refinement decides on the rest.
_SCAN_SHARE = 0.55
_DELAYED_AT_ONCE = 6
_SWAP_ROUNDS = 4


def most_paths(geometry: Geometry, delayed: bool) -> int:
    """The most paths whose unknowns are fewer than the channel's numbers."""
    n_freq, n_rx, n_tx = geometry.shape
    unknowns = (n_rx > 1) + (n_tx > 1) + (3 if delayed else 2 * n_freq)
    return max(1, min(MAX_PATHS, (2 * n_freq * n_rx * n_tx - 1) // unknowns))


def search(data: Data, params: Tensor, count: Tensor, n_paths: int | None) -> Fit:
    """The best set of paths that is found from these starting points."""
    fit = refine(data, params, count)
    if n_paths is None:
        return prune(data, grow(data, prune(data, fit)))
    return swap(data, fill(data, fit, n_paths))


def fill(data: Data, fit: Fit, n_paths: int) -> Fit:
    """Add the residual's peak, and refine, until every channel has `n_paths` paths."""
    while len(rows := rows_where((fit.count < n_paths) & data.live.any(1))):
        part, old = take((data, fit), rows)
        peak, _ = strongest_paths(part, residual(part, old))
        fit = merge(fit, rows, _with_paths(part, old, peak, torch.ones_like(old.count)))
    return fit


def grow(data: Data, fit: Fit) -> Fit:
    """Add paths while they pass the false-alarm rule."""
    limit = most_paths(data.model.geometry, data.model.delayed)
    rows = rows_where(fit.count < limit)
    while len(rows):
        part, old = take((data, fit), rows)
        at_once = _DELAYED_AT_ONCE if data.model.delayed else 1
        peaks, energies = strongest_paths(part, residual(part, old), at_once)
        needed = threshold(part, (old.rss - energies[:, 0] / _SCAN_SHARE).clamp(min=0), old.count + 1)
        sure = (energies > threshold(part, old.rss, old.count)[:, None]).sum(1)
        added = sure.clamp(min=1).minimum(limit - old.count)
        promising = rows_where(energies[:, 0] > _SCAN_SHARE * needed)
        if not len(promising):
            break
        rows, part, old, peaks, added = take((rows, part, old, peaks, added), promising)
        new = _with_paths(part, old, peaks, added)
        kept = rows_where(old.rss - new.rss > threshold(part, new.rss, new.count))
        rows, new = take((rows, new), kept)
        fit = merge(fit, rows, new)
        rows = rows[new.count < limit]
    return fit


def prune(data: Data, fit: Fit) -> Fit:
    """Drop paths that fail the false-alarm rule once the others have moved to make up for them."""
    rows = rows_where(fit.count > 0)
    while len(rows):
        part, old = take((data, fit), rows)
        needed = threshold(part, old.rss, old.count)
        # `worth` overrates a path whose neighbour could take its place, so only a trial tells.
        doubtful = old.used & ((old.worth < needed[:, None]) | old.entangled)
        cost = torch.where(doubtful, _cost_of_dropping(old), torch.inf)
        trying = rows_where(doubtful.any(1))
        if not len(trying):
            break
        rows, part, old, needed, cost = take((rows, part, old, needed, cost), trying)
        new = _without_path(part, old, cost.argmin(1))
        dropped = (new.rss - old.rss < needed) | (cost.amin(1) < 0)
        rows, new = take((rows, new), rows_where(dropped))
        fit = merge(fit, rows, new)
        rows = rows[new.count > 0]
    return fit


def swap(data: Data, fit: Fit, rounds: int = _SWAP_ROUNDS) -> Fit:
    """Let the residual's peak compete with the paths, and keep the best set of the same size.

    This is what moves a path off a grating lobe. Channels whose residual is noise are left alone.
    """
    rows = rows_where(fit.count > 0)
    for _ in range(rounds):
        if not len(rows):
            break
        part, old = take((data, fit), rows)
        peak, energies = strongest_paths(part, residual(part, old))
        weakest = torch.where(old.used, _cost_of_dropping(old), torch.inf).amin(1)
        needed = threshold(part, old.rss, old.count)
        suspect = rows_where(energies[:, 0] > _SCAN_SHARE * weakest.minimum(1.5 * needed))
        if not len(suspect):
            break
        rows, part, old, peak = take((rows, part, old, peak), suspect)
        more = _with_paths(part, old, peak, torch.ones_like(old.count))
        cost = torch.where(more.used, _cost_of_dropping(more), torch.inf)
        new = _without_path(part, more, cost.argmin(1))
        variance = (old.rss / part.spare(old.count)).maximum(part.floor)
        mended = _cancels(old) & ~_cancels(new)
        rows, new = take((rows, new), rows_where((new.rss < old.rss - 0.2 * variance) | mended))
        fit = merge(fit, rows, new)
    return fit


def _cancels(fit: Fit) -> Tensor:
    return fit.cancellation.amax(1) > MOST_CANCELLATION


def _cost_of_dropping(fit: Fit) -> Tensor:
    """`worth`, made negative for near-copies with cancelling gains, which must go."""
    return torch.where(fit.cancellation > MOST_CANCELLATION, -1 / (1 + fit.worth), fit.worth)


def _with_paths(data: Data, fit: Fit, extra: Tensor, added: Tensor) -> Fit:
    """`fit` and the first `added` (B,) of the paths `extra` (B, K, D), refined."""
    used = torch.cat([fit.used, slots_in_use(added, extra.shape[1])], 1)
    return refine(data, compacted(torch.cat([fit.params, extra], 1), used), fit.count + added)


def _without_path(data: Data, fit: Fit, index: Tensor) -> Fit:
    used = fit.used.scatter(1, index[:, None], False)
    return refine(data, compacted(fit.params, used), fit.count - 1)


def compacted(params: Tensor, used: Tensor) -> Tensor:
    """`params` (B, L, D) with the paths in use first, in their order."""
    order = (~used).byte().argsort(dim=1, stable=True)
    params = params.gather(1, order[..., None].expand_as(params))
    return resized(params, max(int(used.sum(1).max()), 1))
