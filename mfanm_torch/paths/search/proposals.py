"""Which moves are worth a trial."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import energy
from ..fit.evidence import (
    Fit,
    Guess,
    energies,
    estimated_spare,
    explained,
    first_guess,
    own_share,
    worth,
)
from ..fit.refine import slack
from ..slots import leading, rank_of
from ..view.scan import grid_share
from ..view.view import View
from .candidates import hop_losses, hops, peaks
from .moves import Additions, additions, coupling, moved, split, splits
from .price import Budget, faintness, gain_of, price_of

# The channels (T,) in which to try something, and the paths to try there.
Trial = tuple[Tensor, Guess]

# Peaks are added together while stronger ones leak less than this share of their energy into them.
_LEAKAGE = 0.25
# Before refinement, an exchange may raise the cost by this much. It is sure if it gains as much.
_EXCHANGE_MARGIN = 2.0
# Through its side lobes, a peak can push out a path of this many times the residual's energy.
_EXCHANGE_REACH = 2.5
_LOBE_NOISE = 0.6
# The share of a split's due gain that its first-order prediction must reach.
_SPLIT_SHARE = 0.7
# A drop is tried if the path is worth few prices, or if others can stand in for most of it.
_DOUBTFUL_PRICES, _DOUBTFUL_SHARE, _COPY_SHARE = 3.0, 0.4, 0.05
# Paths whose gains correlate this much, squared, may be one if a peak holds this share of them.
_GROUP, _MERGE_SHARE = 0.2, 0.9
_LARGEST_GROUP, _VERY_MANY = 5, 40
# However many paths there are, those that take this share of the residual are added.
_ALWAYS_WORTH = 0.2
# Paths whose energies add up to this many times that of their sum are tried with a lower level.
_LOCKED, _LOOSE_SNR = 1.25, 3.0


@dataclass(frozen=True)
class Standing:
    """Some channels' fits, and what a move must gain there.

    Attributes:
        rows: (B,) their places in the batch.
        bold: (B,) whether a sure move may be made without trying the others.
        values: (B, L) what each path is worth.
        price, due: (B,) a new path's price, and the worth of the one that it would push out if
            that is less.
    """

    rows: Tensor
    view: View
    fit: Fit
    budget: Budget
    bold: Tensor
    values: Tensor
    price: Tensor
    due: Tensor

    def trial(self, condition: Tensor, guess: Guess) -> list[Trial]:
        return [take((self.rows, guess), rows_where(condition))] if condition.any() else []


@dataclass(frozen=True)
class Proposal:
    """The `trials` of one round.

    In `sure` (B,) channels only a move was proposed that should not fail. In `hungry` (B,) ones
    the residual holds a path that is worth its price.
    """

    trials: list[Trial]
    sure: Tensor
    hungry: Tensor


def values_of(view: View, fit: Fit, budget: Budget) -> Tensor:
    return worth(view, fit) - faintness(budget, fit)


def propose(view: View, fit: Fit, budget: Budget, bold: Tensor) -> Proposal:
    values, price = values_of(view, fit, budget), price_of(view, budget, fit.count + 1)
    due = torch.where(fit.count < budget.most, price, price.minimum(values.amin(1)))
    rows = torch.arange(len(due), device=due.device)
    every = Standing(rows, view, fit, budget, bold, values, price, due)
    proposal = _adding(every)
    trials = proposal.trials + _splitting(every, ~proposal.sure) + _loosening(every, ~proposal.sure)
    # A drop gains one price at the most, which is lost among many paths.
    free = (fit.count > budget.least) & (price > slack(fit.count))
    if free.any():
        trials += _uncopying(every, free) + _dropping(every, free & ~proposal.sure)
    return replace(proposal, trials=trials)


def _bar(fit: Fit) -> Tensor:
    """The least gain (B,) that is worth a trial, whose work grows steeply with a large count."""
    least = slack(fit.count)
    steep = least * (fit.count / _VERY_MANY).square()
    return least.maximum(steep.minimum(_ALWAYS_WORTH * fit.spare))


def _hope(view: View, heights: Tensor, n_gains: Tensor, spare: Tensor) -> Tensor:
    """The gain of a peak of the scan, if it lay between the grid's points."""
    return gain_of(n_gains + (heights - n_gains) / grid_share(view.space), n_gains, spare)


