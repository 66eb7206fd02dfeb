"""Other ways to find the angles. Each is given the path count, and runs on all cores."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...batching import collect, over_chunks
from ...estimator import Estimator
from ...model.channel import power, steering
from ...model.geometry import Geometry
from ...solvers.admm import ADMM
from ..harness import Method, angles_of
from .greedy import greedy_paths

# Tighter than this, the atomic norm peers' angles no longer change.
ANGLE_TOLERANCE = 3e-3


def newtonised_omp(geometry: Geometry, swaps: bool) -> Method:
    """Adds the residual's peak and refines all paths, with the estimator's own refinement."""
    return angles_of(partial(greedy_paths, geometry, swaps=swaps))


def music(geometry: Geometry, share: float, exponent: float) -> Method:
    """Incoherent wideband MUSIC, with forward-backward smoothing over sub-arrays of this `share`.

    The frequencies' null spectra are averaged after raising them to `exponent`, so -1 averages
    their pseudo-spectra.
    """
    sizes = [min(n, max(2, round(share * n))) for n in geometry.shape[1:]]
    sides = [replace(side, n=n) for side, n in zip(geometry.sides, sizes, strict=True)]

    def spectrum(signal: Tensor, rx_sines: Tensor, tx_sines: Tensor) -> Tensor:
        """For `signal` (B, P, L, m, n) and sines (B, G): heights (B, G_rx, G_tx)."""
        rx, tx = steering(sides[0], rx_sines), steering(sides[1], tx_sines)
        inside = sum(power(rx @ vector.conj() @ tx.mT) for vector in signal.unbind(2))
        null = torch.as_tensor(1 - inside / math.prod(sizes)).clamp(min=1e-6)
        return -exponent * null.pow(exponent).mean(1)

    def find(y: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        windows = y.unfold(2, sizes[0], 1).unfold(3, sizes[1], 1).flatten(4).flatten(2, 3)
        windows = torch.cat([windows, windows.flip(-1).conj()], 2)
        vectors = torch.linalg.eigh(windows.mT @ windows.conj()).eigenvectors
        signal = vectors[..., -min(n_paths, math.prod(sizes) - 1) :].mT.unflatten(-1, sizes)
        grids = [y.real.new_tensor(side.grid(4)) for side in geometry.sides]
        heights = spectrum(signal, *(grid[None] for grid in grids))
        summits = heights.masked_fill(max_pool2d(heights, 3, 1, 1) > heights, -math.inf)
        starts = torch.cartesian_prod(*grids)[summits.flatten(1).topk(2 * n_paths).indices]
        found = [zoom(signal, start) for start in starts.unbind(1)]
        places, heights = (torch.stack(parts, 1) for parts in zip(*found, strict=True))
        best = heights.topk(n_paths).indices[..., None].expand(-1, -1, 2)
        angles = places.gather(1, best).clamp(-1, 1).asin()
        return angles[..., 0], angles[..., 1]

    def zoom(signal: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        steps, rows = torch.linspace(-1, 1, 9, device=place.device), torch.arange(len(place))
        for reach in (1 / 4, 1 / 16, 1 / 64, 1 / 256):
            rx, tx = (
                place[:, i, None] + steps * reach * min(side.resolution, 1)
                for i, side in enumerate(geometry.sides)
            )
            height, index = spectrum(signal, rx, tx).flatten(1).max(1)
            place = torch.stack([rx[rows, index // 9], tx[rows, index % 9]], 1)
        return place, height

    entries = geometry.n_freq * math.prod(len(side.grid(4)) for side in geometry.sides)
    return lambda y, n_paths: collect(over_chunks(find, (y, n_paths), entries), len(y))


def narrowband_anm(geometry: Geometry, lowest_only: bool, device: torch.device) -> Method:
    """Ignores the squint: all frequencies are snapshots at the centre, or the lowest is alone."""
    hertz = geometry.frequencies
    kept = [hertz.index(min(hertz))] if lowest_only else list(range(len(hertz)))
    narrow = geometry.at([np.mean([hertz[p] for p in kept])] * len(kept))
    estimator = Estimator(narrow, ADMM(narrow, tol=ANGLE_TOLERANCE), refine=False).to(device)
    return lambda y, n_paths: angles_of(estimator)(y[:, kept], n_paths)
