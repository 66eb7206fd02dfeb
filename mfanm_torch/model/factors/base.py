"""What every factor of an atom provides.

A new factor needs `axis`, `parameters`, `respond` and `reported`. The rest has defaults.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .beams import Beams, beams_over

# In resolutions. Central differences over this step are right to about 1e-10.
_DIFFERENCE = 1e-5


class Axis(IntEnum):
    """The axes of the data (B, S, P, n_rx, n_tx)."""

    SNAPSHOT = 1
    FREQUENCY = 2
    RX = 3
    TX = 4


@dataclass(frozen=True)
class Parameter:
    """One real unknown of a path.

    Attributes:
        low, high: its range, which it cannot leave if it is `bounded`.
        resolution: the distance from a peak to its first null.
        rate: the RMS phase, in radians, that one unit puts on the entries.
        period: the shift that changes nothing; 0 if there is none.
    """

    name: str
    low: float
    high: float
    resolution: float
    rate: float
    period: float = 0.0
    bounded: bool = True

    @property
    def span(self) -> float:
        return self.high - self.low

    def ticks(self, step: float) -> np.ndarray:
        """The middles of equal cells, no wider than `step`, that cover the range."""
        count = max(1, math.ceil(self.span / step - 1e-9)) if self.rate else 1
        return self.low + (np.arange(count) + 0.5) * self.span / count


class Factor(ABC):
    """The response along one `axis` to a path's own n `parameters`, at each of P frequencies.

    Without a factor, a path has a free gain at each place of an axis. Phases refer to the axis's
    centre, where the parameters are nearly uncorrelated.

    Attributes:
        oversampling: the scan's points per resolution.
        has_walls: whether `walls` and `confined` do more than the parameters' own ranges.
        has_rivals: whether it may have high side lobes that `lobes` does not list.
        circular: the reported quantities that are angles on a circle.
        array_rates: for a factor of one parameter that turns the antennas too: the radians (P, n)
            that one unit puts on each, by their side's axis.
    """

    axis: Axis
    parameters: tuple[Parameter, ...]
    oversampling: float = 3.0
    has_walls: bool = False
    has_rivals: bool = False
    circular: tuple[str, ...] = ()
    array_rates: Mapping[Axis, np.ndarray] = {}

    shared_by_batch: ClassVar[bool] = True

    @property
    def resolution(self) -> np.ndarray:
        return np.array([own.resolution for own in self.parameters])

    @property
    def scales(self) -> list[tuple[float, float]]:
        """The resolution and the period of each of the `coordinates`."""
        return [(own.resolution, own.period) for own in self.parameters]

    @abstractmethod
    def respond(self, params: Tensor) -> Tensor:
        """Responses (..., P, L, size) to `params` (..., L, n). On the frequency axis, size is 1."""

    @abstractmethod
    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        """Fields (...) of `Paths`, in the user's units. `lag` is the sum of all factors' `lag`."""

    def jacobian(self, params: Tensor, repeats: tuple[int, int] = (0, 0)) -> Tensor:
        """The responses, then their derivatives by each parameter: (..., P, C, L, size).

        `repeats` more copies of the responses stand before and after the derivatives, where the
        other factors have theirs.
        """
        steps = _DIFFERENCE * params.new_tensor(self.resolution)
        offsets = torch.cat([0 * steps[None], steps.diag(), -steps.diag()])
        every = self.respond(params[..., None, :, :] + offsets[:, None]).movedim(-4, -3)
        own, ahead, behind = every.split([1, len(steps), len(steps)], -3)
        derivatives = (ahead - behind) * (0.5 / steps[:, None, None])
        return torch.cat([own] * (1 + repeats[0]) + [derivatives] + [own] * repeats[1], -3)

    def to_gain(self, params: Tensor) -> Tensor | None:
        """What (..., P or 1, L, size or 1) turns a response's amplitude into the reported gain."""
        return None

    def grid(self, steps: np.ndarray) -> Tensor:
        """Allowed parameters (G, n), at most `steps` (n,) apart."""
        ticks = [own.ticks(step) for own, step in zip(self.parameters, steps, strict=True)]
        if not ticks:
            return torch.zeros(1, 0, dtype=torch.float64)
        points = torch.tensor(np.stack(np.meshgrid(*ticks, indexing="ij"), -1)).flatten(0, -2)
        if not self.has_walls:
            return points
        # Points just past a wall move onto it: rings have their sources on the horizon.
        inside = self.confined(points)
        cells = points.new_tensor([own[1] - own[0] if len(own) > 1 else np.inf for own in ticks])
        return inside[((inside - points) / cells).norm(dim=1) <= 0.75]

    def beams(self, device: torch.device) -> Beams:
        """The matched filters with which the scan sweeps this factor's grid."""
        return beams_over(self, device)

    def walls(self, params: Tensor) -> Tensor:
        """Smooth functions (..., W) of `params` (..., n) that may not exceed 0."""
        return params[..., :0]

    def confined(self, params: Tensor) -> Tensor:
        """Parameters within the `walls`, near these."""
        return params

    def coordinates(self, params: Tensor) -> Tensor:
        """Numbers (..., C) that are close where the paths are."""
        return params

    def local(self, params: Tensor) -> Tensor:
        """`params`, from the broadside of the face that they lie on."""
        return params

    def mirrors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """Images (..., M, n) that may look the same, and whether (..., M) each is the usual one."""
        none = params[..., None, :][..., :0, :]
        return none, none.sum(-1) > 0

    def lag(self, params: Tensor) -> Tensor | float:
        """The seconds (...) by which a path reaches the axis's centre after its first place."""
        return 0.0

    def principal(self, params: Tensor, lags: tuple[Tensor, Tensor], measured: Tensor) -> Tensor:
        """Of the parameters (B, L, n) that give one response, those that are reported.

        `lags` (B, L) are the atom's, before and after the earlier factors did the same. `measured`
        (B, S or 1, P) says where there is data.
        """
        periods = params.new_tensor([own.period for own in self.parameters])
        return params - periods * (params / periods).nan_to_num(0, 0, 0).round()

    def core(self) -> "Factor":
        """The same with a scan, and a period, of only the range that its own axis tells apart."""
        return self

    def beyond(self) -> "Factor":
        """The same over a wider range, if the other axes can tell paths there from those within."""
        return self

    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        """Shifts (H, n) to the highest grating lobes, and the squared coherence (P, H) of each."""
        return np.zeros((0, len(self.parameters))), np.zeros((1, 0))

    def ambiguities(self) -> np.ndarray:
        """The shifts (H, n) that look almost the same at every frequency."""
        return np.zeros((0, len(self.parameters)))