def _adding(every: Standing) -> Proposal:
    view, fit, budget = every.view, every.fit, every.budget
    roomy, left = fit.count < budget.most, fit.rss / fit.variance
    losses = hop_losses(view, fit)
    least_loss = torch.cat([losses.flatten(1), torch.inf + left[:, None]], 1).amin(1)
    # With no room for more paths, the whole residual may be too little to pay for an exchange.
    weakest = explained(fit).masked_fill(~fit.used, torch.inf).amin(1)
    wanted = roomy | (least_loss < left) | (weakest < _EXCHANGE_REACH * left)
    params, heights = peaks(view, fit, budget.peak.where(roomy, torch.inf), wanted)

    # A lobe can win back no more than the highest peak, and seldom holds as much of mere noise.
    reach = heights[:, 0] / grid_share(view.space) + _EXCHANGE_MARGIN
    reach = reach.where(reach > budget.peak, _LOBE_NOISE * reach)
    hope = _hope(view, heights[:, 0], view.n_gains, estimated_spare(view, fit)[:, 0])
    promising = (hope > every.due) | (least_loss < reach) | (fit.count < budget.least)
    sure, hungry = torch.zeros_like(wanted), torch.zeros_like(wanted)
    if not len(rows := rows_where(promising & wanted)):
        return Proposal([], sure, hungry)
    some, params, heights, losses, reach = take((every, params, heights, losses, reach), rows)
    lobes, hopeful = hops(some.view, some.fit, losses, reach)
    valid = torch.cat([torch.ones_like(some.bold[:, None]), heights[:, 1:] > 0, hopeful], 1)
    columns = valid.any(0)
    found = _weighed(some, torch.cat([params, lobes], 1)[:, columns], valid[:, columns])
    sure[rows], hungry[rows] = found.sure, found.hungry
    return Proposal(found.trials, sure, hungry)


def _weighed(some: Standing, params: Tensor, valid: Tensor) -> Proposal:
    """Additions of the `valid` (B, K) candidates, and their exchanges for a path."""
    view, fit, budget, due = some.view, some.fit, some.budget, some.due[:, None]
    found, spare = additions(view, fit, params, valid), estimated_spare(view, fit)
    gains = gain_of(found.energy, found.n_gains, spare).masked_fill(~valid, -1)
    best, nobody, least = rank_of(gains) == 0, torch.zeros_like(fit.used), _bar(fit)
    short, room = fit.count < budget.least, (budget.most - fit.count)[:, None]

    chosen = _apart(found, gains) & (gains > some.price[:, None]) | best & short[:, None]
    chosen &= (rank_of(gains.masked_fill(~chosen, -1)) < room) & some.bold[:, None]
    hopes = _hope(view, found.energy, found.n_gains, spare) - due
    certain = ((hopes * chosen).sum(1) > least) | short
    added = moved(
        fit, nobody, found.paths, chosen.where(certain[:, None] & some.bold[:, None], best)
    )

    advantage = found.replacing - worth(view, fit, noise_follows=False)[:, None]
    elsewhere = valid[..., None] & ~view.space.near(params, fit.params, 0.5)
    advantage, pair = advantage.masked_fill(~elsewhere, -torch.inf).flatten(1).max(1, keepdim=True)
    coming, going = pair // nobody.shape[1], pair % nobody.shape[1]
    heirs = Guess(params, fit.level.gather(1, going).expand_as(gains), fit.count)
    exchanged = moved(
        fit, nobody.scatter(1, going, True), heirs, torch.zeros_like(best).scatter(1, coming, True)
    )
    exchanging = ~certain & (advantage[:, 0] > least - _EXCHANGE_MARGIN)
    clear = exchanging & some.bold & (advantage[:, 0] > least + _EXCHANGE_MARGIN)
    adding = certain | (~clear & ((hopes * best).sum(1) > least))
    trials = some.trial(adding, added) + some.trial(exchanging, exchanged)
    return Proposal(trials, (certain | clear) & some.bold, gains.amax(1) > some.price)


