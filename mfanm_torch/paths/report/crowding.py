"""Which paths an array does not tell apart."""

import torch
from torch import Tensor

from ...model.channel import power
from ..objective.evidence import Fit, PathSet
from ..objective.view import View

# A path counts if it has this share of the fitted energy.
LEAST_SHARE = 0.01
# A beam's half-power width, in resolutions, and the squared coherence of a grating lobe.
_BEAMWIDTH, _LOBE = 0.886, 0.5
# A fit is bunched if other paths can stand in for this share of one that counts.
_STAND_IN = 0.25


def crowding(view: View, paths: PathSet) -> Tensor:
    """Which different paths (B, L, L) lie in each other's beams."""
    gram = view.normal(paths.params, paths.used)[0]
    strength, lengths = view.group_strength.clamp(min=1e-100), gram.diagonal(dim1=2, dim2=3).real
    weights = (_sharpness(view) / strength)[..., None, None]
    whole = (weights * lengths[..., None] * lengths[..., None, :]).sum(1)
    alike = (weights * power(gram)).sum(1) > _LOBE * whole
    near = view.atom.gaps(paths.params, paths.params).norm(dim=-1) < _BEAMWIDTH
    others = ~torch.eye(near.shape[1], dtype=torch.bool, device=near.device)
    return (near | alike) & others & paths.used[:, :, None] & paths.used[:, None]


def is_bunched(view: View, fit: Fit) -> Tensor:
    """Whether (B,) the fit leans on paths that crowd or cancel each other."""
    own = fit.energies
    counted = fit.used & (own >= LEAST_SHARE * own.sum(1, keepdim=True))
    return (counted & leans(view, fit)).any(1)


def leans(view: View, fit: Fit) -> Tensor:
    """For which paths (B, L) the others can largely stand in."""
    return fit.used & (fit.own_share(_sharpness(view)[:, None]) < 1 - _STAND_IN)


def _sharpness(view: View) -> Tensor:
    """How much each group (B, G) says about angles, per unit of an atom's energy.

    Low frequencies cannot tell any paths apart, however little noise they have.
    """
    cycles = view.energy.new_tensor(view.atom.geometry.arrays[0].cycles)
    strength = view.ungrouped(view.group_strength)
    weights = (cycles / cycles.max()).square() if strength.shape[2] > 1 else 1
    return (weights / strength.where(strength > 0, torch.inf)).flatten(1)
