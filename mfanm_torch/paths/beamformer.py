"""The power of a plain beamformer, as a background for pictures."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..model.channel import power
from ..model.geometry import Geometry
from ..model.inputs import checked_observation, to_unit_rms
from .view.beams import Beams
from .view.scan import beam_gain, unit_back
from .view.space import make_space
from .view.view import view_of

_WORKING_ENTRIES = 2**22


@torch.no_grad()
def beam_power(
    geometry: Geometry, y: Any, rx_params: Tensor, tx_params: Tensor, **measured: Any
) -> Tensor:
    """The share (G_rx, G_tx) of one channel's energy that a free-gain path would explain.

    The parameters are (G, n_params). `measured` are `snapshots`, `mask` and `pilots`.
    """
    seen, _ = checked_observation(geometry, y, None, torch.device("cpu"), **measured)
    unit = replace(seen, y=to_unit_rms(seen.y.to(torch.complex128), None)[0])
    view = view_of(make_space(geometry, False, 0.0, seen.y.device), unit, seen.y.dtype).compressed()
    rx, tx = (Beams(*side) for side in zip(geometry.arrays, (rx_params, tx_params), strict=True))
    rows = max(1, _WORKING_ENTRIES // (geometry.n_freq * len(tx_params)))
    total = torch.zeros(len(rx_params), len(tx_params), device=seen.y.device, dtype=torch.float64)
    for look in unit_back(view, view.y)[0]:
        beams = rx.formed(look.mT).mT.split(rows, 1)
        total += torch.cat([power(tx.formed(part)).sum(0) for part in beams])
    for side, beams_of_side in enumerate((rx, tx)):
        if (gain := beam_gain(view, side, beams_of_side)) is not None:
            total /= gain.unsqueeze(1 - side)
    return total / view.energy.clamp(min=1e-300)
