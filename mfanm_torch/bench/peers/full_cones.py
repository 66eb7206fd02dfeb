"""The `linf` step on the paper's full-size cones, which our reduced cones are timed against."""

import math

import torch
from torch import Tensor

from ...model.geometry import Geometry
from ...solvers import step
from ...solvers.relaxation.psd import project_psd
from ...solvers.relaxation.toeplitz import lower_sums, toeplitz


def full_size_steps(
    geometry: Geometry, y: Tensor, steps: int, project: step.Projection = project_psd
) -> Tensor:
    """The value (B,) after `steps` noise-free steps on P cones of size `N_R + N_T`.

    The geometry is harmonic, `y` has unit RMS, and the unsampled entries are free.
    """
    n_freq, n_rx, n_tx = geometry.shape
    rows, columns = (n_freq * (n - 1) + 1 for n in (n_rx, n_tx))
    known = y.new_zeros(len(y), n_freq, rows, columns)
    sampled = torch.zeros(known.shape[1:], dtype=torch.bool, device=y.device)
    for p in range(n_freq):
        places = (p, slice(0, (p + 1) * n_rx, p + 1), slice(0, (p + 1) * n_tx, p + 1))
        known[(slice(None), *places)], sampled[places] = y[:, p], True
    cost, rho = math.sqrt(n_freq) / 2, 4 / (math.sqrt(n_freq) * rows * columns)

    def corner(target: Tensor) -> Tensor:
        sums = lower_sums(target.mean(1))
        sums[:, 0] -= cost / (rho * n_freq)
        lengths = torch.arange(sums.shape[-1], 0, -1, device=y.device)
        return toeplitz(sums / lengths)[:, None].expand_as(target)

    z = w = y.new_zeros(len(y), n_freq, rows + columns, rows + columns)
    for _ in range(steps):
        target = w.lerp(z, 2.0)
        top, bottom = corner(target[..., :rows, :rows]), corner(target[..., rows:, rows:])
        off = torch.where(sampled, known, target[..., :rows, rows:])
        cones = torch.cat([torch.cat([top, off], -1), torch.cat([off.mH, bottom], -1)], -2)
        w = w.add(cones - z, alpha=step.GOOD_ALPHA[0])
        z = project(w)
    return cost * (top[:, 0, 0, 0] + bottom[:, 0, 0, 0]).real
