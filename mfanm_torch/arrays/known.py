"""Known angles, as observations of each capture's strongest path."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..model.antennas.directions import direction_of, params_of
from ..model.channel import power
from ..paths.objective.evidence import Fit
from ..paths.objective.view import View
from ..paths.search.refine import Refined
from .scenes import refined

# A path with this share of the strongest one's power may be the strongest in truth. The second is
# for coupled elements, whose common pattern the captures hardly show.
_RIVAL = (0.7, 0.3)
# In nats: what it costs that the known path is a neper weaker than the strongest.
_PER_NEPER = 4.0
# Errors follow Student's distribution, so that a wrong angle does little harm.
_STUDENT_DOF = 4.0
# The share of the fitted energy that may be lost on the known one of a path's grating lobes.
_AS_WELL = 0.1


@dataclass(frozen=True)
class KnownAngles:
    """Those of one side, in T captures, against the L paths of a fit.

    Attributes:
        rows: (T,) the captures.
        errors: (T, L, rank) each path's direction cosines less the nearest that have the known
            angles; infinite for a path that is not the strongest, or nearly.
        told: (T, L, rank, rank) projects on the cosines that the known angles tell.
        shares: (T, L) each path's power over the strongest one's.
        precision: (T, L) one over the variance of a path's cosines.
    """

    rows: Tensor
    errors: Tensor
    told: Tensor
    shares: Tensor
    precision: Tensor

    @classmethod
    def of(cls, view: View, fit: Fit, known: Tensor, side: int) -> "KnownAngles":
        """From `known` (B, 2, 2) of `Captures`."""
        array, own = view.atom.geometry.arrays[side], cosines_of(view, side)
        # A line tells one angle, and a level one leaves the elevation at 0.
        upright = array.rank == 1 and not array.axes[0, :2].any()
        given = known[:, side].isfinite()
        usable = given.any(1) if array.rank == 2 else given[:, int(upright)] & bool(array.rank)
        rows = rows_where(usable & (fit.count > 0))
        cosines = fit.params[rows][..., own]
        angles, given = known[rows, side, None], given[rows, None]
        told = torch.eye(array.rank).to(cosines).expand(*cosines.shape, -1)

        def at(angles: Tensor) -> Tensor:
            return params_of(array, *angles.unbind(-1))[..., : array.rank]

        if array.rank == 2:
            params = fit.params[rows, :, own.start : own.start + array.n_params]
            angles = angles.where(given, direction_of(array, params)[..., :2])
            free = at(angles + 0.02 * ~given) - at(angles + 0.01 * ~given)
            free = torch.nn.functional.normalize(free, dim=-1, eps=1e-300)
            told = told - free[..., None] * free[..., None, :]
        errors = cosines - at(angles)
        if array.period:
            errors = errors - array.period * (errors / array.period).round()
        errors = (told @ errors[..., None])[..., 0]
        powers = power(fit.gains[rows]).sum((2, 3))
        shares = powers / powers.amax(1, keepdim=True)
        weaker = shares < _RIVAL[view.measurement.is_coupled]
        precision = (
            2 * fit.explained[rows] * view.atom.rates[own].square().sum() / (array.rank or 1)
        )
        return cls(rows, errors.masked_fill(weaker[..., None], math.inf), told, shares, precision)

    def nearest(self, shift: Tensor | float = 0.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The best path's slot (T,), error, projector and precision, after a `shift` (rank,)."""
        errors = self.errors + (self.told * shift).sum(-1)
        slots = errors.norm(dim=-1).argmin(1)
        each = torch.arange(len(slots), device=slots.device), slots
        return slots, errors[each], self.told[each], self.precision[each]

    def scores(self, shift: Tensor | float = 0.0) -> Tensor:
        """The squared errors (T,), in variances."""
        _, errors, _, precision = self.nearest(shift)
        return errors.square().sum(-1) * precision

    def scatter(self, shift: Tensor | float = 0.0) -> float:
        """How many times further off, squared, the angles are than their noise explains."""
        return max(1.0, 2 * float(self.scores(shift).median())) if len(self.rows) > 2 else 1.0

    def cost(self, scatter: float, shift: Tensor | float = 0.0) -> Tensor:
        scores = self.scores(shift) / scatter
        shares = self.shares.gather(1, self.nearest(shift)[0][:, None])
        errors = (_STUDENT_DOF + 1) / 2 * (scores / _STUDENT_DOF).log1p().sum()
        return errors - _PER_NEPER * shares.log().sum()

    def weights(self, scatter: float, shift: Tensor | float = 0.0) -> Tensor:
        """Those (T,) of the least squares that have the `cost`'s gradient."""
        scores = self.scores(shift) / scatter
        return self.nearest(shift)[3] / scatter * (_STUDENT_DOF + 1) / (_STUDENT_DOF + scores)


def on_known_lobes(view: View, fit: Refined, known: Tensor) -> Refined:
    """With the strongest paths moved to their `known` angles, where those fit about as well."""
    params = fit.params.clone()
    for side in range(2):
        if len((own := KnownAngles.of(view, fit, known, side)).rows):
            slots, errors, _, _ = own.nearest()
            params[own.rows, slots, cosines_of(view, side)] -= errors
    far = ((params - fit.params).abs() > view.atom.resolution).flatten(1).any(1)
    if not len(rows := rows_where(far)):
        return fit
    trial = refined(*take((view, replace(fit.paths, params=params)), rows))
    alike = trial.rss - fit.rss[rows] < _AS_WELL * (view.energy - fit.rss)[rows]
    return fit.with_rows(*take((rows, trial), rows_where(alike)))


def cosines_of(view: View, side: int) -> slice:
    """Where a side's direction cosines are among a path's parameters."""
    start = side * view.atom.sizes[0]
    return slice(start, start + view.atom.geometry.arrays[side].rank)
