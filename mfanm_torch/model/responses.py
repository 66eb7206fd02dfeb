"""An array's responses to paths, their derivatives, and the channel that they make."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import is_captured
from .array import Array
from .channel import phasor
from .geometry import Geometry


def wave_tables(array: Array) -> tuple[np.ndarray, np.ndarray]:
    """Minus the wavenumbers (P,) in radians per metre, and the places (rank, n) in metres."""
    return -2 * math.pi * array.cycles, array.places.T


@lru_cache(maxsize=64)
def _tables(array: Array, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        rates, places = (
            torch.tensor(own, dtype=dtype, device=device) for own in wave_tables(array)
        )
        return rates, places


def respond(
    array: Array,
    params: Tensor,
    slopes: bool = False,
    rates: Tensor | None = None,
    repeats: tuple[int, int] = (0, 0),
) -> Tensor:
    """Responses (..., P, L, n) to `params` (..., L, n_params), with phase 0 at the centre.

    With `slopes` they are (..., P, 1 + n_params, L, n), followed by their derivatives. `rates`
    (P,) are minus the wavenumbers, in radians per metre, if not the array's own. `repeats` more
    copies of the responses stand before and after the derivatives.
    """
    # A cache would keep the stand-ins for tensors that a trace makes.
    tables = _tables.__wrapped__ if is_captured() else _tables
    own_rates, places = tables(array, params.device, params.dtype)
    rates, wanted = own_rates if rates is None else rates, repeats if slopes else None
    if array.nearest:
        return _spherical(array.nearest, places, rates[:, None, None], params, wanted)
    return plane_waves(rates, places, params, wanted)


def plane_waves(
    rates: Tensor, places: Tensor, params: Tensor, repeats: tuple[int, int] | None
) -> Tensor:
    """As `respond` in the far field, from `wave_tables`. With no `repeats` there are no slopes."""
    rates = rates[:, None, None]
    waves = phasor(rates * (params @ places)[..., None, :, :])
    if repeats is None:
        return waves
    around = (0, 0, 1 + repeats[0], repeats[1])
    turning = rates * pad(places, around)
    factors = torch.complex(pad(0 * places, around, value=1).expand_as(turning), turning)
    return waves[..., None, :, :] * factors[:, :, None]


def _spherical(
    nearest: float, places: Tensor, rates: Tensor, params: Tensor, repeats: tuple[int, int] | None
) -> Tensor:
    cosines, curvature, spreading = params[..., :-2], params[..., -2:-1] / nearest, params[..., -1:]
    along, squares = cosines @ places, places.square().sum(0)
    # Each element's distance over the range, and how much further than the centre it is.
    ratio = (1 + curvature * (2 * along + curvature * squares)).clamp(min=1e-12).sqrt()
    length = (2 * along + curvature * squares) / (1 + ratio)
    waves = phasor(rates * length[..., None, :, :]) * ratio.pow(-spreading)[..., None, :, :]
    if repeats is None:
        return waves
    zero, fading = torch.zeros_like(ratio), -spreading / ratio.square()
    lengths = [zero, *(axis / ratio for axis in places)]
    lengths += [(squares - length.square()) / (2 * nearest * ratio), zero]
    levels = [zero + 1, *(fading * curvature * axis for axis in places)]
    levels += [fading * (along + curvature * squares) / nearest, -ratio.log()]
    before, after = repeats
    lengths = [zero] * before + lengths + [zero] * after
    levels = [zero + 1] * before + levels + [zero + 1] * after
    length_slopes, level_slopes = (torch.stack(own, -3).unsqueeze(-4) for own in (lengths, levels))
    phase_slopes = rates[..., None] * length_slopes
    factors = torch.complex(level_slopes.expand_as(phase_slopes), phase_slopes)
    return waves[..., None, :, :] * factors


def ideal_channel(geometry: Geometry, params: tuple[Tensor, Tensor], gains: Tensor) -> Tensor:
    """The uncalibrated channel (..., P, n_rx, n_tx) of paths.

    `params` are each side's (..., L, n_params), and `gains` (..., L, P) are at the first elements.
    """
    rx, tx = (respond(array, own) for array, own in zip(geometry.arrays, params, strict=True))
    return (rx * (gains.mT / (rx[..., 0] * tx[..., 0]))[..., None]).mT @ tx
