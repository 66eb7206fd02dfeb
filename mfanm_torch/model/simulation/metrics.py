"""Errors of estimated paths against the true ones."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..channel import energy

FAILURE_ERROR = 0.02
MISSED = 2.0


def sine_errors(doa: Tensor, dod: Tensor, true_doa: Tensor, true_dod: Tensor) -> Tensor:
    """The RMS error (B,) of the optimally matched sines of angles (B, L) in radians.

    A true path with no estimate counts as an error of 2. A channel fails above `FAILURE_ERROR`.
    True angles of NaN are padding, or an absent side.
    """
    found, truth = (
        torch.stack(pair, -1).detach().double().sin().cpu().numpy()
        for pair in ((doa, dod), (true_doa, true_dod))
    )
    missing = max(truth.shape[1] - found.shape[1], 0)
    found = np.pad(found, ((0, 0), (0, missing), (0, 0)), constant_values=np.nan)
    sides = ~np.isnan(truth[0, 0])
    offsets = truth[:, :, None, sides] - found[:, None, :, sides]
    squares = np.mean(np.nan_to_num(offsets, nan=MISSED) ** 2, axis=-1)
    real = ~np.isnan(truth).all(-1)
    costs = (cost[rows] for cost, rows in zip(squares, real, strict=True))
    return torch.tensor([np.sqrt(cost[linear_sum_assignment(cost)].mean()) for cost in costs])


def relative_error_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """Each channel's squared error over its true energy (B,), in dB, and at least -120."""
    tiny = torch.finfo(truth.real.dtype).tiny
    return 10 * torch.log10(energy(estimate - truth) / energy(truth).clamp(min=tiny) + 1e-12)
