"""The one objective: minus the log-likelihood, with each path's Gaussian gains integrated out.

With a group's atoms `A`, its S snapshots `Y`, path powers `g` and noise variance `v`:

    R = A diag(g) A^H + v I        cost = sum over groups of  S logdet R + trace(Y^H R^-1 Y)

A path's `level` is `log(g / v)`. With `M = (A^H A + v / g)^-1`, the gains are `M A^H Y`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...batching import per_channel
from ...model.channel import energy, power
from ..slots import slots_in_use
from ..view.view import View
from .projection import as_complex, gauss_newton, inner, inverse_factor, project

# In atoms' energies. Paths that alias at one frequency make its Gram matrix singular.
_RIDGE = 1e-12
# Under this share of the energy, the misfit is lost in the rounding of the normal equations.
_EXACT = 1e-7
# A path's power over the noise in its own beam: to start with, and at the least.
_FIRST_SNR, _LEAST_SNR = 100.0, 1e-3
_LEVEL_STEPS = (-4.0, 12.0)
# The share of the gains' uncertainty that a cautious Hessian counts.
_CAUTION = 0.3


@dataclass(frozen=True)
class Guess:
    """Paths in L slots per channel: `params` (B, L, D), `level` (B, L), and `count` (B,) in use."""

    params: Tensor
    level: Tensor
    count: Tensor

    @property
    def used(self) -> Tensor:
        return slots_in_use(self.count, self.params.shape[1])


@dataclass(frozen=True)
class Fit(Guess):
    """Paths, and what the evidence says of them.

    Attributes:
        cost, rss: (B,) the objective, and the residual's energy.
        variance, spare: (B,) the noise variance, and the degrees of freedom that are left to it.
        gains: (B, L, G, S) their posterior means.
        precision: (B, L, G) `1 / M[l, l]`: the part of an atom that no other can stand in for.
        length: (B, L, G) the atoms' energies.
        pull, novelty: (B, L, D, G, S) and (B, L, D, G): the derivatives' inner products with the
            residual, and their energy outside the atoms' span.
        rise: (B, L) the step of each level toward its optimum.
    """

    cost: Tensor
    rss: Tensor
    variance: Tensor
    spare: Tensor
    gains: Tensor
    precision: Tensor
    length: Tensor
    pull: Tensor
    novelty: Tensor
    rise: Tensor

    @property
    def guess(self) -> Guess:
        return Guess(self.params, self.level, self.count)


@dataclass(frozen=True)
class Slope:
    """Minus the cost's gradient (B, L, D) in the parameters, and its Hessian (B, D L, D L).

    `level_gain` (B,) is the fall that the levels' `rise` should bring.
    """

    descent: Tensor
    hessian: Tensor
    level_gain: Tensor


def first_guess(
    view: View, params: Tensor, count: Tensor, snr: Tensor | float = _FIRST_SNR
) -> Guess:
    """Paths that stand about `snr` (B, L) times above the noise in their own beams."""
    level = (snr / _mean_strength(view)[:, None]).log()
    return Guess(params, level.expand(params.shape[:2]), count)


def no_paths(view: View) -> Guess:
    params = view.energy.new_zeros(len(view.y), 1, view.space.size)
    return first_guess(view, params, torch.zeros_like(view.stride))


def whitener(gram: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """`W` (B, G, L, L) with `W^H W = M`, and the ridge (B, G, L) that it adds to `A^H A`."""
    ridge = (-level).exp()[:, None] + _RIDGE * gram.diagonal(dim1=2, dim2=3).real
    return inverse_factor(gram, ridge), ridge


def evaluate(view: View, guess: Guess, cautious: bool = True) -> tuple[Fit, Slope]:
    """The evidence of `guess`, and its slope.

    The Hessian is Gauss-Newton's. If `cautious`, it counts some of the gains' uncertainty, which
    keeps steps short where the data does not tell paths apart.
    """
    slots, used = guess.params.shape[1], guess.used
    level, looks = guess.level * used, view.looks[:, None]
    gram, match = view.normal(guess.params, used, slopes=True)
    whiten, ridge = whitener(gram[..., :slots, :slots], level)
    inverse, split = whiten.mH @ whiten, project(gram, match, whiten)
    gains = as_complex(split.gains)
    squares = power(gains).sum(-1)
    rss = view.energy - energy(split.white) - (squares * ridge).sum((1, 2))
    if (rss < _EXACT * view.energy).any():
        exact = energy(view.y - view.fitted(guess.params, gains.transpose(1, 2)))
        rss = torch.where(rss < _EXACT * view.energy, exact, rss)

    shrink, squares = (-level).exp(), squares.sum(1)
    own = inverse.diagonal(dim1=2, dim2=3).real
    # How many of each path's gains the data has fixed, rather than the prior.
    fixed = looks * (1 - own * shrink[:, None]).sum(1)
    misfit = rss + (squares * shrink).sum(1)
    entries, spare = view.entries.clamp(min=1), (view.entries - fixed.sum(1)).clamp(min=1e-3)
    present, variance = (_variance(view, own) for own in (misfit / entries, rss / spare))
    logdet = (level[:, None] - 2 * whiten.diagonal(dim1=2, dim2=3).real.log()).sum((1, 2))
    cost = view.looks * logdet + view.entries * present.log() + misfit / present

    ratio = squares * shrink / (fixed * variance[:, None]).clamp(min=1e-300)
    rise = _rise(view, level, ratio) * used
    level_gain = ((squares * shrink / present[:, None] - fixed) * rise).sum(1).abs() / 2

    spread = per_channel(_CAUTION * view.looks * present, inverse) * inverse if cautious else None
    descent, hessian = gauss_newton(split, spread)
    crowding = inner(whiten[:, :, :, None], split.overlap.unflatten(3, (-1, slots))).sum((1, 2))
    descent = 2 * (descent / present[:, None, None] - looks[..., None] * crowding.mT)
    pull = as_complex(split.pull).unflatten(2, (-1, slots))
    novelty = split.outside.diagonal(dim1=2, dim2=3).real.unflatten(2, (-1, slots))
    fit = Fit(
        guess.params,
        level,
        guess.count,
        cost,
        rss,
        variance,
        spare,
        gains.transpose(1, 2),
        own.reciprocal().mT,
        gram.diagonal(dim1=2, dim2=3)[..., :slots].real.mT,
        pull.permute(0, 3, 2, 1, 4),
        novelty.permute(0, 3, 2, 1).clamp(min=0),
        rise,
    )
    return fit, Slope(descent, hessian * (2 / present[:, None, None]), level_gain)


def energies(fit: Fit) -> Tensor:
    """Each path's energy (B, L) in the whitened data."""
    return (power(fit.gains).sum(-1) * fit.length).sum(-1)


