"""Sparse Bayesian learning's cost: minus the log-likelihood, with the paths' gains integrated out.

With a group's atoms `A`, its S snapshots `Y`, path powers `g` and noise variance `v`:

    R = A diag(g) A^H + v I        cost = sum over groups of  S logdet R + trace(Y^H R^-1 Y)

A path's `log_power` is `log(g / v)`. With `M = (A^H A + v / g)^-1`, the gains are `M A^H Y`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose
from ...model.channel import energy, power
from ...model.measurement.projection import (
    as_complex,
    gauss_newton,
    inner,
    inverse_factor,
    project,
    without_common_phase,
)
from ...slots import picked, slots_for, slots_in_use
from .scoring import MANY_SNAPSHOTS, Scoring, information_of
from .view import View

# In atoms' energies. Paths that alias at one frequency make its Gram matrix singular.
_RIDGE = 1e-12
# Under this share of the energy, the residual is lost in the rounding of the normal equations.
_EXACT = 1e-7
# A path's power over the noise in its own beam: to start with, and at the least.
_FIRST_SNR, _LEAST_SNR = 100.0, 1e-3
# The longest fall and rise of a log-power in one step.
_POWER_STEPS = (-4.0, 12.0)
# The share of the gains' uncertainty that a cautious Hessian counts. For the time of `cdl`.
_CAUTION = 0.3
# In nats a snapshot. Further from the optimum than this, the expected information is a poor guide.
_SCORING_REACH = 0.02
# Paths that leave under this share of the degrees of freedom span most of the antennas.
SPANNED = 0.45


@dataclass(frozen=True)
class PathSet:
    """Paths in L slots a channel: `params` (B, L, D), `log_power` (B, L), `count` (B,) in use."""

    params: Tensor
    log_power: Tensor
    count: Tensor

    @classmethod
    def at(
        cls, view: View, params: Tensor, count: Tensor, snr: Tensor | float = _FIRST_SNR
    ) -> "PathSet":
        """Paths that stand about `snr` (B, L) times above the noise in their own beams."""
        log_power = (snr / _mean_strength(view)[:, None]).log()
        return PathSet(params, log_power.expand(params.shape[:2]), count)

    @classmethod
    def empty(cls, view: View) -> "PathSet":
        params = view.energy.new_zeros(len(view.y), 1, view.atom.size)
        return cls.at(view, params, torch.zeros_like(view.energy, dtype=torch.long))

    @property
    def used(self) -> Tensor:
        return slots_in_use(self.count, self.params.shape[1])

    @property
    def paths(self) -> "PathSet":
        """The paths alone, without what a subclass adds."""
        return PathSet(self.params, self.log_power, self.count)

    def without(self, going: Tensor) -> "PathSet":
        """These paths but those `going` (B, L)."""
        return _packed(self.params, self.log_power, self.used & ~going)

    def joined(self, coming: "PathSet", chosen: Tensor) -> "PathSet":
        """These paths and those `chosen` (B, K) of `coming`."""
        pairs = (
            (self.params, coming.params),
            (self.log_power, coming.log_power),
            (self.used, chosen),
        )
        return _packed(*(torch.cat(pair, 1) for pair in pairs))


def _packed(params: Tensor, log_power: Tensor, used: Tensor) -> PathSet:
    count = used.sum(1)
    order = (~used).byte().argsort(dim=1, stable=True)[:, : slots_for(count)]
    return PathSet(picked(params, order), picked(log_power, order), count)


@dataclass(frozen=True)
class Fit(PathSet):
    """Paths, and what the evidence says of them.

    Attributes:
        cost, rss: (B,) the objective, and the residual's energy.
        variance, dof: (B,) the noise variance, and the complex degrees of freedom left to it.
        gains: (B, L, G, S) their posterior means.
        precision: (B, L, G) `1 / M[l, l]`: the part of an atom that no other can stand in for.
        length: (B, L, G) the atoms' energies.
        determined: (B, L) how many of a path's gains the data has fixed, rather than the prior.
        quality, sparsity: (B, L, D, G, S) and (B, L, D, G): Tipping and Faul's factors of the
            derivatives: their inner products with the residual, and their energy outside the span.
        power_step: (B, L) the step of each log-power toward its optimum.
    """

    cost: Tensor
    rss: Tensor
    variance: Tensor
    dof: Tensor
    gains: Tensor
    precision: Tensor
    length: Tensor
    determined: Tensor
    quality: Tensor
    sparsity: Tensor
    power_step: Tensor

    @property
    def energies(self) -> Tensor:
        """Each path's energy (B, L) in the whitened data."""
        return (power(self.gains).sum(-1) * self.length).sum(-1)

    @property
    def explained(self) -> Tensor:
        """The energy (B, L), in noise variances, that only each path explains."""
        return (power(self.gains).sum(-1) * self.precision).sum(-1) / self.variance[:, None]

    def own_share(self, weights: Tensor | float = 1.0) -> Tensor:
        """The share (B, L) of each atom that no others stand in for, with `weights` (B, 1, G)."""
        own = (self.precision - (-self.log_power).exp()[..., None]).minimum(self.length)
        return (own * weights).sum(-1) / (self.length * weights).sum(-1).clamp(min=1e-300)


