"""A path's atom: the product of its factors, and the D parameters that they have together."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import accumulate, product
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from .base import Axis, Factor
from .delay import delay_of
from .plane_wave import PlaneWave
from .spherical_wave import SphericalWave

# The receive and the transmit factor (B, P, M, n) of M columns.
Sides = tuple[Tensor, Tensor]


class Atom:
    """The receive and the transmit array's `factors`, then any on the snapshots or frequencies.

    Those others make the `profile` of a path's gain. Columns come in blocks of L paths: the atoms,
    then their derivatives by each parameter in turn. `resolution`, `spans`, `rates`, `periods`,
    `low` and `high` (D,) are those of the `Parameter`s; the last two are infinite if unbounded.
    """

    shared_by_batch: ClassVar[bool] = True

    def __init__(
        self, geometry: Geometry, factors: tuple[Factor, ...], device: torch.device
    ) -> None:
        self.geometry, self.factors, self.device = geometry, factors, device
        self.sizes = [len(factor.parameters) for factor in factors]
        self.size, self.array_size = sum(self.sizes), sum(self.sizes[:2])
        rows = [
            (own.resolution, own.span or own.resolution, own.rate, own.period)
            + ((own.low, own.high) if own.bounded else (-math.inf, math.inf))
            for factor in factors
            for own in factor.parameters
        ]
        table = self._table(np.array(rows).T)
        self.resolution, self.spans, self.rates, self.periods, self.low, self.high = table

    def on(self, axis: Axis) -> Factor | None:
        """The factor on `axis`. Without one, the gains are free along it."""
        return next((factor for factor in self.factors if factor.axis == axis), None)

    @cached_property
    def pooled(self) -> tuple[int, ...]:
        """The axes, of snapshots and frequencies, along which a path has one gain."""
        return tuple(int(factor.axis) for factor in self.factors[2:])

    def each(self, params: Tensor) -> Iterator[tuple[Factor, Tensor]]:
        """Each factor, with its own of `params` (..., D)."""
        return zip(self.factors, params.split(self.sizes, -1), strict=True)

    def sides(self, params: Tensor, derivatives: bool = False) -> Sides:
        """The arrays' factors of the columns, with `derivatives` by their parameters alone."""
        (rx, arrival), (tx, departure), *_ = self.each(params)
        if not derivatives:
            return rx.respond(arrival), tx.respond(departure)
        return (
            rx.jacobian(arrival, (0, self.sizes[1])).flatten(2, 3),
            tx.jacobian(departure, (self.sizes[0], 0)).flatten(2, 3),
        )

    def profile(self, params: Tensor, derivatives: bool = False) -> Tensor | None:
        """The other factors' product (B, S or 1, P, C, L), with `derivatives` by theirs alone."""
        profile, before, count = None, 0, self.size - self.array_size
        for factor, own in list(self.each(params))[2:]:
            repeats = before, count - before - own.shape[-1]
            part = factor.jacobian(own, repeats) if derivatives else factor.respond(own)[:, :, None]
            profile = part.movedim(4, 1) * (1 if profile is None else profile)
            before += own.shape[-1]
        return profile

    def columns(self, sides: Sides, profile: Tensor | None) -> tuple[Sides, Tensor | None]:
        """`sides` and `profile` (B, S or 1, P, M), each with a block for every parameter."""
        if profile is None:
            return sides, None
        blocks, slots = profile.shape[3:]
        rx, tx = (torch.cat([own, *[own[:, :, :slots]] * (blocks - 1)], 2) for own in sides)
        first = [profile[:, :, :, :1]] * (sides[0].shape[2] // slots - 1)
        return (rx, tx), torch.cat([*first, profile], 3).flatten(3)

    def confined(self, params: Tensor) -> Tensor:
        """Allowed parameters near these."""
        if any(factor.has_walls for factor in self.factors):
            params = torch.cat([factor.confined(own) for factor, own in self.each(params)], -1)
        return params.clamp(self.low, self.high)

    def walls(self, params: Tensor) -> Tensor:
        """All the functions (..., W) of `params` (..., D) that may not exceed 0."""
        curved = [factor.walls(own) for factor, own in self.each(params) if factor.has_walls]
        return torch.cat(
            [(params - self.high).maximum(self.low - params).clamp(min=-1), *curved], -1
        )

    def gaps(self, first: Tensor, second: Tensor) -> Tensor:
        """The offsets (B, K, L, D), in resolutions, between paths (B, K, D) and (B, L, D)."""
        gaps = first[:, :, None] - second[:, None]
        gaps = gaps - self.periods * (gaps / self.periods).nan_to_num(0, 0, 0).round()
        return gaps / self.resolution

    def near(self, first: Tensor, second: Tensor, reach: float) -> Tensor:
        """Whether (B, K, L) all `gaps` are under `reach`, in far less memory and time."""
        near = torch.ones((), dtype=torch.bool, device=self.device)
        for i, (width, period) in enumerate(
            torch.stack([self.resolution, self.periods], 1).tolist()
        ):
            gaps = first[:, :, None, i].float() - second[:, None, :, i].float()
            gaps = gaps - period * (gaps / period).round() if period else gaps
            near = near & (gaps.abs() < reach * width)
        return near

    def lag(self, params: Tensor) -> Tensor:
        """How many seconds (...) later a path is between the centres than the first elements."""
        lag = torch.zeros_like(params[..., 0])
        for factor, own in self.each(params):
            lag = lag + factor.lag(own)
        return lag

    def principal(self, params: Tensor, measured: Tensor) -> Tensor:
        """The same paths (B, L, D), with periodic parameters in the ranges that are reported."""
        parts, before = list(params.split(self.sizes, -1)), self.lag(params)
        for index, factor in enumerate(self.factors):
            lags = before, self.lag(torch.cat(parts, -1))
            parts[index] = factor.principal(parts[index], lags, measured)
        return torch.cat(parts, -1)

    def reported(self, params: Tensor) -> dict[str, Tensor]:
        """The fields (...) of `Paths` that `params` (..., D) stand for."""
        lag = self.lag(params)
        return {
            name: values
            for factor, own in self.each(params)
            for name, values in factor.reported(own, lag).items()
        }

    @cached_property
    def lobes(self) -> tuple[Tensor, Tensor]:
        """Shifts (H, D) to a path's grating lobes, and its squared coherence (P, H) with each."""
        choices, ones = [], np.ones(self.geometry.n_freq)
        for factor, size in zip(self.factors, self.sizes, strict=True):
            shifts, likeness = factor.lobes()
            choices.append([(np.zeros(size), ones), *zip(shifts, likeness.T, strict=True)])
        lobes = list(product(*choices))
        shifts = np.array([np.concatenate([shift for shift, _ in lobe]) for lobe in lobes])
        likeness = np.array([math.prod((own for _, own in lobe), start=ones) for lobe in lobes])
        return self._table(shifts[1:]), self._table(likeness[1:].T)

    @cached_property
    def ambiguities(self) -> Tensor:
        """The shifts (H, D), each of one factor, that look almost the same at every frequency."""
        starts = accumulate(self.sizes, initial=0)
        return self._table(
            np.concatenate(
                [
                    np.pad(factor.ambiguities(), ((0, 0), (start, self.size - start - size)))
                    for factor, start, size in zip(self.factors, starts, self.sizes, strict=False)
                ]
            )
        )

    def _table(self, values: np.ndarray) -> Tensor:
        # Tables made in inference mode could never enter a later gradient.
        with torch.inference_mode(False):
            return torch.tensor(values, dtype=torch.float64, device=self.device)


@lru_cache(maxsize=32)
def waves_of(geometry: Geometry) -> tuple[PlaneWave, PlaneWave]:
    """The receive and the transmit array's factor."""
    slowness = 0.0 if geometry.carrier else 1 / geometry.speed
    rx, tx = (
        (SphericalWave if array.nearest else PlaneWave)(array, axis, slowness)
        for array, axis in zip(geometry.arrays, (Axis.RX, Axis.TX), strict=True)
    )
    return rx, tx


def factors_of(geometry: Geometry) -> tuple[Factor, ...]:
    """The factors that every path of a geometry has."""
    return waves_of(geometry)


@lru_cache(maxsize=32)
def atom_of(geometry: Geometry, device: torch.device, earliest_delay: float | None = None) -> Atom:
    """A shared atom: with free gains across the band, or with a delay from `earliest_delay` s."""
    delay = () if earliest_delay is None else (delay_of(geometry, earliest_delay),)
    return Atom(geometry, (*factors_of(geometry), *delay), device)


def ideal_channel(geometry: Geometry, params: tuple[Tensor, Tensor], gains: Tensor) -> Tensor:
    """The uncalibrated channel (..., P, n_rx, n_tx) of paths.

    `params` are each side's (..., L, n_params), and `gains` (..., L, P) are at the first elements.
    """
    rx, tx = (wave.respond(own) for wave, own in zip(waves_of(geometry), params, strict=True))
    return (rx * (gains.mT / (rx[..., 0] * tx[..., 0]))[..., None]).mT @ tx
