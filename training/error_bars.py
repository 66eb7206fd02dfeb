"""The losses that teach a `ChannelADMM` its error variance and the noise level."""

import torch
from torch import Tensor

from mfanm_torch.batching import per_channel
from mfanm_torch.channel_admm.result import ChannelEstimate
from mfanm_torch.model.channel import power

from .channel_batches import RECORRUPTION, Example

# Beside the channel's error in dB. More calibrates the variance sooner, at the channel's cost.
_VARIANCE_WEIGHT, _NOISE_WEIGHT = 0.3, 1.0
# A capture's target is so noisy that its error in dB has about this share of the usual gradient.
# With more, these losses would steer the layers in its place.
_CAPTURE_SHARE = 0.02
# An error this many times its variance counts as no larger, so that no outlier takes over a step.
_MOST_SURPRISE = 10


def calibration_loss(
    estimate: ChannelEstimate, example: Example, mirrored: Tensor | None = None
) -> Tensor:
    """Captures teach the variance only if `mirrored` gives the channel for the opposite noise."""
    variance = estimate.channel_variance.clamp(min=torch.finfo(estimate.noise_std.dtype).tiny)
    # DDP wants a gradient for every parameter, also for those that this batch cannot teach.
    loss = 0 * (estimate.channel_variance.sum() + estimate.noise_std.sum())
    if example.is_clean:
        # The Gaussian likelihood of the errors.
        surprise = power(estimate.channel.detach() - example.target) / variance.detach()
        # Its slope in the logarithm of the variance is `1 - surprise`. Capping the loss in place of
        # the slope would leave nothing to raise a variance that is far too low.
        excess = (surprise.flatten(1).mean(1) / _MOST_SURPRISE).clamp(min=1)
        slope = 1 - surprise / per_channel(excess, surprise)
        loss = loss + _VARIANCE_WEIGHT * (slope * variance.log()).mean()
    elif mirrored is not None:
        likelihood = _likelihood_without_truth(estimate, mirrored, variance, example)
        loss = loss + _VARIANCE_WEIGHT * likelihood
    if (known := example.noise_std > 0).any():
        ratios = estimate.noise_std[known] / example.noise_std[known]
        loss = loss + _NOISE_WEIGHT * ratios.clamp(min=1e-6).log().abs().mean()
    return loss if example.is_clean else _CAPTURE_SHARE * loss


def _likelihood_without_truth(
    estimate: ChannelEstimate, mirrored: Tensor, variance: Tensor, example: Example
) -> Tensor:
    """A loss with the gradient of the measured entries' likelihood, on average.

    The best estimate's error is the noise's power times the mean gain that the noise meets
    (Tweedie's formula). The noise that training added is known, and shows that gain.
    """
    added = example.added_noise
    assert added is not None
    measured, passed = added != 0, (estimate.channel.detach() - mirrored) / 2
    by_tweedie = (passed * added.conj()).real.flatten(1).sum(1)
    # A noise level that is too high teaches negative gains, which cancel in that sum. But no error
    # is less than the noise that gets through.
    at_least = (power(passed) * measured).flatten(1).sum(1)
    error = (1 + RECORRUPTION**-2) * by_tweedie.maximum(at_least)
    claimed = (variance * measured).flatten(1).sum(1).clamp(min=torch.finfo(variance.dtype).tiny)
    slope = 1 - (error / claimed.detach()).clamp(max=_MOST_SURPRISE)
    return (slope * claimed.log()).mean()
