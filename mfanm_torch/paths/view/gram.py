"""`B^H B`: as a product of the two sides' small Gram matrices, or else from whole atoms."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...batching import take
from ...model.measurement import Measurement
from .space import Space
from .weights import Weights

# An entry of a product of Gram matrices costs about as much as this many terms of a whole atom.
_PRODUCT_COST = 24
_WHOLE_ENTRIES, _CACHE_ENTRIES = 2**20, 2**17
_INTERPOLATION_ERROR = 1e-14

# The receive and the transmit factor (B, P, C L, n) of the columns of `B`.
Sides = tuple[Tensor, Tensor]


def gram_of(
    space: Space,
    measurement: Measurement,
    weights: Weights,
    params: Tensor,
    used: Tensor,
    sides: Sides,
) -> Tensor:
    """The matrices (B, G, C L, C L) of `View.normal`, from the ideal `sides` of its columns."""
    separable = weights.holes is None and not measurement.paired and _factorable(space)
    if not space.delayed:
        if not separable:
            return _from_whole_atoms(space, measurement, weights, sides)
        gram = _product(space, measurement, weights, _measured(space, measurement, sides))
        return gram if weights.trivial else gram * weights.frequency.square()[..., None, None]
    slots = params.shape[1]
    slopes = sides[0].shape[2] > slots
    constant = all(
        part is None or len(part) == 1
        for part in (measurement.calibration, measurement.rx, measurement.tx)
    )
    nodes = _nodes(space) if constant else None
    n_nodes = len(nodes[0]) if nodes else space.geometry.n_freq
    if not separable or math.prod(measurement.shape) < _PRODUCT_COST * n_nodes:
        sides = space.with_delay(*sides, params, slopes)
        return _from_whole_atoms(space, measurement, weights, sides)

    turns = space.turns(params) * used[:, None] * weights.frequency[..., None]
    rates, shares = space.delay_rates, None
    if nodes:
        wave_rates, rates, shares = nodes
        rx, tx = space.responses(params, slopes, wave_rates)
        sides = rx, tx
    sides = _measured(space, measurement, sides)
    width = max(1, _CACHE_ENTRIES // (len(turns) * sides[0].shape[2] ** 2))
    sums: list[Tensor] = []
    for start in range(0, n_nodes, width):
        band = slice(start, start + width)
        if shares is None:
            between = turns[:, band, :, None].conj() * turns[:, band, None]
        else:
            between = turns.mH @ (shares[:, band, None] * turns[:, :, None]).flatten(2)
            between = between.unflatten(2, (-1, slots)).transpose(1, 2)
        grams = _product(space, measurement, weights, (sides[0][:, band], sides[1][:, band]))
        terms = _pooled(grams, between, rates[band] if slopes else None)
        sums = (
            [total.add_(term) for total, term in zip(sums, terms, strict=True)] if sums else terms
        )
    angles, *more = (torch.complex(*pair) for pair in zip(sums[::2], sums[1::2], strict=True))
    if not more:
        return angles[:, None]
    mixed, delays = 1j * more[0], more[1]
    return torch.cat([torch.cat([angles, mixed], 2), torch.cat([mixed.mH, delays], 2)], 1)[:, None]


def whole_atoms(
    space: Space, measurement: Measurement, weights: Weights, rx: Tensor, tx: Tensor
) -> Tensor:
    """What is measured (B, 1 or S, P, M, K, J) of the atoms with ideal factors (B, P, M, n)."""
    if _factorable(space):
        rx, tx = _measured(space, measurement, (rx, tx))
        atoms = (rx * tx)[..., None] if measurement.paired else rx[..., None] * tx[..., None, :]
    else:
        ideal = (rx[..., None] * tx[..., None, :]).transpose(1, 2)
        atoms = measurement.forward(ideal).transpose(1, 2)
    return atoms[:, None] if weights.trivial else atoms[:, None] * weights.whole()[:, :, :, None]


def _factorable(space: Space) -> bool:
    return space.geometry.calibration is None or space.geometry.calibration.factors is not None


def _measured(space: Space, measurement: Measurement, sides: Sides) -> Sides:
    """The factors (B, P, M, K or J) after each side's own calibration and beams."""
    calibration = space.geometry.calibration
    chains = calibration.factors if calibration and calibration.factors else (None, None)
    measured = []
    for side, chain, beams in zip(sides, chains, (measurement.rx, measurement.tx), strict=True):
        side = side if chain is None else side * side.new_tensor(chain)[:, None]
        if beams is not None:
            side = torch.einsum("bpmn,pkn->bpmk", side, beams.expand(side.shape[1], -1, -1))
        measured.append(side)
    return measured[0], measured[1]


def _product(space: Space, measurement: Measurement, weights: Weights, sides: Sides) -> Tensor:
    """Each frequency's Gram matrix of measured `sides`, without the frequency's own weight."""
    grams = []
    each = zip(
        sides,
        space.geometry.arrays,
        (weights.rx, weights.tx),
        (measurement.rx, measurement.tx),
        strict=True,
    )
    for side, array, own, beams in each:
        if array.n == 1 and own is None and beams is None and measurement.calibration is None:
            continue
        if array.symmetric and own is None and beams is None and measurement.calibration is None:
            parts = torch.view_as_real(side).flatten(-2)
            grams.append(parts @ parts.mT)
        else:
            side = side if own is None else side * own[:, None, None]
            grams.append(side.conj() @ side.mT)
    return grams[0] * grams[1] if len(grams) > 1 else grams[0]


def _from_whole_atoms(
    space: Space, measurement: Measurement, weights: Weights, sides: Sides
) -> Tensor:
    batch, _, columns, _ = sides[0].shape
    looks = 1 if weights.holes is None else weights.holes.shape[1]
    size = math.prod(measurement.shape if _factorable(space) else measurement.channel_shape)
    rows = max(1, _WHOLE_ENTRIES // (looks * columns * size))
    grams = []
    for start in range(0, batch, rows):
        part = slice(start, start + rows)
        own = take(weights, part)
        atoms = whole_atoms(space, measurement, own, sides[0][part], sides[1][part])
        atoms = (
            atoms.transpose(2, 3).flatten(3) if space.delayed else atoms.flatten(1, 2).flatten(3)
        )
        grams.append(atoms.conj() @ atoms.mT)
    return torch.cat(grams) if len(grams) > 1 else grams[0]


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
