"""The search: try moves, and keep those that lower the penalised cost."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import concatenate, rows_where, take
from ...limits import MAX_PATHS
from ...slots import leading, lowest_of, rank_of, resized, slots_for
from ..objective.evidence import SPANNED, Fit, PathSet, contribution
from ..objective.prior import Prior
from ..objective.view import View
from ..start.grid import grid_start
from .moves import coupling, splits_for_weakest
from .proposals import Trial, propose
from .refine import Refined, refine, slack

_MOST_ROUNDS = 300
# So many hidden paths are looked for at once. For `tones`.
_LOOK_AHEAD = 6
# Paths whose gains correlate more than this, squared, are not dropped together.
_COUPLED = 0.05


def search(view: View, start: PathSet, prior: Prior, pause: int = MAX_PATHS) -> Refined:
    """The best set of paths that the moves reach from `start`.

    A channel that may have more than `pause` paths is left as it is once it has that many.
    """
    fit, incomplete = _descend(view, start, prior, pause)
    # Two paths may sit on each other's lobes, which shows as a residual that still holds a path.
    stuck = incomplete & (fit.count == prior.least) & (prior.least > 0)
    # In a small residual, several missing paths pass for noise, and none alone is worth its penalty.
    few = (_LOOK_AHEAD * (prior.threshold - view.n_gains)).maximum(SPANNED * view.entries)
    masked = (fit.dof < few) & (fit.count < pause) & (prior.most > 0) & (fit.variance > view.floor)
    rows = rows_where(stuck | masked)
    return fit.with_rows(rows, _restarted(*take((view, fit, prior), rows))) if len(rows) else fit


def _restarted(view: View, fit: Refined, prior: Prior) -> Refined:
    """`fit`, or a better one that no single move leads to."""
    # Through more paths: two beyond a given count, and else up to half of those that would fit.
    ahead = (fit.dof / view.n_gains / 2).long().clamp(1, _LOOK_AHEAD).where(prior.least == 0, 2)
    room = Prior.of(view, None, prior.false_alarm).most
    more = (fit.count + ahead).minimum(room).maximum(fit.count)
    detour = _descend(view, fit, replace(prior, least=more, most=more), MAX_PATHS)[0]
    spanned = rows_where(fit.dof < SPANNED * view.entries)
    starts: list[Trial] = [(torch.arange(len(more), device=more.device), detour.paths)]
    if len(spanned) and (start := grid_start(*take((view, fit.count), spanned))):
        starts.append((spanned, start))
    for rows, start in starts:
        part, old, own = take((view, fit, prior), rows)
        new = _descend(part, start, own, MAX_PATHS)[0]
        better = own.penalised(part, new) < own.penalised(part, old) - slack(old.count)
        fit = fit.with_rows(*take((rows, new), rows_where(better)))
    # With a given count, a close pair may be one path, and the weakest path a spare.
    rows = spanned[prior.least[spanned] > 1]
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        part, old, own = take((view, fit, prior), rows)
        winners, new = _best_trials(part, old, own, [splits_for_weakest(part, old)])
        fit, rows = fit.with_rows(rows[winners], new), rows[winners]
    return fit


def _descend(view: View, start: PathSet, prior: Prior, pause: int) -> tuple[Refined, Tensor]:
    """The fit that no move improves, and whether (B,) its residual still holds a path."""
    fit, going = settle(view, start, prior), prior.most > 0
    greedy, incomplete = torch.ones_like(going), torch.zeros_like(going)
    for _ in range(_MOST_ROUNDS):
        if not len(rows := rows_where(going & ((fit.count < pause) | (prior.most <= pause)))):
            break
        state = (view, fit, prior)
        part, old, own = state if len(rows) == len(going) else take(state, rows)
        old = resized(old, slots_for(old.count))
        own = own.relaxed(contribution(part, old))
        proposal = propose(part, old, own, greedy[rows])
        incomplete[rows] = proposal.incomplete
        if not proposal.trials:
            break
        winners, new = _best_trials(part, old, own, proposal.trials)
        fit = fit.with_rows(rows[winners], new)
        won = torch.zeros_like(proposal.greedy).index_fill(0, winners, True)
        # Where a greedy move has failed, the careful ones are still to be tried.
        going[rows], greedy[rows] = won | proposal.greedy, won
    return fit, incomplete


def settle(view: View, start: PathSet, prior: Prior, ceiling: Tensor | None = None) -> Refined:
    """Refine, and drop the paths that are too many or not worth their penalty, until none is."""
    fit = new = refine(view, start, ceiling=ceiling)
    rows = torch.arange(len(fit.count), device=fit.count.device)
    while True:
        values = prior.values(view, new)
        penalty = prior.relaxed(values).of_last(view, new.count)
        rank = rank_of(-values)
        going = (values < penalty[:, None]) | (rank < (new.count - prior.most)[:, None])
        going &= rank < (new.count - prior.least)[:, None]
        if not len(some := rows_where(going.any(1))):
            return fit
        rows, view, prior, new, values, going = take((rows, view, prior, new, values, going), some)
        if (going.sum(1) > 1).any():
            going &= leading(-values, coupling(view, new) > _COUPLED)
        new = refine(view, new.without(going), ceiling=None if ceiling is None else ceiling[rows])
        fit = fit.with_rows(rows, new)


def _best_trials(view: View, old: Fit, prior: Prior, trials: list[Trial]) -> tuple[Tensor, Refined]:
    """The channels in which a trial beats the `old` fit, and the best trial of each."""
    slots = max(paths.params.shape[1] for _, paths in trials)
    owners, paths = concatenate([(rows, resized(own, slots)) for rows, own in trials])
    # A smaller fall may be no more than a further step of refinement.
    target = prior.penalised(view, old) - slack(old.count)
    part, own = take((view, prior), owners)
    target = target.masked_fill(old.count < prior.least, torch.inf)
    # Refinement may yet make a path needless, and save its penalty.
    kept = paths.count.minimum(old.count[owners]).minimum(own.most)
    new = settle(part, paths, own, target[owners] - own.total(part, kept))
    winners, best = lowest_of(owners, own.penalised(part, new), target)
    return winners, take(new, best)
