"""Newtonised OMP: the search's own parts with no solver to start them, as a peer."""

from typing import Any

import torch

from ..batching import rows_where, take
from ..model.geometry import Geometry
from ..model.inputs import Observation, checked_observation
from .fit.evidence import no_paths
from .fit.refine import Refined, refine
from .job import Job
from .mismatch.allow import Explanation
from .mismatch.conditions import Conditions
from .pipeline import Found, Request
from .polish import polished
from .result import Paths
from .search.candidates import peaks
from .search.loop import merged, search
from .search.moves import additions, moved
from .search.price import Budget
from .view.space import make_space
from .view.view import View


@torch.no_grad()
def greedy_paths(geometry: Geometry, y: Any, n_paths: int, swaps: bool, **measured: Any) -> Paths:
    """Adds the residual's peak and refines, `n_paths` times; with `swaps`, the search goes on.

    Gains are free and the data is taken as ideal. `measured` are `snapshots`, `mask` and `pilots`.
    """
    seen, batch_shape = checked_observation(geometry, y, None, torch.device("cpu"), **measured)
    request = Request(n_paths, False, 1e-3, True, seen.y.dtype)

    def finder(_: Observation, whole: View) -> Found:
        view = whole.compressed()
        budget = request.budget(view)
        fit = search(view, no_paths(view), budget) if swaps else _one_by_one(view, budget)
        found = Explanation(fit, Conditions.ideal(view, whole.y.shape[1]), fit.cost)
        return Found.of(view, *polished(view, found, request.precision))

    space = make_space(geometry, False, 0.0, seen.y.device)
    return Job(space, seen, request, batch_shape, True).run(finder)


def _one_by_one(view: View, budget: Budget) -> Refined:
    fit = refine(view, no_paths(view))
    while len(rows := rows_where(fit.count < budget.least)):
        part, old = take((view, fit), rows)
        peak = peaks(part, old, torch.full_like(old.cost, torch.inf))[0][:, :1]
        every = torch.ones_like(old.used[:, :1])
        new = moved(old, torch.zeros_like(old.used), additions(part, old, peak, every).paths, every)
        fit = merged(fit, rows, refine(part, new))
    return fit
