"""From free-gain paths to delayed ones: the delays in their gains, and the snapshots' timing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...batching import choose, rows_where, take
from ...model.channel import energy, phasor, power
from ..fit.evidence import Fit, Guess, first_guess
from ..search.moves import moved
from ..slots import centred, leading, picked, rank_of
from ..view.space import Space
from ..view.spectrum import delay_grid, delay_spectrum, in_range
from ..view.view import View

_MOST_ECHOES = 6
_FIRST_TRIES = 8
_OVERSAMPLING = 8
_MOST_LOOKS = 12
# Weaker echoes of a path may be what an inexact first delay left; the search finds the real ones.
_LEAST_ECHO = 0.05
# Delays must leave less than fading would, by this many times its scatter, and may leave this much.
_SCATTERS, _OFF_GRID = 3.0, 0.05
# In noise variances: what each snapshot's own timing must explain.
_TIMING_PRICE = 8.0


@dataclass(frozen=True)
class DelayedStart:
    """Delayed `paths`, and whether (B,) delays explain the gains well enough to be worth fitting.

    `offsets` (B, S) are the snapshots' own delays, in one over the bandwidth, where `timed` (B,).
    """

    paths: Guess
    plausible: Tensor
    offsets: Tensor
    timed: Tensor


def delayed_start(
    free: View, fit: Fit, loudness: Tensor, delayed: View, peak: Tensor, most: Tensor
) -> DelayedStart:
    """Matching pursuit in the gains of `fit`, which are in units of `loudness` (B, P).

    It gives at most `most` (B,) paths, each of more than `peak` (B,) noise variances.
    """
    space = delayed.space
    # Axes: channel, path, snapshot, frequency. `gains` is white, and a delay's atom is `weights`.
    own = (fit.precision * (fit.length > 0) / fit.variance[:, None, None]).sqrt()
    own = own.unflatten(2, (-1, len(space.delay_rates)))
    gains = (free.amplitudes(fit.params, fit.gains).permute(0, 3, 1, 2) * own).to(torch.complex64)
    weights = torch.nn.functional.normalize(own / loudness[:, None, None], dim=-1).float()
    weights = weights.expand(gains.shape)

    allowed = _allowance(gains, (free.strength > 0).any(1).sum(1))
    loud = power(gains).sum((1, 3)).topk(min(gains.shape[2], _MOST_LOOKS)).indices
    offsets, timed = torch.zeros_like(gains.real[:, 0, :, 0]).double(), torch.zeros_like(most) > 0

    def pursue(gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        few, atoms = (picked(x.transpose(1, 2), loud).transpose(1, 2) for x in (gains, weights))
        looks = (atoms > 0).any(-1).sum(-1, keepdim=True)
        total = energy(few) - (atoms > 0).sum((1, 2, 3))
        delays, echoes = _echoes(space, delayed.stride, few, atoms, (1 - allowed) * total)
        return delays, (echoes - looks).clamp(min=0), total

    found = pursue(gains)
    if gains.shape[2] > 1:
        offsets = _timing(delayed, gains, loud[:, :1])
        turns = phasor(-space.delay_rates * offsets[:, None, :, None])
        aligned = pursue(gains * turns.to(gains.dtype))
        # Further echoes can make up for small offsets, so the first ones decide.
        timed = (aligned[1] - found[1])[..., 0].sum(1) > _TIMING_PRICE * loud.shape[1]
        found, offsets = choose(timed, aligned, found), offsets * timed[:, None]
    delays, echoes, total = found
    plausible = total - echoes.sum((1, 2)) <= allowed * total

    angles = fit.params[:, :, None].expand(-1, -1, echoes.shape[2], -1)
    params = torch.cat([angles, delays[..., None]], -1).flatten(1, 2)
    clear = (echoes > _LEAST_ECHO * echoes[..., :1]) & (
        echoes > (peak - delayed.n_gains)[:, None, None]
    )
    echoes = (echoes * clear).flatten(1)
    # Neighbouring paths see the same echo.
    chosen = (echoes > 0) & leading(echoes, space.near(params, params, 0.6))
    chosen &= rank_of(echoes * chosen) < most[:, None]
    every = first_guess(
        delayed,
        params,
        torch.full_like(fit.count, params.shape[1]),
        1 + echoes.double() / loud.shape[1],
    )
    return DelayedStart(moved(every, ~chosen), plausible, offsets, timed)


def _echo_count(n_freq: int) -> int:
    """How many delays one direction's gains can tell apart from fading."""
    return max(1, min(_MOST_ECHOES, (n_freq + 2) // 4))


def _allowance(gains: Tensor, measured: Tensor) -> Tensor:
    """The share (B,) of `gains` that delays may leave: clearly less than they would of fading."""
    # A few loud frequencies, as in speech, are as easy to fit by chance as a few frequencies.
    squares = power(gains).double()
    peaked = (squares.square().sum(-1) / squares.sum(-1).clamp(min=1e-300)).sum((1, 2))
    live = (2 * squares.sum((1, 2, 3)) / peaked.clamp(min=1e-300)).minimum(measured).clamp(min=1)
    taken = torch.arange(_echo_count(gains.shape[-1]), device=gains.device)
    each = (live.log() + 1)[:, None] / (live[:, None] - taken).clamp(min=1)
    by_chance = (1 - each).clamp(min=0).prod(1)
    return (by_chance * (-_SCATTERS / live.sqrt()).exp()).clamp(min=_OFF_GRID)


def _echoes(
    space: Space, stride: Tensor, gains: Tensor, weights: Tensor, needed: Tensor
) -> tuple[Tensor, Tensor]:
    """The delays (B, L, E) in `gains` (B, L, S, P), and their energies.

    The pursuit ends early where they cannot add up to what is `needed` (B,). On sparse frequencies
    the side lobes of two delays can outweigh either, so the first is the one, of the highest peaks,
    that explains the most together with the next.
    """
    count, grid = _echo_count(gains.shape[-1]), delay_grid(space, _OVERSAMPLING)
    sparse = space.geometry.delay_step is None or space.spans[-1] > 1.5 * gains.shape[-1]
    delays, energies = (
        grid.new_zeros(*gains.shape[:2], count),
        gains.real.new_zeros(*gains.shape[:2], count),
    )
    rows = torch.arange(len(gains), device=gains.device)
    for index in range(count):
        heights = _heights(space, stride, gains * weights)
        heights = _summits(heights) if sparse else heights
        if sparse and index == 0 and count > 1:
            tops, places = heights.topk(_FIRST_TRIES)
            following = [
                _heights(space, stride, _without(space, gains, weights, place) * weights).amax(-1)
                for place in places.unbind(-1)
            ]
            best = (tops + torch.stack(following, -1)).argmax(-1, keepdim=True)
            top, place = tops.gather(2, best)[..., 0], places.gather(2, best)[..., 0]
        else:
            top, place = heights.max(-1)
        delays[rows, :, index], energies[rows, :, index] = grid[place], top
        hope = energies[rows].sum((1, 2)) + (count - 1 - index) * top.sum(1)
        if index + 1 == count or not len(some := rows_where(hope >= needed[rows])):
            break
        rows, stride, gains, weights, place = take((rows, stride, gains, weights, place), some)
        gains = _without(space, gains, weights, place)
    return delays, energies


def _heights(space: Space, stride: Tensor, values: Tensor) -> Tensor:
    heights = power(delay_spectrum(space, values, _OVERSAMPLING)).sum(2)
    return heights * in_range(space, stride, _OVERSAMPLING)[:, None]


def _summits(heights: Tensor) -> Tensor:
    """The peaks' heights between the grid's points, by a parabola; 0 elsewhere."""
    before, after = heights.roll(1, -1), heights.roll(-1, -1)
    bend = (2 * heights - before - after).clamp(min=1e-30)
    return (heights + (after - before).square() / (8 * bend)).where(
        heights >= before.maximum(after), 0
    )


def _without(space: Space, gains: Tensor, weights: Tensor, place: Tensor) -> Tensor:
    delay = delay_grid(space, _OVERSAMPLING)[place]
    atoms = weights * phasor((space.delay_rates * delay[..., None, None]).float())
    return gains - atoms * (atoms.conj() * gains).sum(-1, keepdim=True)


def _timing(view: View, gains: Tensor, reference: Tensor) -> Tensor:
    """The delay (B, S) of each snapshot's `gains` (B, L, S, P), from the mean of all."""
    by_look = gains.transpose(1, 2)
    space = view.space.from_delay(-view.space.geometry.delay_range / 2)
    spectrum = delay_spectrum(space, by_look * picked(by_look, reference).conj(), _OVERSAMPLING)
    lags = delay_grid(space, _OVERSAMPLING)
    within = lags.abs() * view.stride[:, None, None] <= space.spans[-1] / 2
    offsets = lags[(power(spectrum).sum(2) * within).argmax(-1)]
    return centred(offsets, (by_look != 0).flatten(2).any(2).double())
