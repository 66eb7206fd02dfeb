"""A fit in the user's units: angles with their error bars, gains and the channel."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...batching import map_tensors, per_channel
from ...model.antennas.directions import wrapped_angle
from ...model.channel import energy, phasor, power, safe_sqrt
from ...model.factors.atom import Atom
from ...model.measurement.normal import superpose
from ...slots import picked
from ..objective.evidence import PathSet
from ..objective.nuisance import Nuisance, by_side
from ..objective.view import View
from .crowding import is_bunched
from .fringes import least_doppler_std
from .posterior import Posterior, noise_variance
from .result import PER_PATH, Paths


def describe(data: View, paths: PathSet, nuisance: Nuisance, refined: bool = True) -> Paths:
    """The `Paths` of unit-RMS channels, in double precision and with a snapshot axis.

    Angles that are not `refined` have their distance from the optimum in their error bars.
    """
    posterior = Posterior.of(data, paths, nuisance, refined)
    atom, view, fit, used = data.atom, posterior.view, posterior.fit, paths.used
    (rx, tx), amplitudes = atom.sides(fit.params), view.amplitudes(fit.params, fit.gains)
    first = atom.to_gain(fit.params)
    strength = (power(amplitudes * first) * view.weights.frequency[:, None, :, None].square()).sum(
        (1, 2)
    )
    if nuisance.any.any():
        amplitudes = (
            amplitudes * (nuisance.loudness.exp()[:, None] * nuisance.turns(data))[..., None]
        )
    sizes, turns = (_per_antenna(data, own) for own in (nuisance.gains, nuisance.phases))
    gains, channel = amplitudes * first, data.measurement.calibrated(superpose(rx, tx, amplitudes))
    if nuisance.antenna_errors.any():
        rx, tx = (a.exp() * phasor(b) for a, b in zip(sizes, turns, strict=True))
        channel = channel * rx[:, None, None, :, None] * tx[:, None, None, None]

    fields = atom.reported(fit.params)
    with torch.no_grad():
        left = energy(data.y - data.weights.applied(data.measurement.beamed(channel)))
        rows = (data.strength > 0)[..., None]
        count = (rows.sum((1, 2)) * data.snapshots[:, None]).clamp(min=1)
        fields["power"] = (power(gains) * rows).sum((1, 2)) / count
        fields |= _deviations(atom, fit.params, posterior.covariance + posterior.from_antennas)
        if atom.geometry.motion:
            fields["doppler_std"] = fields["doppler_std"].maximum(least_doppler_std(view, fit))
        bunched = is_bunched(view, fit)

    order = strength.detach().masked_fill(~used, -1).argsort(dim=1, descending=True, stable=True)
    per_path: dict[str, Any] = {
        name: picked(
            fields.get(name, torch.full_like(fit.log_power, absent)).masked_fill(~used, math.nan),
            order,
        )
        for name, absent in PER_PATH.items()
    }
    variance = noise_variance(view, fit) * nuisance.mean_variance(data) * (data.entries > 0)
    bandwidth = max(atom.geometry.frequencies) - min(atom.geometry.frequencies)
    return Paths(
        gains=picked(gains.movedim(3, 1), order).transpose(1, 2),
        count=fit.count,
        channel=channel,
        noise_std=safe_sqrt(variance),
        geometry=atom.geometry,
        unexplained=left / data.energy.detach(),
        bunched=bunched,
        unequal_noise=nuisance.unequal_noise,
        unequal_antennas=posterior.unequal_antennas,
        rx_gain=sizes[0].exp(),
        tx_gain=sizes[1].exp(),
        timing_offset=nuisance.offsets / (bandwidth or 1),
        misfit=posterior.misfit,
        _rx_phase=turns[0],
        _tx_phase=turns[1],
        **per_path,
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


def without_snapshots(paths: Paths, repeats: Tensor) -> Paths:
    """`paths` less what belongs to snapshots that were made up from a covariance.

    Each stood for `repeats` (B,) measured ones. One snapshot is left, with the gains' RMS.
    """
    squares = power(paths.gains).mean(1, keepdim=True)
    squares = squares / per_channel(repeats.clamp(min=1), squares)
    return replace(
        paths,
        gains=safe_sqrt(squares).to(paths.gains.dtype),
        channel=torch.full_like(paths.channel[:, :1], math.nan),
        timing_offset=paths.timing_offset[:, :1],
    )


def _per_antenna(data: View, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's `values`; zeros behind beams, where the data's rows are no antennas."""
    if not data.measurement.has_beams:
        return by_side(data, values)
    _, n_rx, n_tx = data.atom.geometry.shape
    return values.new_zeros(len(values), n_rx), values.new_zeros(len(values), n_tx)


def _deviations(atom: Atom, params: Tensor, covariance: Tensor) -> dict[str, Tensor]:
    """The standard deviations (B, L) of the fields that the atom reports.

    They come from differences over one standard deviation, which stay finite at end-fire.
    """
    own = covariance.unflatten(2, (atom.size, -1)).unflatten(1, (atom.size, -1))
    own = own.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)
    widths = own.diagonal(dim1=2, dim2=3).clamp(min=1e-300).sqrt()
    steps = widths.diag_embed()
    fields = atom.reported(params[:, :, None] + torch.stack([steps, -steps]))
    ahead, behind = torch.stack(list(fields.values()), -1)
    changes = (ahead - behind).nan_to_num(0, math.inf, math.inf)
    circular = [any(name in factor.circular for factor in atom.factors) for name in fields]
    changes[..., circular] = wrapped_angle(changes[..., circular])
    endless = changes.isinf().any(2) | ahead[:, :, 0].isinf()
    changes = changes.nan_to_num(0, 0, 0) / (2 * widths[..., None])
    errors = (own @ changes * changes).sum(2).clamp(min=0).sqrt().masked_fill(endless, math.inf)
    errors = errors.masked_fill(ahead[:, :, 0].isnan(), math.nan)
    return {f"{name}_std": values for name, values in zip(fields, errors.unbind(-1), strict=True)}
