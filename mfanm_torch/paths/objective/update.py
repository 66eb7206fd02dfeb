"""One step of the nuisance parameters toward their optimum, and what they add to the cost."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...batching import choose, per_channel
from ...model.channel import power
from ...model.factors.base import Axis
from ...model.factors.delay import Delay
from ...slots import centred
from .antennas import AntennaPosterior, phase_dof
from .components import Components
from .evidence import Fit, leverage_of
from .nuisance import (
    Nuisance,
    by_antenna,
    by_frequency,
    by_side,
    centred_by_side,
    levels,
    tells_gain,
)
from .view import View

# The prior chance of each departure from the ideal, and so about how often ideal data shows it.
CHANCE = 1e-4
# A noise level leans on the trend of all by this many degrees of freedom, plus this share of its
# own. Otherwise a frequency or an antenna that the paths happen to fit would take over.
_LEAN, _LEAN_SHARE = 2.0, 0.25
# The least and the greatest factor on an antenna's gain in one step.
_GAIN_STEPS = (0.3, 3.0)
# Radians RMS. Phases that go further wrap around, so that no ramp can be told from them, and are
# left to the paths. For the measured ultrasound echoes, whose wavefronts are curved.
_MOST_PHASE = 0.8
# In nepers RMS: how much less equal the levels may become through the gains. For those echoes too.
_LEVEL_TOLERANCE = 0.1


def updated(data: View, nuisance: Nuisance, view: View, fit: Fit) -> tuple[Nuisance, Tensor]:
    """A better `nuisance`, and the Occam factor (B,) of this one, as a cost.

    `view` is the `data` under this nuisance, and `fit` is of that view.
    """
    occam = torch.zeros_like(fit.cost)
    if nuisance.signals.any():
        own = Components.of(data.compressed()).occam(nuisance.signals, nuisance.inexact, fit)
        occam = own.where(nuisance.signals > 0, 0)
    if not nuisance.any.any():
        return nuisance, occam.detach()
    fitted = view.fitted(fit.params, fit.gains)
    left, counts = view.y - fitted, data.counts
    leverage = leverage_of(view, fit)
    squares, dof = power(left) / per_channel(fit.variance, left), (counts - leverage).clamp(min=0)
    band_level, antenna_level = levels(data)
    new, switch = nuisance, -math.log(CHANCE)

    if (on := nuisance.unequal_noise).any():
        sums = [by_frequency(own) for own in (squares, dof, counts)]
        free = Axis.FREQUENCY not in data.atom.pooled
        noise = _noise_level(nuisance.band_noise, band_level, *sums)
        new = choose(on, replace(new, band_noise=noise, loudness=band_level * free), new)
        gains = (sums[2] > 0) * (view.snapshots * fit.count)[:, None]
        cost = _occam(nuisance.band_noise, 4 * sums[2]) + _occam(nuisance.loudness, 4 * gains)
        occam = occam + (switch + cost) * on

    if (on := nuisance.antenna_errors).any():
        sums = [by_antenna(own) for own in (squares, dof, counts)]
        sides = (by_side(view, own) for own in (nuisance.antenna_noise, antenna_level, *sums))
        noise = torch.cat([_noise_level(*side) for side in zip(*sides, strict=True)], 1)
        posterior = AntennaPosterior.of(view, fit, nuisance, fitted)
        match = by_antenna(fitted.conj() * left) / fit.variance[:, None]
        factor = 1 + posterior.step(match, by_antenna(leverage))
        gains = centred_by_side(
            view, nuisance.gains + factor.abs().clamp(*_GAIN_STEPS).log(), sums[2]
        )
        phases = centred_by_side(view, nuisance.phases + factor.angle(), sums[2])
        phased = nuisance.phased & (phases.square().sum(1) < _MOST_PHASE**2 * phase_dof(view)[0])
        errors = replace(
            new, gains=gains, antenna_noise=noise, phased=phased, phases=phases * phased[:, None]
        )
        new = choose(on, errors, new)
        cost = posterior.occam + _occam(nuisance.antenna_noise, 4 * sums[2] * (noise != 0))
        # Free gains can also shape the aperture, to hide a curved wavefront or to sharpen a beam.
        # True ones make the antennas' levels more equal.
        change = ((antenna_level - nuisance.gains).square() - antenna_level.square()) * sums[2]
        change = change * tells_gain(data)
        shaped = torch.stack([own.sum(1) for own in by_side(view, change)]).amax(0)
        cost = cost.masked_fill(shaped > _LEVEL_TOLERANCE**2 * data.entries, torch.inf)
        occam = occam + (switch + cost).where(on, 0)

    if (on := nuisance.timed).any() and isinstance(delay := data.atom.on(Axis.FREQUENCY), Delay):
        live = (view.y != 0).flatten(2).any(2).double()
        offsets = centred(nuisance.offsets + _timing_step(delay, fitted, left), live)
        new = choose(on, replace(new, offsets=offsets), new)
        occam = occam + live.sum(1) * data.atom.spans[-1].log1p() * on
    return new, occam.detach()


def _occam(values: Tensor, information: Tensor) -> Tensor:
    """That (B,) of `values` (B, n) under a Gaussian prior of their own spread.

    `information` (B, n) is the cost's curvature in each.
    """
    count = (information > 0).sum(1)
    spread = values.square().sum(1) / count.clamp(min=1)
    return ((information * spread[:, None]).log1p().sum(1) + count * (spread > 0)) / 2


def _noise_level(old: Tensor, level: Tensor, squares: Tensor, dof: Tensor, count: Tensor) -> Tensor:
    """One axis's new log noise levels (B, n), drawn toward a power of the data's own `level`."""
    live = (count > 0).double()
    own = old + ((squares + 0.1) / (dof + 0.1)).log() / 2
    run = centred(level, live)
    exponent = ((run * own).sum(1) / (run.square().sum(1) + 1e-6)).clamp(0, 1)[:, None]
    miss = centred(own - exponent * run, live)
    lean = _LEAN + _LEAN_SHARE * dof
    drawn = ((dof * (2 * miss).exp() + lean) / (dof + lean)).log() / 2
    return centred(exponent * run + drawn, count)


def _timing_step(delay: Delay, fitted: Tensor, left: Tensor) -> Tensor:
    """A Gauss-Newton step (B, S) of the snapshots' offsets."""
    squares = power(fitted).sum((3, 4))
    rates = squares.new_tensor(delay.rates).expand(squares.shape)
    rates = centred(rates.flatten(0, 1), squares.flatten(0, 1)).view(squares.shape)
    descent = (rates * (fitted.conj() * left).imag.sum((3, 4))).sum(2)
    return (descent / (rates.square() * squares).sum(2).clamp(min=1e-100)).clamp(-0.5, 0.5)
