"""How many paths there are: one model of each size, and the one with the least penalised cost."""

import math
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.geometry import Geometry
from .fitting import LEAST_RIDGE, Fit

_FALSE_ALARM = 1e-3
# A share of the energy. Under it, the ridge and unfinished steps would pass for more paths.
_LEAST_GAIN = 1e-4
# About the energy, in noise variances, of a peak that is counted. Peaks are narrower the higher.
_PEAK = 20.0


def rarity(lines: Geometry) -> float:
    """The standard deviations that noise exceeds at any of the sines with the chance of a false
    alarm. The independent places are counted as in the Euler characteristic of a random field.
    """
    places = math.prod(
        1 + (side.alias_period or 2) * math.sqrt((side.slopes**2).mean() * _PEAK / math.pi)
        for side in lines.sides
    )
    return -NormalDist().inv_cdf(_FALSE_ALARM / places)


def counted(fit: Fit, sines: Tensor, freedom: Tensor, deviations: float) -> tuple[Tensor, Tensor]:
    """The best model that dropping paths from `sines` (B, L, 2) leads to, and its count (B,).

    Args:
        freedom: (B, L + 1) the residual's complex degrees of freedom under 0 to L paths.
        deviations: the `rarity`.
    """
    slots, models, left = sines.shape[1], [], []
    for size in range(slots, 0, -1):
        # A path's twin moves onto it only once the other is gone.
        sines = fit.step(fit.step(sines).sines).sines
        models.append(pad(sines, (0, 0, 0, slots - size)))
        sines, unexplained = fit.pruned(sines, size - 1, LEAST_RIDGE)
        left.append(unexplained)
    after = torch.stack(left[::-1], 1).detach()
    before = pad(after[:, :-1], (1, 0), value=1.0)
    # Of noise alone, a path's gains explain a Gamma variable. This is Wilson and Hilferty's
    # quantile of it, and Bartlett's scale for an unknown noise level.
    gains = (freedom[:, :-1] - freedom[:, 1:] - fit.rows.seen / 2).clamp(min=1)
    penalty = gains * (1 - 1 / (9 * gains) + deviations / (3 * gains.sqrt())) ** 3
    scale = (freedom[:, 1:] + (gains - 1) / 2) * (freedom[:, 1:] > 0)
    floor = _LEAST_GAIN * scale / penalty + 1e-12
    evidence = scale * (before.maximum(floor) / after.maximum(floor)).log()
    count = pad((penalty - evidence).cumsum(1), (1, 0)).argmin(1)
    places = (slots - count.clamp(min=1))[:, None, None, None].expand(-1, 1, slots, 2)
    return torch.stack(models, 1).gather(1, places)[:, 0], count
