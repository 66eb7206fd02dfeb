"""Matched filters over a factor's grid, in single precision."""

from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from ...slots import leading, picked
from ..channel import power

if TYPE_CHECKING:
    from .base import Factor

# Entries of a table of responses: made at once, and kept.
_PIECE_ENTRIES, _KEPT_ENTRIES = 2**20, 2**25
# A coarse scan uses at least this share of the entries, and so gives up at most 9 dB.
_LEAST_APERTURE = 1 / 8
_ZOOMED_PEAKS = 16
# Under this share of their mean gain, pilots leave a direction too dark to judge.
LEAST_GAIN = 0.05


class Beams(Protocol):
    """Matched filters for `count` points."""

    count: int

    def formed(
        self, values: Tensor, measured: Tensor, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The outputs (P or 1, B, M, count) for rows `values` (P, B, M, size), and the points.

        The points are (B or 1, count, n). `measured` (B, P) says at which frequencies there is
        data. Rows that came back through `pilots` (P, K, size) are scaled by their gain.
        """


class GridBeams:
    """Conjugate responses to `params` (G, n), and 0 outside any `aperture` (P, size)."""

    def __init__(self, factor: "Factor", params: Tensor, aperture: Tensor | None = None) -> None:
        self.factor, self.params, self.aperture = factor, params, aperture
        self.count, self._shape = len(params), factor.respond(params[:1])[:, 0].shape
        self._places = slice(None) if aperture is None else aperture.any(0)
        self._kept: list[Tensor] = []
        size = self._shape[1] if aperture is None else int(aperture.any(0).sum())
        if self._shape[0] * self.count * size <= _KEPT_ENTRIES:
            self._kept = [torch.cat(list(self._tables()), 1)]

    def formed(
        self, values: Tensor, measured: Tensor | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        rows, parts = values[..., self._places].flatten(1, 2), []
        for table in self._kept or self._tables():
            part = rows @ table.mT
            parts.append(
                part if pilots is None else part * _scale(table, pilots[..., self._places])
            )
        beams = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
        return beams.unflatten(1, values.shape[1:3]), self.params[None]

    def _tables(self) -> Iterator[Tensor]:
        for piece in self.params.split(max(1, _PIECE_ENTRIES // self._shape.numel())):
            yield _filters(self.factor, piece, self.aperture)[..., self._places]


class ZoomingBeams:
    """Coarse to fine: the middle of the aperture is scanned, and its peaks followed outward.

    `stages` are ever larger apertures (P, size), each with its grid's steps (n,).
    """

    def __init__(self, factor: "Factor", stages: list[tuple[Tensor, np.ndarray]]) -> None:
        aperture, steps = stages[0]
        self.factor, self.stages = factor, stages
        self.coarse = GridBeams(factor, factor.grid(steps).to(aperture.device), aperture)
        self.count = min(_ZOOMED_PEAKS, self.coarse.count)
        ranges = [(own.low, own.high) for own in factor.parameters]
        self.low, self.high = self.coarse.params.new_tensor(ranges).T

    def formed(
        self, values: Tensor, measured: Tensor, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        params = torch.cat([self._peaks(own, pilots) for own in values.split(1, 1)])
        for (_, before), (aperture, steps) in zip(self.stages, self.stages[1:], strict=False):
            for index, own in enumerate(self.factor.parameters):
                if own.rate:
                    reach = int(np.ceil(before[index] / steps[index]))
                    offsets = params.new_zeros(2 * reach + 1, len(steps))
                    offsets[:, index] = torch.arange(-reach, reach + 1) * steps[index]
                    params = self._best(values, params[:, :, None] + offsets, aperture, pilots)
        return self._at(values, params, None, pilots), params

    def _peaks(self, values: Tensor, pilots: Tensor | None) -> Tensor:
        """The highest distinct peaks (1, count, n) of one channel's coarse scan."""
        steps = self.coarse.params.new_tensor(self.stages[0][1])
        heights = sum(
            power(self.coarse.formed(rows, None, pilots)[0]).sum((0, 2))
            for rows in values.split(
                max(1, _KEPT_ENTRIES // (8 * len(values) * self.coarse.count)), 2
            )
        )
        assert isinstance(heights, Tensor)
        heights, places = heights.topk(min(self.count * 3 ** len(steps), self.coarse.count))
        params = self.coarse.params[places]
        beside = ((params[:, :, None] - params[:, None]).abs() < 1.5 * steps).all(-1)
        return picked(params, (heights * leading(heights, beside)).topk(self.count).indices)

    def _best(
        self, values: Tensor, params: Tensor, aperture: Tensor, pilots: Tensor | None
    ) -> Tensor:
        """Of each peak's neighbours `params` (B, K, T, n), the highest."""
        params = self.factor.confined(params).clamp(self.low, self.high)
        heights = power(self._at(values, params.flatten(1, 2), aperture, pilots)).sum((0, 2))
        best = heights.view(params.shape[:3]).argmax(-1)
        return params.take_along_dim(best[..., None, None], 2)[:, :, 0]

    def _at(
        self, values: Tensor, params: Tensor, aperture: Tensor | None, pilots: Tensor | None
    ) -> Tensor:
        """The outputs (P, B, M, G) for each channel's own `params` (B, G, n)."""
        parts = [
            GridBeams(self.factor, own, aperture).formed(rows, None, pilots)[0]
            for rows, own in zip(values.split(1, 1), params, strict=True)
        ]
        return torch.cat(parts, 1)


@lru_cache(maxsize=4)
def beams_over(factor: "Factor", device: torch.device) -> Beams:
    """The whole grid's beams if their table can be kept, and else a scan from coarse to fine."""
    steps = factor.resolution / factor.oversampling
    grid = factor.grid(steps).to(device)
    # How fast each entry turns with each parameter, in radians per step.
    rates = factor.jacobian(grid.mean(0, keepdim=True))[:, 1:, 0].abs().mT * grid.new_tensor(steps)
    reach = rates.norm(dim=-1)
    stages, count = [(reach >= 0, steps)], len(grid)
    while count * len(reach) * stages[0][0].any(0).sum() > _KEPT_ENTRIES:
        aperture = reach <= reach.max() / 2 ** len(stages)
        if aperture.double().mean() < _LEAST_APERTURE:
            break
        widening = (rates.amax((0, 1)) / rates[aperture].amax(0)).nan_to_num(1).cpu().numpy()
        stages.insert(0, (aperture, steps * widening))
        count = len(factor.grid(stages[0][1]))
    return ZoomingBeams(factor, stages) if len(stages) > 1 else GridBeams(factor, grid)


def _filters(factor: "Factor", params: Tensor, aperture: Tensor | None) -> Tensor:
    """Conjugate responses (P, G, size), with a mean squared modulus of 1 over the whole axis."""
    table = factor.respond(params.float())
    scale = power(table).mean(-1, keepdim=True).clamp(min=1e-12).rsqrt()
    return table.conj() * (scale if aperture is None else scale * aperture[:, None])


def _scale(table: Tensor, pilots: Tensor) -> Tensor:
    """One over the root of how strongly (G,) the `pilots` hear each direction, over their mean."""
    gain = power(pilots.conj() @ table.mT).sum((0, 1)) / power(pilots).sum()
    return gain.clamp(min=LEAST_GAIN).rsqrt()
