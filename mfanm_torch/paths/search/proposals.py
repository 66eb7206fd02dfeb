"""Which moves are worth a trial."""

import torch
from torch import Tensor

from ...batching import rows_where, take
from ..fit.evidence import Fit, Guess, own_share, worth
from ..slots import leading, rank_of
from ..view.scan import grid_share
from ..view.view import View
from .candidates import hop_losses, hops, peaks
from .moves import Additions, additions, estimated_spare, moved, split, splits
from .price import Budget, gain_of, price_of

# The channels (T,) in which to try something, and the paths to try there.
Trial = tuple[Tensor, Guess]

# Peaks are added together while stronger ones leak less than this share of their energy into them.
_LEAKAGE = 0.25
# An exchange is tried if, before refinement, it raises the cost by less than this.
_EXCHANGE_MARGIN = 2.0
# The share of a split's due gain that its first-order prediction must reach.
_SPLIT_SHARE = 0.7
# A drop is tried if the path is worth few prices, or if others can stand in for much of it.
_DOUBTFUL_PRICES, _DOUBTFUL_SHARE = 3.0, 0.4


def propose(view: View, fit: Fit, budget: Budget, bold: Tensor) -> tuple[list[Trial], Tensor]:
    """The trials of one round, and the channels (B,) whose only trial is a sure one.

    Where `bold` (B,), all additions that are sure to pay are made at once, and nothing else.
    """
    values = worth(view, fit)
    price = price_of(view, budget, fit.count + 1)
    # What a new path must gain: its price, or the worth of the one that it would push out.
    due = torch.where(fit.count < budget.most, price, price.minimum(values.amin(1)))
    due = due.masked_fill(fit.count < budget.least, -1)
    trials, sure = _adding(view, fit, budget, values, due, bold)

    gains, offset = splits(view, fit)
    promising = (gains > _SPLIT_SHARE * due[:, None]) & fit.used & ~sure[:, None]
    if len(rows := rows_where(promising.any(1))):
        guess, gains, offset, promising = take((fit.guess, gains, offset, promising), rows)
        room = (budget.most - fit.count)[rows, None].clamp(min=1)
        chosen = promising & leading(gains, view.space.near(guess.params, guess.params, 1.5))
        trials.append((rows, split(guess, offset, chosen & (rank_of(gains * chosen) < room))))
    return trials + _dropping(fit, values, price, ~sure & (fit.count > budget.least)), sure


def _adding(
    view: View, fit: Fit, budget: Budget, values: Tensor, due: Tensor, bold: Tensor
) -> tuple[list[Trial], Tensor]:
    n_gains, spare, share = view.n_gains, estimated_spare(view, fit), grid_share(view.space)

    def hope(energy: Tensor, n_gains: Tensor, spare: Tensor) -> Tensor:
        """The gain if the peak lay between the grid's points."""
        return gain_of(n_gains + (energy - n_gains) / share, n_gains, spare)

    params, energies = peaks(view, fit, budget.peak.where(fit.count < budget.most, torch.inf))
    losses, reach = hop_losses(view, fit), energies[:, 0] / share + _EXCHANGE_MARGIN
    promising = hope(energies[:, 0], n_gains, spare[:, 0]) > due
    promising |= (losses < reach[:, None, None]).flatten(1).any(1)
    sure = torch.zeros_like(bold)
    if not len(rows := rows_where(promising & (budget.most > 0))):
        return [], sure

    record = (view, fit, budget, values, due, bold, spare, params, energies, losses, reach)
    view, fit, budget, values, due, bold, spare, params, energies, losses, reach = take(
        record, rows
    )
    lobes, hopeful = hops(view, fit, losses, reach)
    valid = torch.cat([torch.ones_like(bold[:, None]), energies[:, 1:] > 0, hopeful], 1)
    wanted = valid.any(0)
    found = additions(view, fit, torch.cat([params, lobes], 1)[:, wanted], valid[:, wanted])
    valid, guess, nobody = valid[:, wanted], fit.guess, torch.zeros_like(fit.used)
    gains = gain_of(found.energy, found.n_gains, spare).masked_fill(~valid, -2)
    best = rank_of(gains) == 0

    room = (budget.most - fit.count)[:, None]
    chosen = _apart(found, gains) & (gains > due.maximum(budget.price)[:, None])
    chosen = (chosen | best & (due < 0)[:, None]) & bold[:, None] & (room > 0)
    chosen &= rank_of(gains.masked_fill(~chosen, -2)) < room
    sure[rows] = certain = chosen.any(1)
    adding = certain | ((hope(found.energy, found.n_gains, spare) > due[:, None]) & best).any(1)
    added = moved(guess, nobody, found.paths, chosen.where(certain[:, None], best))

    advantage = found.replacing - values[:, None]
    elsewhere = valid[..., None] & ~view.space.near(found.paths.params, fit.params, 0.5)
    advantage, pair = advantage.masked_fill(~elsewhere, -torch.inf).flatten(1).max(1, keepdim=True)
    coming, going = pair // values.shape[1], pair % values.shape[1]
    heirs = Guess(found.paths.params, fit.level.gather(1, going).expand_as(gains), fit.count)
    exchanged = moved(
        guess,
        nobody.scatter(1, going, True),
        heirs,
        torch.zeros_like(best).scatter(1, coming, True),
    )
    exchanging = ~certain & (advantage[:, 0] > -_EXCHANGE_MARGIN)
    pairs = ((adding, added), (exchanging, exchanged))
    return [take((rows, own), rows_where(tried)) for tried, own in pairs if tried.any()], sure


def _apart(found: Additions, gains: Tensor) -> Tensor:
    """Which candidates (B, K) are more than the side lobes of stronger ones."""
    excess, rank = (found.energy - found.n_gains).clamp(min=0), rank_of(gains)
    stronger = rank[:, None, :] < rank[:, :, None]
    return (found.likeness * stronger * excess[:, None]).sum(-1) <= _LEAKAGE * excess


def _dropping(fit: Fit, values: Tensor, price: Tensor, free: Tensor) -> list[Trial]:
    """Drops that may pay once the other paths have moved to make up for them."""
    if not free.any():
        return []
    own = own_share(fit)
    crowded = (own < _DOUBTFUL_SHARE) & fit.used
    doubtful = (crowded | (values < _DOUBTFUL_PRICES * price[:, None])) & free[:, None]
    cheapest = doubtful & (rank_of(-values.masked_fill(~doubtful, torch.inf)) == 0)
    rest = crowded & doubtful & ~cheapest
    most_crowded = rest & (rank_of(-own.masked_fill(~rest, torch.inf)) == 0)
    trials = []
    for going in (cheapest, most_crowded):
        if len(rows := rows_where(going.any(1))):
            trials.append((rows, moved(*take((fit.guess, going), rows))))
    return trials
