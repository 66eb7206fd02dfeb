"""One model's best account of some channels, and the one cost by which models are compared."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import put, rows_where, take
from ...limits import MAX_PATHS
from ...slots import lowest_of
from ..objective.coherence import coherence_gain
from ..objective.evidence import PathSet
from ..objective.nuisance import Nuisance
from ..objective.prior import Prior
from ..objective.update import updated
from ..objective.view import View
from .loop import search, settle
from .refine import Refined, refine, slack

_MOST_UPDATES, _MOST_SEARCHES = 8, 3
# In slacks: the least fall of the cost for which the nuisance is updated again.
_LEAST_GAIN = 4.0


@dataclass(frozen=True)
class Task:
    """The channels `rows` (B,) of a batch: their `data` as measured, with an atom, and a prior."""

    rows: Tensor
    data: View
    prior: Prior

    def prior_for(self, view: View, nuisance: Nuisance) -> Prior:
        """The prior for the `view` under a `nuisance`. Each of its signals is at least one path."""
        if not nuisance.signals.any():
            return self.prior
        prior = Prior.of(view, self.prior.n_paths, self.prior.false_alarm)
        return replace(prior, least=prior.least.maximum(nuisance.signals).minimum(prior.most))


@dataclass(frozen=True)
class Explanation:
    """A `fit` of the task's data under a `nuisance`, whose Occam factor costs `occam` (B,)."""

    task: Task
    fit: Refined
    nuisance: Nuisance
    occam: Tensor

    @property
    def view(self) -> View:
        return self.nuisance.view_of(self.task.data)

    def cost(self) -> Tensor:
        """Minus the log-evidence (B,) of the whole model: atom, count, coherence and nuisance."""
        view, fit = self.view, self.fit
        prior = self.task.prior_for(view, self.nuisance)
        # The penalty covers the parameters of a path at the threshold. A stronger one's are finer.
        finer = (fit.explained / prior.threshold[:, None]).clamp(min=1).log().sum(1)
        paths = prior.penalised(view, fit) + finer * view.atom.size / 2
        short = fit.count < prior.least.maximum(self.task.prior.least)
        return (paths - coherence_gain(view, fit) + self.occam).masked_fill(short, torch.inf)

    def with_rows(self, places: Tensor, part: "Explanation") -> "Explanation":
        if not len(places):
            return self
        nuisance, occam = put((self.nuisance, self.occam), places, (part.nuisance, part.occam))
        return Explanation(self.task, self.fit.with_rows(places, part.fit), nuisance, occam)


def cheapest(rivals: list[Explanation]) -> list[Explanation]:
    """Each of the `rivals` in the channels in which it costs least; the earlier wins a tie."""
    owners = torch.cat([own.task.rows for own in rivals])
    if len(owners.unique()) == len(owners):
        return rivals
    costs = torch.cat([own.cost() for own in rivals]).nan_to_num(1e300, 1e300)
    best = lowest_of(owners, costs, costs.new_full((int(owners.max()) + 1,), torch.inf))[1]
    won = torch.zeros_like(owners, dtype=torch.bool).index_fill(0, best, True)
    wins = won.split([len(own.task.rows) for own in rivals])
    return [take(own, rows_where(win)) for own, win in zip(rivals, wins, strict=True) if win.any()]


def overlaid(whole: Explanation, parts: list[Explanation]) -> Explanation:
    """`whole`, with the `parts` in their channels. All have the same atom."""
    for part in parts:
        whole = whole.with_rows(torch.searchsorted(whole.task.rows, part.task.rows), part)
    return whole


def explain(task: Task, start: PathSet, nuisance: Nuisance, pause: int = MAX_PATHS) -> Explanation:
    """Search from `start`, in turn with fitting whatever is switched on in the `nuisance`."""
    if not nuisance.any.any():
        fit = search(task.data, start, task.prior, pause)
        return Explanation(task, fit, nuisance, torch.zeros_like(fit.cost))
    return searched(tuned(task, start, nuisance))


def searched(best: Explanation) -> Explanation:
    """`explain`, from a fit whose nuisance is `tuned` already."""
    part = take(best, rows_where(best.occam.isfinite()))
    for _ in range(_MOST_SEARCHES if len(part.occam) else 0):
        view = part.view
        prior = part.task.prior_for(view, part.nuisance)
        fit = search(view, part.fit, prior)
        fall = prior.penalised(view, part.fit) - prior.penalised(view, fit)
        moved = rows_where((fit.count != part.fit.count) | (fall > _LEAST_GAIN * slack(fit.count)))
        if not len(moved):
            break
        part = tuned(*take((part.task, fit.paths, part.nuisance), moved))
        best = overlaid(best, [part])
    return best


def tuned(task: Task, paths: PathSet, nuisance: Nuisance, rough: bool = False) -> Explanation:
    """The `paths` and the `nuisance`, refitted in turn. Paths may go, but none is added.

    Under a `rough` nuisance a path may not yet seem worth its penalty, so it is updated first.
    """
    best, places = None, torch.arange(len(task.rows), device=task.rows.device)
    before = torch.full_like(task.data.energy, torch.inf)
    for _ in range(_MOST_UPDATES):
        view = nuisance.view_of(task.data)
        prior = task.prior_for(view, nuisance)
        fit = refine(view, paths) if rough and best is None else settle(view, paths, prior)
        following, occam = updated(task.data, nuisance, view, fit)
        new = Explanation(task, fit, nuisance, occam)
        cost = prior.penalised(view, fit) + occam
        better = rows_where(cost < before)
        best = new if best is None else best.with_rows(*take((places, new), better))
        going = rows_where(nuisance.any & (cost < before - _LEAST_GAIN * slack(fit.count)))
        if not len(going):
            break
        state = places, task, fit.paths, following, cost
        places, task, paths, nuisance, before = take(state, going)
    assert best is not None
    return best
