"""How many of a covariance's snapshots the model can be held to.

Averaging removes noise, but not an array's errors. At a huge count the least of them is
significant, and the search would spend minutes on explaining it with ever more paths. So, as in
quasi-likelihood, the count is lowered to that at which the misfit is no more than sampling error.
"""

import torch
from torch import Tensor

from ..batching import rows_where, take
from .objective.evidence import PathSet
from .objective.prior import Prior
from .objective.view import View
from .search.loop import search

# So many snapshots always count, and the search's own models of an array's errors serve them.
# More would find weaker sources on imperfect arrays, with more ghosts and in more time.
_ALWAYS_CREDIBLE = 2**16
# In nats: room for the scatter of a small covariance's misfit.
_SCATTER = 10.0


@torch.no_grad()
def credible_share(data: View, false_alarm: float) -> Tensor:
    """The share (B,) of the snapshots that count, for covariances viewed with free gains."""
    share = torch.ones_like(data.snapshots)
    if not len(rows := rows_where(data.snapshots > _ALWAYS_CREDIBLE)):
        return share
    view = take(data.detached(), rows)
    prior = Prior.of(view, None, false_alarm)
    # Many more paths than antennas would imitate any error, and take most of the time.
    pause = max(2 * view.y.shape[3:].numel(), int(prior.most.max()) // 2)
    fit = search(view, PathSet.empty(view), prior, pause)
    least_cost, unknowns = _unconstrained(view)
    # Sampling error alone leaves half a nat for each unknown, and twice that is allowed.
    credible = (unknowns + _SCATTER) / (fit.cost - least_cost).clamp(min=1)
    credible = credible.maximum(_ALWAYS_CREDIBLE / view.snapshots)
    return share.index_copy(0, rows, credible.clamp(max=1))


def _unconstrained(view: View) -> tuple[Tensor, Tensor]:
    """The cost (B,) if each frequency may have any covariance, and the real unknowns of those."""
    rows = view.y.flatten(3).transpose(1, 2)
    covariances = rows.mH @ rows / view.snapshots[:, None, None, None]
    missing = view.counts[:, 0].flatten(2) == 0
    logdet = torch.linalg.eigvalsh(covariances + missing.diag_embed()).log().sum((1, 2))
    return view.snapshots * logdet + view.entries, (~missing).sum(2).square().sum(1)
