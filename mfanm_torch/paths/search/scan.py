"""The scan: where on a coarse grid one more path would explain the most."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batching import rows_where
from ...model.channel import phasor, power
from ...model.factors.atom import Atom
from ...model.factors.base import Axis, Factor
from ...model.factors.beams import LEAST_GAIN
from ...slots import leading, picked
from ..objective.view import View

# One channel's map has about so many cells, and keeps at least so many of each factor's points.
_CELLS, _LEAST_KEPT = 2**13, 8
# A map grows with the snapshots that it pools, as the data does. For weak targets in `radar`.
_SNAPSHOTS_PER_MAP = 4
# It grows so many times at the most. More would keep weaker targets, in gigabytes of memory.
_MOST_GROWTH = 128
_CACHE_ENTRIES, _BAND_ENTRIES = 2**18, 2**22
_CELLS_PER_PEAK = 8
# Under this share of an atom, the other paths leave too little of it to judge.
_LEAST_SPARSITY = 0.02


def scan(
    view: View, residual: Tensor, least: Tensor, most: int, span: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The parameters (B, most, D) and the energies (B, most) of distinct peaks, highest first.

    Noise of unit variance in `residual` gives `view.n_gains` on average. A channel whose highest
    peak is under `least` (B,) gets only that one, and 0 for the rest. `span` (B, M, P, K, J) holds
    orthonormal rows that the residual has lost, whose share of each atom is then allowed for.
    """
    atom, own = view.atom, residual.shape[1]
    back = unit_back(view, residual)
    back = back if span is None else torch.cat([back, unit_back(view, span)], 1)
    counts = [factor.beams(atom.device).count for factor in atom.factors]
    widest = max(min(counts[0] * counts[1], _CELLS), counts[0] * back.shape[4])
    size = max(1, _CACHE_ENTRIES // (back.shape[1:3].numel() * widest))
    found = residual.real.new_zeros(len(residual), most, atom.size)
    heights, measured = torch.zeros_like(found[..., 0]), view.measured
    groups = (view.n_gains / view.snapshots).clamp(min=1)
    for start in range(0, len(back), size):
        part = slice(start, start + size)
        squares, cells = _swept(view, back[part], measured[part], own)
        energies = squares if span is None else squares[:, :own]
        energies = energies.sum(1)
        if span is not None:
            lost = squares[:, own:].sum(1) / groups[part, None, None]
            energies = energies / (1 - lost).clamp(min=_LEAST_SPARSITY)
        top, place = energies.flatten(1).max(1, keepdim=True)
        found[part, :1], heights[part, :1] = _params(atom, cells, place), top.double()
        if most > 1 and len(high := rows_where(top[:, 0] > least[part])):
            params, tops = _peaks(atom, energies, cells, most)
            found[start + high, : tops.shape[1]] = params[high]
            heights[start + high, : tops.shape[1]] = tops[high].double()
    return found, heights


@lru_cache(maxsize=32)
def grid_share(atom: Atom) -> float:
    """About the least share of a peak's energy that the grid sees."""
    return math.exp(
        -sum(
            (own.rate * own.resolution / (2 * factor.oversampling)) ** 2
            for factor in atom.factors
            for own in factor.parameters
        )
    )


def unit_back(view: View, values: Tensor) -> Tensor:
    """Entries like `y` taken back to ideal channels, scaled for atoms of unit energy per group."""
    strength = view.ungrouped(view.group_strength)
    scale = torch.where(strength > 0, strength, torch.inf).rsqrt()[:, :, None, :, None, None]
    if not view.weights.trivial:
        scale = scale * view.weights.whole()[:, :, None]
    back = (values.unflatten(1, (scale.shape[1], -1)) * scale).flatten(1, 2)
    return view.measurement.adjoint(back).to(torch.complex64)


def pilots_of(view: View, factor: Factor) -> Tensor | None:
    """The map (P, K, n) that measures the `factor`'s axis, if it mixes the elements."""
    side, measurement = factor.axis - Axis.RX, view.measurement
    if side < 0:
        return None
    pilots, coupling = (measurement.rx, measurement.tx)[side], measurement.couplings[side]
    if pilots is None:
        if coupling is None:
            return None
        pilots = torch.eye(coupling.shape[1]).to(coupling)[None]
    calibration = view.atom.geometry.calibration
    if calibration and calibration.factors:
        pilots = pilots * pilots.new_tensor(calibration.factors[side])[:, None]
    pilots = pilots if coupling is None else pilots @ coupling
    return pilots.detach().to(torch.complex64).expand(view.y.shape[2], -1, -1)


# For each factor, in the order of the sweep: its points (b or 1, G, n), and which (b, H) of the
# earlier cells it was tried at.
Cells = dict[Factor, tuple[Tensor, Tensor | None]]


def _swept(view: View, back: Tensor, measured: Tensor, own: int) -> tuple[Tensor, Cells]:
    """The energies (b, S, H, G) over the last factor's G points, at H cells of the others.

    Factor by factor, an axis of the data gives way to that factor's points. Where the cells would
    be too many, only those go on at which the first `own` snapshots have the most energy.
    """
    # Axes: frequency, channel, snapshot, receive and transmit element, cell.
    values, count, room = back.movedim(2, 0)[..., None], 1, _CELLS
    cells: Cells = {}
    # The snapshots go first, since their factor may turn the antennas too.
    for factor in sorted(view.atom.factors, key=lambda factor: factor.axis != Axis.SNAPSHOT):
        if not factor.parameters:
            continue
        beams, kept = factor.beams(view.atom.device), None
        # Pooling leaves so much less of each cell that it can afford more.
        most = max(_LEAST_KEPT, room * (16 if factor.axis < Axis.RX else 1) // beams.count)
        if values.shape[5] > most:
            kept = _cell_energies(values[:, :, :own]).topk(most).indices
            values = values.take_along_dim(kept[None, :, None, None, None], 5)
        axis = {Axis.SNAPSHOT: 2, Axis.RX: 3, Axis.TX: 4}.get(factor.axis)
        rows = values[..., None] if axis is None else values.unsqueeze(6).transpose(axis, 6)
        pilots = pilots_of(view, factor)
        values, points = beams.formed(rows.flatten(2, 5), measured, pilots)
        values = values.unflatten(2, rows.shape[2:6])
        if pilots is not None and cells and factor.axis in next(iter(cells)).array_rates:
            values = values * _regained(factor, points, pilots, cells, kept)[:, None, None, None]
        values, count = unskewed(factor, points, values.flatten(5)), beams.count
        if factor.axis == Axis.SNAPSHOT:
            room *= min(max(1, own // _SNAPSHOTS_PER_MAP), _MOST_GROWTH)
        cells[factor] = points, kept
    squares = torch.view_as_real(values).square().sum(0)
    return (squares[..., 0] + squares[..., 1]).flatten(1, 3).unflatten(2, (-1, count)), cells


def _cell_energies(values: Tensor) -> Tensor:
    """The energies (b, H) of `values` (P, b, S, n_rx, n_tx, H), without a copy of them all."""
    bands = values.split(max(1, _BAND_ENTRIES // values[0].numel()))
    return torch.stack([power(band).sum((0, 2, 3, 4)) for band in bands]).sum(0)


def unskewed(factor: Factor, points: Tensor, values: Tensor) -> Tensor:
    """`values` (P, b, S, n_rx, n_tx, G) less what `points` (b or 1, G, 1) turn the antennas by."""
    for axis, rates in factor.array_rates.items():
        phases = points.new_tensor(rates)[:, None, None, :, None] * points.mT[:, None]
        values = values * phasor(-phases.float()).unsqueeze(4 if axis == Axis.RX else 3)
    return values


def _regained(
    factor: Factor, points: Tensor, pilots: Tensor, cells: Cells, kept: Tensor | None
) -> Tensor:
    """What (b or 1, H, G) corrects beams at `points` for how the first factor has turned them.

    Pilots and coupling hear a direction more or less well once its antennas have turned.
    """
    (first, (shifts, _)), *later = cells.items()
    places = torch.arange(shifts.shape[1], device=points.device)[None]
    for own, chosen in [*(own for _, own in later), (points[:, :1], kept)]:
        places = places if chosen is None else places.take_along_dim(chosen, 1)
        places = places.repeat_interleave(own.shape[1], 1)
    rates = points.new_tensor(first.array_rates[factor.axis])[:, None, None]
    turns = phasor((rates * pad(shifts[0], (0, 0, 1, 0))[:, None]).float())
    waves, rows = factor.respond(points.float()), (pilots[:, None] * turns).flatten(1, 2)
    gains = power(rows @ waves.mT).sum(1).unflatten(1, (turns.shape[1], -1)).sum(2)
    gains = gains.clamp(min=LEAST_GAIN * gains.mean())
    return (gains[:, :1] / gains[:, 1:]).sqrt().take_along_dim(places[..., None], 1)


def _params(atom: Atom, cells: Cells, places: Tensor) -> Tensor:
    """The parameters (b, K, D) of `places` (b, K) of a flattened map."""
    parts = {}
    for factor, (points, kept) in reversed(cells.items()):
        parts[factor] = picked(points.expand(len(places), -1, -1), places % points.shape[1])
        places = places // points.shape[1]
        places = places if kept is None else kept.gather(1, places)
    return torch.cat([parts[factor] for factor in atom.factors if factor in parts], -1)


def _peaks(atom: Atom, energies: Tensor, cells: Cells, most: int) -> tuple[Tensor, Tensor]:
    if len(next(reversed(cells)).parameters) == 1:
        energies = energies * (energies >= energies.roll(1, 2).maximum(energies.roll(-1, 2)))
    heights, places = energies.flatten(1).topk(min(energies[0].numel(), _CELLS_PER_PEAK * most))
    params = _params(atom, cells, places)
    heights = heights * leading(heights, atom.near(params, params, 0.75))
    heights, best = heights.topk(min(most, heights.shape[1]))
    return picked(params, best), heights
