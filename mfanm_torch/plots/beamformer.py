"""The power of a plain beamformer, as a background for pictures."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..model.channel import power
from ..model.factors.atom import atom_of
from ..model.factors.base import Axis
from ..model.factors.beams import GridBeams
from ..model.factors.doppler import Doppler
from ..model.geometry import Geometry
from ..model.measurement.inputs import checked_observation, to_unit_rms
from ..paths.objective.view import View
from ..paths.search.scan import pilots_of, unit_back, unskewed

# Beams are formed in chunks of about this many entries, which trades memory for speed.
_WORKING_ENTRIES = 2**22


def view_of(geometry: Geometry, y: Any, **measured: Any) -> View:
    """One channel's view, with free gains. `measured` are `snapshots`, `mask` and `pilots`."""
    observation, _ = checked_observation(geometry, y, None, torch.device("cpu"), **measured)
    unit = replace(observation, y=to_unit_rms(observation.y.to(torch.complex128), None)[0])
    return View.of(atom_of(geometry, observation.y.device), unit, observation.y.dtype).compressed()


@torch.no_grad()
def beam_power(view: View, rx_params: Tensor, tx_params: Tensor, doppler: Any = (0.0,)) -> Tensor:
    """The share (G_rx, G_tx) of one channel's energy that a free-gain path would explain.

    The parameters are (G, n_params). With motion it is the most at any of the `doppler` (Hz).
    """
    geometry, snapshots = view.atom.geometry, unit_back(view, view.y)[0]
    if isinstance(factor := view.atom.on(Axis.SNAPSHOT), Doppler):
        points = view.energy.new_tensor(doppler)[:, None] * factor.span
        series = snapshots.permute(1, 2, 3, 0).flatten(1, 2)[:, None]
        filtered = (
            GridBeams(factor, points).formed(series)[0].unflatten(2, (1, *geometry.shape[1:]))
        )
        snapshots = unskewed(factor, points[None], filtered)[:, 0, 0].movedim(3, 0)
    rx, tx = (
        partial(GridBeams(factor, params).formed, pilots=pilots_of(view, factor))
        for factor, params in zip(view.atom.factors, (rx_params, tx_params), strict=False)
    )
    rows = max(1, _WORKING_ENTRIES // (geometry.n_freq * len(tx_params)))
    total = view.energy.new_zeros(len(rx_params), len(tx_params))
    for snapshot in snapshots:
        beams = rx(snapshot.mT[:, None])[0].mT.split(rows, 2)
        snapshot_power = torch.cat([power(tx(part)[0]).sum((0, 1)) for part in beams])
        total = total.maximum(snapshot_power) if geometry.motion else total + snapshot_power
    return total / view.energy.clamp(min=1e-300)
