"""The antennas' gains and phases as unknowns beside the paths, with Gaussian priors.

The priors' spreads are learned from the errors themselves. What the paths could take up instead,
such as a ramp of phase across a line, is fixed by the prior alone, and so widens the error bars.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.channel import power
from ...model.factors.atom import Atom
from ...model.measurement.projection import as_complex, gauss_newton, in_field_of, project
from .evidence import Fit, whitener
from .nuisance import Nuisance, by_antenna, by_side
from .view import View

# The widest priors: of the gains in nepers, and of the phases in radians. Beyond them any channel
# at one frequency is one path on a faulty array. For `coherent`.
_WIDEST = (1.0, 0.35)


@dataclass(frozen=True)
class AntennaPosterior:
    """Laplace's approximation for the E = 2 (K + J) gains and phases, with the paths refitted.

    Attributes:
        errors, spreads: (B, E) their values, and the variances of their priors.
        information: (B, E, E) the cost's Hessian in them, without the priors.
        factor: (B, E, E) the Cholesky factor of that with the priors.
        following: (B, D L, E) how far the paths' parameters fall as each rises.
    """

    errors: Tensor
    spreads: Tensor
    information: Tensor
    factor: Tensor
    following: Tensor

    @classmethod
    def of(cls, view: View, fit: Fit, nuisance: Nuisance, fitted: Tensor) -> "AntennaPosterior":
        """For the `fit` of `view`, which is under the `nuisance`, and what it makes of the data."""
        errors = torch.cat([nuisance.gains, nuisance.phases], 1)
        with torch.no_grad():
            information, following = _information(view, fit, fitted)
        # Each side's mean is the paths' own business, so a lone antenna has no error.
        sizes = by_antenna(power(fitted))
        free = sum((own > 0).sum(1, True) - 1 for own in by_side(view, sizes.detach()))
        free = torch.as_tensor(free).clamp(min=1)
        finest = fit.variance[:, None] * free / (sizes.sum(1, True) + fit.variance[:, None])
        spreads = torch.cat(
            [
                (own.square().sum(1, True) / free + finest).clamp(max=widest**2).expand_as(own)
                for own, widest in zip((nuisance.gains, nuisance.phases), _WIDEST, strict=True)
            ],
            1,
        )
        factor = torch.linalg.cholesky_ex(information + (1 / spreads.detach()).diag_embed()).L
        return cls(errors, spreads, information, factor, following)

    def step(self, descent: Tensor) -> Tensor:
        """Newton's step (B, E), from minus the cost's gradient without the priors."""
        descent = descent - self.errors / self.spreads
        return torch.cholesky_solve(descent[..., None], self.factor)[..., 0].nan_to_num(0, 0, 0)

    @property
    def occam(self) -> Tensor:
        """What (B,) integrating them out adds to the cost."""
        logdet = 2 * self.factor.diagonal(dim1=1, dim2=2).log() + self.spreads.log()
        return (logdet + self.errors.square() / self.spreads).sum(1).nan_to_num(torch.inf) / 2

    @property
    def path_covariance(self) -> Tensor:
        """What (B, D L, D L) their uncertainty adds to that of the paths' parameters."""
        return self.following @ torch.cholesky_solve(self.following.mT, self.factor)

    @property
    def gain_evidence(self) -> Tensor:
        """The cost's rise (B,) if the gains were equal."""
        gains = self.errors.chunk(2, 1)[0]
        size = gains.shape[1]
        return (gains[:, None] @ self.information[:, :size, :size] @ gains[..., None]).flatten() / 2


def cholesky_with_prior(atom: Atom, hessian: Tensor) -> Tensor:
    """The factor of `hessian` plus what is known beforehand: that parameters lie in their spans."""
    prior = (12 / atom.spans.square()).repeat_interleave(hessian.shape[1] // atom.size)
    rounding = 1e-13 * hessian.diagonal(dim1=1, dim2=2).abs()
    return torch.linalg.cholesky_ex(hessian + (prior + rounding).diag_embed()).L


def _information(view: View, fit: Fit, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """The Schur complement of the paths' gains and parameters in the joint Gauss-Newton Hessian."""
    slots, scale = fit.params.shape[1], 2 / fit.variance[:, None, None]
    gram, match = view.normal(fit.params, fit.used, derivatives=True)
    whiten = whitener(gram[..., :slots, :slots], fit.log_power)[0]
    # The derivative by an antenna's gain is `fitted` there, and by its phase j times that.
    columns = view.matches_by_antenna(fit.params, fit.used, fitted)
    parts = project(gram, in_field_of(gram, columns.flatten(3)), whiten)
    inside, across = (
        as_complex(own).unflatten(3, columns.shape[3:]) for own in (parts.white, parts.correlation)
    )
    inside = inside.flatten(1, 3)
    both = power(fitted).sum((1, 2))
    rx, tx = both.sum(2).diag_embed(), both.sum(1).diag_embed()
    plain = torch.cat([torch.cat([rx, both], 2), torch.cat([both.mT, tx], 2)], 1)
    outside = plain - inside.mH @ inside + 1e-12 * plain.diagonal(dim1=1, dim2=2).diag_embed()
    halves = torch.cat([outside.real, -outside.imag], 2), torch.cat([outside.imag, outside.real], 2)
    cross = torch.einsum("blgs,bgdlse->bdle", fit.gains.conj(), across.unflatten(2, (-1, slots)))
    cross = torch.cat([cross.real, -cross.imag], 3).flatten(1, 2) * scale
    hessian = gauss_newton(project(gram, match, whiten))[1] * scale
    following = torch.cholesky_solve(cross, cholesky_with_prior(view.atom, hessian))
    return torch.cat(halves, 1) * scale - cross.mT @ following, following
