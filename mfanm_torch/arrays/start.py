"""First gains and delays of an array whose phases may be anything.

Suppose that a clean capture holds one path. Each guess of its direction then implies the antennas'
responses, and the best guess is that under which one path fits the other clean captures best.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..model.antennas.directions import params_of
from ..model.channel import power
from ..model.factors.atom import waves_of
from ..model.factors.base import Axis
from ..model.factors.plane_wave import PlaneWave
from ..model.geometry import evenly_spread
from .captures import Captures
from .elements import Elements
from .one_source import cable_rates
from .response import ArrayResponse

# The phases and the lags (n,) of one side.
Guess = tuple[Tensor, Tensor]

# These limits trade time for the chance of a good start: how many captures are guessed from, how
# many directions are tried for each on a line, how many directions a guess is scored on, and at how
# many frequencies.
_GUESSED_CAPTURES, _MOST_GUESSES, _MOST_DIRECTIONS, _FREQUENCIES = 4, 64, 2048, 6
# The grids have this many points per resolution cell. Elements count as nearest neighbours within
# this multiple of the least distance.
_OVERSAMPLING, _NEAREST = 4, 1.2
# Guesses that reach this share of the best score are tried too, unless their phases correlate this
# much with those of a better guess. Each further guess costs a fit.
_RUNNER_UP, _ALIKE = 0.8, 0.6
# Among guesses that fit alike, we prefer the one nearest the nominal array, and then the one whose
# paths lie near broadside. These are the two preferences' weights, in shares of the energy. Larger
# weights break ties more firmly, but can outvote the fit.
_NOMINAL_WEIGHT, _BROADSIDE_WEIGHT = 0.04, 0.02


def impurity(captures: Captures) -> Tensor:
    """How far (B,) each capture is from one path, whatever the array's phases.

    One path has rank 1, and is as strong at each antenna as the captures are on average.
    """
    y, live = captures.y, captures.mask[:, 0].flatten(2)
    mean = power(y).sum((0, 1, 2)) / captures.mask.sum((0, 1, 2)).clamp(min=1)
    rows = (y / mean.sqrt().clamp(min=1e-30)).flatten(3)
    values = torch.linalg.svdvals(rows.flatten(1, 2)).square()
    magnitudes = rows.abs()
    level_energy = (magnitudes.sum(3).square() / live.sum(2).clamp(min=1)[:, None]).sum((1, 2))
    return (2 - (values[:, 0] + level_energy) / values.sum(1)).nan_to_num(torch.inf)


def guesses(array: ArrayResponse, clean: Captures, most: int) -> list[ArrayResponse]:
    """Copies of `array` with the few best guesses, from captures that are sorted cleanest first."""

    def best(side: Elements, wave: PlaneWave, rows: Tensor) -> list[Guess]:
        _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
        return _distinct(_scored(side, wave, values[..., :1] * vectors[:, :, 0]), most)

    return _with_guesses(array, clean, best)


def diffuse_guesses(array: ArrayResponse, captures: Captures) -> list[ArrayResponse]:
    """Copies of `array` with the phases that make neighbouring elements correlate with one sign.

    Over many scenes neighbours do so, especially if they couple. This helps where strong
    coupling misleads the other guesses, as on a ring whose radios give phases alone.
    """

    def both_signs(side: Elements, _: PlaneWave, rows: Tensor) -> list[Guess]:
        rows = rows.flatten(0, 2)
        nearest = torch.zeros_like(side.coupling.real)
        nearest.scatter_(1, side.neighbours, (side.distances < _NEAREST).double())
        vectors = torch.linalg.eigh(
            (rows.mT @ rows.conj()).sgn() * (nearest + nearest.T)
        ).eigenvectors
        return [(vectors[:, place].angle(), 0 * side.lags) for place in (-1, 0)]

    return _with_guesses(array, captures, both_signs)


def known_guesses(array: ArrayResponse, captures: Captures) -> list[ArrayResponse]:
    """The phases that the known angles imply, if there are any."""

    def implied(side: Elements, wave: PlaneWave, rows: Tensor) -> list[Guess]:
        angles = captures.known[:, wave.axis - Axis.RX]
        ideal = wave.respond(params_of(side.array, *angles.unbind(1))[:, None])
        rows = (rows * ideal.conj())[captures.has_angle].flatten(0, 2)
        return [
            (torch.linalg.eigh(rows.mT @ rows.conj()).eigenvectors[:, -1].angle(), 0 * side.lags)
        ]

    return _with_guesses(array, captures, implied) if captures.has_angle.any() else []


def _with_guesses(
    array: ArrayResponse,
    captures: Captures,
    guess: Callable[[Elements, PlaneWave, Tensor], list[Guess]],
) -> list[ArrayResponse]:
    """A copy of `array` for each guess that `guess` makes from a side's rows (B, P, rows, n).

    The rows are first divided by each antenna's RMS, which becomes the guess of its level.
    """
    found = {}
    for index, (side, wave) in enumerate(zip(array.sides, waves_of(array.nominal), strict=True)):
        if side.phases.requires_grad:
            # The other side's antennas are further snapshots.
            rows = (captures.y if index else captures.y.mT).transpose(1, 2).flatten(2, 3)
            levels = (power(rows).sum((0, 1, 2)) / (rows != 0).any(2).sum((0, 1))).log() / 2
            levels = (levels - levels.nanmean()).nan_to_num()
            found[index] = [
                (levels, *guessed) for guessed in guess(side, wave, rows / levels.exp())
            ]
    arrays = [copy.deepcopy(array) for _ in range(max(map(len, found.values()), default=1))]
    for place, candidate in enumerate(arrays):
        for index, side_guesses in found.items():
            side = candidate.sides[index]
            for values, new in zip(
                (side.levels, side.phases, side.lags),
                side_guesses[place % len(side_guesses)],
                strict=True,
            ):
                values.copy_(new)
            side.unwrap()
    return arrays


def _distinct(tried: list[tuple[float, Tensor, Tensor]], most: int) -> list[Guess]:
    """The `most` best guesses that score well and differ from each other."""
    tried = sorted(tried, key=lambda trial: -trial[0])
    kept: list[Guess] = []
    for score, phases, lags in tried:
        if len(kept) == most or score < _RUNNER_UP * tried[0][0]:
            break
        if all((1j * (phases - other)).exp().mean().abs() < _ALIKE for other, _ in kept):
            kept.append((phases, lags))
    return kept


def _scored(side: Elements, wave: PlaneWave, y: Tensor) -> list[tuple[float, Tensor, Tensor]]:
    """Each guess's score, phases and lags (n,), from principal components `y` (B, P, n)."""
    subset = evenly_spread(side.detuning.cpu().numpy(), min(_FREQUENCIES, y.shape[1]))
    directions = _grid(wave, _MOST_DIRECTIONS).to(y.device)
    beams = wave.respond(directions)[subset].conj().to(torch.complex64)
    others = y[:, subset].transpose(0, 1).to(torch.complex64)
    off_axis = directions[:, : side.array.rank].square().sum(1)
    points, tried = _grid(wave, _MOST_GUESSES**wave.array.rank // 16 ** (wave.array.rank - 1)), []
    for capture in y[:_GUESSED_CAPTURES]:
        peak = power(wave.respond(directions).conj() @ capture[..., None]).sum(0).argmax()
        params = torch.cat([directions[peak, None], points.to(y.device)])
        for phases, lags in zip(*_implied(side, wave, capture, params), strict=True):
            chains = (1j * (phases - side.detuning[subset, None] * lags)).exp().to(others.dtype)
            heights, places = power(others * chains[:, None].conj() @ beams.mT).sum(0).max(1)
            fit = heights.sum() / (power(others).sum() * side.array.n)
            nominal_likeness = power(chains.mean(1)).mean()
            score = (
                fit
                + _NOMINAL_WEIGHT * nominal_likeness**8
                - _BROADSIDE_WEIGHT * off_axis[places].mean()
            )
            tried.append((float(score), phases, lags))
    return tried


def _implied(side: Elements, wave: PlaneWave, y: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
    """The phases and the lags (G, n) if `y` (P, n) is one path at each of `params` (G, D)."""
    strongest = int(power(y).sum(0).argmax())
    ideal = wave.respond(params).transpose(0, 1)
    ideal, y = (response * response[..., strongest, None].conj() for response in (ideal, y))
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
    """A grid of directions, coarsened until it has at `most` so many points."""
    steps = wave.resolution / _OVERSAMPLING
    while len(grid := wave.grid(steps)) > most:
        steps = 1.2 * steps
    return grid
