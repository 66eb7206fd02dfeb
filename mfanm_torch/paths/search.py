"""The search over sets of paths: add what the residual holds, drop what is not needed, swap."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..limits import MAX_PATHS
from ..model.channel import power
from ..model.geometry import Geometry
from .detection import threshold
from .fit import Data, Fit, locally_best, merge, residual, residual_variance, resized, slots_in_use
from .lobes import best_hop, has_lobes
from .refine import MOST_CANCELLATION, refine
from .rehearsal import rehearsed
from .scan import strongest_paths

# A coarse scan sees about this share of a peak at worst; refinement decides on the rest.
_SCAN_SHARE = 0.55
_DELAYED_AT_ONCE = 6
_SWAP_ROUNDS = 6
_LEAST_OWN_SHARE = 0.1
_EXACT_VARIANCE = 1e-8
_FEW_ELEMENTS, _LOOK_AHEAD = 16, 4
# A hop is tried when, before refinement, it loses less than this many noise variances.
_HOP_MARGIN = 2.0

# Gives the channels in which it has something to try, and their new fits.
Move = Callable[[Data, Fit], tuple[Tensor, Fit | None]]


def most_paths(geometry: Geometry, delayed: bool) -> int:
    """The most paths whose unknowns are fewer than the channel's numbers."""
    n_freq, n_rx, n_tx = geometry.shape
    unknowns = (n_rx > 1) + (n_tx > 1) + (3 if delayed else 2 * n_freq)
    return max(1, min(MAX_PATHS, (2 * n_freq * n_rx * n_tx - 1) // unknowns))


def search(
    data: Data, params: Tensor, count: Tensor, n_paths: int | None, most: Tensor | None = None
) -> Fit:
    """The best set of paths that is found from these starting points.

    Without `n_paths`, a channel that grows past `most` (B,) paths is given up, and gets none.
    """
    fit = refine(data, rehearsed(data, params, count), count)
    if n_paths is not None:
        return _regroup(data, swap(data, fill(data, fit, n_paths)), n_paths)
    fit = grow(data, prune(data, fit, trials=False), most)
    if most is not None and len(rows := rows_where(fit.count > most)):
        part, old = take((data, fit), rows)
        fit = merge(fit, rows, _without_paths(part, old, old.used))
    fit = _rebuild(data, _merge_copies(data, prune(data, fit)))
    fit = _look_ahead(data, _regroup(data, fit, None))
    swapped = swap(data, fit)
    return prune(data, swapped, rows_where(swapped.rss != fit.rss))


def fill(data: Data, fit: Fit, n_paths: int | Tensor) -> Fit:
    """Add the residual's peak, and refine, until every channel has `n_paths` paths."""
    while len(rows := rows_where((fit.count < n_paths) & data.live.any(1))):
        part, old = take((data, fit), rows)
        peak, _ = strongest_paths(part, residual(part, old))
        fit = merge(fit, rows, _with_paths(part, old, peak, torch.ones_like(old.count)))
    return fit


def grow(data: Data, fit: Fit, most: Tensor | None = None) -> Fit:
    """Add paths while they pass the false-alarm rule, and at most one beyond `most` (B,)."""
    limit = torch.full_like(fit.count, most_paths(data.model.geometry, data.model.delayed))
    limit = limit if most is None else limit.minimum(most + 1)
    rows = rows_where(fit.count < limit)
    while len(rows):
        part, old = take((data, fit), rows)
        at_once = _DELAYED_AT_ONCE if data.model.delayed else 1
        peaks, energies = strongest_paths(part, residual(part, old), at_once)
        needed = threshold(
            part, (old.rss - energies[:, 0] / _SCAN_SHARE).clamp(min=0), old.count + 1
        )
        sure = (energies > threshold(part, old.rss, old.count)[:, None]).sum(1)
        added = sure.clamp(min=1).minimum(limit[rows] - old.count)
        promising = rows_where(energies[:, 0] > _SCAN_SHARE * needed)
        if not len(promising):
            break
        rows, part, old, peaks, added = take((rows, part, old, peaks, added), promising)
        new = _with_paths(part, old, peaks, added)
        kept = rows_where(old.rss - new.rss > threshold(part, new.rss, new.count))
        rows, new = take((rows, new), kept)
        fit = merge(fit, rows, new)
        rows = rows[new.count < limit[rows]]
    return fit


def prune(data: Data, fit: Fit, rows: Tensor | None = None, trials: bool = True) -> Fit:
    """Drop paths that fail the false-alarm rule, in the channels `rows` or in all.

    With `trials`, also the weakest path if it fails once the others have moved to make up for it.
    """
    if rows is None:
        rows = rows_where(fit.count > 0)
    while len(rows):
        part, old = take((data, fit), rows)
        needed = threshold(part, old.rss, old.count)
        cost = _cost_of_dropping(old)
        trying = rows_where((cost.amin(1) < needed) | trials)
        if not len(trying):
            break
        rows, part, old, needed, cost = take((rows, part, old, needed, cost), trying)
        going = _cheapest(cost)
        if data.model.delayed:
            # Far from each other, needless paths can go together.
            going |= (cost < needed[:, None]) & locally_best(data.model, old.params, -cost, 1.0)
        new = _without_paths(part, old, going)
        dropped = (new.rss - old.rss < needed) | (cost.amin(1) < needed)
        rows, new = take((rows, new), rows_where(dropped))
        fit = merge(fit, rows, new)
        rows = rows[new.count > 0]
    return fit


def _merge_copies(data: Data, fit: Fit) -> Fit:
    """Where the fit is exact, try it with only the strongest path of each cluster.

    Near-copies fit a noise-free path to within rounding, and drift together too slowly for any
    one of them to be dropped alone.
    """
    energies = power(fit.gains).sum(-1) * fit.used
    copies = fit.used & ~locally_best(data.model, fit.params, energies, 0.5)
    exact = residual_variance(data, fit) < _EXACT_VARIANCE
    if not len(rows := rows_where(exact & copies.any(1))):
        return fit
    part, old, copies = take((data, fit, copies), rows)
    return _keep_better(part, fit, rows, prune(part, _without_paths(part, old, copies)))


def _rebuild(data: Data, fit: Fit) -> Fit:
    """Grow afresh where paths stand in for each other, and keep the result if it is leaner.

    Several paths that together mimic one are a trap that no single move gets out of.
    """
    own_share = fit.worth / (power(fit.gains).sum(-1) * data.y.shape[2:].numel())
    own_share = own_share * ~_spans_a_side(data, fit)
    rows = rows_where((fit.used & (own_share < _LEAST_OWN_SHARE)).any(1))
    if not len(rows):
        return fit
    part, old, own_share = take((data, fit, own_share), rows)
    strongest = old.worth >= old.worth.amax(1, keepdim=True) * 1e-4
    new = _without_paths(part, old, ~((own_share > 0.5) & strongest))
    return _keep_better(part, fit, rows, prune(part, grow(part, new)))


def _regroup(data: Data, fit: Fit, n_paths: int | None) -> Fit:
    """Drop the groups that span a side and search again, as one path may do the work of a group."""
    spanning = _spans_a_side(data, fit) & fit.used
    if not len(rows := rows_where(spanning.any(1))):
        return fit
    part, old, spanning = take((data, fit, spanning), rows)
    new = _without_paths(part, old, spanning)
    # One path at a time, and off its lobes, or the group would form again.
    for _ in range(int(spanning.sum(1).max())):
        if n_paths is None:
            new = swap(part, grow(part, new, new.count))
        else:
            new = swap(part, fill(part, new, (new.count + 1).clamp(max=n_paths)))
    return _keep_better(part, fit, rows, prune(part, new) if n_paths is None else new)


def _spans_a_side(data: Data, fit: Fit) -> Tensor:
    """Which paths (B, L) are among n that share one sine, with only n antennas on the other side.

    With free gains, such a group fits any angle on that side.
    """
    near = (fit.params[:, :, None] - fit.params[:, None]).abs() < 0.5 * data.model.resolution
    sharing = (near & fit.used[:, None, :, None]).sum(2)[..., :2]
    across = sharing.new_tensor(data.y.shape[:1:-1])
    return ((sharing >= across) & (across > 1)).any(-1) & (not data.model.delayed)


def _look_ahead(data: Data, fit: Fit) -> Fit:
    """On few antennas, add several paths at once and prune back.

    There, while other paths pass for noise, the first of several equal ones fails the rule.
    """
    elements = data.y.shape[2:].numel()
    if data.model.delayed or elements > _FEW_ELEMENTS:
        return fit
    target = min(elements // 2, _LOOK_AHEAD, most_paths(data.model.geometry, False))
    new = prune(data, swap(data, fill(data, fit, target)))
    return _keep_better(data, fit, torch.arange(len(fit.count), device=fit.count.device), new)


def _keep_better(part: Data, fit: Fit, rows: Tensor, new: Fit) -> Fit:
    """`fit`, with `new` in those of the channels `rows`, whose data is `part`, where it wins."""
    rss, count = fit.rss[rows], fit.count[rows]
    # Each path costs what the false-alarm rule asks of one.
    price = threshold(part, new.rss.minimum(rss), new.count.maximum(count))
    wins = new.rss - rss < price * (count - new.count)
    return merge(fit, *take((rows, new), rows_where(wins)))


def swap(data: Data, fit: Fit) -> Fit:
    """Exchange paths for better ones until no exchange lowers the residual."""
    # A move is due in a channel until it has been tried on that channel's present fit.
    due = (fit.count > 0).repeat(2, 1)
    for _ in range(_SWAP_ROUNDS):
        for index, move in enumerate((_hop, _take_peak)):
            if len(rows := rows_where(due[index])):
                fit, improved = _try(move, data, fit, rows)
                due[index], due[:, improved] = False, True
    return fit


def _try(move: Move, data: Data, fit: Fit, rows: Tensor) -> tuple[Fit, Tensor]:
    """Apply `move` to the channels `rows`, and keep it in those that it improves."""
    part, old = take((data, fit), rows)
    tried, new = move(part, old)
    if new is None:
        return fit, tried
    rows, part, old = take((rows, part, old), tried)
    better = new.rss < old.rss - 0.1 * residual_variance(part, old)
    rows, new = take((rows, new), rows_where(better | (_cancels(old) & ~_cancels(new))))
    return merge(fit, rows, new), rows


def _hop(data: Data, fit: Fit) -> tuple[Tensor, Fit | None]:
    """Move one path to another of its grating lobes, where that might do as well."""
    if data.model.delayed or not has_lobes(data.model):
        return fit.count[:0], None
    params, advantage = best_hop(data, fit)
    rows = rows_where(advantage > -_HOP_MARGIN * residual_variance(data, fit))
    return rows, refine(*take((data, params, fit.count), rows)) if len(rows) else None


def _take_peak(data: Data, fit: Fit) -> tuple[Tensor, Fit | None]:
    """Let the residual's peak compete with the paths, unless it is only noise."""
    peak, energies = strongest_paths(data, residual(data, fit))
    weakest = _cost_of_dropping(fit).amin(1)
    needed = threshold(data, fit.rss, fit.count)
    # Noise is the same on and off the grid, and on many frequencies it makes up most of `needed`.
    noise = data.n_gains * residual_variance(data, fit)
    rows = rows_where(
        energies[:, 0] > noise.lerp(1.5 * needed, _SCAN_SHARE).minimum(_SCAN_SHARE * weakest)
    )
    if not len(rows):
        return rows, None
    data, fit, peak = take((data, fit, peak), rows)
    more = _with_paths(data, fit, peak, torch.ones_like(fit.count))
    more, _ = _try(_hop, data, more, torch.arange(len(rows), device=rows.device))
    return rows, _without_paths(data, more, _cheapest(_cost_of_dropping(more)))


def _cancels(fit: Fit) -> Tensor:
    return fit.cancellation.amax(1) > MOST_CANCELLATION


def _cost_of_dropping(fit: Fit) -> Tensor:
    """`worth`, made negative for near-copies with cancelling gains, which must go."""
    cost = torch.where(fit.cancellation > MOST_CANCELLATION, -1 / (1 + fit.worth), fit.worth)
    return torch.where(fit.used, cost, torch.inf)


def _with_paths(data: Data, fit: Fit, extra: Tensor, added: Tensor) -> Fit:
    """`fit` and the first `added` (B,) of the paths `extra` (B, K, D), refined."""
    used = torch.cat([fit.used, slots_in_use(added, extra.shape[1])], 1)
    return refine(data, compacted(torch.cat([fit.params, extra], 1), used), fit.count + added)


def _without_paths(data: Data, fit: Fit, going: Tensor) -> Fit:
    used = fit.used & ~going
    return refine(data, compacted(fit.params, used), used.sum(1))


def _cheapest(cost: Tensor) -> Tensor:
    return torch.zeros_like(cost, dtype=torch.bool).scatter(1, cost.argmin(1, keepdim=True), True)


def compacted(params: Tensor, used: Tensor) -> Tensor:
    """`params` (B, L, D) with the paths in use first, in their order."""
    order = (~used).byte().argsort(dim=1, stable=True)
    params = params.gather(1, order[..., None].expand_as(params))
    return resized(params, max(int(used.sum(1).max()), 1))
