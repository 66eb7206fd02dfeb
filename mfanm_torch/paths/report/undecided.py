"""Channels whose data is too little to tell a strong candidate from noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...batching import rows_where, take
from ..objective.evidence import PathSet, evaluate
from ..objective.prior import Prior
from ..objective.view import View
from ..search.candidates import peaks
from ..search.refine import refine


@torch.no_grad()
def is_undecided(data: View, paths: PathSet, prior_of: Callable[[View], Prior]) -> Tensor:
    """Whether (B,) no path was found, though one explains most of the energy.

    It would count if the little that it leaves were known to be the noise.
    """
    undecided = (paths.count == 0) & data.variance.isnan() & (data.energy > 0)
    if not len(rows := rows_where(undecided)):
        return undecided
    view = take(data.detached(), rows).compressed()
    empty = evaluate(view, PathSet.empty(view))[0]
    peak = peaks(view, empty, torch.full_like(empty.cost, torch.inf))[0][:, :1]
    best = refine(view, PathSet.at(view, peak, empty.count + 1))
    # Least squares, as the evidence itself would shrink such a path to nothing.
    one = evaluate(view, PathSet.at(view, best.params, best.count, 1e6))[0]
    strong = (2 * one.rss < view.energy) & (one.explained[:, 0] > 2 * prior_of(view).threshold)
    return undecided.index_copy(0, rows, strong)
