"""Which moves are worth a trial: add, exchange, split, drop or merge."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import energy
from ...slots import leading, rank_of
from ..objective.evidence import Fit, PathSet, contribution, noise_dof
from ..objective.prior import Prior
from ..objective.scoring import MANY_SNAPSHOTS
from ..objective.view import View
from .candidates import lobes, peaks
from .moves import Additions, additions, coupling, gain_of, split, splits
from .refine import slack
from .scan import grid_share

# The channels (T,) in which to try something, and the paths to try there.
Trial = tuple[Tensor, PathSet]

# Peaks are added together while stronger ones leak less than this share of their energy into them.
_LEAKAGE = 0.25
# So many lobes are tried in place of the highest peak. For the cylinders of `spheres`.
_MOST_RIVALS = 4
# In nats: before refinement, an exchange may raise the cost by this much. For `tight`.
_EXCHANGE_MARGIN = 2.0
# A peak can push out a path of this many times the residual's energy. For the time of `panels`.
_EXCHANGE_REACH = 2.5
# A split gains more once refined, so it is tried from this share of its due. For `millimetre`.
_SPLIT_SHARE = 0.4
# A drop is tried if others can stand in for all but this share of the path. For `millimetre`.
_DOUBTFUL_SHARE = 0.4
# Under this share it may be the middle one of three that stand for two. For `doppler-pairs`.
_SQUEEZED_SHARE = 0.2
# Under this share it is a near-copy. For a start whose paths are all split.
_COPY_SHARE = 0.05
# Up to so many paths whose gains correlate this much, squared, may be one, if a peak holds this
# share of them. For short arrays, whose paths mimic each other.
_LARGEST_GROUP, _GROUP, _MERGE_SHARE = 5, 0.2, 0.9
# Beyond so many paths a trial must promise more, up to this share of the residual. For the packet.
_VERY_MANY, _ALWAYS_WORTH = 40, 0.2


@dataclass(frozen=True)
class Standing:
    """Some channels' fits, and what a move must gain there.

    Attributes:
        rows: (B,) their places in the batch.
        greedy: (B,) whether a move that should not fail may be made without trying the others.
        penalty, due: (B,) a new path's penalty, and the value of the one that it would push out
            if that is less.
        least: (B,) the least gain that is worth a trial's work.
    """

    rows: Tensor
    view: View
    fit: Fit
    prior: Prior
    greedy: Tensor
    penalty: Tensor
    due: Tensor
    least: Tensor

    def trial(self, condition: Tensor, paths: PathSet) -> list[Trial]:
        return [take((self.rows, paths), rows_where(condition))] if condition.any() else []


@dataclass(frozen=True)
class Proposal:
    """The `trials` of one round.

    In `greedy` (B,) channels only such a move is tried. In `incomplete` (B,) ones the residual
    holds a path that is worth its penalty.
    """

    trials: list[Trial]
    greedy: Tensor
    incomplete: Tensor


def propose(view: View, fit: Fit, prior: Prior, greedy: Tensor) -> Proposal:
    penalty, least = prior.of_last(view, fit.count + 1), slack(fit.count)
    due = penalty.where(fit.count < prior.most, penalty.minimum(prior.values(view, fit).amin(1)))
    steep = (least * (fit.count / _VERY_MANY).square()).minimum(_ALWAYS_WORTH * fit.dof)
    rows = torch.arange(len(due), device=due.device)
    every = Standing(rows, view, fit, prior, greedy, penalty, due, least.maximum(steep))
    proposal = _adding(every)
    trials = proposal.trials + _splitting(every, ~proposal.greedy)
    # A drop gains one penalty at the most, which is lost among many paths.
    free = (fit.count > prior.least.clamp(min=1)) & (penalty > least)
    trials += _uncopying(every, free)
    if len(rows := rows_where(free & ~proposal.greedy)):
        trials += _dropping(take(every, rows))
    return replace(proposal, trials=trials)


def _hope(view: View, heights: Tensor, n_gains: Tensor, dof: Tensor) -> Tensor:
    """The gain of a peak of the scan, if it lay between the grid's points."""
    return gain_of(n_gains + (heights - n_gains) / grid_share(view.atom), n_gains, dof)