@dataclass(frozen=True)
class Derivatives:
    """Minus the cost's gradient (B, L, D) in the parameters, and Gauss-Newton's Hessian of it.

    The Hessian is (B, D L, D L). `power_gain` (B,) is the fall that the `power_step` should bring.
    The log-powers fall by `following` (B, L, D L) times a step of the parameters.
    """

    descent: Tensor
    hessian: Tensor
    power_gain: Tensor
    following: Tensor


def whitener(gram: Tensor, log_power: Tensor) -> tuple[Tensor, Tensor]:
    """`W` (B, G, L, L) with `W^H W = M`, and the ridge (B, G, L) that it adds to `A^H A`."""
    ridge = (-log_power).exp()[:, None] + _RIDGE * gram.diagonal(dim1=2, dim2=3).real
    return inverse_factor(gram, ridge), ridge


def evaluate(view: View, paths: PathSet, cautious: bool = True) -> tuple[Fit, Derivatives]:
    """The evidence of `paths`, and its derivatives.

    A `cautious` Hessian counts some of the gains' uncertainty, which keeps steps short where the
    data does not tell paths apart. The other is for error bars.
    """
    slots, used = paths.params.shape[1], paths.used
    log_power, snapshots = paths.log_power * used, view.snapshots[:, None]
    gram, match = view.normal(paths.params, used, derivatives=True)
    if not cautious:
        gram, match = without_common_phase(gram, match, slots)
    whiten, ridge = whitener(gram[..., :slots, :slots], log_power)
    split = project(gram, match, whiten)
    gains = as_complex(split.gains).transpose(1, 2)
    squares = power(gains).sum(-1)
    rss = view.energy - energy(split.white) - (squares * ridge.mT).sum((1, 2))
    if (rss < _EXACT * view.energy).any():
        exact = energy(view.y - view.fitted(paths.params, gains))
        rss = torch.where(rss < _EXACT * view.energy, exact, rss)

    shrink, posterior = (-log_power).exp(), power(whiten).sum(2)
    squares, determined = (
        squares.sum(2) * shrink,
        snapshots * (1 - posterior * shrink[:, None]).sum(1),
    )
    quadratic, dof = rss + squares.sum(1), (view.entries - determined.sum(1)).clamp(min=1e-3)
    # The variance that is best with the log-powers held, and the one that they will settle at.
    present = _variance(view, quadratic / view.entries.clamp(min=1))
    variance = _variance(view, rss / dof)
    logdet = (log_power[:, None] - 2 * whiten.diagonal(dim1=2, dim2=3).real.log()).sum((1, 2))
    cost = view.snapshots * logdet + view.entries * present.log() + quadratic / present

    ratio = squares / (determined * variance[:, None]).clamp(min=1e-300)
    power_step = _mackay_step(view, log_power, ratio) * used
    power_gain = ((squares / present[:, None] - determined) * power_step).sum(1).abs() / 2
    caution = (_CAUTION * view.snapshots * present)[:, None, None, None]
    descent, hessian = gauss_newton(split, caution * (whiten.mH @ whiten) if cautious else None)
    by_logdet = inner(whiten[:, :, :, None], split.overlap.unflatten(3, (-1, slots))).sum((1, 2))
    descent = 2 * (descent / present[:, None, None] - snapshots[..., None] * by_logdet.mT)
    quality = as_complex(split.correlation).unflatten(2, (-1, slots))
    sparsity = split.outside.diagonal(dim1=2, dim2=3).real.unflatten(2, (-1, slots))
    fit = Fit(
        paths.params,
        log_power,
        paths.count,
        cost,
        rss,
        variance,
        dof,
        gains,
        posterior.reciprocal().mT,
        gram.diagonal(dim1=2, dim2=3)[..., :slots].real.mT,
        determined,
        quality.permute(0, 3, 2, 1, 4),
        sparsity.permute(0, 3, 2, 1).clamp(min=0),
        power_step,
    )
    hessian = hessian * (2 / present[:, None, None])
    derivatives = Derivatives(descent, hessian, power_gain, torch.zeros_like(hessian[:, :slots]))
    if not cautious or not (view.snapshots > MANY_SNAPSHOTS).any():
        return fit, derivatives
    fitted = view.variance.isnan() & (present > view.floor)
    information = information_of(view, split, whiten, log_power, fitted)
    power_descent = (squares / present[:, None] - determined) * used
    return _scored(view, fit, derivatives, information, power_descent)


