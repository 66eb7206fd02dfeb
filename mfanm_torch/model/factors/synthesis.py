"""The channel that paths make, from the gains that are reported."""

import math

import numpy as np
from torch import Tensor

from ..channel import phasor
from ..geometry import Geometry
from .atom import waves_of
from .doppler import scaling_of


def ideal_channel(
    geometry: Geometry,
    params: tuple[Tensor, Tensor],
    gains: Tensor,
    doppler: Tensor | None = None,
    times: np.ndarray | None = None,
) -> Tensor:
    """The uncalibrated channel (..., P, n_rx, n_tx) of paths.

    `params` are each side's (..., L, n_params), and `gains` are (..., L, P). With a `doppler`
    (..., L) in Hz, the last of the leading axes is that of the `times`, which default to the
    geometry's. The inputs may have a length of 1 there.
    """
    waves = waves_of(geometry)
    rx, tx = (wave.respond(own) for wave, own in zip(waves, params, strict=True))
    first = waves[0].to_gain(params[0]) * waves[1].to_gain(params[1])
    amplitudes = gains.mT[..., None] / first
    if doppler is not None:
        assert geometry.motion
        seconds, rx_seconds, tx_seconds = geometry.motion.parts
        seconds = seconds if times is None else times - geometry.motion.origin
        rates = 2 * math.pi * doppler.new_tensor(scaling_of(geometry))[:, None, None]
        rates = rates * doppler[..., None, :, None]
        amplitudes = amplitudes * phasor(rates * rates.new_tensor(seconds)[:, None, None, None])
        rx = rx * phasor(rates * rates.new_tensor(rx_seconds))
        tx = tx * phasor(rates * rates.new_tensor(tx_seconds))
    return (rx * amplitudes).mT @ tx
