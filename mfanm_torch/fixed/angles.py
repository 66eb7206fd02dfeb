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
        """Each side's azimuth, elevation and the azimuth's deviation (B, L, 6), in radians.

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
        fields = []
        for frame, cosines in zip(self.frames, params, strict=True):
            azimuths, elevations, _ = direction_of(frame, cosines).unbind(-1)
            azimuth, ahead, behind = azimuths.split([1, seen, seen], -1)
            slopes = wrapped_angle(ahead - behind)[:, :, None] / (2 * widths)
            deviation = ((slopes @ covariance @ slopes.mT)[..., 0].abs() + 1e-30).sqrt()
            fields += [azimuth, elevations[..., :1], deviation]
        return torch.cat(fields, -1)
