"""A path's mirror images, across a nearly flat array or on a lobe: each is a separate optimum."""

import torch
from torch import Tensor

from ...batching import concatenate, rows_where, take
from ...model.factors.atom import Atom
from ...slots import lowest_of, rank_of, resized
from ..objective.evidence import PathSet
from .explanation import Explanation, overlaid, searched, tuned
from .refine import slack

# Only so many of the strongest paths are tried alone, which bounds the time in rooms.
_MOST_TRIED = 8
# A path that is stuck in a mirror's plane leaves up to this share of its energy to false paths.
_LEFT_OVER = 0.01


def with_mirrors(best: Explanation, each_snapshot: bool = False) -> Explanation:
    """`best`, with each path on the usual side, unless the other wins by a path's penalty.

    An array's errors add up over the snapshots. Where no model allows for them, the other side must
    therefore win by as much in `each_snapshot`.
    """
    part = best
    for _ in range(_MOST_TRIED + 1):
        owners, paths = _flipped(part)
        if not len(owners):
            break
        trials = tuned(take(part.task, owners), paths, take(part.nuisance, owners))
        target = _cost(part, each_snapshot) - slack(part.fit.count)
        winners, places = lowest_of(owners, _cost(trials, each_snapshot), target)
        if not len(winners):
            break
        old, part = take(part.fit, winners), take(trials, places)
        # What the wrong side left may have hidden a path.
        freed = rows_where(part.fit.cost < old.cost - part.task.prior.penalty)
        part = overlaid(part, [searched(take(part, freed))]) if len(freed) else part
        best = overlaid(best, [part])
    return best


def _cost(model: Explanation, each_snapshot: bool) -> Tensor:
    unusual = model.task.data.atom.mirrors(model.fit.params)[1] & model.fit.used[..., None]
    lead = model.task.prior.penalty * (model.task.data.snapshots if each_snapshot else 1)
    return model.cost() + lead * unusual.sum((1, 2))


def _flipped(model: Explanation) -> tuple[Tensor, PathSet]:
    """Places (T,) in the batch, and its paths with one mirrored, or with all on the usual side."""
    fit, atom = model.fit, model.task.data.atom
    images, usual = atom.mirrors(fit.params)
    if not images.shape[2]:
        return fit.count[:0], fit.paths
    inside = atom.confined(images)
    allowed = (_apart(atom, images, inside) < 0.05) & fit.used[..., None]
    allowed &= (images != fit.params[:, :, None]).any(-1)
    strong = rank_of(fit.energies * fit.used) < _MOST_TRIED
    owners, slots, sides = (allowed & strong[..., None]).nonzero().unbind(1)
    alone, trials = take(fit.paths, owners), torch.arange(len(owners), device=owners.device)
    alone.params[trials, slots] = inside[owners, slots, sides]

    # An image beside its path is a way out of the plane, where refinement has no slope. It is also
    # tried without the faint or close paths that may only have made up for the stuck one.
    beside = _apart(atom, inside, fit.params[:, :, None].expand_as(inside))[owners, slots, sides]
    makeshift = fit.energies[:, None] < _LEFT_OVER * fit.energies[..., None]
    makeshift |= atom.near(fit.params, fit.params, 0.5)
    makeshift = (makeshift & fit.used[:, None])[owners, slots]
    makeshift[trials, slots] = False
    stuck = rows_where(makeshift.any(1) & (beside < 0.5) & (model.task.prior.least[owners] == 0))
    fewer = take(alone, stuck)
    if len(stuck):
        fewer = resized(fewer.without(makeshift[stuck]), fit.params.shape[1])

    turning = allowed & usual
    first = turning.byte().argmax(2)[..., None, None]
    params = inside.take_along_dim(first, 2)[:, :, 0].where(turning.any(2, True), fit.params)
    rows = rows_where((turning.sum((1, 2)) > 1) | (turning & ~strong[..., None]).flatten(1).any(1))
    together = rows, take(PathSet(params, fit.log_power, fit.count), rows)
    return concatenate([(owners, alone), (owners[stuck], fewer), together])


def _apart(atom: Atom, first: Tensor, second: Tensor) -> Tensor:
    """The distances (B, L, M), in resolutions, of parameters (B, L, M, D)."""
    gaps = atom.gaps(first.flatten(0, 2)[:, None], second.flatten(0, 2)[:, None])
    return gaps.norm(dim=-1).view(first.shape[:3])
