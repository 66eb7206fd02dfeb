"""`B^H B` of paths whose gains are pooled over the frequencies or the snapshots."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..factors.atom import Atom, Sides, atom_of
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

    Whole atoms serve any factors. A delay alone needs only the arrays' small Gram matrices, at a
    few frequencies, which the benchmark's `cdl`, `panels` and packet need for their time.
    """
    geometry, delay, slots = atom.geometry, atom.factors[-1], params.shape[1]
    lone_delay = isinstance(delay, Delay) and len(atom.pooled) == 1
    constant = all(len(table) == 1 for table in measurement.tables.values())
    nodes = _nodes(atom) if lone_delay and constant else None
    n_nodes = len(nodes[1]) if nodes else geometry.n_freq
    if (
        not lone_delay
        or math.prod(measurement.shape) < _PRODUCT_COST * n_nodes
        or not separable(geometry, measurement, weights)
    ):
        columns = atom.columns(sides, profile)
        return grams_of_whole_atoms(geometry, measurement, weights.telling, *columns, atom.pooled)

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
