"""The search: try moves, and keep those that lower the cost plus the paths' prices."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import concatenate, put, rows_where, take
from ...limits import MAX_PATHS
from ..fit.evidence import Fit, Guess, worth
from ..fit.refine import Refined, refine, slack
from ..slots import leading, rank_of, resized, slots_for
from ..view.view import View
from .moves import coupling, moved
from .price import Budget, faintness, price_of, relaxed, total_price
from .proposals import Trial, propose, values_of

_MOST_ROUNDS = 300
_DETOUR, _LOOK_AHEAD = 2, 3
# A fit has room if its gains are this many times fewer than the entries.
_ROOMY, _FEW_GAINS, _FEW_PATHS = 8, 32, 6
_REFINEMENT_PRICES = 5.0
# Paths whose gains correlate more than this, squared, are not dropped together.
_COUPLED = 0.05


def search(view: View, start: Guess, budget: Budget, pause: int = MAX_PATHS) -> Refined:
    """The best set of paths that the moves reach from `start`.

    A channel that may have more than `pause` paths is left as it is once it has that many.
    """
    fit, hungry = _descend(view, start, budget, pause)
    # Two paths may sit on each other's lobes, which shows as a residual that still holds a path.
    stuck = hungry & (fit.count == budget.least) & (budget.least > 0)
    # On few antennas, missing paths pass for noise, so that none of them is worth its price alone.
    ahead = (fit.count + 1).clamp(min=_LOOK_AHEAD)
    masked = (_ROOMY * ahead * view.n_gains > view.entries) & (view.n_gains <= _FEW_GAINS)
    masked &= (fit.count < min(pause, _FEW_PATHS)) & (budget.most > 0) & (fit.variance > view.floor)
    if not len(rows := rows_where(stuck | masked)):
        return fit
    # Either way out leads through more paths.
    part, old, funds, ahead, masked = take((view, fit, budget, ahead, masked), rows)
    least = ahead.minimum((part.entries / part.n_gains * 2 / 3).long()) * masked
    most = least.where(masked, funds.most + _DETOUR)
    stages = [replace(funds, least=least, most=most), funds]
    if (masked & (funds.least > 0)).any():
        stages.insert(1, replace(funds, least=0 * least, most=most))
    new = old
    for stage in stages:
        new = _descend(part, new, stage, MAX_PATHS)[0]
    better = score(part, new, funds) < score(part, old, funds) - slack(old.count)
    return merged(fit, *take((rows, new), rows_where(better)))


def _descend(view: View, start: Guess, budget: Budget, pause: int) -> tuple[Refined, Tensor]:
    """The fit that no move improves, and whether (B,) its residual still holds a path."""
    fit, going = settle(view, start, budget), budget.most > 0
    bold, hungry = torch.ones_like(going), torch.zeros_like(going)
    for _ in range(_MOST_ROUNDS):
        if not len(rows := rows_where(going & ((fit.count < pause) | (budget.most <= pause)))):
            break
        state = (view, fit, budget)
        part, old, funds = state if len(rows) == len(going) else take(state, rows)
        old = resized(old, slots_for(old.count))
        funds = relaxed(funds, worth(part, old))
        proposal = propose(part, old, funds, bold[rows])
        hungry[rows] = proposal.hungry
        if not proposal.trials:
            break
        winners, new = _best_trials(part, old, funds, proposal.trials)
        fit = merged(fit, rows[winners], new)
        # A trial that ends with the same paths, a little further refined, has not moved.
        stayed = view.space.near(new.params, old.params[winners], 0.5).any(2) | ~new.used
        same = (new.count == old.count[winners]) & stayed.all(1)
        small = old.cost[winners] - new.cost < _REFINEMENT_PRICES * funds.price[winners]
        won = torch.zeros_like(proposal.sure).index_fill(0, winners[~(same & small)], True)
        # Where a sure move has failed, the careful ones are still to be tried.
        going[rows], bold[rows] = won | proposal.sure, won
    return fit, hungry


def score(view: View, fit: Fit, budget: Budget) -> Tensor:
    """The cost (B,) with the paths' prices."""
    return fit.cost + total_price(view, budget, fit.count) + faintness(budget, fit).sum(1)


def settle(view: View, guess: Guess, budget: Budget, ceiling: Tensor | None = None) -> Refined:
    """Refine, and drop the paths that are too many or not worth their price, until none is."""
    fit = refine(view, guess, ceiling=ceiling)
    rows = torch.arange(len(fit.count), device=fit.count.device)
    part, funds, new = view, budget, fit
    while True:
        values = values_of(part, new, funds)
        price = price_of(part, relaxed(funds, values), new.count)
        cheap = values < price.masked_fill(new.count <= funds.least, -torch.inf)[:, None]
        going = cheap | (rank_of(-values) < (new.count - funds.most)[:, None])
        if not len(some := rows_where(going.any(1))):
            return fit
        rows, part, funds, new, values, going = take((rows, part, funds, new, values, going), some)
        going &= rank_of(-values) < (new.count - funds.least)[:, None]
        if (going.sum(1) > 1).any():
            going &= leading(-values, coupling(part, new) > _COUPLED)
        new = refine(part, moved(new, going), ceiling=None if ceiling is None else ceiling[rows])
        fit = merged(fit, rows, new)


def merged(fit: Refined, rows: Tensor, part: Refined) -> Refined:
    """`fit` with `part` in the channels `rows`, in as few slots as hold every channel's paths."""
    if not len(rows):
        return fit
    slots = slots_for(fit.count.index_copy(0, rows, part.count))
    return put(_widened(fit, slots), rows, _widened(part, slots))


def _widened(fit: Refined, slots: int) -> Refined:
    wide = resized(fit, slots)
    if slots > fit.params.shape[1]:
        wide.precision[:, fit.params.shape[1] :] = 1
    return wide


def _best_trials(
    view: View, old: Fit, budget: Budget, trials: list[Trial]
) -> tuple[Tensor, Refined]:
    """The channels in which a trial beats the `old` fit, and the best trial of each."""
    slots = max(guess.params.shape[1] for _, guess in trials)
    owners, guess = concatenate([(rows, resized(own, slots)) for rows, own in trials])
    # A smaller fall may be no more than a further step of refinement.
    target = score(view, old, budget) - slack(old.count)
    target = target.masked_fill(old.count < budget.least, torch.inf)[owners]
    part, funds = take((view, budget), owners)
    # Refinement may yet make a path needless, and save its price.
    kept = guess.count.minimum(old.count[owners]).minimum(funds.most)
    new = settle(part, guess, funds, target - total_price(part, funds, kept))
    scores = score(part, new, funds).nan_to_num(torch.inf)
    best = torch.full_like(old.cost, torch.inf).scatter_reduce(0, owners, scores, "amin")
    order = torch.arange(len(owners), device=owners.device)
    winning = order.masked_fill((scores > best[owners]) | (scores >= target), len(owners))
    first = torch.full_like(old.count, len(owners)).scatter_reduce(0, owners, winning, "amin")
    winners = rows_where(first < len(owners))
    return winners, take(new, first[winners])
