"""3GPP's clustered delay lines, drawn by Sionna, against a Wiener filter."""

import numpy as np
import torch
from torch import Tensor

from ..model.geometry import SPEED_OF_LIGHT, Geometry

_CARRIER, _SPACING, _SUBCARRIERS, _ANTENNAS, _SPREAD = 28e9, 960e3, 32, 8, 30e-9
_OFFSETS = _SPACING * (np.arange(_SUBCARRIERS) - _SUBCARRIERS // 2)
# The band is a thousandth of the carrier, so the squint that Sionna leaves out does not show.
GEOMETRY = Geometry.ula(_ANTENNAS, _ANTENNAS, _CARRIER + _OFFSETS, SPEED_OF_LIGHT / _CARRIER / 2)
NOISE_STD = 0.1**0.5
# Sionna's working memory grows with its batch.
_DRAWN_AT_ONCE = 100


def cdl_channels(model: str, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Uplink channels (count, 32, 8, 8) of CDL-`model` with a mean power of 1: noisy, and clean.

    This sets Sionna's seed, and with it torch's.
    """
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    config.seed = seed
    line = AntennaArray(1, _ANTENNAS, "single", "V", "omni", _CARRIER, device="cpu")
    cdl = CDL(model, _SPREAD, _CARRIER, line, line, "uplink", device="cpu")
    offsets = torch.tensor(_OFFSETS, dtype=torch.float32)
    parts = [
        cir_to_ofdm_channel(offsets, *cdl(min(_DRAWN_AT_ONCE, count - start), 1, _SPACING))
        for start in range(0, count, _DRAWN_AT_ONCE)
    ]
    # Sionna's lines run along +y, and ours along -y.
    clean = torch.cat(parts)[:, 0, :, 0, :, 0].permute(0, 3, 1, 2).flip(2, 3)
    return clean + NOISE_STD * torch.randn_like(clean), clean


def wiener_filter(examples: Tensor, y: Tensor, noise_std: float) -> Tensor:
    """The linear estimate of `y` (B, ...) under the sample covariance of clean `examples`."""
    _, values, basis = torch.linalg.svd(examples.flatten(1), full_matrices=False)
    powers = values.square() / len(examples)
    return ((y.flatten(1) @ basis.mH * (powers / (powers + noise_std**2))) @ basis).view(y.shape)
