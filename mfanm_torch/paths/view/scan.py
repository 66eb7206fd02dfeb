"""The scan: where on a coarse grid one more path would explain the most."""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from ...batching import rows_where
from ...model.channel import power
from ...model.lobes import likeness, lobe_shifts
from ..slots import leading, picked
from .beams import Beams, oversampling_of, scan_beams
from .space import Space
from .spectrum import delay_grid, delay_spectrum, in_range
from .view import View

_DELAY_OVERSAMPLING = 3
# Budgets of one channel's scan: pairs of directions, and cells with their delays.
_PAIRS, _CELLS, _LEAST_DIRECTIONS = 2**13, 2**17, 8
_CACHE_ENTRIES = 2**18
_CELLS_PER_PEAK = 6
# Below these shares of the mean, pilots or other paths leave a direction too dark to judge.
_LEAST_GAIN, _LEAST_NOVELTY = 0.05, 0.02


def scan(
    view: View, residual: Tensor, least: Tensor, most: int, span: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The parameters (B, most, D) and the energies (B, most) of distinct peaks, highest first.

    Noise of unit variance in `residual` gives `view.n_gains` on average. A channel whose highest
    peak is under `least` (B,) gets only that one, and 0 for the rest. `span` (B, M, P, K, J) holds
    orthonormal rows that the residual has lost, whose share of each atom is then allowed for.
    """
    space = view.space
    beams = [scan_beams(array, space.device) for array in space.geometry.arrays]
    rows = [unit_back(view, residual)] + ([] if span is None else [unit_back(view, span)])
    gains = [beam_gain(view, side, own) for side, own in enumerate(beams)]
    found = residual.real.new_zeros(len(residual), most, space.size)
    heights = torch.zeros_like(found[..., 0])
    for part, pairs, energies in _maps(view, beams, gains, rows):
        top, place = energies.flatten(1).max(1, keepdim=True)
        found[part, :1], heights[part, :1] = _params(space, beams, pairs, place), top.double()
        if most > 1 and len(high := rows_where(top[:, 0] > least[part])):
            own, tops = _peaks(space, beams, pairs[high], energies[high], most)
            found[part.start + high, : own.shape[1]] = own
            heights[part.start + high, : own.shape[1]] = tops.double()
    return found, heights


@lru_cache(maxsize=32)
def grid_share(space: Space) -> float:
    """About the least share of a peak's energy that the grid sees."""
    samples = [oversampling_of(a) for a in space.geometry.arrays for _ in range(a.n_params)]
    samples += [_DELAY_OVERSAMPLING] * space.delayed
    phases = space.slopes * space.resolution / (2 * space.slopes.new_tensor(samples))
    return math.exp(-float(phases.square().sum()))


@lru_cache(maxsize=32)
def aliases(space: Space) -> tuple[Tensor, Tensor]:
    """Shifts (H, D) to a free-gain path's grating lobes, and its likeness (P, H) to each."""
    shifts, alike = [], []
    for array in space.geometry.arrays:
        own = torch.tensor(lobe_shifts(array))[: None if not space.delayed else 0]
        own = torch.cat([own.new_zeros(1, array.rank), own])
        shifts.append(torch.nn.functional.pad(own, (0, array.n_params - array.rank)))
        alike.append(torch.tensor(likeness(array, own.numpy())))
    rx, tx = torch.cartesian_prod(*(torch.arange(len(own)) for own in shifts))[1:].T
    both = torch.cat([shifts[0][rx], shifts[1][tx]], 1), alike[0][:, rx] * alike[1][:, tx]
    return both[0].to(space.device), both[1].to(space.device)


def unit_back(view: View, values: Tensor) -> Tensor:
    """Entries like `y` taken back to ideal channels, scaled for atoms of unit energy per group."""
    strength = view.strength.sum(2, keepdim=True) if view.space.delayed else view.strength
    scale = torch.where(strength > 0, strength, torch.inf).rsqrt()[:, :, None, :, None, None]
    by_look = values.unflatten(1, (scale.shape[1], -1))
    if not view.weights.trivial:
        scale = scale * view.weights.whole()[:, :, None]
    back = view.measurement.adjoint((by_look * scale).flatten(1, 2))
    return back.to(torch.complex64)


def beam_gain(view: View, side: int, beams: Beams) -> Tensor | None:
    """How strongly (G,) one side's pilots hear each direction, over their mean."""
    pilots = (view.measurement.rx, view.measurement.tx)[side]
    if pilots is None:
        return None
    calibration = view.space.geometry.calibration
    if calibration and calibration.factors:
        pilots = pilots * pilots.new_tensor(calibration.factors[side])[:, None]
    rows = pilots.detach().conj().to(torch.complex64).expand(len(beams.rates), -1, -1)
    return (power(beams.formed(rows)).sum((0, 1)) / power(rows).sum()).clamp(min=_LEAST_GAIN)


def _maps(
    view: View, beams: list[Beams], gains: list[Tensor | None], rows: list[Tensor]
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For some channels at a time: pairs (b, M) of the two grids' places, and energies (b, M, T).

    If there are too many pairs, only the receive directions with the most energy are paired.
    """
    space, (n_rx, n_tx) = view.space, (len(own.params) for own in beams)
    back = torch.cat(rows, 1) if len(rows) > 1 else rows[0]
    batch, looks, n_freq, _, elements = back.shape
    own = rows[0].shape[1]
    most = _PAIRS
    if space.delayed:
        most = max(
            _LEAST_DIRECTIONS, _CELLS // (looks * len(delay_grid(space, _DELAY_OVERSAMPLING)))
        )
    kept = min(n_rx, max(_LEAST_DIRECTIONS, min(most, _PAIRS) // n_tx))
    size = max(1, _CACHE_ENTRIES // (n_freq * looks * max(kept * n_tx, n_rx * elements)))
    every = torch.arange(n_rx * n_tx if kept == n_rx else n_tx, device=back.device)
    for start in range(0, batch, size):
        part = slice(start, start + size)
        # Axes: frequency, channel, snapshot, transmit element, receive direction.
        values = back[part].permute(2, 0, 1, 4, 3)
        values = beams[0].formed(values.flatten(1, 3)).unflatten(1, values.shape[1:4])
        values = values if gains[0] is None else values * gains[0].rsqrt()
        pairs = every.expand(values.shape[1], -1)
        if kept < n_rx:
            best = power(values[:, :, :own]).sum((0, 2, 3)).topk(kept).indices
            values = values.take_along_dim(best[None, :, None, None], 4)
            pairs = (best[..., None] * n_tx + every).flatten(1)
        if space.geometry.n_tx > 1:
            values = beams[1].formed(values.mT.flatten(1, 3))
            values = values if gains[1] is None else values * gains[1].rsqrt()
        values = values.reshape(n_freq, len(pairs), looks, -1)
        if space.delayed:
            pairs, energies = _delay_map(space, values, pairs, most)
            yield (
                part,
                pairs,
                energies * in_range(space, view.stride[part], _DELAY_OVERSAMPLING)[:, None],
            )
            continue
        squares = torch.view_as_real(values).square_().sum(0)
        squares = squares[..., 0] + squares[..., 1]
        energies = squares[:, :own].sum(1)
        if own < looks:
            lost = squares[:, own:].sum(1) / (view.n_gains / view.looks)[part, None].clamp(min=1)
            energies = energies / (1 - lost).clamp(min=_LEAST_NOVELTY)
        yield part, pairs, energies[..., None]


def _delay_map(space: Space, values: Tensor, pairs: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """From beams (P, b, S, M) to the spectra of the `most` strongest."""
    values = values.permute(1, 3, 2, 0)
    if pairs.shape[1] > most:
        best = power(values).sum((2, 3)).topk(most).indices
        values, pairs = picked(values, best), picked(pairs, best)
    return pairs, power(delay_spectrum(space, values, _DELAY_OVERSAMPLING)).sum(2)


def _params(space: Space, beams: list[Beams], pairs: Tensor, cells: Tensor) -> Tensor:
    """The parameters (b, K, D) of `cells` (b, K) of a flattened map."""
    delays = delay_grid(space, _DELAY_OVERSAMPLING) if space.delayed else None
    width, n_tx = 1 if delays is None else len(delays), len(beams[1].params)
    pair = pairs.gather(1, cells // width)
    parts = [beams[0].params[pair // n_tx], beams[1].params[pair % n_tx]]
    return torch.cat(parts + ([] if delays is None else [delays[cells % width, None]]), -1)


def _peaks(
    space: Space, beams: list[Beams], pairs: Tensor, energies: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    if space.delayed:
        energies = energies * (energies >= energies.roll(1, 2).maximum(energies.roll(-1, 2)))
    # A finer grid spends more of its cells on each peak.
    spread = math.prod((oversampling_of(a) / 2) ** a.rank for a in space.geometry.arrays)
    cells = min(energies[0].numel(), int(_CELLS_PER_PEAK * most * min(spread, 2)))
    heights, places = energies.flatten(1).topk(cells)
    params = _params(space, beams, pairs, places)
    heights = heights * leading(heights, space.near(params, params, 0.75))
    heights, best = heights.topk(min(most, cells))
    return picked(params, best), heights
