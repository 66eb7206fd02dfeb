"""Fisher's scoring of the paths' parameters and powers together, for very many snapshots.

The usual steps move the parameters with the powers held, and the reverse. They leave a fixed share
of the cost, which with very many snapshots is enough to pay for ghosts. With `R` the model's
covariance, the information of S snapshots is `S trace(R^-1 dR_i R^-1 dR_j)` (Slepian and Bangs).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.channel import power
from ...model.measurement.projection import Projection
from .view import View

# Beyond so many snapshots the steps are joint. Fewer would slow ordinary searches for nothing.
MANY_SNAPSHOTS = 4096


@dataclass(frozen=True)
class Scoring:
    """A Newton system for the parameters, from which the powers and the noise level are eliminated.

    Attributes:
        descent, hessian: (B, L, D) and (B, D L, D L), with the powers at their best throughout.
        growth: (B, L) each power's relative change, if the parameters stay.
        following: (B, L, D L) how much less that is for a unit step of each parameter.
    """

    descent: Tensor
    hessian: Tensor
    growth: Tensor
    following: Tensor

    @classmethod
    def of(
        cls, view: View, information: Tensor, descent: Tensor, power_descent: Tensor
    ) -> "Scoring":
        """From `information_of`, and minus the gradient in the parameters and the log-powers."""
        slots = power_descent.shape[1]
        by_powers, cross = information[:, :slots, :slots], information[:, :slots, slots:]
        # A falling power is stiffened so that it stays positive. The 1 holds the unused slots.
        stiffness = 1 + (-power_descent.detach()).clamp(min=0)
        factor = torch.linalg.cholesky_ex(by_powers + stiffness.diag_embed()).L
        growth = torch.cholesky_solve(power_descent[..., None], factor)
        following = torch.cholesky_solve(cross, factor)
        descent = descent - (cross.mT @ growth).view(len(descent), view.atom.size, slots).mT
        hessian = information[:, slots:, slots:] - cross.mT @ following
        return cls(descent, hessian, growth[..., 0], following)


@torch.no_grad()
def information_of(
    view: View, split: Projection, whiten: Tensor, log_power: Tensor, noise_is_fitted: Tensor
) -> Tensor:
    """Fisher's information (B, L + D L, L + D L) on the log-powers, then on each parameter.

    Where the `noise_is_fitted` (B,), its level follows them.
    """
    slots, size = log_power.shape[1], view.atom.size
    roots = (log_power / 2).exp()[:, None, None]
    # With atoms `A` and derivatives `C` at their paths' amplitudes: `A^H R^-1 A`, `A^H R^-1 C` and
    # `C^H R^-1 C`, in forms that do not cancel at a high SNR.
    scaled, wide = whiten / roots, roots.repeat(1, 1, 1, size)
    atoms = torch.eye(slots, device=whiten.device) - scaled.mH @ scaled
    mixed = (scaled.mH @ split.overlap * wide).unflatten(3, (size, slots))
    slopes = (
        (split.outside * wide * wide.mT).unflatten(3, (size, slots)).unflatten(2, (size, slots))
    )

    cross = 2 * (mixed * atoms.conj()[:, :, :, None]).real.sum(1).flatten(2)
    swapped = mixed.permute(0, 1, 3, 4, 2)[:, :, :, :, None] * mixed[:, :, None]
    by_params = 2 * (slopes * atoms.conj()[:, :, None, :, None] + swapped).real.sum(1)
    blocks = (power(atoms).sum(1), cross), (cross.mT, by_params.flatten(3).flatten(1, 2))
    information = torch.cat([torch.cat(row, 2) for row in blocks], 1)

    traces = atoms.diagonal(dim1=2, dim2=3), 2 * mixed.diagonal(dim1=2, dim2=4).flatten(2)
    with_noise = torch.cat(traces, 2).real.sum(1)
    share = noise_is_fitted * view.snapshots / view.entries.clamp(min=1)
    information -= share[:, None, None] * with_noise[:, :, None] * with_noise[:, None]
    return view.snapshots[:, None, None] * information
