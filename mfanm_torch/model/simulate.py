"""Seeded batches of synthetic channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batching import map_tensors
from ..limits import MAX_FILE_ENTRIES, MAX_PATHS
from .channel import synthesize
from .checks import one_of, real_array, whole_number
from .geometry import Geometry

GAIN_MODELS = ("fading", "equal", "delayed")


@dataclass(frozen=True)
class Channels:
    """B channels and their L true paths, strongest first.

    Attributes:
        y, clean: (B, P, n_rx, n_tx), with and without noise.
        doa, dod: (B, L) radians from broadside; NaN for a side with one antenna.
        delay: (B, L) seconds between the arrays' first elements; NaN unless gains are delayed.
        gains: (B, L, P) complex.
        noise_std: (B,) standard deviation of one complex entry's noise.
    """

    y: Tensor
    clean: Tensor
    doa: Tensor
    dod: Tensor
    delay: Tensor
    gains: Tensor
    noise_std: Tensor


def simulate(
    geometry: Geometry,
    batch: int = 1,
    *,
    n_paths: int = 3,
    snr_db: Any = 15.0,
    gains: str = "fading",
    gap: float = 0.1,
    pair_gap: float | None = None,
    max_sine: float = 0.87,
    spread_db: float = 0.0,
    seed: int | Sequence[int] = 0,
    dtype: torch.dtype = torch.complex128,
) -> Channels:
    """Draw `batch` channels. The same arguments give the same channels.

    Args:
        snr_db: mean `abs(clean)**2` over `noise_std**2`; one number or (batch,). `inf`: no noise.
        gains: "fading" (independent complex Gaussians per path and frequency), "equal" (modulus
            1, independent phases) or "delayed" (`g exp(-2j pi f delay)` with modulus 1 and a
            delay uniform over `geometry.delay_range`).
        gap: the least distance between the sines on each side, which are uniform in +-`max_sine`.
        pair_gap: if given, two of the paths are exactly this far apart on both sides.
        spread_db: each path is weakened by a uniform draw from 0 to this many dB.
    """
    batch = whole_number("batch", batch, 1, MAX_FILE_ENTRIES // math.prod(geometry.shape))
    n_paths = whole_number("n_paths", n_paths, 1 if pair_gap is None else 2, MAX_PATHS)
    one_of("gains", gains, GAIN_MODELS)
    one_of("dtype", dtype, (torch.complex64, torch.complex128))
    snr = real_array("snr_db", snr_db)
    if snr.shape not in ((), (batch,)) or not (snr > -math.inf).all():
        raise ValueError(f"snr_db must be one number or {batch} numbers, above -inf and not NaN")
    if not (0 < max_sine <= 1 and all(0 <= x < math.inf for x in (gap, pair_gap or 0, spread_db))):
        raise ValueError("expected 0 < max_sine <= 1, and gap, pair_gap and spread_db of 0 or more")
    seeds = seed if isinstance(seed, Sequence) else [seed]
    rng = np.random.default_rng([whole_number("seed", part, 0) for part in seeds])

    sines = np.stack([_sines(rng, batch, n_paths, gap, pair_gap, max_sine) for _ in "rt"], -1)
    c, delay = _gains(rng, geometry, (batch, n_paths), gains)
    c *= 10 ** (-rng.uniform(0, spread_db, (batch, n_paths, 1)) / 20)
    order = (np.arange(batch)[:, None], np.argsort(-np.linalg.norm(c, axis=-1).round(12), axis=1))
    sines, c, delay = sines[order], c[order], delay[order]

    clean = synthesize(geometry, torch.from_numpy(sines), torch.from_numpy(c)).numpy()
    noise_std = np.sqrt(np.mean(np.abs(clean) ** 2, axis=(1, 2, 3))) * 10 ** (-snr / 20)
    y = clean + noise_std[:, None, None, None] * _complex_normal(rng, clean.shape)
    angles = np.where([side.n > 1 for side in geometry.sides], np.arcsin(sines), np.nan)
    fields = (y, clean, angles[..., 0], angles[..., 1], delay, c, noise_std)
    return map_tensors(
        lambda field: field.to(dtype if field.is_complex() else dtype.to_real()),
        Channels(*map(torch.from_numpy, fields)),
    )


def _sines(
    rng: np.random.Generator,
    batch: int,
    n_paths: int,
    gap: float,
    pair_gap: float | None,
    max_sine: float,
) -> np.ndarray:
    """Uniform among the separated layouts: sorted draws, spread out by the gaps between them."""
    free = n_paths if pair_gap is None else n_paths - 1
    slack = 2 * max_sine - (free - 1) * gap - (pair_gap or 0)
    if slack < 0:
        raise ValueError(f"{n_paths} paths with a gap of {gap} do not fit in sines of +-{max_sine}")
    sines = np.sort(rng.uniform(0, slack, (batch, free))) + gap * np.arange(free) - max_sine
    sines = rng.permuted(sines, axis=1)
    if pair_gap is None:
        return sines
    first, rest = sines[:, :1], sines[:, 1:]
    pair = rng.permuted(first + np.array([0, pair_gap]), axis=1)
    return np.hstack([pair, rest + pair_gap * (rest > first)])


def _gains(
    rng: np.random.Generator, geometry: Geometry, shape: tuple[int, int], model: str
) -> tuple[np.ndarray, np.ndarray]:
    if model == "delayed":
        delay = rng.uniform(size=shape) * geometry.delay_range
        turns = (
            rng.uniform(size=(*shape, 1)) - np.nan_to_num(delay)[..., None] * geometry.frequencies
        )
        return np.exp(2j * np.pi * turns), delay
    gains = _complex_normal(rng, (*shape, geometry.n_freq))
    return (gains if model == "fading" else gains / np.abs(gains)), np.full(shape, np.nan)


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]
