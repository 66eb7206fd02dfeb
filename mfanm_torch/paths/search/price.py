"""The price of a path: what noise alone takes off the cost, except with a chance `false_alarm`."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import gammaln
from torch import Tensor

from ..capacity import room_for
from ..fit.evidence import Guess
from ..view.space import Space
from ..view.view import View

_MOST_FAINTNESS = 4.5
# In prices. Each marginal path raises the rate of false alarms by this many times `false_alarm`.
_MARGINAL, _CHANCE_MARGINALS, _ODDS_PER_MARGINAL = 4.0, 3, 60.0


@dataclass(frozen=True)
class Budget:
    """What a search may spend. All are (B,).

    Attributes:
        least, most: the bounds on the count.
        peak: the energy, in noise variances, that noise exceeds anywhere with that chance.
        price: what such a peak takes off the cost, if the noise level is known.
    """

    least: Tensor
    most: Tensor
    peak: Tensor
    price: Tensor


def budget_for(view: View, n_paths: int | None, false_alarm: float) -> Budget:
    rows = (view.strength > 0).sum((1, 2)) * view.looks
    looks = (view.strength > 0).any(2).sum(1) * view.looks
    most = room_for(view.space.geometry, view.space.delayed, view.entries, rows, looks).long()
    least = torch.zeros_like(most)
    if n_paths is not None:
        least = most = most.clamp(1, n_paths) * (view.entries > 0)
    gains = view.n_gains.clamp(min=1)
    values, places = np.unique(gains.cpu().numpy(), return_inverse=True)
    peak = gains.new_tensor([_peak(view.space, float(n), false_alarm) for n in values])[places]
    return Budget(least, most, peak, peak - gains - gains * (peak / gains).log())


def total_price(view: View, budget: Budget, count: Tensor) -> Tensor:
    """The price (B,) of `count` (B,) paths.

    Their parameters take up some of a small residual, which then understates an unknown noise.
    """
    gains, unknowns = view.n_gains, count * view.space.size / 2
    spare = (view.entries - count * gains - unknowns).maximum(gains / 2).clamp(min=0.5)
    return budget.price * count * (1 + unknowns / spare * view.variance.isnan())


def price_of(view: View, budget: Budget, count: Tensor) -> Tensor:
    """The price (B,) of the path that brings each channel to `count` (B,) paths."""
    return total_price(view, budget, count) - total_price(view, budget, count - 1)


def marginal_paths(budget: Budget, values: Tensor) -> Tensor:
    """How many (B,) more paths than by chance are only just worth (B, L) their price.

    They are the sign of dense multipath, in which about as many again lie below it.
    """
    price = budget.price[:, None]
    return (((values > price) & (values < _MARGINAL * price)).sum(1) - _CHANCE_MARGINALS).clamp(
        min=0
    )


def relaxed(budget: Budget, values: Tensor) -> Budget:
    """In dense multipath, a weak peak is more likely a path, and so costs less."""
    if values.shape[1] <= _CHANCE_MARGINALS:
        return budget
    odds = (_ODDS_PER_MARGINAL * marginal_paths(budget, values).double()).log1p()
    return replace(budget, price=(budget.price - odds).maximum(budget.price / 2))


def faintness(budget: Budget, paths: Guess) -> Tensor:
    """A mild prior's cost (B, L) on each path that is far weaker than the others.

    A given count asks no price, so the highest noise peak of the whole scan would otherwise always
    beat the twin of a path that is barely resolved.
    """
    powers = paths.level.exp() * paths.used
    mean = powers.sum(1, keepdim=True) / paths.count[:, None].clamp(min=1)
    prior = (mean.log() - paths.level).clamp(0, _MOST_FAINTNESS)
    return prior.where(paths.used & (budget.least > 0)[:, None], 0)


def gain_of(energy: Tensor, n_gains: Tensor, spare: Tensor) -> Tensor:
    """The cost's fall for a new path whose `n_gains` gains explain `energy` noise variances.

    `spare` are the degrees of freedom behind that variance if it is estimated, and else NaN.
    """
    ratio = (energy / n_gains.clamp(min=1e-300)).clamp(min=1)
    known = n_gains * (ratio - 1 - ratio.log())
    rest = (spare - n_gains).maximum(n_gains).clamp(min=1e-300)
    left = (1 - n_gains * (ratio - 1) / rest).clamp(min=1e-3)
    return known.fmax(-n_gains * ratio.log() - rest * left.log())


@lru_cache(maxsize=256)
def _peak(space: Space, n_gains: float, false_alarm: float) -> float:
    """Solves for the level at which a chi-square field has `false_alarm` peaks on average.

    This is the field's expected Euler characteristic, with its leading terms.
    """
    cells = (space.spans * space.slopes / math.sqrt(math.pi)).tolist()

    def excess(level: float) -> float:
        density = (n_gains - 1) * math.log(level) - level - gammaln(n_gains)
        steepness = (level - n_gains + 1) / math.sqrt(level)
        volume = math.prod(1 + count * steepness for count in cells)
        return density + math.log(level / (level - n_gains + 1) * volume / false_alarm)

    low = n_gains + math.sqrt(n_gains)
    return brentq(excess, low, 100 * low + 1000) if excess(low) > 0 else low
