"""Random masks and pilots, on which networks are trained and compared."""

import math

import numpy as np
import torch
from torch import Tensor

from ..model.geometry import Geometry
from ..model.measurement.pilots import Pilots

MEASUREMENTS = ("whole", "mask", "beams", "paired")


def random_pilots(
    rng: np.random.Generator, geometry: Geometry, kind: str, share: float
) -> Pilots | None:
    """Beams of random phases and unit length that take about `share` of a channel's entries."""
    if kind not in ("beams", "paired"):
        return None
    sizes = geometry.shape[1:]
    each = share ** (1 / sum(n > 1 for n in sizes))
    beams = []
    for n in sizes:
        count = max(1, round(share * math.prod(sizes) if kind == "paired" else each * n))
        phases = torch.from_numpy(np.exp(2j * np.pi * rng.uniform(size=(count, n))))
        beams.append((phases / math.sqrt(n)).to(torch.complex64) if n > 1 else None)
    return Pilots(beams[0], beams[1], paired=kind == "paired")


def random_mask(rng: np.random.Generator, y: Tensor, kind: str, share: float) -> Tensor | None:
    """Each entry of `y` is measured with the probability `share`."""
    return torch.from_numpy(rng.uniform(size=y.shape) < share) if kind == "mask" else None
