"""Where a path might be added: the residual's peaks, and the paths' grating lobes and fringes."""

import numpy as np
import torch
from torch import Tensor

from ...batching import per_channel
from ...model.channel import power
from ...model.motion import fringes_of
from ...slots import picked
from ..objective.evidence import Fit, whitened_atoms
from ..objective.scoring import MANY_SNAPSHOTS
from ..objective.view import View
from .scan import scan

# With free gains, and with pooled ones, whose paths are many more.
_PEAKS = (4, 32)
_LOBES, _FRINGES = 16, 48
# A path on the wrong fringe leaves a peak of at least this share of what it loses there.
_FRINGE_PEAK = 0.25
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
    # In very many snapshots, what the fit takes of the noise outweighs a weak path on any array.
    uneven = (view.snapshots > MANY_SNAPSHOTS) | (view.y.shape[3:].numel() <= _FEW_ELEMENTS)
    if spanned and not pooled and uneven.any():
        span = whitened_atoms(view, fit).transpose(2, 3).flatten(1, 2)
        span = span * per_channel(uneven, span)
    return scan(view, residual, least, _PEAKS[pooled], span)


def lobes(view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    """The lobes (B, K, D) on which a free-gain path would lose least, and those losses (B, K).

    They are in noise variances. A lobe is never a peak of the residual, as its path has taken it.
    With motion they are the fringes of the Doppler shifts.
    """
    atom = view.atom
    if atom.geometry.motion:
        return _on_fringes(view, fit)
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


def fringes(view: View) -> tuple[Tensor, Tensor]:
    """Steps (B, H, D) to the fringes of the times that were measured, and their likeness (B, H).

    That is the squared coherence of two paths so far apart. Both are padded with zeros.
    """
    atom, motion = view.atom, view.atom.geometry.motion
    assert motion
    patterns, pattern_of = np.unique(
        (view.strength > 0).any(2).cpu().numpy(), axis=0, return_inverse=True
    )
    found = [fringes_of(tuple(motion.parts[0][measured].tolist())) for measured in patterns]
    table = np.zeros((2, len(found), max(len(hertz) for hertz, _ in found)))
    for index, (hertz, likeness) in enumerate(found):
        table[:, index, : len(hertz)] = hertz * motion.span, likeness
    shifts, heights = view.energy.new_tensor(table[:, pattern_of.ravel()])
    steps = shifts.new_zeros(len(shifts), 2 * shifts.shape[1], atom.size)
    steps[..., atom.array_size] = torch.cat([shifts, -shifts], 1)
    return steps, heights.repeat(1, 2)


def _on_fringes(view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    steps, likeness = fringes(view)
    if not likeness.numel():
        return fit.params[:, :0], fit.log_power[:, :0]
    params = view.atom.confined((fit.params[:, :, None] + steps[:, None]).flatten(1, 2))
    losses = _FRINGE_PEAK * fit.explained[..., None] * (1 - likeness[:, None])
    losses = losses.where(fit.used[..., None] & (likeness[:, None] > 0), torch.inf).flatten(1)
    losses, best = losses.topk(min(_FRINGES, losses.shape[1]), largest=False)
    return picked(params, best), losses
