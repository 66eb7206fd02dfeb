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

# A capture gets at most this many paths, none weaker than this share of the strongest. More or
# weaker paths would fit richer scenes, but would also explain away the array's errors.
MOST_PATHS, _LEAST_SHARE = 8, 0.01
# The chance that the search takes noise for a path.
_FALSE_ALARM = 1e-3
# The default floor of the noise variance, for captures of unit RMS.
_LEAST_VARIANCE = 1e-6


def view_of(geometry: Geometry, captures: Captures, floor: float = _LEAST_VARIANCE) -> View:
    """The `captures` for the search, with free gains and a noise variance of at least `floor`."""
    y, mask = captures.y, None if captures.mask.all() else captures.mask
    observation = Observation(
        y, mask, None, Measurement.of(geometry, None, y.device, y.dtype), True
    )
    view = View.of(atom_of(geometry, y.device), observation, y.dtype)
    return replace(view, floor=torch.full_like(view.floor, floor))


def prior_of(view: View, most: int | Tensor = MOST_PATHS) -> Prior:
    """The prior of 1 to `most` paths. Half of the antennas stay spare, to determine the array."""
    prior = Prior.of(view, None, _FALSE_ALARM)
    half = (view.entries / view.n_gains.clamp(min=1) / 2).long().clamp(min=1)
    # A capture was taken because a source was there, so it gets one path even if its few entries
    # cannot prove one.
    least = (view.entries > 0).long()
    return replace(prior, least=least, most=prior.most.minimum(half).clamp(max=most).maximum(least))


def find_paths(view: View, start: PathSet, most: int | Tensor = MOST_PATHS) -> Refined:
    """Each capture's paths, from a search that begins at `start`, without the very weak ones."""
    # A path whose power has faded away would never move again, so it is dropped first.
    start = start.without(start.log_power + view.group_strength.amax(1, True).log() < 0)
    fit = descend(view, start, prior_of(view, most))[0]
    weak = fit.used & (fit.energies < _LEAST_SHARE * fit.energies.amax(1, keepdim=True))
    return refined(view, fit.without(weak))


def refined(view: View, paths: PathSet) -> Refined:
    """The nearest optimum. Paths are unwrapped, as an array whose elements move has no period."""
    fit = refine(view, paths)
    return replace(fit, params=view.atom.principal(fit.params, view.measured))
