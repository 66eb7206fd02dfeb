"""From the sines on the solver's lines to the angles that users see, with their deviations."""

import torch
from torch import Tensor, nn

from ..model.antennas.directions import direction_of, frame_of, wrapped_angle
from ..model.geometry import Geometry
from ..solvers.layout import Layout
from ..solvers.relaxation.table import Table

# The least step of a sine in the finite differences. Shorter ones would be lost to rounding in
# single precision.
_LEAST_STEP = 1e-3


class Angles(nn.Module):
    """The directions on a geometry's own arrays."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        super().__init__()
        self.frames = [frame_of(array) for array in geometry.arrays]
        self.alike = self.frames[0] == self.frames[1]
        self.turn = Table(torch.tensor(layout.turn))
        self.seen = [index for index, side in enumerate(layout.lines.sides) if side.n > 1]
        steps = torch.eye(2, dtype=torch.float64)[self.seen]
        self.steps = Table(torch.cat([0 * steps[:1], steps, -steps]))

    def forward(self, sines: Tensor, covariance: Tensor, units: Tensor) -> Tensor:
        """The two sides' azimuths, elevations and azimuths' deviations (B, L, 6), in radians.

        `covariance` (B, D L, D L) is that of the `sines` (B, L, 2) that are seen, per `units`.
        The azimuth's slope is taken across one deviation, since at end-fire it is infinite.
        """
        slots, seen = sines.shape[1], len(self.seen)
        index = torch.arange(seen * slots, device=sines.device).view(seen, slots).T
        places = (index[:, :, None] * (seen * slots) + index[:, None]).flatten()
        units = units[self.seen[0] : self.seen[-1] + 1]
        covariance = covariance.flatten(1).index_select(1, places).unflatten(1, (slots, 1, -1))
        covariance = covariance * (units[:, None] * units).flatten()
        widths = covariance[..., :: seen + 1].detach().clamp(_LEAST_STEP**2, 1.0).sqrt()
        points = sines[:, :, None].addcmul(self.steps.at(sines.dtype), widths)
        azimuths, elevations = self._directions((points @ self.turn.at(sines.dtype)).mT)
        azimuths, ahead, behind = azimuths.split([1, seen, seen], 3)
        slopes = wrapped_angle(ahead - behind) / widths
        variances = (slopes @ covariance.reshape(-1, slots, seen, seen) * slopes).sum(3, True)
        deviations = (variances.abs() + 1e-30).sqrt() / 2
        return torch.cat([azimuths, elevations[..., :1], deviations], 2)[..., 0]

    def _directions(self, params: Tensor) -> tuple[Tensor, ...]:
        """Azimuths and elevations (B, L, 2, n) of both sides' parameters (B, L, D, n)."""
        if self.alike:
            # Identical lines are processed together, in half the calls.
            return direction_of(self.frames[0], params[..., None]).unbind(-1)[:2]
        sides = zip(
            self.frames, params.mT.split([frame.rank for frame in self.frames], 3), strict=True
        )
        return torch.stack([direction_of(*side) for side in sides], 2).unbind(-1)[:2]