def _adding(every: Standing) -> Proposal:
    view, fit, prior = every.view, every.fit, every.prior
    greedy, incomplete = torch.zeros_like(every.greedy), torch.zeros_like(every.greedy)
    others, losses = lobes(view, fit)
    # With no room for more paths, the whole residual may be too little to pay for an exchange.
    weakest = fit.explained.masked_fill(~fit.used, torch.inf) / _EXCHANGE_REACH
    cheapest = torch.cat([losses, weakest], 1).amin(1)
    rows = rows_where((fit.count < prior.most) | (cheapest < fit.rss / fit.variance))
    if not len(rows):
        return Proposal([], greedy, incomplete)
    if len(rows) < len(greedy):
        every, others, losses = take((every, others, losses), rows)
        view, fit, prior = every.view, every.fit, every.prior
    params, heights = peaks(view, fit, prior.threshold.where(fit.count < prior.most, torch.inf))
    # A lobe can win back no more than the highest peak.
    hopeful = losses < heights[:, :1] / grid_share(view.atom) + _EXCHANGE_MARGIN
    hope = _hope(view, heights[:, 0], view.n_gains, noise_dof(view, fit)[:, 0])
    if not len(rows := rows_where((hope > every.due) | hopeful.any(1) | (fit.count < prior.least))):
        return Proposal([], greedy, incomplete)
    valid = torch.cat([torch.ones_like(every.greedy[:, None]), heights[:, 1:] > 0, hopeful], 1)
    some, params, valid = take((every, torch.cat([params, others], 1), valid), rows)
    found = _weighed(some, params[:, valid.any(0)], valid[:, valid.any(0)])
    greedy[some.rows], incomplete[some.rows] = found.greedy, found.incomplete
    return Proposal(found.trials, greedy, incomplete)


def _weighed(some: Standing, params: Tensor, valid: Tensor) -> Proposal:
    """Additions of the `valid` (B, K) candidates, and their exchanges for a path."""
    view, fit, prior = some.view, some.fit, some.prior
    found, dof = additions(view, fit, params, valid), noise_dof(view, fit)
    gains = gain_of(found.energy, found.n_gains, dof).masked_fill(~valid, -1)
    hopes = _hope(view, found.energy, found.n_gains, dof) - some.due[:, None]
    best, short = rank_of(gains) == 0, fit.count < prior.least
    clear = _apart(found, gains) & (gains > some.penalty[:, None]) | best & short[:, None]
    clear &= rank_of(gains.masked_fill(~clear, -1)) < (prior.most - fit.count)[:, None]
    greedy = some.greedy & (((hopes * clear).sum(1) > some.least) | short)
    rivals = _rivals(view, found, valid)
    if rivals is not None:  # a peak that may be another's lobe waits until it is the highest
        clear &= best | ~rivals.any(2)
    coming = clear.where(greedy[:, None], best)
    added = fit.joined(found.paths, coming)
    adding = greedy | short | ((hopes * best).sum(1) > some.least)

    advantage = found.replacing - contribution(view, fit, noise_follows=False)[:, None]
    elsewhere = valid[..., None] & ~view.atom.near(params, fit.params, 0.5)
    advantage, pair = advantage.masked_fill(~elsewhere, -torch.inf).flatten(1).max(1, keepdim=True)
    arriving, going = pair // fit.params.shape[1], pair % fit.params.shape[1]
    heir = params.take_along_dim(arriving[..., None], 1)
    slot = torch.zeros_like(fit.used).scatter(1, going, True)[..., None]
    exchanged = replace(fit.paths, params=heir.where(slot, fit.params))
    exchanging = ~greedy & (advantage[:, 0] > some.least - _EXCHANGE_MARGIN)
    sure = exchanging & some.greedy & (advantage[:, 0] > some.least + _EXCHANGE_MARGIN)
    adding, greedy = adding & (~sure | short), greedy | sure
    trials = some.trial(adding, added) + some.trial(exchanging, exchanged)
    if rivals is not None:
        instead = (rivals & (best & coming & adding[:, None])[..., None]).any(1)
        ranks = rank_of(gains.masked_fill(~instead, -1))
        for rank in range(min(_MOST_RIVALS, int(instead.sum(1).max()))):
            rival = instead & (ranks == rank)
            trials += some.trial(rival.any(1), fit.joined(found.paths, coming & ~best | rival))
    return Proposal(trials, greedy, gains.amax(1) > some.penalty)


def _rivals(view: View, found: Additions, valid: Tensor) -> Tensor | None:
    """For each candidate (B, K, K): the lobes that the grid may have ranked below it unfairly."""
    if not any(factor.has_rivals for factor in view.atom.factors):
        return None
    atom, params, excess = view.atom, found.paths.params, found.energy - found.n_gains
    high = excess[:, None] > grid_share(atom) * excess[..., None]
    alike = (found.likeness > _LEAKAGE) & ~atom.near(params, params, 1.0)
    return high & alike & valid[:, None] & valid[..., None]


