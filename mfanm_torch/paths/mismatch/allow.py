"""A search that allows for what its own fit shows to be wrong with the model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, put, rows_where, take
from ...limits import MAX_PATHS
from ..fit.evidence import Guess, energies, explained
from ..fit.refine import Refined, slack
from ..search.loop import merged, score, search, settle
from ..search.moves import moved
from ..search.price import Budget
from ..slots import rank_of, resized
from ..view.view import View
from .conditions import Conditions, margins, measured
from .suspicion import suspicions
from .update import amplitudes_of, updated

_FEW_PATHS = 8
_MOST_UPDATES, _MOST_SEARCHES = 6, 2
# Updates stop once they gain less than this many times the slack, plus this share of their price.
_LEAST_GAIN, _PRICE_SHARE = 4.0, 0.02
# In nepers RMS: how much less equal the antennas' levels may become through their gains.
_LEVEL_TOLERANCE = 0.1


@dataclass(frozen=True)
class Explanation:
    """A fit, the conditions under which it was made, and its `total` (B,) cost with all prices."""

    fit: Refined
    conditions: Conditions
    total: Tensor

    def with_rows(self, rows: Tensor, part: "Explanation") -> "Explanation":
        conditions, total = put((self.conditions, self.total), rows, (part.conditions, part.total))
        return Explanation(merged(self.fit, rows, part.fit), conditions, total)


def explain(
    ideal: View, start: Guess, conditions: Conditions, budget: Budget, pause: int = MAX_PATHS
) -> Explanation:
    """The search's result from `start`, with those `conditions` refitted that are switched on."""
    if conditions.any.any():
        # Rough timing offsets would pass for more paths.
        start, conditions = _tuned(ideal, start, conditions, budget)
    fit = search(conditions.applied(ideal), start, budget, pause)
    return _alternated(ideal, _explanation(ideal, fit, conditions, budget), budget)


def _tuned(
    ideal: View, start: Guess, conditions: Conditions, budget: Budget
) -> tuple[Guess, Conditions]:
    rows = rows_where(conditions.any)
    part, own, old, funds = take((ideal, start, conditions, budget), rows)
    new = _under(part, own, old, funds)
    slots = start.params.shape[1]
    return put((start, conditions), rows, (resized(new.fit.guess, slots), new.conditions))


def allow(ideal: View, found: Explanation, budget: Budget) -> Explanation:
    """`found`, or a better explanation with unequal noise or unequal antennas."""
    counted = bool((budget.least < budget.most).any())
    noisy, unequal = suspicions(found.conditions.applied(ideal), found.fit, counted)
    if len(rows := rows_where(noisy)):
        part, old, funds = take((ideal, found, budget), rows)
        new = _under(part, old.fit, _levelled(part, old.conditions), funds)
        new = _alternated(part, _searched(part, new, funds), funds)
        found = found.with_rows(rows, new)
        unequal[rows] = suspicions(new.conditions.applied(part), new.fit, counted)[1]
    if not len(rows := rows_where(unequal)):
        return found
    found = _tried(ideal, found, budget, rows, _with_gains(*take((ideal, found.conditions), rows)))
    # A few paths that mimic the gains hold each other in place, so they are sought afresh.
    few = (found.fit.count > budget.least.clamp(min=1)) & (found.fit.count <= _FEW_PATHS)
    if len(rows := rows_where(unequal & few)):
        part, old, funds = take((ideal, found, budget), rows)
        new = _regrown(part, old, funds)
        wins = rows_where(
            (new.fit.count < old.fit.count) & (new.total < old.total) & _levels(part, new)
        )
        found = found.with_rows(*take((rows, new), wins))
    # What unequal antennas left in the residual may have passed for uneven noise.
    if len(rows := rows_where(found.conditions.unequal & noisy)):
        found = _tried(ideal, found, budget, rows, _unlevelled(take(found.conditions, rows)))
    return found


def _tried(
    ideal: View, found: Explanation, budget: Budget, rows: Tensor, conditions: Conditions
) -> Explanation:
    """`found`, with other `conditions` in those of the channels `rows` where they cost less."""
    part, old, funds = take((ideal, found, budget), rows)
    new = _under(part, old.fit, conditions, funds)
    # A search is only worth its time where the conditions have done some good.
    fall = score(part, old.fit, funds) - score(part, new.fit, funds)
    hopeful = (new.total < old.total + fall.clamp(min=0)) & _levels(part, new)
    if not len(some := rows_where(hopeful)):
        return found
    rows, part, old, new, funds = take((rows, part, old, new, funds), some)
    new = _alternated(part, _searched(part, new, funds), funds)
    # The new paths may be better under the old conditions too, which is no credit to the new ones.
    fit = settle(old.conditions.applied(part), new.fit, funds)
    plain = _explanation(part, fit, old.conditions, funds)
    better = rows_where(plain.total < old.total)
    old = old.with_rows(better, take(plain, better))
    wins = rows_where((new.total < old.total) & _levels(part, new))
    return found.with_rows(rows, old.with_rows(wins, take(new, wins)))


