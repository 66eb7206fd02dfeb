"""Departures from the ideal: which are worth a trial in a fit, and where each trial starts.

These tests only save time. The cost decides.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from scipy.special import gammainccinv
from torch import Tensor

from ...batching import per_channel, rows_where, take
from ...model.channel import energy, power
from ...model.factors.base import Axis
from ...slots import leading
from ..objective.antennas import phase_dof
from ..objective.components import Components
from ..objective.evidence import SPANNED, Fit, PathSet, leverage_of
from ..objective.nuisance import Nuisance, by_antenna, by_frequency, by_side, levels
from ..objective.update import CHANCE
from ..objective.view import View
from .explanation import Explanation, cheapest, overlaid, searched, tuned

# Places (T,) in a batch, which may repeat, and the paths and the nuisance to start from there.
Starts = tuple[Tensor, PathSet, Nuisance]

# Paths with under these shares of the strongest's energy are tried as the antennas' errors.
_MIMICS = (1.0, 1 / 4, 1 / 16, 1 / 64, 0.0)
# With fewer entries an antenna, its error looks like noise.
_LEAST_ENTRIES = 4
# Many paths make the antennas' levels differ too. Beyond the first number of them, levels count
# only if they span so many nepers, and beyond the second nothing else counts. For the time of `cdl`
# and of the packet.
_FEW_PATHS, _MOST_PATHS, _GROSS_LEVELS = 8, 64, 0.7


def with_departures(best: Explanation) -> Explanation:
    """`best`, or a cheaper explanation with departures, which are switched on one at a time."""
    base = best
    while len(base.task.rows):
        view = base.view
        left = view.y - view.fitted(base.fit.params, base.fit.gains)
        starts = (own for departure in _DEPARTURES for own in departure(base, view, left))
        if not (rivals := [_tried(base, *own) for own in starts if len(own[0])]):
            break
        base = _among(base, torch.cat([own.task.rows for own in rivals]))
        winners = overlaid(base, cheapest([base, *rivals]))
        changed = winners.nuisance.differs(base.nuisance)
        if not changed.any():
            break
        # Better paths that a trial only happened to find are no credit to its departure.
        winners, old = take((winners, base.nuisance), rows_where(changed))
        plain = tuned(winners.task, winners.fit.paths, old)
        base = overlaid(plain, cheapest([plain, winners]))
        best = overlaid(best, [base])
        base = take(base, rows_where(base.nuisance.differs(old) & (base.nuisance.signals == 0)))
    return best


def _among(whole: Explanation, rows: Tensor) -> Explanation:
    return take(whole, rows_where(torch.isin(whole.task.rows, rows)))


def _tried(base: Explanation, places: Tensor, paths: PathSet, nuisance: Nuisance) -> Explanation:
    """The search from each channel's best start; among many paths, only if it is ahead already."""
    (best,) = cheapest(
        [tuned(take(base.task, places), paths, nuisance, bool(nuisance.phased.any()))]
    )
    old = _among(base, best.task.rows)
    if (rich := old.fit.count > _FEW_PATHS).any() and nuisance.antenna_errors.all():
        return overlaid(
            best, [searched(take(best, rows_where(~rich | (best.cost() < old.cost()))))]
        )
    return searched(best)


def _unequal_noise(base: Explanation, view: View, left: Tensor) -> Iterator[Starts]:
    """Where the residual differs between frequencies: with each scaled to unit power."""
    fit, suspect = base.fit, _uneven_residual(view, base.fit, left, lambda own: [by_frequency(own)])
    # Paths that span most of each frequency leave no residual to test. Then `y^H R^-1 y` tells.
    if not view.atom.pooled and (spanned := fit.dof < SPANNED * view.entries).any():
        quadratic = by_frequency((view.y.conj() * left).real)
        suspect |= spanned & _uneven(quadratic, by_frequency(view.counts)) & _noisy(view, fit)
    if len(places := rows_where(suspect & ~base.nuisance.unequal_noise)):
        data, paths, nuisance = take((base.task.data, fit.paths, base.nuisance), places)
        level, on = levels(data)[0], torch.ones_like(nuisance.timed)
        loudness = level * (Axis.FREQUENCY not in data.atom.pooled)
        yield (
            places,
            paths,
            replace(nuisance, unequal_noise=on, band_noise=level, loudness=loudness),
        )


def _antenna_errors(base: Explanation, view: View, left: Tensor) -> Iterator[Starts]:
    """Where errors on the strong paths would explain the weak ones: from the strong alone."""
    if view.measurement.has_beams:  # they mix the antennas
        return
    fit, counts, level = base.fit, by_antenna(view.counts), levels(view)[1]
    able = (view.entries >= _LEAST_ENTRIES * max(view.y.shape[3:])) & ~base.nuisance.antenna_errors
    gross, few = level.amax(1) - level.amin(1) > _GROSS_LEVELS, fit.count <= _FEW_PATHS
    able &= (fit.count <= _MOST_PATHS) | gross
    # The paths make an antenna's entries alike, so each row counts as one sample of its level.
    rows = counts.minimum(((view.strength > 0).sum((1, 2)) * view.snapshots)[:, None])
    rx, tx = map(_uneven, by_side(view, (2 * level).exp() * rows), by_side(view, rows))
    unequal = (rx | tx) & (few | gross)
    unequal |= _uneven_residual(view, fit, left, lambda own: by_side(view, by_antenna(own)))
    chance = _quantile(2 * ((counts > 0).sum(1) - 2)) * fit.variance

    fitted, (owners, weak) = view.y - left, _weak_paths(base, able, _MIMICS)
    suspect = (_on_antennas(fitted, left)[0] > chance)[owners]
    if len(some := rows_where(weak.any(1))):
        part, own, fitted, left, chance = take((view, fit, fitted, left, chance), owners[some])
        rest = part.fitted(own.params, own.gains * weak[some, :, None, None])
        errors, common = _on_antennas(fitted - rest, left + rest)
        suspect[some] = (errors > chance) & (errors + common > energy(rest) / 2)
    suspect |= unequal[owners] & (~weak.any(1) | few[owners])
    if len(some := rows_where(suspect)):
        paths, nuisance, level = take((fit.paths, base.nuisance, level), owners[some])
        on = torch.ones_like(nuisance.timed)
        nuisance = replace(nuisance, antenna_errors=on, gains=level, antenna_noise=level / 2)
        # One phase beyond the ramps cannot tell the spread of them all.
        nuisance = replace(nuisance, phased=phase_dof(view)[1][owners[some]] > 1)
        yield owners[some], paths.without(weak[some]), nuisance


