"""3GPP's urban micro- and macrocells, drawn by Sionna, between two lines of 8 antennas."""

import numpy as np
import torch
from torch import Tensor

from ..model.geometry import SPEED_OF_LIGHT, Geometry

# The carrier and the subcarriers' spacing, in Hz.
_BANDS = {"UMi": (28e9, 960e3), "UMa": (3.5e9, 360e3)}
_SUBCARRIERS, _ANTENNAS = 32, 8
# Sionna's working memory grows with its batch.
_DRAWN_AT_ONCE = 50


def urban_geometry(model: str) -> Geometry:
    carrier = _BANDS[model][0]
    return Geometry.ula(
        _ANTENNAS, _ANTENNAS, carrier + _offsets(model), SPEED_OF_LIGHT / carrier / 2
    )


def urban_channels(model: str, count: int, seed: int) -> Tensor:
    """Clean uplink channels (count, 32, 8, 8) of outdoor users in "UMi" or "UMa", each of power 1.

    This sets Sionna's seed, and with it torch's.
    """
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology, tr38901

    config.seed = seed
    carrier, offsets = _BANDS[model][0], torch.tensor(_offsets(model), dtype=torch.float32)
    array = tr38901.AntennaArray(1, _ANTENNAS, "single", "V", "omni", carrier, device="cpu")
    parts = []
    for start in range(0, count, _DRAWN_AT_ONCE):
        # A model keeps the batch size of its first topology.
        cell = getattr(tr38901, model)(
            carrier,
            "low",
            array,
            array,
            "uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            device="cpu",
        )
        size = min(_DRAWN_AT_ONCE, count - start)
        cell.set_topology(
            *gen_single_sector_topology(
                size, 1, model.lower(), indoor_probability=0.0, device="cpu"
            )
        )
        parts.append(cir_to_ofdm_channel(offsets, *cell(1, 1.0), normalize=True))
    # Sionna's lines run along +y, and ours along -y.
    return torch.cat(parts)[:, 0, :, 0, :, 0].permute(0, 3, 1, 2).flip(2, 3)


def _offsets(model: str) -> np.ndarray:
    return _BANDS[model][1] * (np.arange(_SUBCARRIERS) - _SUBCARRIERS // 2)