def _regrown(ideal: View, old: Explanation, budget: Budget) -> Explanation:
    """From the strongest path alone, with the antennas' gains refitted after each addition."""
    conditions = choose(old.conditions.unequal, old.conditions, _with_gains(ideal, old.conditions))
    new = _under(ideal, moved(old.fit, rank_of(energies(old.fit)) > 0), conditions, budget)
    rows = torch.arange(len(old.total), device=old.total.device)
    for most in range(2, int(old.fit.count.max()) + 1):
        part, own, funds = take((ideal, new, budget), rows)
        grown = _searched(part, own, replace(funds, most=funds.most.clamp(max=most)))
        new = new.with_rows(rows, _converged(part, grown, funds))
        if not len(rows := rows[(new.fit.count[rows] == most) & (old.fit.count[rows] > most)]):
            break
    return new


def _levels(ideal: View, found: Explanation) -> Tensor:
    """Whether (B,) the antennas' gains, if any, make the antennas' levels no less equal.

    Free gains can also shape the aperture, to hide a curved wavefront or to sharpen a beam.
    """
    counts, gains = margins(measured(ideal))[1:], found.conditions.response[1:]
    worst = torch.zeros_like(found.total)
    for levels, own, count in zip(amplitudes_of(ideal)[1:], gains, counts, strict=True):
        change = ((levels - own).square() - levels.square()) * count
        worst = worst.maximum(change.sum(1) / count.sum(1).clamp(min=1))
    return worst <= _LEVEL_TOLERANCE**2


def _under(ideal: View, old: Guess, conditions: Conditions, budget: Budget) -> Explanation:
    """The `old` paths, settled together with other `conditions`."""
    fit = settle(conditions.applied(ideal), old, budget)
    return _converged(ideal, _explanation(ideal, fit, conditions, budget), budget)


def _searched(ideal: View, old: Explanation, budget: Budget) -> Explanation:
    fit = search(old.conditions.applied(ideal), old.fit.guess, budget)
    return _explanation(ideal, fit, old.conditions, budget)


def _alternated(ideal: View, found: Explanation, budget: Budget) -> Explanation:
    """After a search, refit the conditions, and search again while that pays for a path."""
    rows = rows_where(found.conditions.any)
    for searches_left in reversed(range(_MOST_SEARCHES)):
        if not len(rows):
            break
        part, old, funds = take((ideal, found, budget), rows)
        new = _converged(part, old, funds)
        found = found.with_rows(rows, new)
        again = rows_where(new.total < old.total - funds.price - _LEAST_GAIN * slack(new.fit.count))
        rows, part, new, funds = take((rows, part, new, funds), again)
        if len(rows) and searches_left:
            found = found.with_rows(rows, _searched(part, new, funds))
    return found


def _converged(ideal: View, found: Explanation, budget: Budget) -> Explanation:
    rows = torch.arange(len(found.total), device=found.total.device)
    for _ in range(_MOST_UPDATES):
        part, old, funds = take((ideal, found, budget), rows)
        conditions = updated(part, old.conditions, old.conditions.applied(part), old.fit)
        fit = settle(conditions.applied(part), old.fit.guess, funds)
        new = _explanation(part, fit, conditions, funds)
        found = found.with_rows(rows, new)
        price = conditions.price(part, fit.count, fit.variance)
        least = _LEAST_GAIN * slack(fit.count) + _PRICE_SHARE * price
        if not len(rows := rows[(new.total - old.total).abs() > least]):
            break
    return found


def _explanation(ideal: View, fit: Refined, conditions: Conditions, budget: Budget) -> Explanation:
    # Between models, a strong path's parameters also pay for how finely they have been tuned.
    tuning = (
        (explained(fit) / budget.peak[:, None]).clamp(min=1).log().sum(1) * ideal.space.size / 2
    )
    total = score(ideal, fit, budget) + tuning + conditions.price(ideal, fit.count, fit.variance)
    return Explanation(fit, conditions, total)


def _levelled(ideal: View, conditions: Conditions) -> Conditions:
    """With every frequency scaled to unit power."""
    amplitude = amplitudes_of(ideal)[0]
    response = (amplitude * (not ideal.space.delayed), *conditions.response[1:])
    scale = (amplitude, *conditions.scale[1:])
    return replace(
        conditions, response=response, scale=scale, levelled=~torch.zeros_like(conditions.levelled)
    )


def _unlevelled(conditions: Conditions) -> Conditions:
    flat = torch.zeros_like(conditions.scale[0])
    response, scale = (flat, *conditions.response[1:]), (flat, *conditions.scale[1:])
    return replace(
        conditions, response=response, scale=scale, levelled=torch.zeros_like(conditions.levelled)
    )


def _with_gains(ideal: View, conditions: Conditions) -> Conditions:
    """With the antennas' gains free, starting from their levels."""
    _, rx, tx = amplitudes_of(conditions.applied(ideal))
    response, scale = (conditions.response[0], rx, tx), (conditions.scale[0], rx / 2, tx / 2)
    return replace(
        conditions, response=response, scale=scale, unequal=torch.ones_like(conditions.unequal)
    )
