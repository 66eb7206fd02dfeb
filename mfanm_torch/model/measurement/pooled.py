"""`B^H B` of paths whose gains are pooled over the frequencies or the snapshots."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..factors.atom import Atom, Sides, atom_of
from ..factors.base import Axis
from ..factors.delay import Delay
from .normal import grams_of_whole_atoms, measured, separable, side_products
from .operator import Measurement
from .weights import Weights

# An entry of a product of Gram matrices costs about as much as this many terms of a whole atom.
_PRODUCT_COST = 24
_CACHE_ENTRIES = 2**17
_INTERPOLATION_ERROR = 1e-14


def pooled_gram(
    atom: Atom,
    measurement: Measurement,
    weights: Weights,
    params: Tensor,
    sides: Sides,
    profile: Tensor,
) -> Tensor:
    """The matrices (B, G, C L, C L) of the columns that `sides` and `profile` make at `params`.

    Whole atoms serve any measurement. Most need only each factor's small Gram matrix, and a delay
    alone needs the arrays' at a few frequencies, without which `cdl`, `panels` and the packet take
    far longer.
    """
    geometry, delay, slots = atom.geometry, atom.factors[-1], params.shape[1]
    lone_delay = isinstance(delay, Delay) and len(atom.pooled) == 1
    constant = all(len(table) == 1 for table in measurement.tables.values())
    constant &= all(len(own.table.values) == 1 for own in geometry.arrays if own.table)
    nodes = _nodes(atom) if lone_delay and constant else None
    n_nodes = len(nodes[1]) if nodes else geometry.n_freq
    few = profile.shape[1] * math.prod(measurement.shape) < _PRODUCT_COST * n_nodes
    if few or not separable(geometry, measurement, weights):
        columns = atom.columns(sides, profile)
        return grams_of_whole_atoms(geometry, measurement, weights.telling, *columns, atom.pooled)
    if not lone_delay:
        return _over_snapshots(atom, measurement, weights, sides, profile)

    assert isinstance(delay, Delay)
    derivatives = profile.shape[3] > 1
    turns = profile[:, 0, :, 0] * weights.frequency[..., None]
    rates, shares = params.new_tensor(delay.rates), None
    if nodes:
        at_nodes, hertz, shares = nodes
        rates = -2 * math.pi * (hertz - delay.hertz.mean()) / delay.bandwidth
        sides = at_nodes.sides(params[..., : at_nodes.size], derivatives)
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
        terms = _pooled(grams, between, rates[band] if derivatives else None)
        sums = (
            [total.add_(term) for total, term in zip(sums, terms, strict=True)] if sums else terms
        )
    angles, *more = (torch.complex(*pair) for pair in zip(sums[::2], sums[1::2], strict=True))
    if not more:
        return angles[:, None]
    mixed, delays = 1j * more[0], more[1]
    return torch.cat([torch.cat([angles, mixed], 2), torch.cat([mixed.mH, delays], 2)], 1)[:, None]


def _over_snapshots(
    atom: Atom, measurement: Measurement, weights: Weights, sides: Sides, profile: Tensor
) -> Tensor:
    """`pooled_gram` as the product of the arrays' and the profile's matrices at each frequency."""
    assert weights.snapshot is not None
    geometry, slots, own = atom.geometry, profile.shape[4], profile.shape[3]
    arrays, sides = sides[0].shape[2] // slots, measured(geometry, measurement, sides)
    rows = profile * (weights.snapshot[..., None] * weights.frequency[:, None])[..., None, None]
    rows = rows.flatten(3).transpose(1, 2)
    width = max(1, _CACHE_ENTRIES // (len(rows) * sides[0].shape[2] ** 2))
    parts = []
    for start in range(0, geometry.n_freq, width):
        band = slice(start, start + width)
        grams = side_products(
            geometry, measurement, weights, (sides[0][:, band], sides[1][:, band])
        )
        # Axes: channel, frequency, block, path, block, path.
        grams = grams.unflatten(3, (arrays, slots)).unflatten(2, (arrays, slots))
        between = (
            (rows[:, band].mH @ rows[:, band]).unflatten(3, (own, slots)).unflatten(2, (own, slots))
        )
        # A derivative of one kind of factor goes with the other kind's atom.
        pairs = (slice(None), slice(1)), (slice(1), slice(1, None))
        blocks = [
            [grams[:, :, a, :, c] * between[:, :, b, :, d] for c, d in pairs] for a, b in pairs
        ]
        if Axis.FREQUENCY in atom.pooled:
            blocks = [[block.sum(1, True) for block in row] for row in blocks]
        parts.append(torch.cat([torch.cat(row, 4) for row in blocks], 2).flatten(4).flatten(2, 3))
    whole = torch.cat(parts, 1)
    return whole.sum(1, True) if Axis.FREQUENCY in atom.pooled else whole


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
def _nodes(atom: Atom) -> tuple[Atom, Tensor, Tensor] | None:
    """A few frequencies that stand for all, if the arrays squint little enough.

    The arrays' Gram matrices are then polynomials in the frequency, to within rounding. Returns the
    atom at Chebyshev nodes, their frequencies (Q,), and each node's share (P, Q).
    """
    geometry = atom.geometry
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
    places = np.arccos(np.clip(2 * (hertz - hertz.min()) / np.ptp(hertz) - 1, -1, 1))
    degrees = np.arange(count)
    shares = (np.cos(np.outer(places, degrees)) * (2 - (degrees == 0))) @ np.cos(
        np.outer(degrees, angles)
    )
    nodes = hertz.min() + np.ptp(hertz) * (1 + np.cos(angles)) / 2
    with torch.inference_mode(False):
        tables = [torch.tensor(own, device=atom.device) for own in (nodes, shares / count)]
    return atom_of(geometry.at(nodes), atom.device), tables[0], tables[1]
