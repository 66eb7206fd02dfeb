"""The power at each delay and Doppler shift, as a background for pictures."""

from typing import Any

import numpy as np
import torch

from ..model.channel import power
from ..model.factors.delay import delay_beams, delay_of
from ..model.factors.doppler import doppler_of
from ..paths.objective.view import View
from ..paths.search.scan import unit_back


@torch.no_grad()
def doppler_power(
    view: View, earliest_delay: float | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Doppler shifts (G,) in Hz, delays (T,) in seconds, and one channel's power (G, T) there.

    It is summed over the antennas, and with no `earliest_delay` over the frequencies too, to (G,).
    """
    geometry, device = view.atom.geometry, view.y.device
    doppler, measured = doppler_of(geometry), view.measured
    delays = None
    if earliest_delay is not None:
        delays = delay_beams(delay_of(geometry, earliest_delay), 4, device)
    total: Any = 0
    # Axes: frequency, channel, antenna, snapshot.
    for rows in unit_back(view, view.y).flatten(3).permute(2, 0, 3, 1).split(1, 2):
        values, points = doppler.beams(device).formed(rows, measured)
        if delays is None:
            total = total + power(values).sum((0, 1, 2))
        else:
            total = total + power(delays.spectrum(values.movedim(0, 3), measured))[0, 0]
    seconds = None if delays is None else (delays.delays / delays.factor.bandwidth).cpu().numpy()
    return (points[0, :, 0] / doppler.span).cpu().numpy(), seconds, total.cpu().numpy()
