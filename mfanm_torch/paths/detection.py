"""The false-alarm rule: how much energy a path must explain to count as one."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import betainccinv, gammaincc, gammaln
from torch import Tensor

from .fit import Data, Model

# The chance that white noise alone adds a path to a channel.
FALSE_ALARM = 1e-3


def noise_variance(data: Data, rss: Tensor, count: Tensor) -> Tensor:
    """The given noise variance (B,), or else the one that `count` paths leave in `rss`."""
    return torch.where(data.variance.isnan(), rss / data.spare(count), data.variance).maximum(
        data.floor
    )


def threshold(data: Data, rss: Tensor, count: Tensor) -> Tensor:
    """The energy (B,) that the last of `count` paths must explain, when they leave `rss`.

    If the noise level is not given, the residual stands in for it and the test is an F-test.
    """
    n_gains, spare = data.n_gains.clamp(min=1).cpu().numpy(), data.spare(count).cpu().numpy()
    known = _levels(data.model, n_gains)
    tail = gammaincc(n_gains, known)
    # Past the best noise peak, the rest of a small residual is too low a measure of the noise.
    tail = tail / (1 + known / spare) ** (data.model.n_unknowns / 2)
    share = np.minimum(betainccinv(n_gains, spare, tail), 1 - 1e-15)
    level, ratio = rss.new_tensor(known), rss.new_tensor(share / (1 - share))
    needed = torch.where(data.variance.isnan(), ratio * rss, level * data.variance)
    return needed.maximum(level * data.floor)


def noise_peak(data: Data) -> Tensor:
    """The energy (B,), in noise variances, that noise exceeds anywhere with `FALSE_ALARM`."""
    return data.floor.new_tensor(_levels(data.model, data.n_gains.clamp(min=1).cpu().numpy()))


def _levels(model: Model, n_gains: np.ndarray) -> np.ndarray:
    values, inverse = np.unique(n_gains, return_inverse=True)
    return np.array([_level(model, float(value)) for value in values])[inverse]


@lru_cache(maxsize=256)
def _level(model: Model, n_gains: float) -> float:
    """Solves for the level at which a chi-square field has `FALSE_ALARM` peaks on average.

    This is the leading term of the field's expected Euler characteristic.
    """
    geometry = model.geometry
    spans = [side.alias_period or 2.0 for side in geometry.sides]
    spans += [geometry.delay_range * model.bandwidth] * model.delayed
    cells = [
        span * math.sqrt(float(slope.square().mean()) / math.pi)
        for span, slope in zip(spans, model.slopes, strict=True)
    ]

    def excess(level: float) -> float:
        density = math.exp((n_gains - 1) * math.log(level) - level - gammaln(n_gains))
        steepness = (level - n_gains + 1) / math.sqrt(level)
        volume = math.prod(1 + count * steepness for count in cells)
        return density * level / (level - n_gains + 1) * volume - FALSE_ALARM

    return brentq(excess, n_gains + math.sqrt(n_gains), n_gains + 20 * math.sqrt(n_gains) + 100)
