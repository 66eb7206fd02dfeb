"""Channels whose data is too little to tell a strong candidate from noise."""

import torch
from torch import Tensor

from ...batching import rows_where, take
from ..objective.evidence import PathSet, evaluate
from ..objective.view import View
from ..search.candidates import peaks
from ..search.refine import refine

# The share of the energy that a strong candidate leaves: 5 dB of SNR.
_MOST_LEFT = 0.25


@torch.no_grad()
def is_undecided(data: View, paths: PathSet) -> Tensor:
    """Whether (B,) no path was found, though one explains most of the energy."""
    undecided = (paths.count == 0) & data.variance.isnan() & (data.energy > 0)
    if not len(rows := rows_where(undecided)):
        return undecided
    view = take(data.detached(), rows).compressed()
    empty = evaluate(view, PathSet.empty(view))[0]
    peak = peaks(view, empty, torch.full_like(empty.cost, torch.inf))[0][:, :1]
    best = refine(view, PathSet.at(view, peak, empty.count + 1))
    # Least squares, as the evidence itself would shrink such a path to nothing.
    one = evaluate(view, PathSet.at(view, best.params, best.count, 1e6))[0]
    return undecided.index_copy(0, rows, one.rss < _MOST_LEFT * view.energy)
