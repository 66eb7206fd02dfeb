"""Gaussian channels with Laplacian clusters, on which diffusion estimators are published.

The set-up is that of Fesl, Baur, Strasser, Joham and Utschick, "Diffusion-based generative prior
for low-complexity MIMO channel estimation", IEEE Wireless Communications Letters, 2024.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..channel import phasor
from ..geometry import Geometry

_CLUSTERS = 3
# The standard deviations of a cluster at the receiver and at the transmitter.
_SPREADS = (math.radians(2), math.radians(35))
# The points of the integral over the circle. They resolve a twentieth of the narrower spread.
_AZIMUTHS = 3600

GEOMETRY = Geometry.harmonic(64, 16, 1)


@dataclass(frozen=True)
class LaplacianChannels:
    """`clean` (B, 1, n_rx, n_tx), whose covariance is the Kronecker product of the two sides'.

    Each side's is `bases @ diag(powers) @ bases^H`, and has a unit diagonal.
    """

    clean: Tensor
    powers: tuple[Tensor, Tensor]
    bases: tuple[Tensor, Tensor]


def draw_laplacian(rng: np.random.Generator, geometry: Geometry, batch: int) -> LaplacianChannels:
    """Channels between two uniform lines, at one frequency, in complex128."""
    if geometry.n_freq > 1:
        raise ValueError(f"Laplacian channels have one frequency, got {geometry.n_freq}")
    shares = torch.from_numpy(rng.uniform(size=(batch, _CLUSTERS, 1)))
    azimuths = torch.arange(_AZIMUTHS, dtype=torch.float64) * (2 * math.pi / _AZIMUTHS)
    sides = []
    for line, spread in zip(geometry.sides, _SPREADS, strict=True):
        centres = torch.from_numpy(rng.uniform(-math.pi / 2, math.pi / 2, (batch, _CLUSTERS, 1)))
        distances = ((azimuths - centres + math.pi) % (2 * math.pi) - math.pi).abs()
        density = (shares * (-math.sqrt(2) / spread * distances).exp()).sum(1)
        places = torch.arange(line.n)
        turns = phasor(-2 * math.pi * line.nu[0] * azimuths.sin()[:, None] * places)
        lags = (density / density.sum(1, keepdim=True)).to(turns.dtype) @ turns
        # Only the lower triangle of the Hermitian Toeplitz matrix is read.
        powers, basis = torch.linalg.eigh(lags[:, (places[:, None] - places).abs()])
        sides.append((powers.clamp(min=0), basis))
    (rx_powers, rx), (tx_powers, tx) = sides
    parts = rng.normal(scale=0.5**0.5, size=(batch, geometry.n_rx, geometry.n_tx, 2))
    modes = torch.view_as_complex(torch.from_numpy(parts))
    modes = modes * (rx_powers[:, :, None] * tx_powers[:, None]).sqrt()
    return LaplacianChannels((rx @ modes @ tx.mT)[:, None], (rx_powers, tx_powers), (rx, tx))
