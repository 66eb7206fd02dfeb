"""Newtonised OMP: the search's own parts with no solver to start them, as a peer."""

from typing import Any

import torch

from ...batching import rows_where, take
from ...model.factors.atom import atom_of
from ...model.geometry import Geometry
from ...model.measurement.inputs import Observation, checked_observation
from ...paths.job import Job
from ...paths.models import Found, Request, finished
from ...paths.objective.evidence import PathSet
from ...paths.objective.nuisance import Nuisance
from ...paths.objective.prior import Prior
from ...paths.objective.view import View
from ...paths.report.result import Paths
from ...paths.search.candidates import peaks
from ...paths.search.explanation import Explanation
from ...paths.search.loop import search
from ...paths.search.moves import additions
from ...paths.search.refine import Refined, refine


@torch.no_grad()
def greedy_paths(geometry: Geometry, y: Any, n_paths: int, swaps: bool, **measured: Any) -> Paths:
    """Adds the residual's peak and refines, `n_paths` times; with `swaps`, the search goes on.

    Gains are free and the data is taken as ideal. `measured` are `snapshots`, `mask` and `pilots`.
    """
    seen, batch_shape = checked_observation(geometry, y, None, torch.device("cpu"), **measured)
    request = Request((atom_of(geometry, seen.y.device),), n_paths, False, 1e-3, True, seen.y.dtype)

    def finder(_: Observation, data: View) -> Found:
        task = request.task(torch.arange(len(data.y), device=data.y.device), data)
        view, prior = task.data, task.prior
        fit = search(view, PathSet.empty(view), prior) if swaps else _one_by_one(view, prior)
        return finished(Explanation(task, fit, Nuisance.none(data), 0 * fit.cost), request)[1]

    return Job(seen, request, batch_shape, True).run(finder)


def _one_by_one(view: View, prior: Prior) -> Refined:
    fit = refine(view, PathSet.empty(view))
    while len(rows := rows_where(fit.count < prior.least)):
        part, old = take((view, fit), rows)
        peak = peaks(part, old, torch.full_like(old.cost, torch.inf))[0][:, :1]
        every = torch.ones_like(old.used[:, :1])
        new = old.joined(additions(part, old, peak, every).paths, every)
        fit = fit.with_rows(rows, refine(part, new))
    return fit
