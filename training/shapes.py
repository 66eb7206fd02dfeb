"""Random geometries and ways to measure them, so that one network learns to serve them all."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfanm_torch.channel_admm.grid import grid_of
from mfanm_torch.model.geometry import SPEED_OF_LIGHT, Geometry

_CARRIER = 10e9
# Each list is drawn from evenly, so a repeated entry is favoured. Pairs are panels.
_LARGER_SIDES: list[Any] = [
    2,
    3,
    4,
    4,
    6,
    8,
    8,
    8,
    8,
    8,
    12,
    16,
    16,
    32,
    64,
    (2, 2),
    (4, 2),
    (4, 4),
    (8, 4),
]
_SMALLER_SIDES: list[Any] = [1, 1, 1, 1, 2, 3, 4, 4, 6, 8, 8, 8, 8, 16, (2, 2)]
_FREQUENCIES = [1, 2, 4, 8, 12, 16, 16, 24, 24, 32, 32, 32, 32, 48, 64, 64, 128, 256]
# Larger channels teach little that smaller ones do not, and cost more.
_FEWEST_ENTRIES, _MOST_CELLS = 4, 20_000


def random_geometry(rng: np.random.Generator) -> Geometry:
    """A geometry that is small enough for a quick step."""
    while True:
        sides = [choices[rng.integers(len(choices))] for choices in (_LARGER_SIDES, _SMALLER_SIDES)]
        n_freq = int(rng.choice(_FREQUENCIES))
        entries = n_freq * math.prod(int(np.prod(side)) for side in sides)
        # A grid has at least four cells for each entry, so this spares building most large ones.
        if _FEWEST_ENTRIES <= entries <= _MOST_CELLS / 4:
            geometry = _geometry(rng, sides, n_freq)
            if cells_of(geometry) <= _MOST_CELLS:
                return geometry


def cells_of(geometry: Geometry) -> int:
    return math.prod(grid_of(geometry, None).shape)


def _geometry(rng: np.random.Generator, sides: list, n_freq: int) -> Geometry:
    """Mostly an even and narrow band. Some squint, a few over octaves, and a few are uneven."""
    squints = rng.uniform() < 0.25
    relative_band = math.exp(rng.uniform(math.log(0.02), math.log(1.5))) if squints else 1e-3
    places = (np.arange(n_freq) + 0.5) / n_freq
    if rng.uniform() < 0.06:
        places = np.sort(rng.uniform(size=n_freq))
    hertz = _CARRIER * (1 + relative_band * (places - 0.5))
    wavelengths = 0.5 if rng.uniform() < 0.7 else rng.uniform(0.3, 1.0)
    rx, tx = (_elements(rng, side) * wavelengths * SPEED_OF_LIGHT / _CARRIER for side in sides)
    geometry = Geometry.from_positions(*((tx, rx) if rng.uniform() < 0.3 else (rx, tx)), hertz)
    return geometry if squints else geometry.without_squint(_CARRIER)


def _elements(rng: np.random.Generator, side: int | tuple[int, int]) -> np.ndarray:
    """Positions in units of the spacing."""
    if isinstance(side, tuple):
        across, up = np.indices(side).reshape(2, -1)
        return np.stack([0 * across, across, up], 1).astype(float)
    if 4 <= side <= 8 and rng.uniform() < 0.04:
        turns = 2 * np.pi * np.arange(side) / side
        return np.stack([np.cos(turns), np.sin(turns)], 1) * side / (2 * np.pi)
    return np.arange(side, dtype=float)


def subcarrier_mask(rng: np.random.Generator, n_freq: int, share: float) -> Tensor:
    """A mask (P, 1, 1) as OFDM has them: guard bands and a null at DC, or scattered pilots."""
    if rng.uniform() < 0.5:
        kept = rng.uniform(size=n_freq) < share
    else:
        kept = np.abs(np.arange(n_freq) + 0.5 - n_freq / 2) < rng.uniform(0.38, 0.5) * n_freq
        kept[n_freq // 2] = False
    kept[rng.integers(n_freq)] |= not kept.any()
    return torch.from_numpy(kept)[:, None, None]


def chain_errors(rng: np.random.Generator, batch: int, geometry: Geometry) -> Tensor:
    """Gains (B, 1, 1, n_rx, n_tx) of chains that nobody calibrated, from slight to random."""
    spread = np.exp(rng.uniform(math.log(0.05), math.log(2), (batch, 1, 1, 1, 1)))
    rx, tx = (
        np.exp(
            np.minimum(spread, 0.3) * rng.normal(size=shape) + 1j * spread * rng.normal(size=shape)
        )
        for shape in ((batch, 1, 1, geometry.n_rx, 1), (batch, 1, 1, 1, geometry.n_tx))
    )
    return torch.from_numpy(rx * tx).to(torch.complex64)
