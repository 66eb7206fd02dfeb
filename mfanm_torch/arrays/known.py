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

# A path with this share of the strongest one's power may be the strongest in truth, and so may be
# the one whose angle is known. The second share is for coupled elements, whose common pattern the
# captures hardly show, so that the paths' powers are less certain.
_RIVAL = (0.7, 0.3)
# The cost, in nats, of each unit of log power by which the known path is under the strongest. A
# higher cost ties the known angle more firmly to the strongest path.
_PER_NEPER = 4.0
# The errors follow Student's t distribution with this many degrees of freedom. Fewer make a wrong
# angle less harmful, and use the right ones less efficiently.
_STUDENT_DOF = 4.0
# A path moves to the grating lobe at its known angle if that loses under this share of the fitted
# energy.
_AS_WELL = 0.1


@dataclass(frozen=True)
class KnownAngles:
    """One side's known angles in T captures, compared with the L paths of a fit.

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
        array, columns = view.atom.geometry.arrays[side], cosines_of(view, side)
        # A line tells one angle, and a level one leaves the elevation at 0.
        upright = array.rank == 1 and not array.axes[0, :2].any()
        given = known[:, side].isfinite()
        usable = given.any(1) if array.rank == 2 else given[:, int(upright)] & bool(array.rank)
        rows = rows_where(usable & (fit.count > 0))
        cosines = fit.params[rows][..., columns]
        angles, given = known[rows, side, None], given[rows, None]
        projectors = torch.eye(array.rank).to(cosines).expand(*cosines.shape, -1)

        def at(angles: Tensor) -> Tensor:
            return params_of(array, *angles.unbind(-1))[..., : array.rank]

        if array.rank == 2:
            params = fit.params[rows, :, columns.start : columns.start + array.n_params]
            angles = angles.where(given, direction_of(array, params)[..., :2])
            free = at(angles + 0.02 * ~given) - at(angles + 0.01 * ~given)
            free = torch.nn.functional.normalize(free, dim=-1, eps=1e-300)
            projectors = projectors - free[..., None] * free[..., None, :]
        errors = cosines - at(angles)
        if array.period:
            errors = errors - array.period * (errors / array.period).round()
        errors = (projectors @ errors[..., None])[..., 0]
        powers = power(fit.gains[rows]).sum((2, 3))
        shares = powers / powers.amax(1, keepdim=True)
        weaker = shares < _RIVAL[view.measurement.is_coupled]
        precision = (
            2 * fit.explained[rows] * view.atom.rates[columns].square().sum() / (array.rank or 1)
        )
        return cls(
            rows, errors.masked_fill(weaker[..., None], math.inf), projectors, shares, precision
        )

    def nearest(self, shift: Tensor | float = 0.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The best path's slot (T,), error, projector and precision, after a `shift` (rank,)."""
        errors = self.errors + (self.told * shift).sum(-1)
        slots = errors.norm(dim=-1).argmin(1)
        chosen = torch.arange(len(slots), device=slots.device), slots
        return slots, errors[chosen], self.told[chosen], self.precision[chosen]

    def scores(self, shift: Tensor | float = 0.0) -> Tensor:
        """The squared errors (T,), in variances."""
        _, errors, _, precision = self.nearest(shift)
        return errors.square().sum(-1) * precision

    def scatter(self, shift: Tensor | float = 0.0) -> float:
        """The factor, at least 1, by which the squared errors exceed what their noise explains."""
        return max(1.0, 2 * float(self.scores(shift).median())) if len(self.rows) > 2 else 1.0

    def cost(self, scatter: float, shift: Tensor | float = 0.0) -> Tensor:
        """The negative log likelihood, with variances `scatter` times those of the noise."""
        scores = self.scores(shift) / scatter
        shares = self.shares.gather(1, self.nearest(shift)[0][:, None])
        errors = (_STUDENT_DOF + 1) / 2 * (scores / _STUDENT_DOF).log1p().sum()
        return errors - _PER_NEPER * shares.log().sum()

    def weights(self, scatter: float, shift: Tensor | float = 0.0) -> Tensor:
        """The weights (T,) of the least-squares problem that has the same gradient as `cost`."""
        scores = self.scores(shift) / scatter
        return self.nearest(shift)[3] / scatter * (_STUDENT_DOF + 1) / (_STUDENT_DOF + scores)


def on_known_lobes(view: View, fit: Refined, known: Tensor) -> Refined:
    """The fit with its strongest paths moved to their `known` angles, if it stays about as good."""
    params = fit.params.clone()
    for side in range(2):
        if len((side_angles := KnownAngles.of(view, fit, known, side)).rows):
            slots, errors, _, _ = side_angles.nearest()
            params[side_angles.rows, slots, cosines_of(view, side)] -= errors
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