def _on_antennas(signal: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    """What (B,) of `left` the antennas' errors on `signal` explain, and a factor common to all."""
    match, sizes = by_antenna(signal.conj() * left), by_antenna(power(signal)).clamp(min=1e-300)
    common = power(match.sum(1)) / sizes.sum(1) / 2
    return (power(match) / sizes).sum(1) - 2 * common, common


def _few_signals(base: Explanation, view: View, left: Tensor) -> Iterator[Starts]:
    """Where a few components alone would cost less: on an exact array, and on an inexact one."""
    fit, prior = base.fit, base.task.prior
    able = ~base.nuisance.any & (fit.count > 0)
    if view.atom.pooled or view.y.shape[1] < 2 or view.strength.shape[1] > 1 or not able.any():
        return
    components, cost = Components.of(view), prior.penalised(view, fit)
    signals = torch.zeros_like(fit.count)
    for count in range(1, min(view.y.shape[1], int(fit.count.max()) + 1)):
        own = torch.full_like(signals, count)
        least = components.best_cost(own) + count * prior.penalty
        cheaper = able & (least < cost) & components.stand_out(own)
        signals, cost = own.where(cheaper, signals), least.where(cheaper, cost)
    for inexact, shares in ((False, (0.0,)), (True, _MIMICS)):
        places, weak = _weak_paths(base, signals > 0, shares)
        if len(places):
            part, paths, nuisance, own = take((view, fit.paths, base.nuisance, signals), places)
            nuisance = replace(
                nuisance, signals=own, inexact=torch.full_like(nuisance.timed, inexact)
            )
            paths = paths.without(weak)
            yield places, PathSet.at(part, paths.params, paths.count), nuisance


def _weak_paths(
    base: Explanation, wanted: Tensor, shares: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """For each way to part a `wanted` (B,) channel's paths: its place (T,), and the weak (T, L)."""
    fit, counted = base.fit, base.task.prior.least == 0
    energies, beside = fit.energies, base.task.data.atom.near(fit.params, fit.params, 1.0)
    limits = energies.amax(1)[:, None, None] * fit.cost.new_tensor(shares)[:, None]
    weak = energies[:, None] < limits
    if len(shares) > 1:
        weak = torch.cat([weak, ~leading(energies, beside)[:, None]], 1)
    weak &= fit.used[:, None] & counted[:, None, None]
    new = ~(weak[:, :, None] == weak[:, None]).all(3).tril(-1).any(2)
    places, ways = (new & wanted[:, None]).nonzero().unbind(1)
    return places, weak[places, ways]


_DEPARTURES = (_unequal_noise, _antenna_errors, _few_signals)


def _noisy(view: View, fit: Fit) -> Tensor:
    """Whether (B,) the residual is more than rounding errors."""
    return fit.variance > 10 * view.floor


def _uneven_residual(
    view: View, fit: Fit, left: Tensor, sums: Callable[[Tensor], Sequence[Tensor]]
) -> Tensor:
    """Whether (B,) the residual differs between the places of any of its `sums`."""

    def uneven(squares: Tensor, dof: Tensor) -> Tensor:
        return torch.stack(list(map(_uneven, sums(squares), sums(dof)))).any(0)

    # A first look, as if the fit took as much from every entry, clears most ideal channels.
    squares, share = power(left), fit.dof / view.entries.clamp(min=1)
    suspect = uneven(squares, view.counts * per_channel(share, left)) & _noisy(view, fit)
    if len(rows := rows_where(suspect)):
        view, fit = take((view, fit), rows)
        suspect[rows] = uneven(squares[rows], (view.counts - leverage_of(view, fit)).clamp(min=0))
    return suspect


def _uneven(energies: Tensor, dof: Tensor) -> Tensor:
    """Bartlett's test: whether (B,) `energies` (B, n) of so many complex `dof` differ."""
    live = dof > 1e-3
    mean = (energies * live).sum(1, True) / (dof * live).sum(1, True).clamp(min=1e-3)
    ratio = torch.where(live, energies / (dof * mean).clamp(min=1e-300), 1).clamp(min=1e-3)
    each = dof * (ratio - 1 - ratio.log()) / (1 + 1 / (6 * dof.clamp(min=1e-3)))
    return each.sum(1) > _quantile(live.sum(1) - 1)


def _quantile(dof: Tensor) -> Tensor:
    """What half a chi-square of so many real `dof` (B,) exceeds with `CHANCE`."""
    values, places = dof.clamp(min=1).unique(return_inverse=True)
    return torch.tensor(gammainccinv(values.cpu().numpy() / 2, CHANCE), device=dof.device)[places]
