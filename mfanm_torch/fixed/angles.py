"""From the sines on the solver's lines to the angles that users see, with their deviations."""

import torch
from torch import Tensor, nn

from ..model.antennas.directions import direction_of, frame_of, wrapped_angle
from ..model.geometry import Geometry
from ..solvers.layout import Layout
from ..solvers.relaxation.table import Table

# Of a sine. Differences over less would be lost to rounding in single precision.
_LEAST_STEP = 1e-3


class Angles(nn.Module):
    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        super().__init__()
        self.bare = geometry.bare
        self.frames = [frame_of(array) for array in geometry.arrays]
        self.turn = Table(torch.tensor(layout.turn))
        self.seen = [index for index, side in enumerate(layout.lines.sides) if side.n > 1]
        steps = torch.eye(2, dtype=torch.float64)[self.seen]
        self.steps = Table(torch.cat([0 * steps[:1], steps, -steps]))

    def forward(self, sines: Tensor, covariance: Tensor, units: Tensor) -> Tensor:
        """The two sides' azimuths, elevations and azimuths' deviations (B, L, 6), in radians.

        `covariance` (B, D L, D L) is that of the `sines` (B, L, 2) which are seen, per `units` (2,).
        The azimuth's slope is taken across one deviation, since at end-fire it is infinite.
        """
        slots, seen = sines.shape[1], len(self.seen)
        index = torch.arange(seen * slots, device=sines.device).view(seen, slots).T
        own = (index[:, :, None] * (seen * slots) + index[:, None]).flatten()
        covariance = covariance.flatten(1).index_select(1, own).unflatten(1, (slots, seen, seen))
        units = units[self.seen[0] : self.seen[-1] + 1]
        covariance = covariance * (units[:, None] * units)
        variances = covariance.flatten(2)[..., :: seen + 1].detach()
        widths = variances.clamp(_LEAST_STEP**2, 1).sqrt()[:, :, None]
        points = sines[:, :, None] + self.steps.at(sines.dtype) * widths
        params = (points @ self.turn.at(sines.dtype)).split([own.rank for own in self.frames], -1)
        rx, tx = (
            direction_of(frame, own).unbind(-1) for frame, own in zip(self.frames, params, strict=True)
        )
        azimuths, ahead, behind = torch.stack([rx[0], tx[0]], 2).split([1, seen, seen], 3)
        slopes = wrapped_angle(ahead - behind) / (2 * widths)
        deviations = ((slopes @ covariance * slopes).sum(3).abs() + 1e-30).sqrt()
        return torch.cat([azimuths[..., 0], rx[1][..., :1], tx[1][..., :1], deviations], 2)
