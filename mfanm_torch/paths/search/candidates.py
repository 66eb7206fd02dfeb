"""Where a path might be added: the residual's peaks, and the paths' grating lobes."""

import torch
from torch import Tensor

from ...batching import per_channel, put, rows_where, take
from ...model.channel import power
from ..fit.evidence import Fit, whitener
from ..slots import picked
from ..view.scan import aliases, scan
from ..view.view import View

_PEAKS = {False: 4, True: 32}
_HOPS = 16
# With so few entries at a frequency, a fit takes up much of every atom, and the scan allows for it.
_FEW_ELEMENTS = 16


def peaks(
    view: View, fit: Fit, least: Tensor, wanted: Tensor | None = None, spanned: bool = True
) -> tuple[Tensor, Tensor]:
    """The residual's peaks (B, K, D), and their energies (B, K) in noise variances.

    Beyond the highest, they are sought only if that is over `least` (B,). Channels that are not
    `wanted` (B,) get zeros. If `spanned`, the residual has lost all that the fit's atoms span.
    """
    if wanted is not None and not wanted.all():
        params = fit.params.new_zeros(len(least), _PEAKS[view.space.delayed], view.space.size)
        nothing, rows = (params, params[..., 0]), rows_where(wanted)
        return put(nothing, rows, peaks(*take((view, fit, least), rows))) if len(rows) else nothing
    residual = view.y - view.fitted(fit.params, fit.gains)
    residual = residual * per_channel(fit.variance.rsqrt(), residual)
    span = None
    if spanned and not view.space.delayed and view.y.shape[3:].numel() <= _FEW_ELEMENTS:
        span = whitened_atoms(view, fit).transpose(2, 3).flatten(1, 2)
    return scan(view, residual, least, _PEAKS[view.space.delayed], span)


def whitened_atoms(view: View, fit: Fit) -> Tensor:
    """`A W^H` (B, 1 or S, P, L, K, J), whose outer product is the fit's hat matrix."""
    whiten, _ = whitener(view.normal(fit.params, fit.used, slopes=False)[0], fit.level)
    atoms = view.atoms(fit.params)
    whiten = (
        (whiten.conj() * fit.used[:, None, None]).to(atoms.dtype).unflatten(1, (atoms.shape[1], -1))
    )
    if view.space.delayed:
        rows = atoms.transpose(2, 3)
        return (whiten[:, :, 0] @ rows.flatten(3)).reshape(rows.shape).transpose(2, 3)
    return (whiten @ atoms.flatten(4)).reshape(atoms.shape)


def hop_losses(view: View, fit: Fit) -> Tensor:
    """The energy (B, L, H), in noise variances, that a path would lose on each of its lobes."""
    shifts, likeness = aliases(view.space)
    if not len(shifts):
        return fit.level[..., None][..., :0]
    own = power(fit.gains).sum(-1) * fit.precision / fit.variance[:, None, None]
    losses = own.unflatten(2, (-1, len(likeness))).sum(2) @ (1 - likeness)
    return losses.masked_fill(~fit.used[..., None], torch.inf)


def hops(view: View, fit: Fit, losses: Tensor, most: Tensor) -> tuple[Tensor, Tensor]:
    """The lobes (B, K, D) that lose least, and which of them lose under `most` (B,)."""
    space = view.space
    if not losses.shape[2]:
        return fit.params[:, :0], fit.used[:, :0]
    params = (fit.params[:, :, None] + aliases(space)[0]).flatten(1, 2)
    inside = space.confined(params)
    visible = ((params - inside).abs() < space.resolution / 2).all(-1)
    losses = losses.flatten(1).masked_fill(~visible, torch.inf)
    losses, best = losses.topk(min(_HOPS, losses.shape[1]), largest=False)
    return picked(inside, best), losses < most[:, None]
