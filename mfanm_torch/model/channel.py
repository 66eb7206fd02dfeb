"""The channel that a set of paths makes."""

import math

import torch
from torch import Tensor

from .antennas.line import Side
from .geometry import Geometry


def phasor(phase: Tensor) -> Tensor:
    """`exp(1j * phase)`. Real cosines and sines are several times faster than `torch.exp`."""
    return torch.complex(phase.cos(), phase.sin())


def power(values: Tensor) -> Tensor:
    """`abs(values) ** 2`, without the square root."""
    if values.is_complex():
        return torch.addcmul(values.real.square(), values.imag, values.imag)
    return values.square()


def energy(values: Tensor) -> Tensor:
    """The squared norm of each channel of `values` (B, ...)."""
    return as_real(values).flatten(1).square().sum(1)


def as_real(values: Tensor) -> Tensor:
    """Complex `values` with a last axis of their two parts; real ones as they are."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def between(start: Tensor, end: Tensor, weight: Tensor | float) -> Tensor:
    """`start + weight (end - start)` in real arithmetic; `weight` broadcasts against `as_real`."""
    point = torch.lerp(as_real(start), as_real(end), weight)
    return torch.view_as_complex(point) if start.is_complex() else point


def safe_sqrt(values: Tensor) -> Tensor:
    """A square root that is 0, with gradient 0, at and below 0."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def steering(side: Side, sines: Tensor) -> Tensor:
    """Responses (..., P, L, n) to `sines` (..., L), with phase 0 at the first element."""
    elements = torch.arange(side.n, dtype=sines.dtype, device=sines.device)
    slopes = -2 * math.pi * sines.new_tensor(side.nu)[:, None, None] * elements
    return phasor(slopes * sines[..., None, :, None])


def sines_of(doa: Tensor, dod: Tensor) -> Tensor:
    """Sines (..., L, 2) of angles (..., L) in radians. NaN, for an absent side, becomes 0."""
    return torch.stack([doa, dod], -1).nan_to_num().sin()


def synthesize(geometry: Geometry, sines: Tensor, gains: Tensor) -> Tensor:
    """The channel (..., P, n_rx, n_tx) of paths with `sines` (..., L, 2), `gains` (..., L, P)."""
    rx, tx = (steering(side, sines[..., i]) for i, side in enumerate(geometry.sides))
    return (rx * gains.mT[..., None]).mT @ tx
