"""Which paths an array does not tell apart."""

import torch
from torch import Tensor

from ...model.channel import power
from ..fit.evidence import Fit, Guess, energies, own_share
from ..view.view import View

# A path counts if it has this share of the fitted energy.
LEAST_SHARE = 0.01
# A beam's half-power width, in resolutions, and the squared coherence of a grating lobe.
_BEAMWIDTH, _LOBE = 0.886, 0.5
# A fit is bunched if other paths can stand in for this share of one that counts.
_STAND_IN = 0.25


def crowding(view: View, paths: Guess) -> Tensor:
    """Which different paths (B, L, L) lie in each other's beams."""
    gram = view.normal(paths.params, paths.used, slopes=False)[0]
    strength, lengths = view.group_strength.clamp(min=1e-100), gram.diagonal(dim1=2, dim2=3).real
    weights = (_sharpness(view) / strength)[..., None, None]
    whole = (weights * lengths[..., None] * lengths[..., None, :]).sum(1)
    alike = (weights * power(gram)).sum(1) > _LOBE * whole
    apart = _distances(view, paths)
    return (apart < _BEAMWIDTH) | (alike & apart.isfinite())


def _distances(view: View, paths: Guess) -> Tensor:
    """The distances (B, L, L) in resolutions; infinite from a path to itself or an unused slot."""
    space, used = view.space, paths.used
    gaps = paths.params[:, :, None] - paths.params[:, None]
    gaps = gaps - space.periods * (gaps / space.periods).nan_to_num(0, 0, 0).round()
    others = ~torch.eye(used.shape[1], dtype=torch.bool, device=used.device)
    pairs = others & used[:, :, None] & used[:, None]
    return (gaps / space.resolution).norm(dim=-1).masked_fill(~pairs, torch.inf)


def is_bunched(view: View, fit: Fit) -> Tensor:
    """Whether (B,) the fit leans on paths that crowd or cancel each other."""
    own = energies(fit)
    counted = fit.used & (own >= LEAST_SHARE * own.sum(1, keepdim=True))
    return (counted & leans(view, fit)).any(1)


def leans(view: View, fit: Fit) -> Tensor:
    """For which paths (B, L) the others can largely stand in."""
    return fit.used & (own_share(fit, _sharpness(view)[:, None]) < 1 - _STAND_IN)


def _sharpness(view: View) -> Tensor:
    """How much each group (B, G) says about angles, per unit of an atom's energy.

    Low frequencies cannot tell any paths apart, however little noise they have.
    """
    cycles = view.energy.new_tensor(view.space.geometry.arrays[0].cycles)
    weights = cycles.new_ones(1) if view.space.delayed else (cycles / cycles.max()).square()
    strength = view.group_strength
    return weights.repeat(view.strength.shape[1]) / strength.where(strength > 0, torch.inf)
