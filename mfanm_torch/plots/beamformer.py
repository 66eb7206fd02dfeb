"""The power of a plain beamformer, as a background for pictures."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..model.channel import power
from ..model.factors.atom import atom_of
from ..model.factors.beams import GridBeams
from ..model.geometry import Geometry
from ..model.measurement.inputs import checked_observation, to_unit_rms
from ..paths.objective.view import View
from ..paths.search.scan import pilots_of, unit_back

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
    view = View.of(atom_of(geometry, seen.y.device), unit, seen.y.dtype).compressed()
    rx, tx = (
        partial(GridBeams(factor, params).formed, pilots=pilots_of(view, factor))
        for factor, params in zip(view.atom.factors, (rx_params, tx_params), strict=False)
    )
    rows = max(1, _WORKING_ENTRIES // (geometry.n_freq * len(tx_params)))
    total = torch.zeros(len(rx_params), len(tx_params), device=seen.y.device, dtype=torch.float64)
    for snapshot in unit_back(view, view.y)[0]:
        beams = rx(snapshot.mT[:, None])[0].mT.split(rows, 2)
        total += torch.cat([power(tx(part)[0]).sum((0, 1)) for part in beams])
    return total / view.energy.clamp(min=1e-300)
