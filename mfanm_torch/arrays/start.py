"""First gains and delays of an array whose phases may be anything.

Suppose that a clean capture holds one path. Each guess of its direction then implies the antennas'
responses, and the best guess is that under which one path fits the other clean captures best.
"""

import copy

import torch
from torch import Tensor

from ..model.channel import power
from ..model.factors.atom import waves_of
from ..model.factors.plane_wave import PlaneWave
from ..model.geometry import evenly_spread
from .captures import Captures
from .elements import Elements
from .one_source import cable_rates
from .response import ArrayResponse

_GUESSED_CAPTURES, _MOST_GUESSES, _MOST_DIRECTIONS, _FREQUENCIES = 4, 64, 2048, 6
_OVERSAMPLING = 4
# Strong coupling misleads the score. So guesses with this share of the best one's are tried too,
# unless their phases correlate this much with a better one's. For rings of phases alone.
_RUNNER_UP, _ALIKE = 0.8, 0.6
# Of guesses that fit alike, the one wins that is nearest the nominal array, and else the one that
# has the paths about broadside. These are their weights, in shares of the energy.
_NOMINAL_WEIGHT, _BROADSIDE_WEIGHT = 0.04, 0.02


def impurity(captures: Captures) -> Tensor:
    """How far (B,) each capture is from one path, whatever the array's phases.

    One path has rank 1, and is as strong at each antenna as the captures are on average.
    """
    y, live = captures.y, captures.mask[:, 0].flatten(2)
    mean = power(y).sum((0, 1, 2)) / captures.mask.sum((0, 1, 2)).clamp(min=1)
    rows = (y / mean.sqrt().clamp(min=1e-30)).flatten(3)
    values = torch.linalg.svdvals(rows.flatten(1, 2)).square()
    sizes = rows.abs()
    even = (sizes.sum(3).square() / live.sum(2).clamp(min=1)[:, None]).sum((1, 2))
    return (2 - (values[:, 0] + even) / values.sum(1)).nan_to_num(torch.inf)


def guesses(array: ArrayResponse, clean: Captures, most: int) -> list[ArrayResponse]:
    """Copies of `array` with the few best guesses, from captures that are sorted cleanest first."""
    arrays, counts = [copy.deepcopy(array) for _ in range(most)], [1]
    for index, (side, wave) in enumerate(zip(array.sides, waves_of(array.nominal), strict=True)):
        if not side.phases.requires_grad:
            continue
        # The other side's antennas are further snapshots.
        rows = (clean.y.mT if index == 0 else clean.y).transpose(1, 2).flatten(2, 3)
        levels = (power(rows).sum((0, 1, 2)) / (rows != 0).any(2).sum((0, 1))).log() / 2
        levels = (levels - levels.nanmean()).nan_to_num()
        _, values, vectors = torch.linalg.svd(rows / levels.exp(), full_matrices=False)
        best = _distinct(_scored(side, wave, values[..., :1] * vectors[:, :, 0]), most)
        counts.append(len(best))
        for place, own in enumerate(one.sides[index] for one in arrays):
            phases, lags = best[place % len(best)]
            for values, new in ((own.levels, levels), (own.phases, phases), (own.lags, lags)):
                values.copy_(new)
            own.unwrap()
    return arrays[: max(counts)]


def _distinct(tried: list[tuple[float, Tensor, Tensor]], most: int) -> list[tuple[Tensor, Tensor]]:
    tried = sorted(tried, key=lambda trial: -trial[0])
    kept: list[tuple[Tensor, Tensor]] = []
    for score, phases, lags in tried:
        if len(kept) == most or score < _RUNNER_UP * tried[0][0]:
            break
        if all((1j * (phases - other)).exp().mean().abs() < _ALIKE for other, _ in kept):
            kept.append((phases, lags))
    return kept


def _scored(side: Elements, wave: PlaneWave, y: Tensor) -> list[tuple[float, Tensor, Tensor]]:
    """Each guess's score, phases and lags (n,), from principal components `y` (B, P, n)."""
    some = evenly_spread(side.detuning.cpu().numpy(), min(_FREQUENCIES, y.shape[1]))
    directions = _grid(wave, _MOST_DIRECTIONS).to(y.device)
    beams = wave.respond(directions)[some].conj().to(torch.complex64)
    others = y[:, some].transpose(0, 1).to(torch.complex64)
    off_axis = directions[:, : side.array.rank].square().sum(1)
    points, tried = _grid(wave, _MOST_GUESSES**wave.array.rank // 16 ** (wave.array.rank - 1)), []
    for capture in y[:_GUESSED_CAPTURES]:
        peak = power(wave.respond(directions).conj() @ capture[..., None]).sum(0).argmax()
        params = torch.cat([directions[peak, None], points.to(y.device)])
        for phases, lags in zip(*_implied(side, wave, capture, params), strict=True):
            chains = (1j * (phases - side.detuning[some, None] * lags)).exp().to(others.dtype)
            heights, places = power(others * chains[:, None].conj() @ beams.mT).sum(0).max(1)
            fit = heights.sum() / (power(others).sum() * side.array.n)
            ideal = power(chains.mean(1)).mean()
            score = fit + _NOMINAL_WEIGHT * ideal**8 - _BROADSIDE_WEIGHT * off_axis[places].mean()
            tried.append((float(score), phases, lags))
    return tried


def _implied(side: Elements, wave: PlaneWave, y: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
    """The phases and the lags (G, n) if `y` (P, n) is one path at each of `params` (G, D)."""
    strongest = int(power(y).sum(0).argmax())
    ideal = wave.respond(params).transpose(0, 1)
    ideal, y = (own * own[..., strongest, None].conj() for own in (ideal, y))
    lags = torch.zeros_like(ideal[:, 0].real)
    if side.lags.requires_grad:
        # The capture's own delays, less those that each direction brings.
        lags = -y.real.new_tensor(cable_rates(y.cpu().numpy(), side.detuning.cpu().numpy()))
        lengths = params[:, : side.array.rank] @ params.new_tensor(side.array.places).T
        slope = (params.new_tensor(side.array.cycles) * side.detuning).mean()
        lags = lags - 2 * torch.pi * slope * (lengths - lengths[:, strongest, None])
    turns = (1j * side.detuning[:, None] * lags[:, None]).exp()
    return (y * ideal.conj() * turns).sum(1).angle(), lags - lags.mean(1, keepdim=True)


def _grid(wave: PlaneWave, most: int) -> Tensor:
    steps = wave.resolution / _OVERSAMPLING
    while len(grid := wave.grid(steps)) > most:
        steps = 1.2 * steps
    return grid