def _scored(
    view: View, fit: Fit, derivatives: Derivatives, information: Tensor, power_descent: Tensor
) -> tuple[Fit, Derivatives]:
    """With the steps of `Scoring` where there are many snapshots, and a minimum is near."""
    scoring = Scoring.of(view, information, derivatives.descent, power_descent)
    power_step = _bounded_rise(view, fit.log_power, 1 + scoring.growth) * fit.used
    power_gain = (power_descent * scoring.growth).sum(1) / 2
    joint = Derivatives(scoring.descent, scoring.hessian, power_gain, scoring.following)
    curvatures = derivatives.hessian.diagonal(dim1=1, dim2=2).clamp(min=1)
    fall = (derivatives.descent.mT.flatten(1).square() / curvatures).sum(1) / 2
    near = fall + derivatives.power_gain < _SCORING_REACH * view.snapshots
    near &= (view.snapshots > MANY_SNAPSHOTS) & power_gain.isfinite()
    power_step, derivatives = choose(near, (power_step, joint), (fit.power_step, derivatives))
    return replace(fit, power_step=power_step), derivatives


def with_fitted_powers(view: View, paths: PathSet, steps: int) -> PathSet:
    """The same paths, after so many `steps` of their powers."""
    for _ in range(steps):
        paths = replace(paths, log_power=paths.log_power + evaluate(view, paths)[0].power_step)
    return paths


def contribution(view: View, fit: Fit, noise_follows: bool = True) -> Tensor:
    """The cost's rise (B, L) if a path were dropped with the others held; infinite if unused.

    If the `noise_follows`, an estimated noise level takes up what the path leaves.
    """
    own = fit.explained
    if noise_follows:
        dof = noise_dof(view, fit) + fit.determined
        own = own.fmin(dof * (own / dof).log1p())
    occam = view.snapshots[:, None] * (fit.precision.log() + fit.log_power[..., None]).sum(-1)
    return torch.where(fit.used, own - occam, torch.inf)


def noise_dof(view: View, fit: Fit) -> Tensor:
    """The degrees of freedom (B, 1) behind the fit's variance; NaN if that is not estimated."""
    estimated = view.variance.isnan() & (fit.variance > view.floor)
    return torch.where(estimated, fit.dof, torch.nan)[:, None]


def whitened_atoms(view: View, fit: Fit) -> Tensor:
    """`A W^H` (B, 1 or S, P, L, K, J), whose outer product is the fit's hat matrix."""
    whiten, _ = whitener(view.normal(fit.params, fit.used)[0], fit.log_power)
    atoms = view.atoms(fit.params)
    whiten = view.ungrouped((whiten.conj() * fit.used[:, None, None]).to(atoms.dtype))
    return torch.einsum("bspml,bsplkj->bspmkj", whiten, atoms)


def leverage_of(view: View, fit: Fit) -> Tensor:
    """The degrees of freedom (B, 1 or S, P, K, J) that the fit takes from each entry."""
    return power(whitened_atoms(view, fit)).sum(3) * view.snapshots[:, None, None, None, None]


def _variance(view: View, estimate: Tensor) -> Tensor:
    return torch.where(view.variance.isnan(), estimate, view.variance).maximum(view.floor)


def _mean_strength(view: View) -> Tensor:
    """An atom's mean energy (B,) in a measured group."""
    strength = view.group_strength
    return (strength.sum(1) / (strength > 0).sum(1).clamp(min=1)).clamp(min=1e-30)


def _mackay_step(view: View, log_power: Tensor, ratio: Tensor) -> Tensor:
    """MacKay's update, lengthened to the exact optimum of a path that stands alone.

    `ratio` (B, L) is the power of the gains that the data has fixed, over the path's own.
    """
    log_snr = log_power + _mean_strength(view).log()[:, None]
    return _bounded_rise(view, log_power, 1 + (ratio - 1) * (1 + (-log_snr).exp()))


def _bounded_rise(view: View, log_power: Tensor, factor: Tensor) -> Tensor:
    """The step (B, L) of the log-powers that multiplies them by `factor`, as far as allowed."""
    log_snr = log_power + _mean_strength(view).log()[:, None]
    step = factor.clamp(min=1e-300).log().clamp(*_POWER_STEPS)
    # Millions of gains show a path whose power is one over the root of their number.
    least = view.n_gains.rsqrt().clamp(max=_LEAST_SNR)
    return step.maximum(least.log()[:, None] - log_snr)
