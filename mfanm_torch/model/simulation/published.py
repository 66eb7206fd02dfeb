"""The clustered channels of J. Gao and co-authors' papers on AMP-SBL unfolding."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ...batching import map_tensors
from ...limits import MAX_ANTENNAS, MAX_FILE_ENTRIES
from ..checks import one_of, real_array, whole_number
from ..factors.atom import waves_of
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..measurement.pilots import Pilots
from .simulate import Channels

CLUSTERS, RAYS = 3, 10
LATEST_CLUSTER, DELAY_SPREAD = 25e-9, 0.06e-9
CLUSTER_RANGES, RANGE_SPREAD = (5.0, 30.0), 1.0
NEAREST_RAY = CLUSTER_RANGES[0] - 2 * RANGE_SPREAD
_ANGLE_SPREAD = math.radians(4)
_SUBCARRIERS = 32


def published_line(n_rx: int, carrier: float, band: float) -> Geometry:
    """One antenna facing a line with half the carrier's wavelength between its elements."""
    offsets = (np.arange(_SUBCARRIERS) - (_SUBCARRIERS - 1) / 2) / _SUBCARRIERS
    return Geometry.ula(n_rx, 1, carrier + band * offsets, SPEED_OF_LIGHT / carrier / 2)


def simulate_clusters(
    geometry: Geometry,
    batch: int,
    *,
    n_beams: int,
    snr_db: float,
    seed: int | Sequence[int] = 0,
    dtype: torch.dtype = torch.complex128,
) -> Channels:
    """Three clusters of ten rays on a `published_line`, through `n_beams` beams of random signs.

    In the near field a ray's delay is its range over the speed, and only its phase is curved.
    The noise variance is `1 / SNR` whatever the channel's own power, whose mean is 1. A seed gives
    the same rays at every SNR and number of beams, and all its channels share their beams.
    """
    batch = whole_number("batch", batch, 1, MAX_FILE_ENTRIES // math.prod(geometry.shape))
    n_beams = whole_number("n_beams", n_beams, 1, MAX_ANTENNAS)
    one_of("dtype", dtype, (torch.complex64, torch.complex128))
    if (snr := real_array("snr_db", snr_db)).shape or not snr > -math.inf:
        raise ValueError("snr_db must be one number, above -inf and not NaN")
    seeds = seed if isinstance(seed, Sequence) else [seed]
    rng = np.random.default_rng([whole_number("seed", part, 0) for part in seeds])

    amplitudes = _complex_normal(rng, batch, CLUSTERS * RAYS) / math.sqrt(CLUSTERS * RAYS)
    order = amplitudes.abs().argsort(1, descending=True)

    def rays(limits: tuple[float, float], spread: float) -> torch.Tensor:
        offsets = rng.laplace(scale=spread / math.sqrt(2), size=(batch, CLUSTERS, RAYS))
        values = rng.uniform(*limits, (batch, CLUSTERS, 1)) + offsets.clip(-2 * spread, 2 * spread)
        return torch.from_numpy(values).flatten(1).gather(1, order)

    sines = rays((0, 2 * math.pi), _ANGLE_SPREAD).sin()
    if geometry.nearest:
        ranges = rays(CLUSTER_RANGES, RANGE_SPREAD)
        lags = ranges / geometry.speed
        params = torch.stack([sines, geometry.nearest / ranges, torch.zeros_like(sines)], -1)
    else:
        ranges, lags, params = None, rays((0, LATEST_CLUSTER), DELAY_SPREAD), sines[..., None]
    hertz = lags.new_tensor(geometry.frequencies)
    central = (
        amplitudes.gather(1, order)[..., None] * (-2j * math.pi * lags[..., None] * hertz).exp()
    )
    clean, gains = [], []
    for ray_params, gain in zip(params, central, strict=True):
        waves = waves_of(geometry)[0].respond(ray_params) * gain.T[..., None]
        clean.append(waves.sum(1)[..., None])
        gains.append(waves[..., 0].T)

    signs = rng.choice([-1.0, 1.0], (n_beams, geometry.n_rx))
    beams = torch.from_numpy(signs / math.sqrt(geometry.n_rx))
    noise_std = lags.new_full((batch,), float(10 ** (-snr / 20)))
    measured = beams.to(central.dtype) @ torch.stack(clean)
    y = measured + noise_std[0] * _complex_normal(rng, *measured.shape)
    channels = Channels(
        y,
        torch.stack(clean),
        sines.asin(),
        torch.full_like(sines, math.nan),
        (lags + _lag_of_first_element(geometry, sines, ranges)) % geometry.delay_range,
        torch.stack(gains),
        noise_std,
        rx_range=ranges,
        pilots=Pilots(beams.to(dtype)),
    )
    return map_tensors(lambda t: t.to(dtype if t.is_complex() else dtype.to_real()), channels)


def _lag_of_first_element(
    geometry: Geometry, sines: torch.Tensor, ranges: torch.Tensor | None
) -> torch.Tensor:
    """How much later (s) a ray reaches the first element than the centre."""
    place = float(geometry.arrays[0].places[0, 0])
    if ranges is None:
        return place * sines / geometry.speed
    return ((ranges**2 + 2 * ranges * place * sines + place**2).sqrt() - ranges) / geometry.speed


def _complex_normal(rng: np.random.Generator, *shape: int) -> torch.Tensor:
    return torch.view_as_complex(torch.from_numpy(rng.normal(scale=0.5**0.5, size=(*shape, 2))))