def _apart(found: Additions, gains: Tensor) -> Tensor:
    """Which candidates (B, K) are more than the side lobes of stronger ones."""
    excess, rank = (found.energy - found.n_gains).clamp(min=0), rank_of(gains)
    stronger = rank[:, None, :] < rank[:, :, None]
    return (found.likeness * stronger * excess[:, None]).sum(-1) <= _LEAKAGE * excess


def _splitting(every: Standing, allowed: Tensor) -> list[Trial]:
    fit, atom = every.fit, every.view.atom
    gains, offset = splits(every.view, fit)
    promising = (gains > (_SPLIT_SHARE * every.due + every.least)[:, None]) & fit.used
    if not (tried := promising.any(1) & allowed).any():
        return []
    room = (every.prior.most - fit.count)[:, None].clamp(min=1)
    chosen = promising & leading(gains, atom.near(fit.params, fit.params, 1.5))
    chosen &= rank_of(gains.masked_fill(~chosen, -1)) < room
    return every.trial(tried, split(fit, offset, chosen))


def _uncopying(every: Standing, allowed: Tensor) -> list[Trial]:
    """Near-copies drift together so slowly that what they leave would pass for more paths."""
    fit = every.fit
    copies = (fit.own_share() < _COPY_SHARE) & fit.used & allowed[:, None]
    if not copies.any():
        return []
    copies &= ~leading(fit.energies, every.view.atom.near(fit.params, fit.params, 0.5))
    return every.trial(copies.any(1) & (copies.sum(1) <= _LARGEST_GROUP), fit.without(copies))


def _dropping(some: Standing) -> list[Trial]:
    """Drops that may pay once the other paths have moved to make up for them."""
    fit, share = some.fit, some.fit.own_share().masked_fill(~some.fit.used, torch.inf)
    # Paths below the noise never seem to stand in for each other. Very many snapshots show such
    # paths, and there a close pair is in doubt too.
    close = (some.view.atom.near(fit.params, fit.params, 0.5) & fit.used[:, None]).sum(2) > 1
    doubtful = (share <= _DOUBTFUL_SHARE) | close & (some.view.snapshots > MANY_SNAPSHOTS)[:, None]
    values = some.prior.values(some.view, fit).masked_fill(~doubtful, torch.inf)
    cheapest = values.isfinite() & (rank_of(-values) == 0)
    grouped = rows_where(share.amin(1) < 1 - _GROUP)
    others = _merging(*take((some, share), grouped)) if len(grouped) else []
    middle = (
        (rank_of(-share) == 0) & (share < _SQUEEZED_SHARE) & (fit.count <= _LARGEST_GROUP)[:, None]
    )
    if (squeezed := (middle & ~cheapest).any(1) & (fit.count > 2)).any():
        others += some.trial(squeezed, fit.without(middle))
    return some.trial(cheapest.any(1), fit.without(cheapest)) + others


def _merging(some: Standing, own_share: Tensor) -> list[Trial]:
    """One path for a group that stand in for each other, which no single drop would undo."""
    fit = some.fit
    links = coupling(some.view, fit) * fit.used[:, None] * fit.used[..., None]
    widest = links.take_along_dim(own_share.argmin(1)[:, None, None], 1) > _GROUP
    # The closest pairs, and all that lean on the most crowded path.
    strengths, pairs = links.triu(1).flatten(1).topk(2)
    slots = torch.arange(links.shape[1], device=links.device)
    pairs = (slots == pairs[..., None] // len(slots)) | (slots == pairs[..., None] % len(slots))
    groups = torch.cat([pairs & (strengths > _GROUP)[..., None], widest], 1)
    sizes = groups.sum(-1)
    sizes[:, -1] *= (sizes[:, -1] > 2) & (sizes[:, -1] <= _LARGEST_GROUP)
    owners, places = sizes.nonzero().unbind(1)
    if not len(owners):
        return []
    some, group = take(some, owners), groups[owners, places]
    view, fit = some.view, some.fit
    others = replace(fit, gains=fit.gains * ~group[..., None, None])
    params, heights = peaks(view, others, 0 * fit.cost, spanned=False)
    whole = energy(view.fitted(fit.params, fit.gains - others.gains)) / fit.variance
    tried = heights > _MERGE_SHARE * grid_share(view.atom) * whole[:, None]
    log_power = fit.log_power.masked_fill(~group, -torch.inf).logsumexp(1, keepdim=True)
    trials = []
    for place in rows_where(tried.any(0)).tolist():
        one = PathSet(params[:, place, None], log_power, fit.count)
        trials += some.trial(tried[:, place], fit.without(group).joined(one, tried[:, place, None]))
    return trials
