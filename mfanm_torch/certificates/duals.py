"""Three ways to build a dual `Q` whose polynomial interpolates the paths' gains."""

import numpy as np
import torch
from torch import Tensor

from ..model.channel import phasor, synthesize
from ..model.geometry import Geometry
from ..solvers.admm import ADMM

METHODS = ("least_squares", "fejer", "sdp")


def build_dual(geometry: Geometry, sines: Tensor, signs: Tensor, method: str) -> Tensor:
    """`Q` (P, n_rx, n_tx) for `sines` (L, 2) and gains of unit norm `signs` (L, P)."""
    weights = torch.ones(geometry.shape[1:], dtype=torch.float64)
    start = None
    if method == "fejer":
        weights = torch.outer(_squared_fejer(geometry.n_rx), _squared_fejer(geometry.n_tx))
    elif method == "sdp":
        # A certificate depends on the gains' directions alone, and equal norms converge fastest.
        solver = ADMM(geometry, tol=1e-5, max_iter=500)
        start = solver(synthesize(geometry, sines, signs), noise_std=0).dual
    return _interpolate(geometry, sines, signs, weights.flatten(), start)


def _squared_fejer(n: int) -> Tensor:
    """The n Fourier coefficients of a squared Fejer kernel: two triangles, convolved."""
    first, second = (np.bartlett(length + 2)[1:-1] for length in ((n + 1) // 2, n // 2 + 1))
    return torch.from_numpy(np.convolve(first, second))


def _interpolate(
    geometry: Geometry, sines: Tensor, signs: Tensor, weights: Tensor, start: Tensor | None
) -> Tensor:
    """The least weighted change to `start` that matches `signs` and makes `norm(chi)` flat there.

    Without a `start`, every `chi[p]` is made flat on its own, as in the paper.
    """
    slopes = [torch.from_numpy(side.slopes)[:, None] for side in geometry.sides]
    rx, tx = (phasor(slope * sines[:, i, None]) for i, slope in enumerate(slopes))
    targets = signs.T.conj() * rx[..., 0] * tx[..., 0]
    factors = [(rx, tx)]
    if geometry.n_rx > 1:
        factors.append((1j * slopes[0] / slopes[0].max() * rx, tx))
    if geometry.n_tx > 1:
        factors.append((rx, 1j * slopes[1] / slopes[1].max() * tx))
    rows = torch.cat([(a[..., :, None] * b[..., None, :]).flatten(2) for a, b in factors], 1)

    coefficients = torch.zeros_like(rows[:, 0]) if start is None else start.conj().flatten(1)
    now = (rows @ coefficients[..., None]).reshape(len(rows), len(factors), -1)
    # Only the part of a derivative that lies along chi changes its norm.
    along = (targets.conj()[:, None] * now[:, 1:]).real.sum(0)
    changes = torch.cat([(targets - now[:, 0])[:, None], -along * targets[:, None]], 1).flatten(1)
    root = weights.sqrt()
    step = torch.linalg.pinv(rows * root, rtol=1e-11) @ changes[..., None]
    return (coefficients + root * step[..., 0]).conj().resolve_conj().reshape(geometry.shape)
