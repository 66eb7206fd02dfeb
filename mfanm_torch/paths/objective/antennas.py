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
from .nuisance import Nuisance, by_antenna, by_side, levels, tells_gain
from .view import View

# The widest priors: of the gains in nepers, and of the phases in radians. Beyond them any channel
# at one frequency is one path on a faulty array. For `real-arrays`.
_WIDEST = (1.0, 0.35)
_HELD = 1e-30
# In nepers: how far a gain strays from its antenna's level in the data. Without this, a few
# antennas' gains trade places with pairs of paths. For the measured Wi-Fi packets.
_STRAY = 0.1


@dataclass(frozen=True)
class AntennaPosterior:
    """Laplace's approximation for the E = 2 (K + J) gains and phases, with the paths refitted.

    Attributes:
        gains: (B, K + J) their values.
        precisions, gradient: (B, E) the priors' curvature and gradient.
        information: (B, E, E) the cost's Hessian in them, without the priors.
        factor: (B, E, E) the Cholesky factor of that with the priors.
        following: (B, D L, E) how far the paths' parameters fall as each rises.
        occam: (B,) what integrating them out adds to the cost.
    """

    gains: Tensor
    precisions: Tensor
    gradient: Tensor
    information: Tensor
    factor: Tensor
    following: Tensor
    occam: Tensor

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
        gains, phases = (
            (own.square().sum(1, True) / free + finest).clamp(max=widest**2).expand_as(own)
            for own, widest in zip((nuisance.gains, nuisance.phases), _WIDEST, strict=True)
        )
        spreads = torch.cat([gains, phases.where(nuisance.phased[:, None], _HELD)], 1)
        level = levels(view)[1] + nuisance.antenna_noise
        tie = tells_gain(view) / _STRAY
        tie = torch.cat([tie, 0 * tie])
        strays = torch.cat([nuisance.gains - level, 0 * level], 1) * tie
        precisions = 1 / spreads + tie.square()
        factor = torch.linalg.cholesky_ex(information + precisions.detach().diag_embed()).L
        logdet = 2 * factor.diagonal(dim1=1, dim2=2).log() + spreads.log()
        occam = (logdet + errors.square() / spreads + strays.square()).sum(1) / 2
        gradient = errors / spreads + strays * tie
        return cls(
            nuisance.gains,
            precisions,
            gradient,
            information,
            factor,
            following,
            occam.nan_to_num(torch.inf),
        )

    def step(self, match: Tensor, leverage: Tensor) -> Tensor:
        """Newton's step (B, K + J) of `gains + 1j phases`.

        `match` is the fit's inner product with the residual at each antenna, in noise variances,
        and `leverage` the degrees of freedom that the fit takes there.
        """
        by_logdet = 2 * torch.cat([leverage, 0 * leverage], 1)
        descent = 2 * torch.cat([match.real, match.imag], 1) - by_logdet - self.gradient
        hessian = self.information + (2 * by_logdet + self.precisions).detach().diag_embed()
        step = torch.cholesky_solve(descent[..., None], torch.linalg.cholesky_ex(hessian).L)
        return torch.complex(*step[..., 0].nan_to_num(0, 0, 0).chunk(2, 1))

    @property
    def path_covariance(self) -> Tensor:
        """What (B, D L, D L) their uncertainty adds to that of the paths' parameters."""
        return self.following @ torch.cholesky_solve(self.following.mT, self.factor)

    @property
    def gain_evidence(self) -> Tensor:
        """The cost's rise (B,) if the gains were equal."""
        gains, size = self.gains, self.gains.shape[1]
        return (gains[:, None] @ self.information[:, :size, :size] @ gains[..., None]).flatten() / 2


def phase_dof(view: View) -> tuple[Tensor, Tensor]:
    """The antennas' phases (B,) beyond each side's mean, and those beyond its ramps too."""
    free = (by_antenna(view.counts) > 0).sum(1) - 2
    return free, free - sum(array.n_angles for array in view.atom.geometry.arrays)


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
