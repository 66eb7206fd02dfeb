"""A quick test for paths beyond the Doppler range. It only saves time, and the cost decides.

A shift grows with the frequency, so a fast path wraps around by another amount at each one. Within
the range it is a smear of several paths, and at its true shift one sharp peak.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import power
from ...model.factors.atom import atom_of
from ...model.factors.base import Axis
from ...model.factors.doppler import FastDoppler
from ...model.measurement.normal import matches
from ...slots import picked
from ..objective.prior import Prior
from ..objective.view import View
from .explanation import Explanation

# Only so many of the strongest paths are tested. More would take as long as the search.
_MOST_TESTED = 32


def may_be_too_fast(best: Explanation) -> Tensor:
    """Whether (B,) some path's direction holds more energy beyond the range than within it."""
    view, fit = best.view, best.fit
    free_gains = replace(view, atom=atom_of(view.atom.geometry, view.atom.device).beyond)
    prior = Prior.of(free_gains, None, best.task.prior.false_alarm)
    order = fit.energies.masked_fill(~fit.used, -1).argsort(dim=1, descending=True)
    suspect, rest = torch.zeros_like(fit.count, dtype=torch.bool), view.y
    for rank in range(min(int(fit.count.max()), _MOST_TESTED)):
        params, gains = (picked(field, order[:, rank, None]) for field in (fit.params, fit.gains))
        rows = rows_where(fit.count > rank)
        within, beyond = _highest(*take((view, rest, params), rows)) / fit.variance[rows]
        suspect[rows] |= (beyond > within + prior.penalty[rows]) & (beyond > prior.threshold[rows])
        # A strong path would hide the weaker ones in its direction.
        rest = rest - view.fitted(params, gains)
    return suspect


def _highest(view: View, values: Tensor, params: Tensor) -> Tensor:
    """The highest energies (2, B) of `values` over the shifts within the range, and beyond it.

    They are those in the direction of one path `params` (B, 1, D), with free gains.
    """
    atom, doppler = view.atom, view.atom.beyond.on(Axis.SNAPSHOT)
    assert isinstance(doppler, FastDoppler)
    beam = matches(atom.sides(params), view.measurement.adjoint(view.weights.applied(values)))
    beam = beam * view.strength.sum(1).clamp(min=1e-30).rsqrt()[..., None, None]
    # The path's exact aliases show a slight smear, which the grid is too coarse to see.
    shift = params[..., atom.array_size, None]
    aliases = torch.cat([shift, doppler.mirrors(shift)[0][:, 0]], 1)
    at_aliases = power(beam @ doppler.respond(aliases).mH).sum((1, 2))
    rows = beam.transpose(0, 1).to(torch.complex64)
    formed, grid = doppler.beams(atom.device).formed(rows, view.measured)
    energies = torch.cat([at_aliases, power(formed).sum((0, 2))], 1)
    shifts = torch.cat([aliases, grid.expand(len(aliases), -1, -1)], 1)[..., 0]
    within = shifts.abs() <= doppler.width / 2
    return torch.stack([(energies * within).amax(1), (energies * ~within).amax(1)])
