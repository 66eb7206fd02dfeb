"""Which estimated path goes with which true one, on any arrays, and the errors of each."""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from ..model.antennas.charts import chart_of
from ..model.antennas.directions import params_of, wrapped_angle
from ..model.geometry import Geometry
from ..model.simulation.bounds import PARAMETERS, cramer_rao_bound
from ..model.simulation.metrics import MISSED
from ..model.simulation.simulate import Channels


def matched_paths(geometry: Geometry, paths: Any, channels: Channels) -> tuple[Tensor, Tensor]:
    """The place in `paths` of each true path's match (B, L), and the RMS error (B,) of their
    direction cosines, which on lines is that of `sine_errors`. A path with no match has place -1.
    """
    found, truth = (_cosines(geometry, own) for own in (paths, channels))
    found = pad(found, (0, 0, 0, truth.shape[1]), value=math.nan)
    squares = (truth[:, :, None] - found[:, None]).nan_to_num(MISSED).square().mean(-1)
    places = torch.from_numpy(np.stack([linear_sum_assignment(cost)[1] for cost in squares]))
    errors = squares.gather(2, places[..., None]).mean((1, 2)).sqrt()
    return places.where(found[..., 0].gather(1, places).isfinite(), -1), errors


def _cosines(geometry: Geometry, paths: Any) -> Tensor:
    """Both sides' direction cosines (B, L, C), all three in a chart; NaN for an empty slot."""
    parts = []
    for array, name in zip(geometry.arrays, ("doa", "dod"), strict=True):
        azimuth, elevation = getattr(paths, name), getattr(paths, f"{name}_elevation", None)
        own = params_of(array, azimuth, elevation)[..., : array.n_angles]
        own = chart.pointing(own) if (chart := chart_of(array)) else own
        parts.append(own.masked_fill(azimuth.isnan()[..., None], math.nan))
    return torch.cat(parts, -1).detach().double().cpu()


def parameter_errors(
    geometry: Geometry, paths: Any, channels: Channels, places: Tensor
) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
    """For each parameter that the true paths have: the errors of the `paths` at `places`, the
    deviations that they report, and the Cramer-Rao bounds. All are (B, L), in the fields' units.
    """
    delayed = bool(channels.delay.isfinite().all())
    bounds, result = cramer_rao_bound(geometry, channels, delayed).unbind(-1), {}
    for name, bound in zip(PARAMETERS, bounds, strict=False):
        if (truth := getattr(channels, name)) is None or truth.isnan().all():
            continue
        found, deviation = (
            field.double().cpu().gather(1, places.clamp(min=0)).masked_fill(places < 0, math.nan)
            for field in (getattr(paths, name), getattr(paths, f"{name}_std"))
        )
        errors = found - truth
        if name == "delay":
            turn = 2 * math.pi / geometry.delay_range
            errors = wrapped_angle(errors * turn) / turn
        elif name in ("doa", "dod"):
            errors, bound = wrapped_angle(errors), bound / truth.double().cos().abs()
        result[name] = errors, deviation, bound
    return result
