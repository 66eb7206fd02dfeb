"""Where a path might be added: the residual's peaks, and the paths' grating lobes."""

import torch
from torch import Tensor

from ...batching import per_channel
from ...model.channel import power
from ...slots import picked
from ..objective.evidence import Fit, whitened_atoms
from ..objective.view import View
from .scan import scan

# With free gains, and with pooled ones, whose paths are many more.
_PEAKS = (4, 32)
_LOBES = 16
# With so few entries at a frequency, a fit takes up much of every atom, and the scan allows for
# it. For `beams`.
_FEW_ELEMENTS = 16


def peaks(view: View, fit: Fit, least: Tensor, spanned: bool = True) -> tuple[Tensor, Tensor]:
    """The residual's peaks (B, K, D), and their energies (B, K) in noise variances.

    Beyond the highest, they are sought only if that is over `least` (B,). If `spanned`, the
    residual has lost all that the fit's atoms span.
    """
    residual, pooled = view.y - view.fitted(fit.params, fit.gains), bool(view.atom.pooled)
    residual, span = residual * per_channel(fit.variance.rsqrt(), residual), None
    if spanned and not pooled and view.y.shape[3:].numel() <= _FEW_ELEMENTS:
        span = whitened_atoms(view, fit).transpose(2, 3).flatten(1, 2)
    return scan(view, residual, least, _PEAKS[pooled], span)


def lobes(view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    """The lobes (B, K, D) on which a free-gain path would lose least, and those losses (B, K).

    They are in noise variances. A lobe is never a peak of the residual, as its path has taken it.
    """
    atom = view.atom
    shifts, likeness = atom.lobes
    if atom.pooled or not len(shifts):
        return fit.params[:, :0], fit.log_power[:, :0]
    own = power(fit.gains).sum(-1) * fit.precision / fit.variance[:, None, None]
    losses = view.ungrouped(own.mT).sum(1).mT @ (1 - likeness)
    params = fit.params[:, :, None] + shifts
    inside = atom.confined(params)
    visible = ((params - inside).abs() < atom.resolution / 2).all(-1) & fit.used[..., None]
    losses = losses.masked_fill(~visible, torch.inf).flatten(1)
    losses, best = losses.topk(min(_LOBES, losses.shape[1]), largest=False)
    return picked(inside.flatten(1, 2), best), losses
