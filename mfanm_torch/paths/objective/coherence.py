"""The evidence that paths are copies of fewer signals, as the echoes of one source are.

The search takes gains as independent, which finds such paths too. But each then pays for a signal
of its own, and one source on a faulty array would always look cheaper.
"""

import torch
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import energy
from .evidence import Fit, whitener
from .view import View


def coherence_gain(view: View, fit: Fit) -> Tensor:
    """How much (B,) lower the cost is with the gains' covariance `F F^H` of low rank, if at all."""
    gain = torch.zeros_like(fit.cost)
    rows = rows_where((fit.count > 1) & (view.n_gains > 1))
    return gain.index_copy(0, rows, _gain(*take((view, fit), rows))) if len(rows) else gain


def _gain(view: View, fit: Fit) -> Tensor:
    gram, match = view.normal(fit.params, fit.used)
    gram, match = gram.to(match.dtype), match / fit.variance.sqrt()[:, None, None, None]
    n, count = view.n_gains[:, None], fit.count[:, None]
    # Probabilistic PCA of the gains, in a basis in which their noise is white.
    mean = gram.sum(1, True) * (view.snapshots / view.n_gains)[:, None, None, None]
    basis = whitener(mean, fit.log_power.clamp(min=0) + 20)[0]
    white = (basis @ match).movedim(1, 2).flatten(2)
    values, vectors = (own.flip(-1) for own in torch.linalg.eigh(white @ white.mH / n[..., None]))
    signals = values > (1 + (count / n).sqrt() + 2 / n.sqrt()).square()
    mixing = basis.mH @ (vectors * ((values - 1) * signals).sqrt()[:, None])[:, None]
    # Each signal's direction among the paths is paid for, by Laplace's approximation.
    directions = count - 1 - torch.arange(values.shape[1], device=values.device)
    occam = (directions.clamp(min=0) * (n * values).clamp(min=1).log() * signals).sum(1)

    def cost(gram: Tensor, match: Tensor, log_power: Tensor) -> Tensor:
        whiten = whitener(gram, log_power)[0]
        logdet = log_power[:, None] - 2 * whiten.diagonal(dim1=2, dim2=3).real.log()
        return view.snapshots * logdet.sum((1, 2)) - energy(whiten @ match)

    coherent = cost(mixing.mH @ gram @ mixing, mixing.mH @ match, 0 * fit.log_power) + occam
    # Paths with more unknowns than their signals have numbers would fit anything.
    rank, elements = signals.sum(1), view.entries / view.n_gains
    fewer = (rank < fit.count) & (fit.count * (view.atom.size + 2 * rank) < 2 * rank * elements)
    return ((cost(gram, match, fit.log_power) - coherent) * fewer).nan_to_num(0, 0, 0).clamp(min=0)
