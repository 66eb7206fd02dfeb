"""Errors of estimated channels and paths against the true ones.

Training, `evaluate` and the benchmark all take their figures from here.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from ..antennas.array import Array
from ..antennas.charts import chart_of
from ..antennas.directions import params_of
from ..channel import energy
from ..geometry import Geometry

# A channel fails if the RMS error of its sines is above this: about a degree at broadside.
FAILURE_ERROR = 0.02
# The error of a true path that has no estimate. No two sines are further apart.
MISSED = 2.0


def channel_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Each channel's squared error over its true energy (B,), in double precision on the CPU."""
    estimate, truth = (part.detach().cpu().to(torch.complex128) for part in (estimate, truth))
    return energy(estimate - truth) / energy(truth)


def mean_in_db(errors: Tensor) -> Tensor:
    """The mean of `channel_errors`, in dB. The mean is taken before the logarithm."""
    return 10 * errors.mean().log10()


def relative_error_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """`channel_errors` as a loss: each channel's (B,) in dB, at least -120, with gradients."""
    tiny = torch.finfo(truth.real.dtype).tiny
    return 10 * torch.log10(energy(estimate - truth) / energy(truth).clamp(min=tiny) + 1e-12)


def over_bound(errors: Tensor, bounds: Tensor, failure_error: float = FAILURE_ERROR) -> Tensor:
    """The RMS of the angle `errors` (B,) over that of their `bounds` (B,), without the failures.

    One failure would outweigh all other channels, so failures are counted separately.
    """
    kept = errors <= failure_error
    return errors[kept].norm() / bounds[kept].norm()


def best_matches(costs: Tensor) -> Tensor:
    """For `costs` (B, L, K) with K >= L: each true path's own estimate (B, L), at the least sum."""
    return torch.from_numpy(np.stack([linear_sum_assignment(cost)[1] for cost in costs]))


def matched_paths(geometry: Geometry, found: Any, truth: Any) -> tuple[Tensor, Tensor]:
    """The slot in `found` of each true path's match (B, L), and each channel's RMS error (B,).

    Both have the angles of `Paths`. Errors are in the `direction_cosines` of both sides, so on
    lines they are `sine_errors`. A true path with no match has the slot -1.
    """
    return _matched(_cosines(geometry, found), _cosines(geometry, truth))


def sine_errors(doa: Tensor, dod: Tensor, true_doa: Tensor, true_dod: Tensor) -> Tensor:
    """The RMS error (B,) of the optimally matched sines of angles (B, L) in radians.

    A true path with no estimate counts as an error of 2. A channel fails above `FAILURE_ERROR`.
    True angles of NaN are padding, or an absent side.
    """
    found, truth = (
        torch.stack(pair, -1).detach().cpu().double().sin()
        for pair in ((doa, dod), (true_doa, true_dod))
    )
    sides = truth.isfinite().flatten(0, 1).any(0)
    return _matched(found[..., sides], truth[..., sides])[1]


def direction_cosines(array: Array, params: Tensor) -> Tensor:
    """What an array tells (..., C) of the directions with `params` (..., n_params).

    That is one sine on a line, two cosines on a plane, and otherwise the whole unit vector.
    """
    angles, chart = params[..., : array.n_angles], chart_of(array)
    return chart.pointing(angles) if chart else angles


def _cosines(geometry: Geometry, paths: Any) -> Tensor:
    """Both sides' `direction_cosines` (B, L, C); NaN for an empty slot."""
    sides = []
    for array, name in zip(geometry.arrays, ("doa", "dod"), strict=True):
        if not array.rank:
            continue
        azimuth, elevation = getattr(paths, name), getattr(paths, f"{name}_elevation", None)
        cosines = direction_cosines(array, params_of(array, azimuth, elevation))
        sides.append(cosines.masked_fill(azimuth.isnan()[..., None], math.nan))
    return torch.cat(sides, -1).detach().cpu().double()


def _matched(found: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """`matched_paths` for coordinates (B, K, C) and (B, L, C), which are NaN in empty slots."""
    found = pad(found, (0, 0, 0, truth.shape[1]), value=math.nan)
    real = truth.isfinite().any(-1)
    squares = (truth[:, :, None] - found[:, None]).nan_to_num(MISSED).square().mean(-1)
    squares = squares * real[..., None]
    slots = best_matches(squares)
    errors = squares.gather(2, slots[..., None]).sum((1, 2)) / real.sum(1).clamp(min=1)
    return slots.where(real & found[..., 0].gather(1, slots).isfinite(), -1), errors.sqrt()
