"""The few paths of each capture, on an array as it stands."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.factors.atom import atom_of
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation
from ..model.measurement.operator import Measurement
from ..paths.objective.evidence import PathSet
from ..paths.objective.prior import Prior
from ..paths.objective.view import View
from ..paths.search.loop import descend
from ..paths.search.refine import Refined, refine
from .captures import Captures

# More paths, or weaker ones than this share of the strongest, would explain the array's errors.
MOST_PATHS, _LEAST_SHARE = 8, 0.01
_FALSE_ALARM = 1e-3
_LEAST_VARIANCE = 1e-6


def view_of(geometry: Geometry, captures: Captures, floor: float = _LEAST_VARIANCE) -> View:
    """With free gains, and a noise variance of at least `floor` in each capture."""
    y, mask = captures.y, None if captures.mask.all() else captures.mask
    seen = Observation(y, mask, None, Measurement.of(geometry, None, y.device, y.dtype), True)
    view = View.of(atom_of(geometry, y.device), seen, y.dtype)
    return replace(view, floor=torch.full_like(view.floor, floor))


def prior_of(view: View, most: int | Tensor = MOST_PATHS) -> Prior:
    """That of one to `most` paths, which leave half of the antennas to tell the array."""
    prior = Prior.of(view, None, _FALSE_ALARM)
    half = (view.entries / view.n_gains.clamp(min=1) / 2).long().clamp(min=1)
    # A capture was taken because something was there, though a few numbers cannot prove it.
    least = (view.entries > 0).long()
    return replace(prior, least=least, most=prior.most.minimum(half).clamp(max=most).maximum(least))


def find_paths(view: View, start: PathSet, most: int | Tensor = MOST_PATHS) -> Refined:
    # A path that has faded away would stay where it is.
    start = start.without(start.log_power + view.group_strength.amax(1, True).log() < 0)
    fit = descend(view, start, prior_of(view, most))[0]
    weak = fit.used & (fit.energies < _LEAST_SHARE * fit.energies.amax(1, keepdim=True))
    return refined(view, fit.without(weak))


def refined(view: View, paths: PathSet) -> Refined:
    """The nearest optimum. Paths are unwrapped, as an array whose elements move has no period."""
    fit = refine(view, paths)
    return replace(fit, params=view.atom.principal(fit.params, view.measured))
