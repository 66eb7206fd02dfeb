"""Sionna's antenna arrays and channel tensors, as a `Geometry` and channels that go with it."""

from typing import Any

import numpy as np
import torch
from sionna.phy.channel.tr38901 import PanelArray
from torch import Tensor

from ..model.checks import positive_number, real_array
from ..model.geometry import SPEED_OF_LIGHT, Geometry

# Of a wavelength. It takes out single precision's rounding, which would make even rows uneven.
_DECIMALS = 4


def to_geometry(rx_array: Any, tx_array: Any, frequencies: Any, carrier: float) -> Geometry:
    """The geometry of two `PanelArray`s or `AntennaArray`s; `None` is a single antenna.

    `frequencies` (Hz) are offsets from the `carrier` (Hz), as `subcarrier_frequencies` gives
    them. There is no squint, as in Sionna's channel models. Angles are in each array's own frame,
    and a dual-polarised array counts each place once.
    """
    carrier = positive_number("carrier", carrier)
    offsets = real_array("frequencies", frequencies)
    if np.abs(offsets).max(initial=0) >= carrier / 2:
        raise ValueError(
            f"frequencies must be offsets from the carrier of {carrier:g} Hz, "
            f"got up to {np.abs(offsets).max():g} Hz"
        )
    rx, tx = (_positions(array, SPEED_OF_LIGHT / carrier) for array in (rx_array, tx_array))
    return Geometry.from_positions(rx, tx, carrier + offsets).without_squint(carrier)


def to_channels(h: Tensor, rx_array: Any, tx_array: Any) -> Tensor:
    """`h` [batch, rx, rx_ant, tx, tx_ant, time, fft] as (batch, rx, tx, S, P, n_rx, n_tx).

    Each time step and each pair of polarisations is a snapshot, with time the slower to change.
    Nothing is conjugated or reversed: `to_geometry` has Sionna's signs.
    """
    h = torch.as_tensor(h)
    rx, tx = (polarisations(array).to(h.device) for array in (rx_array, tx_array))
    if h.ndim != 7 or (h.shape[2], h.shape[4]) != (rx.numel(), tx.numel()):
        raise ValueError(
            f"h must have shape [batch, rx, {rx.numel()}, tx, {tx.numel()}, time, fft] for these "
            f"arrays, got {list(h.shape)}"
        )
    links = h.permute(0, 1, 3, 5, 6, 2, 4)[..., rx[:, None, :, None], tx[None, :, None, :]]
    return links.movedim(4, 6).flatten(3, 5)


def polarisations(array: Any) -> Tensor:
    """The antennas' indices (1 or 2, n): a row for each polarisation, a column for each place."""
    if array is None:
        return torch.zeros(1, 1, dtype=torch.long)
    if not isinstance(array, PanelArray):
        raise ValueError(
            f"expected a PanelArray or an AntennaArray of sionna.phy, got {type(array).__name__}"
        )
    if array.polarization == "single":
        return array.ant_ind_pol1[None].cpu()
    return torch.stack([array.ant_ind_pol1, array.ant_ind_pol2]).cpu()


def _positions(array: Any, wavelength: float) -> np.ndarray | None:
    places = polarisations(array)[0]
    if array is None:
        return None
    points = array.ant_pos.cpu().double()[places].numpy()
    return ((points - points[0]) / wavelength).round(_DECIMALS) * wavelength
