"""Peers for two uniform lines that only the benchmark uses. Each is given the path count."""

import numpy as np
import torch
from torch import Tensor

from ...estimator import Estimator
from ...evaluation.scoring import Method
from ...model.geometry import Geometry
from ...solvers.admm import ADMM

# Tighter than this, the atomic norm peers' angles no longer change.
ANGLE_TOLERANCE = 3e-3


def narrowband_anm(geometry: Geometry, lowest_only: bool, device: torch.device) -> Method:
    """Ignores the squint: all frequencies are snapshots at the centre, or the lowest is alone."""
    hertz = geometry.frequencies
    kept = [hertz.index(min(hertz))] if lowest_only else list(range(len(hertz)))
    narrow = geometry.at([np.mean([hertz[p] for p in kept])] * len(kept))
    estimator = Estimator(narrow, ADMM(narrow, tol=ANGLE_TOLERANCE), refine=False).to(device)

    def angles(y: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        paths = estimator(y[:, kept], n_paths)
        return paths.doa, paths.dod

    return angles
