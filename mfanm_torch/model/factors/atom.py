"""A path's atom: the product of its factors, and the D parameters that they have together."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, reduce
from itertools import accumulate, product
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..antennas.charts import chart_of
from ..channel import phasor
from ..geometry import Geometry
from .base import Axis, Factor
from .charted_wave import ChartedWave
from .delay import delay_of
from .doppler import doppler_of
from .patterned_wave import PatternedWave
from .plane_wave import PlaneWave
from .spherical_wave import SphericalWave

# The receive and the transmit factor (B, P, M, n) of M columns.
Sides = tuple[Tensor, Tensor]


class Atom:
    """The receive and the transmit array's `factors`, then any on the snapshots or frequencies.

    Those others make the `profile` of a path's gain. Columns come in blocks of L paths: the atoms,
    then their derivatives by each parameter in turn. `resolution`, `spans`, `rates`, `low` and
    `high` (D,) are those of the `Parameter`s; the last two are infinite if unbounded.

    A parameter that turns the antennas too has a derivative of several terms. Each term is a block
    of its own, until `summed` adds them up.
    """

    shared_by_batch: ClassVar[bool] = True

    def __init__(
        self, geometry: Geometry, factors: tuple[Factor, ...], device: torch.device
    ) -> None:
        self.geometry, self.factors, self.device = geometry, factors, device
        self.sizes = [len(factor.parameters) for factor in factors]
        self.size, self.array_size = sum(self.sizes), sum(self.sizes[:2])
        rows = [
            (own.resolution, own.span or own.resolution, own.rate)
            + ((own.low, own.high) if own.bounded else (-math.inf, math.inf))
            for factor in factors
            for own in factor.parameters
        ]
        table = self._table(np.array(rows).T)
        self.resolution, self.spans, self.rates, self.low, self.high = table
        self._scales = [scale for factor in factors for scale in factor.scales]
        # For each side that a parameter turns: the parameter's place, the side and the rates.
        self._skews = [
            (start, axis - Axis.RX, self._table(rates)[:, None])
            for factor, start in zip(factors, accumulate(self.sizes, initial=0), strict=False)
            for axis, rates in factor.array_rates.items()
        ]

    def on(self, axis: Axis) -> Factor | None:
        """The factor on `axis`. Without one, the gains are free along it."""
        return next((factor for factor in self.factors if factor.axis == axis), None)

    @cached_property
    def pooled(self) -> tuple[int, ...]:
        """The axes, of snapshots and frequencies, along which a path has one gain."""
        return tuple(int(factor.axis) for factor in self.factors[2:])

    @cached_property
    def core(self) -> "Atom":
        """That of each `Factor.core`; itself if they are all whole."""
        factors = tuple(factor.core() for factor in self.factors)
        return self if factors == self.factors else Atom(self.geometry, factors, self.device)

    @cached_property
    def beyond(self) -> "Atom":
        """That of each `Factor.beyond`; itself if none reaches further."""
        factors = tuple(factor.beyond() for factor in self.factors)
        return self if factors == self.factors else Atom(self.geometry, factors, self.device)

    def each(self, params: Tensor) -> Iterator[tuple[Factor, Tensor]]:
        """Each factor, with its own of `params` (..., D)."""
        return zip(self.factors, params.split(self.sizes, -1), strict=True)

    def sides(self, params: Tensor, derivatives: bool = False) -> Sides:
        """The arrays' factors of the columns, with `derivatives` by what acts on them."""
        (rx, arrival), (tx, departure), *_ = self.each(params)
        if derivatives:
            more = len(self._skews)
            sides = [
                rx.jacobian(arrival, (0, self.sizes[1] + more)),
                tx.jacobian(departure, (self.sizes[0], more)),
            ]
        else:
            sides = [rx.respond(arrival).unsqueeze(-3), tx.respond(departure).unsqueeze(-3)]
        for block, (place, side, rates) in enumerate(self._skews, 1 + self.array_size):
            turn = phasor(rates * params[..., None, :, place, None]).unsqueeze(-3)
            own = torch.arange(sides[side].shape[-3], device=self.device)[:, None, None] == block
            sides[side] = sides[side] * turn * torch.where(own, 1j * rates[:, None], 1)
        return sides[0].flatten(-3, -2), sides[1].flatten(-3, -2)

    def summed(self, values: Tensor, axis: int) -> Tensor:
        """`values` with the terms of each derivative added up, along the `axis` of the columns."""
        if not self._skews:
            return values
        blocks = list(range(1 + self.size))
        blocks[1 + self.array_size : 1 + self.array_size] = [1 + own[0] for own in self._skews]
        terms = values.unflatten(axis, (len(blocks), -1))
        sums = torch.zeros_like(terms.narrow(axis, 0, 1 + self.size))
        places = torch.tensor(blocks, device=self.device)
        return sums.index_add(axis, places, terms).flatten(axis, axis + 1)

    def to_gain(self, params: Tensor) -> Tensor:
        """What (B, S or 1, P or 1, L) turns amplitudes on the `sides` into the reported gains."""
        parts = (factor.to_gain(own) for factor, own in self.each(params))
        return reduce(torch.mul, (part.movedim(3, 1) for part in parts if part is not None))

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
        """The offsets (B, K, L, C), in resolutions, between paths (B, K, D) and (B, L, D)."""
        widths, periods = first.new_tensor(self._scales).T
        gaps = self._coordinates(first)[:, :, None] - self._coordinates(second)[:, None]
        return (gaps - periods * (gaps / periods).nan_to_num(0, 0, 0).round()) / widths

    def near(self, first: Tensor, second: Tensor, reach: float) -> Tensor:
        """Whether (B, K, L) all `gaps` are under `reach`, in far less memory and time."""
        first, second = self._coordinates(first).float(), self._coordinates(second).float()
        near = torch.ones((), dtype=torch.bool, device=self.device)
        for i, (width, period) in enumerate(self._scales):
            gaps = first[:, :, None, i] - second[:, None, :, i]
            gaps = gaps - period * (gaps / period).round() if period else gaps
            near = near & (gaps.abs() < reach * width)
        return near

    def _coordinates(self, params: Tensor) -> Tensor:
        return torch.cat([factor.coordinates(own) for factor, own in self.each(params)], -1)

    def off_broadside(self, params: Tensor) -> Tensor:
        """How far (...) paths are from the broadsides of the arrays, in their parameters."""
        return torch.cat([own.local(part) for own, part in self.each(params)][:2], -1).norm(dim=-1)

    def mirrors(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The `Factor.mirrors` (B, L, M, D) and (B, L, M) of paths, each in one factor."""
        parts, images, usual = params[:, :, None].split(self.sizes, -1), [], []
        for index, (factor, own) in enumerate(self.each(params)):
            image, is_usual = factor.mirrors(own)
            others = [part.expand(*is_usual.shape, -1) for part in parts]
            images.append(torch.cat([*others[:index], image, *others[index + 1 :]], -1))
            usual.append(is_usual)
        return torch.cat(images, 2), torch.cat(usual, 2)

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
    waves = []
    for array, axis in zip(geometry.arrays, (Axis.RX, Axis.TX), strict=True):
        wave = (SphericalWave if array.nearest else PlaneWave)(array, axis, slowness)
        wave = ChartedWave(wave, chart) if (chart := chart_of(array)) else wave
        waves.append(PatternedWave(wave, array.table) if array.table else wave)
    return waves[0], waves[1]


def factors_of(geometry: Geometry) -> tuple[Factor, ...]:
    """The factors that every path of a geometry has."""
    return (*waves_of(geometry), doppler_of(geometry)) if geometry.motion else waves_of(geometry)


@lru_cache(maxsize=32)
def atom_of(geometry: Geometry, device: torch.device, earliest_delay: float | None = None) -> Atom:
    """A shared atom: with free gains across the band, or with a delay from `earliest_delay` s."""
    delay = () if earliest_delay is None else (delay_of(geometry, earliest_delay),)
    return Atom(geometry, (*factors_of(geometry), *delay), device)
