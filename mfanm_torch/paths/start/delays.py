"""From free-gain paths to delayed ones: the delays in their gains, and the snapshots' timing."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import choose, rows_where, take
from ...model.channel import energy, power
from ...model.factors.delay import Delay, DelayBeams, delay_beams, delay_of
from ...slots import centred, leading, picked, rank_of
from ..objective.evidence import Fit, PathSet, evaluate
from ..objective.nuisance import Nuisance
from ..objective.view import View
from ..search.explanation import Explanation, Task

_MOST_ECHOES, _OVERSAMPLING, _MOST_SNAPSHOTS = 6, 8, 12
# On sparse frequencies, so many peaks are tried as the first echo. For `delays`, uneven.
_FIRST_TRIES = 8
# Weaker echoes of a path may be what an inexact first delay left. For `millimetre`.
_LEAST_ECHO = 0.05
# Delays must leave less than fading would, by this many times its scatter, and may leave this much.
_SCATTERS, _OFF_GRID = 3.0, 0.05
# In noise variances: what each snapshot's own timing must explain.
_TIMING_PENALTY = 8.0


def delayed_start(data: View, free: Explanation, task: Task) -> tuple[PathSet, Nuisance, Tensor]:
    """Matching pursuit in the gains of `free`, which explains `data`, for the delayed `task`.

    Gives the paths, the snapshots' timing, and whether (B,) delays explain the gains well enough to
    be worth fitting.
    """
    view, delayed = free.nuisance.whitened(data), task.data
    fit: Fit = free.fit
    if free.task.data.y.shape[1] < data.y.shape[1] or free.nuisance.signals.any():
        fit = evaluate(view, fit.paths)[0]  # the snapshots' own gains, which have been mixed
    delay, measured = delayed.atom.factors[-1], data.measured
    assert isinstance(delay, Delay)
    beams = delay_beams(delay, _OVERSAMPLING, data.y.device)
    # Axes: channel, path, snapshot, frequency. `gains` is white, and a delay's atom is `weights`.
    own = (fit.precision * (fit.length > 0) / fit.variance[:, None, None]).sqrt()
    own = view.ungrouped(own.mT).movedim(3, 1)
    gains = view.ungrouped(fit.gains.movedim(1, 3)).transpose(2, 3).flatten(1, 2).movedim(3, 1)
    gains, loudness = (gains * own).to(torch.complex64), free.nuisance.loudness.exp()
    weights = torch.nn.functional.normalize(own / loudness[:, None, None], dim=-1).float()
    weights = weights.expand(gains.shape)

    allowed, nuisance = _allowance(gains, measured.sum(1)), Nuisance.none(data)
    loud = power(gains).sum((1, 3)).topk(min(gains.shape[2], _MOST_SNAPSHOTS)).indices

    def pursue(gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        few, atoms = (picked(x.transpose(1, 2), loud).transpose(1, 2) for x in (gains, weights))
        snapshots = (atoms > 0).any(-1).sum(-1, keepdim=True)
        total = energy(few) - (atoms > 0).sum((1, 2, 3))
        delays, echoes = _echoes(beams, measured, few, atoms, (1 - allowed) * total)
        return delays, (echoes - snapshots).clamp(min=0), total

    found = pursue(gains)
    if gains.shape[2] > 1:
        timing = replace(nuisance, offsets=_timing(delay, measured, gains, loud[:, :1]))
        aligned = pursue(gains * timing.turns(delayed).conj()[:, None].to(gains.dtype))
        # Further echoes can make up for small offsets, so the first ones decide.
        timed = (aligned[1] - found[1])[..., 0].sum(1) > _TIMING_PENALTY * loud.shape[1]
        found, nuisance = choose(timed, (aligned, replace(timing, timed=timed)), (found, nuisance))
    delays, echoes, total = found
    plausible = total - echoes.sum((1, 2)) <= allowed * total

    others = fit.params[:, :, None].expand(-1, -1, echoes.shape[2], -1)
    params = torch.cat([others, delays[..., None]], -1).flatten(1, 2)
    least = (task.prior.threshold - delayed.n_gains)[:, None, None]
    echoes = (echoes * (echoes > least.maximum(_LEAST_ECHO * echoes[..., :1]))).flatten(1)
    # Neighbouring paths see the same echo.
    chosen = (echoes > 0) & leading(echoes, delayed.atom.near(params, params, 0.6))
    chosen &= rank_of(echoes * chosen) < task.prior.most[:, None]
    count = torch.full_like(fit.count, params.shape[1])
    every = PathSet.at(delayed, params, count, 1 + echoes.double() / loud.shape[1])
    return every.without(~chosen), nuisance, plausible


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
    beams: DelayBeams, measured: Tensor, gains: Tensor, weights: Tensor, needed: Tensor
) -> tuple[Tensor, Tensor]:
    """The delays (B, L, E) in `gains` (B, L, S, P), and their energies.

    The pursuit ends early where they cannot add up to what is `needed` (B,). On sparse frequencies
    the side lobes of two delays can outweigh either, so the first is the one, of the highest peaks,
    that explains the most together with the next.
    """
    count, grid = _echo_count(gains.shape[-1]), beams.delays
    sparse = beams.factor.geometry.delay_step is None or beams.factor.span > 1.5 * gains.shape[-1]
    delays, energies = (
        grid.new_zeros(*gains.shape[:2], count),
        gains.real.new_zeros(*gains.shape[:2], count),
    )
    rows = torch.arange(len(gains), device=gains.device)
    for index in range(count):
        heights = _heights(beams, measured, gains * weights)
        heights = _summits(heights) if sparse else heights
        if sparse and index == 0 and count > 1:
            tops, places = heights.topk(_FIRST_TRIES)
            following = [
                _heights(beams, measured, _without(beams, gains, weights, place) * weights).amax(-1)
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
        rows, measured, gains, weights, place = take((rows, measured, gains, weights, place), some)
        gains = _without(beams, gains, weights, place)
    return delays, energies


def _heights(beams: DelayBeams, measured: Tensor, values: Tensor) -> Tensor:
    return power(beams.spectrum(values, measured)).sum(2)


def _summits(heights: Tensor) -> Tensor:
    """The peaks' heights between the grid's points, by a parabola; 0 elsewhere."""
    before, after = heights.roll(1, -1), heights.roll(-1, -1)
    bend = (2 * heights - before - after).clamp(min=1e-30)
    return (heights + (after - before).square() / (8 * bend)).where(
        heights >= before.maximum(after), 0
    )


def _without(beams: DelayBeams, gains: Tensor, weights: Tensor, place: Tensor) -> Tensor:
    turns = beams.factor.respond(beams.delays[place, None]).permute(0, 2, 3, 1)
    atoms = weights * turns.to(gains.dtype)
    return gains - atoms * (atoms.conj() * gains).sum(-1, keepdim=True)


def _timing(delay: Delay, measured: Tensor, gains: Tensor, reference: Tensor) -> Tensor:
    """The delay (B, S) of each snapshot's `gains` (B, L, S, P), from the mean of all."""
    either_way = delay_of(delay.geometry, -delay.geometry.delay_range / 2)
    beams, gains = delay_beams(either_way, _OVERSAMPLING, gains.device), gains.transpose(1, 2)
    products = gains * picked(gains, reference).conj()
    heights = _heights(beams, torch.ones_like(measured), products)
    within = beams.delays.abs() * delay.stride(measured)[:, None, None] <= delay.span / 2
    offsets = beams.delays[(heights * within).argmax(-1)]
    return centred(offsets, (gains != 0).flatten(2).any(2).double())
