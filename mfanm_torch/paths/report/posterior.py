"""What a fit leaves uncertain: the parameters' covariance, and the arrays' own errors."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, rows_where, take
from ..objective.antennas import AntennaPosterior, cholesky_with_prior, phase_dof
from ..objective.components import Components
from ..objective.evidence import Fit, PathSet, evaluate, with_fitted_powers
from ..objective.nuisance import Nuisance, by_antenna, by_side
from ..objective.update import CHANCE
from ..objective.view import View


@dataclass(frozen=True)
class Posterior:
    """A `fit` of all the snapshots of a whitened `view`. The rest carries no gradient.

    Attributes:
        covariance, from_antennas: (B, D L, D L) that of the parameters with the antennas' errors
            held, and what those add.
        misfit, unequal_antennas: (B,) as in `Paths`.
    """

    view: View
    fit: Fit
    covariance: Tensor
    from_antennas: Tensor
    misfit: Tensor
    unequal_antennas: Tensor

    @classmethod
    def of(cls, data: View, paths: PathSet, nuisance: Nuisance, refined: bool) -> "Posterior":
        """Paths that are not `refined` have their distance from the optimum in the covariance."""
        view = nuisance.view_of(data)
        fit, derivatives = evaluate(view, paths, cautious=False)
        with torch.no_grad():
            variance, dof = noise_variance(view, fit).maximum(view.floor), _dof(view, fit)
            # A level that few numbers tell widens the intervals, as in Student's distribution.
            widening = variance / fit.variance * _student(2 * dof).where(nuisance.inexact, 1)
            hessian = derivatives.hessian / widening[:, None, None]
            covariance = torch.cholesky_inverse(cholesky_with_prior(view.atom, hessian))
            if not refined:
                step = covariance @ derivatives.descent.mT.flatten(1)[..., None]
                covariance = covariance + step @ step.mT
            from_antennas, misfit, unequal = _of_antennas(view, fit, nuisance, covariance)
        if nuisance.signals.any():
            view, reduced = nuisance.whitened(data), nuisance.signals > 0
            components = Components.of(view.compressed())
            scaled = replace(fit, variance=variance)
            misfit = misfit + components.misfit(nuisance.signals, nuisance.inexact, scaled).detach()
            view = replace(
                view, variance=components.thermal(nuisance.signals).where(reduced, view.variance)
            )
            fit = evaluate(view, choose(reduced, with_fitted_powers(view, paths, 4), paths))[0]
        return cls(view, fit, covariance, from_antennas, misfit, unequal)


def noise_variance(view: View, fit: Fit) -> Tensor:
    """The fit's variance (B,), with the freedom that its parameters have taken too."""
    return torch.where(
        view.variance.isnan(), fit.variance * fit.dof / _dof(view, fit), fit.variance
    )


def _dof(view: View, fit: Fit) -> Tensor:
    return (fit.dof - fit.count * view.atom.size / 2).maximum(fit.dof / 4)


def _student(dof: Tensor) -> Tensor:
    """About the square of Student's 97.5% point over the normal one, for real `dof`."""
    return (1 + 1.21 / dof.clamp(min=1) + 1.8 / dof.clamp(min=1).square()).square()


def _of_antennas(
    view: View, fit: Fit, nuisance: Nuisance, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`from_antennas`, `misfit` and `unequal_antennas`."""
    covariance, misfit = torch.zeros_like(like), torch.zeros_like(fit.cost)
    unequal = torch.zeros_like(nuisance.antenna_errors)
    if len(rows := rows_where(nuisance.antenna_errors)):
        view, fit, faults = take((view, fit, nuisance), rows)
        # The posterior's memory goes with the snapshots times the paths times the antennas.
        if (fewer := view.compressed()) is not view:
            view, fit = fewer, evaluate(fewer, fit.paths)[0]
        posterior = AntennaPosterior.of(view, fit, faults, view.fitted(fit.params, fit.gains))
        free, told = (dof.clamp(min=1) for dof in phase_dof(view))
        widening = (_student(told) * free / told).where(faults.phased, 1)
        covariance[rows] = posterior.path_covariance * widening[:, None, None]
        squares = faults.gains.square() + faults.phases.square() * (free / told)[:, None]
        sides = by_side(view, squares)
        sizes = by_side(view, by_antenna(view.counts) > 0)
        rx, tx = (
            errors.sum(1) / (n.sum(1) - 1).clamp(min=1)
            for errors, n in zip(sides, sizes, strict=True)
        )
        misfit[rows] = (rx + tx).sqrt()
        unequal[rows] = ~faults.phased | (posterior.gain_evidence > free - math.log(CHANCE))
    return covariance, misfit, unequal
