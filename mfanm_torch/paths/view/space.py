"""The space of one path's parameters: the receive array's, the transmit array's, then a delay.

The delay is in units of one over the bandwidth. Phases refer to the centres of the arrays and of
the band, where the parameters are nearly uncorrelated.
"""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...model.channel import phasor
from ...model.geometry import Geometry
from ...model.responses import respond

# Delays wrap just below the earliest, so that noise cannot send one from there to the far end.
_DELAY_GUARD = 0.01


class Space:
    """The free-gain or the delayed model of a geometry. Tensors are (D,) unless stated.

    Attributes:
        resolution: the distance from a peak to its first null.
        spans: the width of each parameter's range.
        periods: the shift that changes nothing; 0 if there is none.
        slopes: the RMS phase, in radians, per unit.
        centre, radius, blocks: parameters that are marked together in `blocks` (D, D) stay within
            `radius` of `centre`: a plane's cosines in a disc, and each other in an interval.
        delay_rates: (P,) phase per unit of delay.
    """

    shared_by_batch: ClassVar[bool] = True

    def __init__(
        self, geometry: Geometry, delayed: bool, earliest_delay: float, device: torch.device
    ) -> None:
        self.geometry, self.delayed, self.device = geometry, delayed, device
        self.earliest_delay = earliest_delay
        hertz = np.array(geometry.frequencies)
        self.bandwidth = float(np.ptp(hertz))
        rates = -2 * np.pi * (hertz - hertz.mean()) / (self.bandwidth or 1)
        rows, block = [], []
        for side, array in enumerate(geometry.arrays):
            slopes = 2 * np.pi * array.levers * np.sqrt(np.mean(array.cycles**2))
            for i, own in enumerate(zip(array.resolution, array.spans, slopes, strict=True)):
                cosine = (0, math.inf if array.period else 1)
                rows.append((*own, array.period or 0, *(cosine if i < array.rank else (0.5, 0.5))))
                block.append(10 * side + (i if i >= array.rank else 0))
        if delayed:
            span = geometry.delay_range * self.bandwidth
            rows.append((1, span, rates.std(), span * bool(geometry.delay_step), 0, math.inf))
            block.append(-1)
        table = torch.tensor(rows, dtype=torch.float64, device=device)
        self.resolution, self.spans, self.slopes, self.periods, self.centre, self.radius = table.T
        self.blocks = table.new_tensor(np.equal.outer(block, block))
        self.delay_rates = table.new_tensor(rates)
        self.size = len(rows)

    def with_delays(self, delayed: bool) -> "Space":
        return make_space(self.geometry, delayed, self.earliest_delay, self.device)

    def from_delay(self, earliest: float) -> "Space":
        return make_space(self.geometry, self.delayed, earliest, self.device)

    def by_side(self, params: Tensor) -> tuple[Tensor, Tensor]:
        rx, tx = (array.n_params for array in self.geometry.arrays)
        return params[..., :rx], params[..., rx : rx + tx]

    def responses(self, params: Tensor, slopes: bool, rates: Tensor | None = None) -> list[Tensor]:
        """Each side's factor (B, P, C L, n) of the atoms at `params` (B, L, D), without the delay.

        With `slopes`, the derivatives by each of the arrays' parameters follow the atoms.
        """
        arrays, (rx, tx) = self.geometry.arrays, self.by_side(params)
        if not slopes:
            return [respond(arrays[0], rx, rates=rates), respond(arrays[1], tx, rates=rates)]
        return [
            respond(arrays[0], rx, True, rates, (0, tx.shape[-1])).flatten(2, 3),
            respond(arrays[1], tx, True, rates, (rx.shape[-1], 0)).flatten(2, 3),
        ]

    def turns(self, params: Tensor) -> Tensor:
        """The delays' phasors (B, P, L)."""
        return phasor(self.delay_rates[:, None] * params[:, None, :, -1])

    def with_delay(
        self, rx: Tensor, tx: Tensor, params: Tensor, slopes: bool
    ) -> tuple[Tensor, Tensor]:
        """`responses` with the delay in them and, with `slopes`, with its derivatives last."""
        slots = params.shape[1]
        rx = (rx.unflatten(2, (-1, slots)) * self.turns(params)[:, :, None, :, None]).flatten(2, 3)
        if not slopes:
            return rx, tx
        rx = torch.cat([rx, 1j * self.delay_rates[:, None, None] * rx[:, :, :slots]], 2)
        return rx, torch.cat([tx, tx[:, :, :slots]], 2)

    def outwardness(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The offsets from the centre in radii, and the squared length of each one's block."""
        offsets = (params - self.centre) / self.radius
        return offsets, offsets.square() @ self.blocks

    def confined(self, params: Tensor) -> Tensor:
        """The nearest parameters that are allowed."""
        return (
            self.centre + (params - self.centre) * self.outwardness(params)[1].clamp(min=1).rsqrt()
        )

    def near(self, first: Tensor, second: Tensor, reach: float) -> Tensor:
        """Whether (B, K, L) paths (B, K, D) and (B, L, D) are within `reach` resolutions."""
        near = torch.ones((), dtype=torch.bool, device=self.device)
        for i, (width, period) in enumerate(
            torch.stack([self.resolution, self.periods], 1).tolist()
        ):
            gaps = first[:, :, None, i].float() - second[:, None, :, i].float()
            gaps = gaps - period * (gaps / period).round() if period else gaps
            near = near & (gaps.abs() < reach * width)
        return near

    def wrapped(self, params: Tensor, stride: Tensor) -> Tensor:
        """The same paths, with periodic cosines and delays brought into their ranges.

        Only every `stride`-th (B,) tooth of the frequencies' comb is measured.
        """
        turned = params - self.periods * (params / self.periods).nan_to_num(0, 0, 0).round()
        if not self.delayed:
            return turned
        delay = params[..., -1] - self.centre_lag(params)
        if self.geometry.delay_step:
            first = self.earliest_delay * self.bandwidth - _DELAY_GUARD
            delay = first + (delay - first) % (self.periods[-1] / stride[:, None])
        return torch.cat([turned[..., :-1], (delay + self.centre_lag(turned))[..., None]], -1)

    def centre_lag(self, params: Tensor) -> Tensor:
        """How much later (...) a path is between the arrays' centres than their first elements."""
        lag = torch.zeros_like(params[..., 0])
        if self.geometry.carrier:
            return lag
        for array, own in zip(self.geometry.arrays, self.by_side(params), strict=True):
            first = own.new_tensor(array.places[0])
            length = own[..., : array.rank] @ first
            if array.nearest:
                curvature = own[..., -2] / array.nearest
                excess = 2 * length + curvature * first.square().sum()
                length = excess / (1 + (1 + curvature * excess).sqrt())
            lag = lag - length
        return lag / self.geometry.speed * self.bandwidth


@lru_cache(maxsize=32)
def make_space(
    geometry: Geometry, delayed: bool, earliest_delay: float, device: torch.device
) -> Space:
    """A shared `Space`, so that its tables are computed once."""
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        return Space(geometry, delayed, earliest_delay, device)
