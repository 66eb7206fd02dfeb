"""A fit in the user's units: angles with their error bars, gains and the channel."""

import math
from typing import Any

import torch
from torch import Tensor

from ...batching import map_tensors, per_channel
from ...model.channel import energy, power, safe_sqrt
from ...model.directions import direction_of, wrapped_angle
from ..fit.evidence import Fit, Guess, Slope, evaluate
from ..fit.refine import cholesky_with_prior
from ..mismatch.conditions import Conditions
from ..result import SEEN, Paths
from ..slots import picked
from ..view.normal import superpose
from ..view.space import Space
from ..view.view import View
from .crowding import is_bunched


def describe(ideal: View, guess: Guess, conditions: Conditions, refined: bool = True) -> Paths:
    """The `Paths` of unit-RMS channels, in double precision and with a snapshot axis.

    Angles that are not `refined` have their distance from the optimum in their error bars.
    """
    space, view, used = ideal.space, conditions.applied(ideal), guess.used
    fit, slope = evaluate(view, guess, cautious=False)
    rx, tx = space.responses(fit.params, False)
    amplitudes = view.amplitudes(fit.params, fit.gains)
    gains = amplitudes * (rx[..., 0] * tx[..., 0])[:, None]
    strength = (power(gains.detach()) * view.weights.frequency[:, None, :, None].square()).sum(
        (1, 2)
    )
    rx_gain, tx_gain = (own.exp() for own in conditions.response[1:])
    if conditions.any.any():
        factors = conditions.response[0].exp()[:, None] * conditions.turns(ideal)
        amplitudes, gains = amplitudes * factors[..., None], gains * factors[..., None]
    if ideal.measurement.has_beams:
        rx_gain, tx_gain = (rx_gain.new_ones(len(used), n) for n in space.geometry.shape[1:])
    elif conditions.unequal.any():
        rx, tx = rx * rx_gain[:, None, None], tx * tx_gain[:, None, None]
    channel = ideal.measurement.calibrated(superpose(rx, tx, amplitudes))

    with torch.no_grad():
        left = energy(ideal.y - ideal.weights.applied(ideal.measurement.beamed(channel)))
        rows = (ideal.strength > 0)[..., None]
        count = (rows.sum((1, 2)) * ideal.looks[:, None]).clamp(min=1)
        powers = (power(gains) * rows).sum((1, 2)) / count
        spreading = [
            own[..., -1] if a.nearest else fit.level * 0
            for a, own in zip(space.geometry.arrays, space.by_side(fit.params), strict=True)
        ]
        errors = _errors(space, fit.params, covariance_of(view, fit, slope, refined))
        bunched = is_bunched(view, fit)

    order = strength.masked_fill(~used, -1).argsort(dim=1, descending=True, stable=True)
    columns = [_seen(space, fit.params), errors, powers[..., None], torch.stack(spreading, -1)]
    table = picked(torch.cat(columns, -1).masked_fill(~used[..., None], math.nan), order)
    names = (*SEEN, *(f"{name}_std" for name in SEEN), "power")
    fields: dict[str, Any] = dict(zip(names[: len(SEEN)], table.unbind(-1), strict=False))
    fields |= dict(
        zip(names[len(SEEN) :], table.detach()[..., len(SEEN) :].unbind(-1), strict=False)
    )
    variance = _noise_variance(view, fit) * conditions.mean_variance(ideal) * (ideal.entries > 0)
    return Paths(
        gains=picked(gains.movedim(3, 1), order).transpose(1, 2),
        count=fit.count,
        channel=channel,
        noise_std=safe_sqrt(variance),
        geometry=space.geometry,
        unexplained=left / ideal.energy.detach(),
        bunched=bunched,
        unequal_noise=conditions.levelled,
        unequal_antennas=conditions.unequal,
        rx_gain=rx_gain,
        tx_gain=tx_gain,
        timing_offset=conditions.offsets / (space.bandwidth or 1),
        _spreading=table.detach()[..., -2:],
        **fields,
    )


def rescaled(paths: Paths, scale: Tensor, dtype: torch.dtype) -> Paths:
    """`paths` of unit-RMS channels, for channels `scale` (B,) times as large, in `dtype`."""
    changes = {
        name: getattr(paths, name) * per_channel(scale, getattr(paths, name))
        for name in ("gains", "channel", "noise_std")
    }
    changes["power"] = paths.power * scale.detach()[:, None].square()

    def cast(values: Tensor) -> Tensor:
        if values.is_complex():
            return values.to(dtype)
        return values.to(dtype.to_real()) if values.is_floating_point() else values

    return map_tensors(cast, Paths(**(vars(paths) | changes)))


def covariance_of(view: View, fit: Fit, slope: Slope, refined: bool) -> Tensor:
    """The covariance (B, D L, D L) of the parameters."""
    inflation = _noise_variance(view, fit).maximum(view.floor) / fit.variance
    covariance = torch.cholesky_inverse(
        cholesky_with_prior(view.space, slope.hessian / inflation[:, None, None])
    )
    if refined:
        return covariance
    step = covariance @ slope.descent.mT.flatten(1)[..., None]
    return covariance + step @ step.mT


def _noise_variance(view: View, fit: Fit) -> Tensor:
    """The fit's variance (B,), with the freedom that its parameters have taken too."""
    spare = (fit.spare - fit.count * view.space.size / 2).maximum(fit.spare / 4)
    return torch.where(view.variance.isnan(), fit.variance * fit.spare / spare, fit.variance)


def _seen(space: Space, params: Tensor) -> Tensor:
    """The quantities `SEEN` (..., 7) of `params` (..., D)."""
    sides = zip(space.geometry.arrays, space.by_side(params), strict=True)
    delay = torch.full_like(params[..., 0], math.nan)
    if space.delayed:
        delay = (params[..., -1] - space.centre_lag(params)) / space.bandwidth
    return torch.cat([*(direction_of(*side) for side in sides), delay[..., None]], -1)


def _errors(space: Space, params: Tensor, covariance: Tensor) -> Tensor:
    """The standard deviations (B, L, 7) of `_seen`.

    They come from differences over one standard deviation, which stay finite at end-fire.
    """
    size = space.size
    own = covariance.unflatten(2, (size, -1)).unflatten(1, (size, -1))
    own = own.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)
    widths = own.diagonal(dim1=2, dim2=3).clamp(min=1e-300).sqrt()
    steps = widths.diag_embed()
    ahead, behind = _seen(space, params[:, :, None] + torch.stack([steps, -steps]))
    changes = (ahead - behind).nan_to_num(0, math.inf, math.inf)
    changes[..., 0:4:3] = wrapped_angle(changes[..., 0:4:3])
    endless = changes.isinf().any(2) | ahead[:, :, 0].isinf()
    changes = changes.nan_to_num(0, 0, 0) / (2 * widths[..., None])
    errors = (own @ changes * changes).sum(2).clamp(min=0).sqrt().masked_fill(endless, math.inf)
    unknown = ahead[:, :, 0].isnan()
    for column, array in zip((2, 5), space.geometry.arrays, strict=True):
        unknown[..., column] = not array.nearest
    return errors.masked_fill(unknown, math.nan)
