"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016), as a peer."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from ..batching import rows_where, take
from ..model.checks import one_of, whole_number
from ..model.factors.atom import atom_of
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation
from ..model.measurement.pilots import Pilots
from ..paths.capacity import check_room
from ..paths.job import Job
from ..paths.models import Found, Request, finished
from ..paths.objective.evidence import PathSet
from ..paths.objective.nuisance import Nuisance
from ..paths.objective.prior import Prior
from ..paths.objective.view import View
from ..paths.report.result import Paths
from ..paths.search.candidates import peaks
from ..paths.search.explanation import Explanation
from ..paths.search.loop import search
from ..paths.search.moves import additions
from ..paths.search.refine import Refined, refine


@dataclass(frozen=True)
class NOMP:
    """Adds the residual's highest peak as a path and refines all paths, until there are enough.

    It uses `Estimator`'s own scan and refinement, so it serves every geometry, and differs only in
    the greedy order. It takes the antennas as ideal and the noise as white.

    Args:
        delays: give each path one gain and a delay, in place of a free gain at each frequency.
        swaps: also drop, split and replace paths, as `Estimator`'s search does.
    """

    geometry: Geometry
    delays: bool = False
    swaps: bool = False

    def __post_init__(self) -> None:
        check_geometry(self.geometry)
        one_of("delays", self.delays, (True, False))
        one_of("swaps", self.swaps, (True, False))
        if self.delays and math.isnan(self.geometry.delay_range):
            raise ValueError("delays=True needs at least 2 different frequencies")

    @torch.no_grad()
    def __call__(
        self,
        y: Any,
        n_paths: int,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> Paths:
        """`n_paths` paths of `y` (..., P, n_rx, n_tx). The keywords are those of `Estimator`."""
        seen, batch_shape = checked_observation(
            self.geometry, y, None, torch.device("cpu"), snapshots, mask, pilots
        )
        atoms = (atom_of(self.geometry, seen.y.device, 0.0 if self.delays else None),)
        count = check_room(atoms, seen, whole_number("n_paths", n_paths, 1), self.delays)
        request = Request(atoms, count, self.delays, 1e-3, True, seen.y.dtype)

        def finder(_: Observation, data: View) -> Found:
            task = request.task(torch.arange(len(data.y), device=data.y.device), data)
            view, prior = task.data, task.prior
            fit = search(view, PathSet.empty(view), prior) if self.swaps else _pursue(view, prior)
            return finished(Explanation(task, fit, Nuisance.none(data), 0 * fit.cost), request)[1]

        return Job(seen, request, batch_shape, True).run(finder)


def _pursue(view: View, prior: Prior) -> Refined:
    fit = refine(view, PathSet.empty(view))
    while len(rows := rows_where(fit.count < prior.least)):
        part, old = take((view, fit), rows)
        peak = peaks(part, old, torch.full_like(old.cost, torch.inf))[0][:, :1]
        every = torch.ones_like(old.used[:, :1])
        new = old.joined(additions(part, old, peak, every).paths, every)
        fit = fit.with_rows(rows, refine(part, new))
    return fit
