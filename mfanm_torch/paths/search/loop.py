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
from ..start.grid import grid_start, has_grid_start
from .moves import splits_for_weakest
from .proposals import Trial, propose
from .refine import FINE, Refined, refine, slack

_MOST_ROUNDS, _MOST_CELLS = 300, 4
# A drop is taken back if it costs so many penalties: where paths span the antennas, their values
# are forecast far too low. For `speech`.
_MOST_SURPRISE = 10.0
# So many hidden paths are looked for at once, if each has at most so many gains. For `tones` and
# `beams`. From a quarter as many gains on, a grid of powers can be fitted to their covariance.
_LOOK_AHEAD, _FEW_GAINS = 6, 32


def search(view: View, start: PathSet, prior: Prior, pause: int = MAX_PATHS) -> Refined:
    """The best set of paths that the moves reach from `start`.

    A channel that may have more than `pause` paths is left as it is once it has that many.
    """
    fit, incomplete = descend(view, start, prior, pause)
    # Two paths may sit on each other's lobes, which shows as a residual that still holds a path.
    stuck = incomplete & (fit.count == prior.least) & (prior.least > 0)
    # In a small residual, several missing paths pass for noise, and none alone pays its penalty.
    able = (fit.count < pause) & (prior.most > 0) & (fit.variance > view.floor)
    masked = (fit.dof < _LOOK_AHEAD * (prior.threshold - view.n_gains)) & (
        view.n_gains <= _FEW_GAINS
    )
    if len(rows := rows_where(stuck | (masked := masked & able))):
        fit = fit.with_rows(rows, _through_more(*take((view, fit, prior, masked), rows)))
    spanned = able & (fit.dof < SPANNED * view.entries) & (view.n_gains > _FEW_GAINS // 4)
    if len(rows := rows_where(spanned)) and has_grid_start(view):
        fit = fit.with_rows(rows, _from_grid(*take((view, fit, prior), rows)))
    return fit if view.atom.core is view.atom else _from_core(view, fit, prior, pause)


def _from_core(view: View, fit: Refined, prior: Prior, pause: int) -> Refined:
    """Paths that share a cell beyond the atom's core are sought again within it.

    Where antennas take turns, two slow paths look much like one fast path. For `radar`.
    """
    core, atom = view.atom.core, view.atom
    for index in range(_MOST_CELLS):
        gaps = core.gaps(fit.params, fit.params)[..., atom.array_size - atom.size :]
        cells = (gaps.abs() < 1).all(-1) & fit.used[:, None] & fit.used[..., None]
        beyond = ((fit.params.abs() > core.spans / 2) & (core.spans < atom.spans)).any(-1)
        suspects = beyond & (cells.sum(2) > 1) & (fit.count < pause)[:, None]
        suspects &= leading(fit.energies * suspects, cells)
        rows, slots = (suspects & (rank_of(fit.energies * suspects) == index)).nonzero().unbind(1)
        if not len(rows):
            break
        part, old, own = take((view, fit, prior), rows)
        fewer, narrow = old.without(cells[rows, slots]), replace(part, atom=core)
        new = descend(narrow, fewer, replace(own, most=old.count))[0]
        if len(better := rows_where(own.penalised(part, new) < own.penalised(part, old))):
            fit = fit.with_rows(rows[better], descend(*take((part, new, own), better), pause)[0])
    return fit


def _through_more(view: View, fit: Refined, prior: Prior, forced: Tensor) -> Refined:
    """A detour: two paths beyond a given count, and else up to half of those that would fit.

    They are added whatever they are worth where that is `forced` (B,).
    """
    ahead = (fit.dof / view.n_gains / 2).long().clamp(1, _LOOK_AHEAD).where(prior.least == 0, 2)
    room = Prior.of(view, None, prior.false_alarm).most
    more = (fit.count + ahead).minimum(room).maximum(fit.count)
    detour = descend(view, fit, replace(prior, least=more * forced, most=more))[0]
    return _or_from(view, fit, prior, detour)


def _from_grid(view: View, fit: Refined, prior: Prior) -> Refined:
    """A second start, which may take a close pair for one path and fill a count with a spare."""
    start = refine(view, grid_start(view, fit.count), FINE)
    fit, rows = _or_from(view, fit, prior, start), rows_where(prior.least > 1)
    while len(rows):
        part, old, own = take((view, fit, prior), rows)
        winners, new = _best_trials(part, old, own, [splits_for_weakest(part, old)])
        fit, rows = fit.with_rows(rows[winners], new), rows[winners]
    return fit


def _or_from(view: View, fit: Refined, prior: Prior, start: PathSet) -> Refined:
    """`fit`, or what the moves reach from `start` where that is better."""
    new = descend(view, start, prior)[0]
    better = rows_where(prior.penalised(view, new) < prior.penalised(view, fit) - slack(fit.count))
    return fit.with_rows(better, take(new, better))


def descend(
    view: View, start: PathSet, prior: Prior, pause: int = MAX_PATHS
) -> tuple[Refined, Tensor]:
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
    """Refine, and drop the weakest path while it is one too many or does not pay its penalty."""
    fit = new = refine(view, start, ceiling=ceiling)
    rows = torch.arange(len(fit.count), device=fit.count.device)
    while len(rows):
        values = prior.values(view, new)
        penalty, excess = prior.relaxed(values).of_last(view, new.count), new.count > prior.most
        going = ((values.amin(1) < penalty) | excess) & (new.count > prior.least)
        if not len(some := rows_where(going)):
            break
        highest = (new.cost + _MOST_SURPRISE * penalty).masked_fill(excess, torch.inf)
        rows, view, prior, highest = take((rows, view, prior, highest), some)
        fewer = take(new.without(rank_of(-values) == 0), some)
        new = refine(view, fewer, ceiling=None if ceiling is None else ceiling[rows])
        rows, view, prior, new = take((rows, view, prior, new), rows_where(new.cost < highest))
        fit = fit.with_rows(rows, new)
    return fit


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