def _apart(found: Additions, gains: Tensor) -> Tensor:
    """Which candidates (B, K) are more than the side lobes of stronger ones."""
    excess, rank = (found.energy - found.n_gains).clamp(min=0), rank_of(gains)
    stronger = rank[:, None, :] < rank[:, :, None]
    return (found.likeness * stronger * excess[:, None]).sum(-1) <= _LEAKAGE * excess


def _splitting(every: Standing, free: Tensor) -> list[Trial]:
    fit, space = every.fit, every.view.space
    gains, offset = splits(every.view, fit)
    promising = (gains > (_SPLIT_SHARE * every.due + _bar(fit))[:, None]) & fit.used
    if not (tried := promising.any(1) & free).any():
        return []
    room = (every.budget.most - fit.count)[:, None].clamp(min=1)
    chosen = promising & leading(gains, space.near(fit.params, fit.params, 1.5))
    chosen &= rank_of(gains.masked_fill(~chosen, -1)) < room
    return every.trial(tried, split(fit, offset, chosen))


def _loosening(every: Standing, free: Tensor) -> list[Trial]:
    """Large gains that cancel lock paths in place. With less power they can pass each other."""
    fit = every.fit
    locked = energies(fit).sum(1) > _LOCKED * (every.view.energy - fit.rss)
    tried = free & locked & (every.budget.price > 4 * slack(fit.count))
    return every.trial(tried, first_guess(every.view, fit.params, fit.count, _LOOSE_SNR))


def _uncopying(every: Standing, free: Tensor) -> list[Trial]:
    """Near-copies drift together so slowly that what they leave would pass for more paths."""
    fit = every.fit
    copies = (own_share(fit) < _COPY_SHARE) & fit.used & free[:, None]
    if not copies.any():
        return []
    copies &= ~leading(energies(fit), every.view.space.near(fit.params, fit.params, 0.5))
    return every.trial(copies.any(1) & (copies.sum(1) <= _LARGEST_GROUP), moved(fit, copies))


def _dropping(every: Standing, free: Tensor) -> list[Trial]:
    """Drops that may pay once the other paths have moved to make up for them."""
    fit, own = every.fit, own_share(every.fit).masked_fill(~every.fit.used, torch.inf)
    crowded = (own < _DOUBTFUL_SHARE) & free[:, None]
    doubtful = crowded | (every.values < _DOUBTFUL_PRICES * every.price[:, None]) & free[:, None]
    cheapest = doubtful & (rank_of(-every.values.masked_fill(~doubtful, torch.inf)) == 0)
    trials = every.trial(cheapest.any(1), moved(fit, cheapest)) if cheapest.any() else []
    grouped = free & (fit.count > 1) & (own.amin(1) < 1 - _GROUP)
    return trials + (_merging(take(every, rows_where(grouped))) if grouped.any() else [])


def _merging(some: Standing) -> list[Trial]:
    """One path for a group that stand in for each other, which no single drop would undo."""
    fit = some.fit
    links = coupling(some.view, fit) * fit.used[:, None] * fit.used[..., None]
    centre = own_share(fit).masked_fill(~fit.used, torch.inf).argmin(1)[:, None, None]
    widest = links.take_along_dim(centre, 1) > _GROUP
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
    tried = heights > _MERGE_SHARE * grid_share(view.space) * whole[:, None]
    level = fit.level.masked_fill(~group, -torch.inf).logsumexp(1, keepdim=True).nan_to_num(0, 0, 0)
    trials = []
    for place in rows_where(tried.any(0)).tolist():
        one = Guess(params[:, place, None], level, fit.count)
        trials += some.trial(tried[:, place], moved(fit, group, one, tried[:, place, None]))
    return trials
