"""The expected squared error of each entry of the fitted channel."""

import torch
from torch import Tensor

from ...batching import per_channel
from ...model.channel import power
from ...model.measurement.normal import coupled, superpose
from ..objective.evidence import PathSet, contribution, whitener
from ..objective.nuisance import Nuisance, spread
from ..objective.prior import Prior
from ..objective.view import View
from .posterior import Posterior

_WORKING_ENTRIES = 2**21


def channel_variance(
    data: View, paths: PathSet, nuisance: Nuisance, prior: Prior, refined: bool
) -> Tensor:
    """The posterior variance (B, S, P, n_rx, n_tx), from the gains and from the parameters.

    In dense multipath it also holds the energy of the paths that are too weak to be found.
    """
    posterior = Posterior.of(data, paths, nuisance, refined)
    atom, view, fit, slots = data.atom, posterior.view, posterior.fit, paths.params.shape[1]
    gram = view.normal(fit.params, fit.used, derivatives=True)[0].to(torch.complex128)
    whiten = whitener(gram[..., :slots, :slots], fit.log_power)[0] * fit.used[:, None, None]
    # How far the gains follow a change of each parameter.
    following = whiten.mH @ whiten @ gram[..., :slots, slots:]
    # What the antennas' phases add to the angles' error, they take off the channel's again.
    values, vectors = torch.linalg.eigh(posterior.covariance)
    root = (vectors * values.clamp(min=0).sqrt()[:, None]).mT.to(gram.dtype)
    whiten, following = view.ungrouped(whiten), view.ungrouped(following)
    gains = view.ungrouped(fit.gains.movedim(1, 3)).transpose(2, 3).flatten(1, 2)

    sides = coupled(data.measurement, atom.sides(fit.params, True))
    (rx, tx), profile = atom.columns(sides, atom.profile(fit.params, True))
    variance = view.energy.new_zeros(len(rx), view.y.shape[1], *atom.geometry.shape)
    width = max(1, _WORKING_ENTRIES // (rx[:, 0].numel() * tx.shape[-1]))
    for start in range(0, rx.shape[1], width):
        band = slice(start, start + width)
        waves = (rx[:, band, :, :, None] * tx[:, band, :, None]).flatten(3)
        for snapshot in range(variance.shape[1]):
            if snapshot < view.strength.shape[1]:
                columns = (
                    waves if profile is None else waves * _at(profile, snapshot, band)[..., None]
                )
                columns = atom.summed(columns, 2)
                atoms = columns[:, :, :slots]
                plain = power(_at(whiten, snapshot, band).conj() @ atoms).sum(2)
                jacobian = columns[:, :, slots:] - _at(following, snapshot, band).mT @ atoms
            moving = jacobian * _at(gains, snapshot, band).repeat(1, 1, atom.size)[..., None]
            own = plain * fit.variance[:, None, None] + power(root[:, None] @ moving).sum(2)
            variance[:, snapshot, band] = own.unflatten(2, atom.geometry.shape[1:])

    missed = prior.marginal_paths(contribution(view, fit)) * prior.threshold * fit.variance
    total = view.strength.sum((1, 2)) * view.snapshots
    variance += per_channel(missed / total.clamp(min=1e-300), variance)
    variance *= (2 * nuisance.loudness).exp()[:, None, :, None, None]
    if nuisance.antenna_errors.any():
        variance *= (2 * spread(data, 0 * nuisance.loudness, nuisance.gains)).exp()
    if nuisance.inexact.any():
        ideal = superpose(
            rx[:, :, :slots], tx[:, :, :slots], view.amplitudes(fit.params, fit.gains)
        )
        variance += power(ideal) * per_channel(posterior.misfit.square() * nuisance.inexact, ideal)
    calibration = data.measurement.calibration
    return variance if calibration is None else variance * power(calibration)


def _at(values: Tensor, snapshot: int, band: slice) -> Tensor:
    """One snapshot and a band of `values` (B, 1 or S, 1 or P, ...)."""
    values = values[:, snapshot % values.shape[1]]
    return values if values.shape[1] == 1 else values[:, band]
