"""The first, long steps of refinement on a few of many frequencies, where they cost little."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from torch import Tensor

from ..batching import choose
from ..model.geometry import evenly_spread
from .detection import threshold
from .fit import Data, Model, make_model, resized
from .refine import last_step, refine

_FREQUENCIES = 8
# On fewer, the rehearsal's steps cost as much as the one on all the data that they save.
_LEAST_FREQUENCIES = 64


def rehearsed(data: Data, params: Tensor, count: Tensor) -> Tensor:
    """Starting points (B, L, D) that are nearer the optimum than `params`, or else the same."""
    if data.model.delayed or data.model.geometry.n_freq < _LEAST_FREQUENCIES:
        return params
    model, places = _thinned(data.model)
    few = replace(data, model=model, y=data.y[:, places], live=data.live[:, places])
    fit = refine(few, params, count)
    # A path that only the whole band lifts above the noise would have drifted off with it.
    clear = (fit.worth > threshold(few, fit.rss, count)[:, None]) | ~fit.used
    return choose(clear.all(1), resized(last_step(model, fit)[0], params.shape[1]), params)


@lru_cache(maxsize=32)
def _thinned(model: Model) -> tuple[Model, list[int]]:
    """The model at a few frequencies, and their places among its own."""
    hertz = np.array(model.geometry.frequencies)
    places = evenly_spread(hertz, _FREQUENCIES)
    geometry = replace(model.geometry, frequencies=tuple(hertz[places].tolist()))
    return make_model(geometry, False, model.device), places.tolist()
