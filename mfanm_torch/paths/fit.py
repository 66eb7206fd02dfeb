"""The path models, the channels that they are fitted to, and the fits.

A path's parameters are its two sines and, in the delayed model, its delay times the bandwidth.
Phases refer to the centres of the arrays and of the band, where the parameters are nearly
uncorrelated.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import map_tensors, put
from ..model.channel import phasor
from ..model.geometry import Geometry


@dataclass(frozen=True)
class Model:
    """The free-gain or the delayed path model of a geometry, on a device."""

    geometry: Geometry
    delayed: bool
    device: torch.device

    shared_by_batch: ClassVar[bool] = True

    @property
    def n_params(self) -> int:
        return 2 + self.delayed

    @property
    def bandwidth(self) -> float:
        return max(self.geometry.frequencies) - min(self.geometry.frequencies)

    @cached_property
    def slopes(self) -> tuple[Tensor, ...]:
        """Phase per unit of each parameter: (P, 1, n_rx), (P, 1, n_tx) and (P, 1, 1)."""
        slopes = [side.slopes for side in self.geometry.sides]
        if self.delayed:
            hertz = np.array(self.geometry.frequencies)[:, None]
            slopes.append(-2 * np.pi * (hertz - hertz.mean()) / self.bandwidth)
        return tuple(torch.tensor(slope[:, None], device=self.device) for slope in slopes)

    @cached_property
    def resolution(self) -> Tensor:
        """Each parameter's distance from a peak to its first null."""
        widths = [min(side.resolution, 2.0) for side in self.geometry.sides] + [1.0] * self.delayed
        return torch.tensor(widths, dtype=torch.float64, device=self.device)

    @cached_property
    def bounds(self) -> Tensor:
        """Each parameter's largest magnitude. Periodic ones are wrapped after the fit instead."""
        bounds = [math.inf if side.alias_period else 1.0 for side in self.geometry.sides]
        return self.resolution.new_tensor(bounds + [math.inf] * self.delayed)

    @property
    def n_unknowns(self) -> int:
        """The real unknowns of a path, besides its gains."""
        return sum(side.n > 1 for side in self.geometry.sides) + self.delayed


@lru_cache(maxsize=32)
def make_model(geometry: Geometry, delayed: bool, device: torch.device) -> Model:
    """A shared `Model`, so that its tables are computed once."""
    model = Model(geometry, delayed, device)
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        _ = model.slopes, model.resolution, model.bounds
    return model


@dataclass(frozen=True)
class Data:
    """Unit-RMS channels `y` (B, P, n_rx, n_tx) in complex128, and what is known of their noise.

    Attributes:
        live: (B, P) false at all-zero frequencies, which count as not measured.
        variance: (B,) the noise variance if it was given, else NaN.
        floor: (B,) the variance of rounding errors, below which nothing is a path.
    """

    model: Model
    y: Tensor
    live: Tensor
    variance: Tensor
    floor: Tensor

    @property
    def n_gains(self) -> Tensor:
        """The complex gains (B,) of one path."""
        count = self.live.sum(1).double()
        return torch.ones_like(count) if self.model.delayed else count

    def spare(self, count: Tensor) -> Tensor:
        """The complex degrees of freedom (B,) that `count` paths leave to the noise."""
        entries = self.live.sum(1) * self.y.shape[2:].numel()
        return (entries - count * (self.n_gains + self.model.n_unknowns / 2)).clamp(min=0.5)


@dataclass(frozen=True)
class Fit:
    """Paths in L slots per channel. The first `count` slots are in use.

    Attributes:
        params: (B, L, D) the parameters.
        gains: (B, L, P) at the arrays' centres.
        rss: (B,) the residual's energy.
        worth: (B, L) the rise of `rss` if a path were dropped with the others held in place.
        cancellation: (B, L) the energy of a path and its near-copies over that of their sum.
        step, promise: (B, L, D) and (B,) the next step of refinement, and the noise variances that
            it should gain. Only `refine` knows them.
    """

    params: Tensor
    count: Tensor
    gains: Tensor
    rss: Tensor
    worth: Tensor
    cancellation: Tensor
    step: Tensor
    promise: Tensor

    @property
    def used(self) -> Tensor:
        return slots_in_use(self.count, self.params.shape[1])


def slots_in_use(count: Tensor, slots: int) -> Tensor:
    return torch.arange(slots, device=count.device) < count[:, None]


def locally_best(model: Model, params: Tensor, score: Tensor, reach: float) -> Tensor:
    """Which paths (B, L) have no higher `score` within `reach` resolutions of them."""
    near = ((params[:, :, None] - params[:, None]).abs() < reach * model.resolution).all(-1)
    return ~(near & (score[:, None, :] > score[:, :, None])).any(-1)


def resized(values: Tensor, slots: int) -> Tensor:
    """`values` (B, L, ...) cut or padded with zeros to `slots` paths; (B,) is left alone."""
    if values.ndim < 2 or values.shape[1] == slots:
        return values
    return pad(values, (0, 0) * (values.ndim - 2) + (0, slots - values.shape[1]))


def merge(fit: Fit, rows: Tensor, part: Fit) -> Fit:
    """`fit` with `part` in the channels `rows`, in as few slots as hold every channel's paths."""
    slots = max(int(fit.count.index_copy(0, rows, part.count).max()), 1)
    fit, part = map_tensors(lambda field: resized(field, slots), (fit, part))
    return put(fit, rows, part)


def atoms(data: Data, params: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's responses (B, P, L, n), with 0 for unused slots and unmeasured frequencies."""
    rx, tx = (data.model.slopes[i] * params[:, None, :, i, None] for i in range(2))
    mask = (data.live[:, :, None] & used[:, None, :])[..., None].to(rx.dtype)
    return torch.complex(rx.cos() * mask, rx.sin() * mask), phasor(tx)


def superpose(rx: Tensor, tx: Tensor, gains: Tensor) -> Tensor:
    """The channel of `atoms` with `gains` (B, L, P)."""
    return (rx * gains.mT[..., None]).mT @ tx


def residual(data: Data, fit: Fit) -> Tensor:
    return data.y - superpose(*atoms(data, fit.params, fit.used), fit.gains)


def residual_variance(data: Data, fit: Fit) -> Tensor:
    return (fit.rss / data.spare(fit.count)).maximum(data.floor)


def with_model(data: Data, delayed: bool) -> Data:
    return replace(data, model=make_model(data.model.geometry, delayed, data.model.device))
