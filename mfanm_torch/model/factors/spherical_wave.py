"""An array's response to a near source.

Two parameters follow the direction cosines, both from 0 to 1. The curvature is `nearest / range`.
The spreading is the power of the distance by which the wave weakens across the array: 1 in free
space, 1/2 for line sources and 0 in simulators that curve only the phase.
"""

import torch
from torch import Tensor

from ..antennas.directions import direction_of
from ..channel import phasor
from .plane_wave import PlaneWave


class SphericalWave(PlaneWave):
    """Angles and ranges are seen from the array's centre."""

    @property
    def nearest(self) -> float:
        assert self.array.nearest
        return self.array.nearest

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        return super().reported(params, lag) | {
            f"{self.side}_range": direction_of(self.array, params)[..., 2],
            f"_{self.side}_spreading": params[..., -1],
        }

    def _waves(self, params: Tensor, repeats: tuple[int, int] | None) -> Tensor:
        (rates, places), nearest = self._tables(params), self.nearest
        rates, curvature, spreading = (
            rates[:, None, None],
            params[..., -2:-1] / nearest,
            params[..., -1:],
        )
        along, squares = params[..., :-2] @ places, places.square().sum(0)
        ratio, length = _distances(along, squares, curvature)
        waves = phasor(rates * length[..., None, :, :]) * ratio.pow(-spreading)[..., None, :, :]
        if repeats is None:
            return waves
        # Each derivative is the wave times that of its log-amplitude, plus j times its phase's.
        zero, fading = torch.zeros_like(ratio), -spreading / ratio.square()
        lengths = [zero, *(axis / ratio for axis in places)]
        lengths += [(squares - length.square()) / (2 * nearest * ratio), zero]
        levels = [zero + 1, *(fading * curvature * axis for axis in places)]
        levels += [fading * (along + curvature * squares) / nearest, -ratio.log()]
        before, after = repeats
        lengths = [zero] * before + lengths + [zero] * after
        levels = [zero + 1] * before + levels + [zero + 1] * after
        by_length, by_level = (torch.stack(own, -3).unsqueeze(-4) for own in (lengths, levels))
        by_phase = rates[..., None] * by_length
        return waves[..., None, :, :] * torch.complex(by_level.expand_as(by_phase), by_phase)

    def _first_length(self, params: Tensor) -> Tensor:
        square = float((self.array.places[0] ** 2).sum())
        return _distances(super()._first_length(params), square, params[..., -2] / self.nearest)[1]


def _distances(along: Tensor, squares: Tensor | float, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Each element's distance over the range, and how much further than the centre it is."""
    ratio = (1 + curvature * (2 * along + curvature * squares)).clamp(min=1e-12).sqrt()
    return ratio, (2 * along + curvature * squares) / (1 + ratio)
