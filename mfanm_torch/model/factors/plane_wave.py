"""An array's response to a plane wave, whose parameters are its direction cosines."""

import copy
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batching import is_captured
from ..antennas.array import Array, Domain
from ..antennas.directions import direction_of, params_of, sector_walls
from ..antennas.lobes import ambiguous_shifts, likeness, lobe_shifts
from ..channel import phasor
from .base import Axis, Factor, Parameter

# A short array's lobes are nearly level, and cheap to scan finely. For the time of `ring`.
_OVERSAMPLING, _LEAST_POINTS = 2.0, 16


class PlaneWave(Factor):
    """`exp(-2j pi cycles[p] places[m] . cosines)`.

    Attributes:
        seconds_per_metre: what a longer path adds to the delay; 0 without squint.
    """

    _offsets: Tensor | None = None

    def __init__(self, array: Array, axis: Axis, seconds_per_metre: float) -> None:
        self.array, self.axis, self.seconds_per_metre = array, axis, seconds_per_metre
        self.side, self.angle = ("rx", "doa") if axis == Axis.RX else ("tx", "dod")
        self.oversampling = max(_OVERSAMPLING, _LEAST_POINTS / array.n)
        self.has_walls, self.circular = array.rank == 2, (self.angle,)
        rates = 2 * np.pi * array.levers * np.sqrt(np.mean(array.cycles**2))
        each = zip(array.parameter_names, array.limits, array.resolution, rates, strict=True)
        period, charted = array.period or 0.0, array.domain is not Domain.COSINES
        parameters = [
            Parameter(f"{self.side}_{name}", low, high, resolution, rate)
            for name, (low, high), resolution, rate in each
        ]
        angles, wavefront = parameters[: array.n_angles], parameters[array.n_angles :]
        bounded = not (period or charted)
        self.parameters = (
            *(replace(own, period=period, bounded=bounded) for own in angles),
            *wavefront,
        )

    @property
    def scales(self) -> list[tuple[float, float]]:
        scales = super().scales
        if self.array.domain is Domain.COSINES:
            return scales
        return [(scales[0][0], 0.0)] * 3 + scales[self.array.n_angles :]

    def moved(self, offsets: Tensor) -> "PlaneWave":
        """The same with elements `offsets` (n, rank) metres along the axes, with gradients."""
        wave = copy.copy(self)
        wave._offsets = offsets
        return wave

    def respond(self, params: Tensor) -> Tensor:
        return self._waves(params, None)

    def jacobian(self, params: Tensor, repeats: tuple[int, int] = (0, 0)) -> Tensor:
        return self._waves(params, repeats)

    def to_gain(self, params: Tensor) -> Tensor:
        return self.respond(params)[..., :1]

    def reported(self, params: Tensor, lag: Tensor) -> dict[str, Tensor]:
        azimuth, elevation, _ = direction_of(self.array, params, clamped=False).unbind(-1)
        return {self.angle: azimuth, f"{self.angle}_elevation": elevation}

    def walls(self, params: Tensor) -> Tensor:
        horizon = params[..., :2].square().sum(-1, keepdim=True) - 1
        if self.array.sector is None:
            return horizon
        angles = direction_of(self.array, params, clamped=False)
        return torch.cat([horizon, sector_walls(self.array.sector, *angles.unbind(-1)[:2])], -1)

    def confined(self, params: Tensor) -> Tensor:
        if not self.has_walls:
            return params
        cosines, rest = params[..., :2], params[..., 2:]
        cosines = cosines * cosines.square().sum(-1, keepdim=True).clamp(min=1).rsqrt()
        params = torch.cat([cosines, rest], -1)
        if self.array.sector is None:
            return params
        inside = params_of(self.array, *direction_of(self.array, params).unbind(-1)[:2])
        outside = (self.walls(params)[..., 1:] > 0).any(-1, keepdim=True)
        return torch.cat([inside[..., :2].where(outside, cosines), rest], -1)

    def lag(self, params: Tensor) -> Tensor | float:
        return -self.seconds_per_metre * self._first_length(params)

    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        shifts = lobe_shifts(self.array)
        return self._padded(shifts), likeness(self.array, shifts)

    def ambiguities(self) -> np.ndarray:
        return self._padded(ambiguous_shifts(self.array))

    def _waves(self, params: Tensor, repeats: tuple[int, int] | None) -> Tensor:
        return plane_waves(*self._tables(params), params, repeats)

    def _tables(self, like: Tensor) -> tuple[Tensor, Tensor]:
        # A cache would keep the stand-ins for tensors that a trace makes.
        tables = _tables.__wrapped__ if is_captured() else _tables
        rates, places = tables(self.array, like.device, like.dtype)
        return rates, places if self._offsets is None else places + self._offsets.mT

    def _first_length(self, params: Tensor) -> Tensor:
        """How many metres (...) further the first element is from the source than the centre."""
        return params[..., : self.array.rank] @ params.new_tensor(self.array.places[0])

    def _padded(self, shifts: np.ndarray) -> np.ndarray:
        return np.pad(shifts, ((0, 0), (0, len(self.parameters) - shifts.shape[1])))


def wave_tables(array: Array) -> tuple[np.ndarray, np.ndarray]:
    """Minus the wavenumbers (P,) in radians per metre, and the places (rank, n) in metres."""
    return -2 * math.pi * array.cycles, array.places.T


def plane_waves(
    rates: Tensor, places: Tensor, params: Tensor, repeats: tuple[int, int] | None
) -> Tensor:
    """`PlaneWave.jacobian` from `wave_tables`, or with no `repeats` its `respond`."""
    rates = rates[:, None, None]
    waves = phasor(rates * (params @ places)[..., None, :, :])
    if repeats is None:
        return waves
    around = (0, 0, 1 + repeats[0], repeats[1])
    turning = rates * pad(places, around)
    factors = torch.complex(pad(0 * places, around, value=1).expand_as(turning), turning)
    return waves[..., None, :, :] * factors[:, :, None]


@lru_cache(maxsize=64)
def _tables(array: Array, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        rates, places = (
            torch.tensor(own, dtype=dtype, device=device) for own in wave_tables(array)
        )
        return rates, places