def explained(fit: Fit) -> Tensor:
    """The energy (B, L), in noise variances, that only each path explains."""
    return (power(fit.gains).sum(-1) * fit.precision).sum(-1) / fit.variance[:, None]


def worth(view: View, fit: Fit, noise_follows: bool = True) -> Tensor:
    """The cost's rise (B, L) if a path were dropped with the others held; infinite if unused.

    If the `noise_follows`, an estimated noise level takes up what the path leaves.
    """
    own = explained(fit)
    if noise_follows:
        gains, spare = view.n_gains[:, None], estimated_spare(view, fit)
        own = own.fmin(gains + (spare + gains) * ((spare + own) / (spare + gains)).log())
    occam = view.looks[:, None] * (fit.precision.log() + fit.level[..., None]).sum(-1)
    return torch.where(fit.used, own - occam, torch.inf)


def estimated_spare(view: View, fit: Fit) -> Tensor:
    """The degrees of freedom (B, 1) behind the fit's variance; NaN if that is not estimated."""
    estimated = view.variance.isnan() & (fit.variance > view.floor)
    return torch.where(estimated, fit.spare, torch.nan)[:, None]


def own_share(fit: Fit, weights: Tensor | float = 1.0) -> Tensor:
    """The share (B, L) of each atom that no others can stand in for, with `weights` (B, 1, G)."""
    own = (fit.precision - (-fit.level).exp()[..., None]).minimum(fit.length)
    return (own * weights).sum(-1) / (fit.length * weights).sum(-1).clamp(min=1e-300)


def _variance(view: View, estimate: Tensor) -> Tensor:
    return torch.where(view.variance.isnan(), estimate, view.variance).maximum(view.floor)


def _mean_strength(view: View) -> Tensor:
    """An atom's mean energy (B,) in a measured group."""
    strength = view.group_strength
    return (strength.sum(1) / (strength > 0).sum(1).clamp(min=1)).clamp(min=1e-30)


def _rise(view: View, level: Tensor, ratio: Tensor) -> Tensor:
    """MacKay's update, lengthened to the exact optimum of a path that stands alone.

    `ratio` (B, L) is the power of the gains that the data has fixed, over the path's own.
    """
    log_snr = level + _mean_strength(view).log()[:, None]
    factor = 1 + (ratio - 1) * (1 + (-log_snr).exp())
    rise = factor.clamp(min=1e-300).log().clamp(*_LEVEL_STEPS)
    return rise.maximum(torch.tensor(_LEAST_SNR).log().item() - log_snr)
