"""`B^H B` of paths with delays, whose gains are pooled over all frequencies."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...model.measurement import Measurement
from .normal import Sides, grams_of_whole_atoms, measured, separable, side_products
from .space import Space
from .weights import Weights

# An entry of a product of Gram matrices costs about as much as this many terms of a whole atom.
_PRODUCT_COST = 24
_CACHE_ENTRIES = 2**17
_INTERPOLATION_ERROR = 1e-14


def pooled_gram(
    space: Space,
    measurement: Measurement,
    weights: Weights,
    params: Tensor,
    used: Tensor,
    sides: Sides,
) -> Tensor:
    """The matrices (B, 1 or S, C L, C L) of `View.normal`, from `sides` without the delay."""
    geometry, slots = space.geometry, params.shape[1]
    slopes = sides[0].shape[2] > slots
    constant = all(
        part is None or len(part) == 1
        for part in (measurement.calibration, measurement.rx, measurement.tx)
    )
    nodes = _nodes(space) if constant else None
    n_nodes = len(nodes[0]) if nodes else geometry.n_freq
    small = math.prod(measurement.shape) < _PRODUCT_COST * n_nodes
    if small or not separable(geometry, measurement, weights):
        sides = space.with_delay(*sides, params, slopes)
        return grams_of_whole_atoms(geometry, measurement, weights.telling, sides, pooled=True)

    turns = space.turns(params) * used[:, None] * weights.frequency[..., None]
    rates, shares = space.delay_rates, None
    if nodes:
        wave_rates, rates, shares = nodes
        rx, tx = space.responses(params, slopes, wave_rates)
        sides = rx, tx
    sides = measured(geometry, measurement, sides)
    width = max(1, _CACHE_ENTRIES // (len(turns) * sides[0].shape[2] ** 2))
    sums: list[Tensor] = []
    for start in range(0, n_nodes, width):
        band = slice(start, start + width)
        if shares is None:
            between = turns[:, band, :, None].conj() * turns[:, band, None]
        else:
            between = turns.mH @ (shares[:, band, None] * turns[:, :, None]).flatten(2)
            between = between.unflatten(2, (-1, slots)).transpose(1, 2)
        grams = side_products(
            geometry, measurement, weights, (sides[0][:, band], sides[1][:, band])
        )
        terms = _pooled(grams, between, rates[band] if slopes else None)
        sums = (
            [total.add_(term) for total, term in zip(sums, terms, strict=True)] if sums else terms
        )
    angles, *more = (torch.complex(*pair) for pair in zip(sums[::2], sums[1::2], strict=True))
    if not more:
        return angles[:, None]
    mixed, delays = 1j * more[0], more[1]
    return torch.cat([torch.cat([angles, mixed], 2), torch.cat([mixed.mH, delays], 2)], 1)[:, None]


def _pooled(grams: Tensor, between: Tensor, rates: Tensor | None) -> list[Tensor]:
    """The two parts of the sum of `grams` (B, Q, C L, C L) times `between` (B, Q, L, L).

    With the phase `rates` (Q,) of a delay, those of its first L columns times the rates follow,
    and those of its first block times their squares.
    """
    slots = between.shape[-1]
    blocks = grams.unflatten(3, (-1, slots)).unflatten(2, (-1, slots))
    between = between[:, :, None, :, None]
    if grams.is_complex():
        parts = list(torch.view_as_real(blocks * between).unbind(-1))
    else:
        parts = [blocks * part.contiguous() for part in (between.real, between.imag)]
    parts = [part.reshape(grams.shape) for part in parts]
    sums = [part.sum(1) if part.shape[1] > 1 else part[:, 0] for part in parts]
    if rates is None:
        return sums
    mixed = [part[..., :slots] * rates[:, None, None] for part in parts]
    delays = [(part[:, :, :slots] * rates[:, None, None]).sum(1) for part in mixed]
    return [*sums, *(part.sum(1) for part in mixed), *delays]


@lru_cache(maxsize=32)
def _nodes(space: Space) -> tuple[Tensor, Tensor, Tensor] | None:
    """A few frequencies that stand for all, if the arrays squint little enough.

    The arrays' Gram matrices are then polynomials in the frequency, to within rounding. Returns the
    waves' and the delays' phase rates (Q,) at Chebyshev nodes, and each node's share (P, Q).
    """
    geometry = space.geometry
    hertz, cycles = np.array(geometry.frequencies), geometry.arrays[0].cycles
    reach = sum(np.linalg.norm(array.places, axis=1).max() for array in geometry.arrays)
    half_phase, degree = 1.1 * math.pi * np.ptp(cycles) * reach, 1
    error = 2 * half_phase
    while error > _INTERPOLATION_ERROR and 2 * degree < len(hertz):
        degree += 1
        error *= half_phase / degree
    # Derivatives bring two more powers of the frequency, but need less precision.
    if 2 * (count := max(degree, 5)) > len(hertz) or error > _INTERPOLATION_ERROR:
        return None
    angles = np.pi * (np.arange(count) + 0.5) / count
    places = np.arccos(np.clip(2 * (hertz - hertz.min()) / space.bandwidth - 1, -1, 1))
    degrees = np.arange(count)
    shares = (np.cos(np.outer(places, degrees)) * (2 - (degrees == 0))) @ np.cos(
        np.outer(degrees, angles)
    )
    at = (1 + np.cos(angles)) / 2
    waves = -2 * np.pi * (cycles.min() + at * np.ptp(cycles))
    delays = -2 * np.pi * (at + (hertz.min() - hertz.mean()) / space.bandwidth)
    with torch.inference_mode(False):
        tables = [torch.tensor(own, device=space.device) for own in (waves, delays, shares / count)]
    return tables[0], tables[1], tables[2]
