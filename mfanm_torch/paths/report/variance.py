"""The expected squared error of each entry of the fitted channel."""

import torch
from torch import Tensor

from ...batching import per_channel
from ...model.channel import power
from ..fit.evidence import Guess, evaluate, whitener, worth
from ..mismatch.conditions import Conditions
from ..search.price import Budget, marginal_paths
from ..view.view import View
from .describe import covariance_of

_WORKING_ENTRIES = 2**21
# The energy of unfound paths per marginal one, in that of a path at the threshold.
_MISSED = 1.0


def channel_variance(
    ideal: View, guess: Guess, conditions: Conditions, budget: Budget, refined: bool
) -> Tensor:
    """The posterior variance (B, S, P, n_rx, n_tx), from the gains and from the parameters.

    In dense multipath it also holds the energy of the paths that are too weak to be found.
    """
    space, view, slots = ideal.space, conditions.applied(ideal), guess.params.shape[1]
    fit, slope = evaluate(view, guess, cautious=False)
    gram = view.normal(fit.params, fit.used, slopes=True)[0].to(torch.complex128)
    whiten = whitener(gram[..., :slots, :slots], fit.level)[0] * fit.used[:, None, None]
    # How far the gains follow a change of each parameter.
    following = whiten.mH @ whiten @ gram[..., :slots, slots:]
    values, vectors = torch.linalg.eigh(covariance_of(view, fit, slope, refined))
    root = (vectors * values.clamp(min=0).sqrt()[:, None]).mT.to(gram.dtype)
    by_look = (view.strength.shape[1], -1)
    whiten, following = whiten.unflatten(1, by_look), following.unflatten(1, by_look)
    gains = fit.gains.permute(0, 2, 3, 1).unflatten(1, by_look).transpose(2, 3).flatten(1, 2)

    rx, tx = space.responses(fit.params, True)
    if space.delayed:
        rx, tx = space.with_delay(rx, tx, fit.params, True)
    variance = view.energy.new_zeros(len(rx), gains.shape[1], *space.geometry.shape)
    width = max(1, _WORKING_ENTRIES // (rx[:, 0].numel() * tx.shape[-1]))
    for start in range(0, rx.shape[1], width):
        band = slice(start, start + width)
        groups = slice(None) if space.delayed else band
        atoms = (rx[:, band, :, :, None] * tx[:, band, :, None]).flatten(3)
        for look in range(gains.shape[1]):
            if look < whiten.shape[1]:
                plain = power(whiten[:, look, groups].conj() @ atoms[:, :, :slots]).sum(2)
                slopes = atoms[:, :, slots:] - following[:, look, groups].mT @ atoms[:, :, :slots]
            moving = slopes * gains[:, look, groups].repeat(1, 1, space.size)[..., None]
            own = plain * fit.variance[:, None, None] + power(root[:, None] @ moving).sum(2)
            variance[:, look, band] = own.unflatten(2, space.geometry.shape[1:])

    missed = _MISSED * marginal_paths(budget, worth(view, fit)) * budget.peak * fit.variance
    looks = view.looks * view.strength.shape[1]
    variance += per_channel(
        missed / (view.strength.mean(1).sum(1) * looks).clamp(min=1e-300), variance
    )
    frequency, rx_gain, tx_gain = ((2 * own).exp() for own in conditions.response)
    variance = variance * frequency[:, None, :, None, None]
    if not ideal.measurement.has_beams:
        variance = variance * rx_gain[:, None, None, :, None] * tx_gain[:, None, None, None]
    calibration = ideal.measurement.calibration
    return variance if calibration is None else variance * power(calibration)
