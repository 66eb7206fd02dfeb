"""The prior on the count: each path pays a penalty that noise beats with a chance `false_alarm`."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import gammaln
from torch import Tensor

from ...model.factors.atom import Atom
from ..capacity import room_for
from .evidence import Fit, PathSet, contribution
from .view import View

# With a given count, powers have a Gamma prior of this shape, which costs a path at most so many
# nats. For `tight`, and the sparse line of `real-arrays`.
_GAMMA_SHAPE, _MOST_FAINTNESS = 3.0, 6.0
# A path is marginal under so many penalties. Beyond those that chance gives, each raises the odds
# of one more by the last number. For `cdl`.
_MARGINAL, _CHANCE_MARGINALS, _ODDS_PER_MARGINAL = 4.0, 3, 60.0
# In nats: the Occam factor that paths save where the noise level shrinks with them. For the short
# lines of `false-alarms`.
_SMALL_SAMPLE = 4.0


@dataclass(frozen=True)
class Prior:
    """That for `n_paths` and `false_alarm`. The tensors are (B,).

    Attributes:
        least, most: the bounds on the count.
        threshold: the energy, in noise variances, that noise exceeds anywhere with that chance.
        penalty: what such a peak takes off the cost, if the noise level is known.
    """

    least: Tensor
    most: Tensor
    threshold: Tensor
    penalty: Tensor
    n_paths: int | None
    false_alarm: float

    @classmethod
    def of(cls, view: View, n_paths: int | None, false_alarm: float) -> "Prior":
        rows, gains = (view.strength > 0).sum((1, 2)) * view.snapshots, view.n_gains.clamp(min=1)
        most = room_for(view.atom, view.entries, rows, gains).long()
        least = torch.zeros_like(most)
        if n_paths is not None:
            least = most = most.clamp(1, n_paths) * (view.entries > 0)
        values, places = np.unique(gains.cpu().numpy(), return_inverse=True)
        peak = gains.new_tensor([_threshold(view.atom, float(n), false_alarm) for n in values])[
            places
        ]
        return cls(
            least, most, peak, peak - gains - gains * (peak / gains).log(), n_paths, false_alarm
        )

    def total(self, view: View, count: Tensor) -> Tensor:
        """The penalty (B,) of `count` (B,) paths.

        Their parameters take up some of a small residual, which then understates an unknown noise.
        """
        gains, unknowns = view.n_gains, count * view.atom.size / 2
        dof = (view.entries - count * gains - unknowns).maximum(gains / 2).clamp(min=0.5)
        taken = unknowns / dof * view.variance.isnan()
        return self.penalty * count * (1 + taken) + _SMALL_SAMPLE * taken

    def of_last(self, view: View, count: Tensor) -> Tensor:
        """The penalty (B,) of the path that brings each channel to `count` (B,) paths."""
        return self.total(view, count) - self.total(view, count - 1)

    def faintness(self, paths: PathSet) -> Tensor:
        """What (B, L) each path pays for being far weaker than the others, if the count is given.

        The highest noise peak would otherwise always beat the twin of a barely resolved path.
        """
        if self.n_paths is None:
            return torch.zeros_like(paths.log_power)
        mean = (paths.log_power.exp() * paths.used).sum(1, True) / paths.count[:, None].clamp(min=1)
        ratio = paths.log_power - mean.log()
        cost = (_GAMMA_SHAPE * (ratio.exp() - 1 - ratio)).clamp(max=_MOST_FAINTNESS)
        return cost.where(paths.used, 0)

    def penalised(self, view: View, fit: Fit) -> Tensor:
        """The cost (B,) with this prior's."""
        return fit.cost + self.total(view, fit.count) + self.faintness(fit).sum(1)

    def values(self, view: View, fit: Fit) -> Tensor:
        """What (B, L) each path has to set against its penalty."""
        return contribution(view, fit) - self.faintness(fit)

    def marginal_paths(self, values: Tensor) -> Tensor:
        """How many (B,) more paths than by chance have `values` (B, L) just over their penalty.

        They are the sign of dense multipath, in which about as many again lie below it.
        """
        penalty = self.penalty[:, None]
        marginal = ((values > penalty) & (values < _MARGINAL * penalty)).sum(1)
        return (marginal - _CHANCE_MARGINALS).clamp(min=0)

    def relaxed(self, values: Tensor) -> "Prior":
        """In dense multipath, a weak peak is more likely a path, and so pays less."""
        if values.shape[1] <= _CHANCE_MARGINALS:
            return self
        odds = (_ODDS_PER_MARGINAL * self.marginal_paths(values).double()).log1p()
        return replace(self, penalty=(self.penalty - odds).maximum(self.penalty / 2))


@lru_cache(maxsize=256)
def _threshold(atom: Atom, n_gains: float, false_alarm: float) -> float:
    """Solves for the level at which a chi-square field has `false_alarm` peaks on average.

    This is the field's expected Euler characteristic, with its leading terms.
    """
    cells = (atom.spans * atom.rates / math.sqrt(math.pi)).tolist()

    def excess(level: float) -> float:
        density = (n_gains - 1) * math.log(level) - level - gammaln(n_gains)
        steepness = (level - n_gains + 1) / math.sqrt(level)
        volume = math.prod(1 + count * steepness for count in cells)
        return density + math.log(level / (level - n_gains + 1) * volume / false_alarm)

    low = n_gains + math.sqrt(n_gains)
    return brentq(excess, low, 100 * low + 1000) if excess(low) > 0 else low
