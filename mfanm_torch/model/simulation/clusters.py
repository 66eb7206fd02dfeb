"""Rich channels: clusters of rays with random spreads in delay and direction.

Each channel draws its own statistics from wide ranges, from a few specular paths to scattering
from all sides. A network that is trained on them therefore suits no place in particular. The
structure is that of Saleh and Valenzuela's model, with Laplacian angles.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...limits import MAX_FILE_ENTRIES
from ..antennas.array import Array
from ..antennas.directions import params_of
from ..channel import phasor
from ..geometry import Geometry

MOST_CLUSTERS, RAYS_PER_CLUSTER = 24, 12
# The shares of the channels that have single rays for clusters, a direct path, and clusters that
# are spread in delay as well as in direction.
_SPECULAR, _DIRECT, _RINGING = 0.12, 0.4, 0.25
_RICIAN_DB = (-3.0, 18.0)
# RMS spreads in degrees: of the clusters about the mean direction, and of a cluster's rays.
_CHANNEL_SPREAD, _CLUSTER_SPREAD = (4.0, 100.0), (1.0, 25.0)
# The RMS delay spread runs from this many resolution cells to this share of the delay range.
_LEAST_DELAY_SPREAD, _MOST_DELAY_SPREAD = 0.2, 0.25


@dataclass(frozen=True)
class Rays:
    """L rays of B channels, strongest first. A channel with fewer has powers of 0 at the end.

    Attributes:
        params: each side's (B, L, n_params).
        delays: (B, L) seconds between the arrays' first elements.
        powers: (B, L) which sum to 1.
    """

    params: tuple[Tensor, Tensor]
    delays: Tensor
    powers: Tensor

    def gains(self, rng: np.random.Generator, geometry: Geometry, n_snapshots: int) -> Tensor:
        """Complex gains (B, S, L, P). Each ray has a new phase in each snapshot."""
        batch, count = self.powers.shape
        turns = torch.from_numpy(rng.uniform(size=(batch, n_snapshots, count, 1)))
        if (entries := turns.numel() * geometry.n_freq) > MAX_FILE_ENTRIES:
            raise ValueError(
                f"the rays' gains have {entries:,} entries, over the limit of "
                f"{MAX_FILE_ENTRIES:,}: draw fewer channels at a time"
            )
        offsets = torch.tensor(geometry.frequencies, dtype=torch.float64) - geometry.frequencies[0]
        phases = 2 * math.pi * (turns - self.delays[:, None, :, None] * offsets)
        return self.powers.sqrt()[:, None, :, None] * phasor(phases)


def draw_rays(
    rng: np.random.Generator, geometry: Geometry, batch: int, delay_share: float = 1
) -> Rays:
    """Rays whose delays suit a range that is `delay_share` of the geometry's."""
    shape = (batch, MOST_CLUSTERS, RAYS_PER_CLUSTER)

    def chance(share: float) -> np.ndarray:
        return rng.uniform(size=(batch, 1, 1)) < share

    specular, direct = chance(_SPECULAR), chance(_DIRECT)
    # Delays in units of their spread. Later clusters are weaker, and each is shadowed.
    sparseness = rng.uniform(1.5, 3.5, (batch, 1, 1))
    lateness = sparseness * rng.exponential(size=(batch, MOST_CLUSTERS, 1))
    lateness[:, 0] = 0
    shadowing_db = rng.uniform(2, 6, (batch, 1, 1)) * rng.normal(size=lateness.shape)
    powers = np.exp(-lateness * (1 - 1 / sparseness)) * 10 ** (shadowing_db / 10)
    count = np.ceil(
        MOST_CLUSTERS * rng.uniform(size=(batch, 1, 1)) ** np.where(specular, 2.5, 0.45)
    )
    powers = powers * (np.arange(MOST_CLUSTERS)[:, None] < count)
    weakness = np.sqrt(-np.log(np.maximum(powers / powers.max(1, keepdims=True), 1e-4)))

    powers = powers * np.where(specular, np.arange(RAYS_PER_CLUSTER) == 0, 1.0)
    powers /= powers.sum((1, 2), keepdims=True)
    rician = direct * 10 ** (rng.uniform(*_RICIAN_DB, (batch, 1, 1)) / 10)
    powers[:, :1, :1] += rician
    powers /= 1 + rician

    span = np.nan_to_num(geometry.delay_range) * delay_share
    least = _LEAST_DELAY_SPREAD / max(np.ptp(geometry.frequencies), 1e-300)
    spread = span and _log_uniform(rng, (min(least, span / 20), _MOST_DELAY_SPREAD * span), batch)
    ringing = chance(_RINGING) * rng.uniform(size=(batch, 1, 1)) * rng.exponential(size=shape)
    ringing[:, 0, 0] = 0
    delays = span * rng.uniform(0, 0.1, (batch, 1, 1)) + spread * (lateness + ringing)

    order = np.argsort(-powers.reshape(batch, -1), 1)[:, : (powers > 0).sum((1, 2)).max()]

    def ordered(values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.take_along_axis(values.reshape(batch, -1), order, 1))

    rx, tx = (
        params_of(array, *map(ordered, _directions(rng, array, weakness, direct)))
        for array in geometry.arrays
    )
    return Rays((rx, tx), ordered(delays), ordered(powers))


def _directions(
    rng: np.random.Generator, array: Array, weakness: np.ndarray, direct: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and elevations (B, clusters, rays). Weak clusters tend to lie further out."""
    batch = len(weakness)
    outer, inner = (
        np.radians(_log_uniform(rng, spreads, batch))
        for spreads in (_CHANNEL_SPREAD, _CLUSTER_SPREAD)
    )
    inner = np.minimum(inner, 0.7 * outer)
    ordering = rng.uniform(size=(batch, 1, 1)) ** 0.5

    def offsets() -> np.ndarray:
        sides = rng.choice([-1.0, 1.0], weakness.shape)
        centres = ordering * sides * weakness + (1.1 - ordering) * rng.normal(size=weakness.shape)
        rays = rng.laplace(scale=0.5**0.5, size=(batch, MOST_CLUSTERS, RAYS_PER_CLUSTER))
        angles = outer * centres + inner * rays
        angles[:, :1, :1] *= ~direct
        return angles

    azimuths = rng.uniform(-math.pi, math.pi, (batch, 1, 1)) + offsets()
    elevations = (
        rng.normal(0, 0.25, (batch, 1, 1)) + rng.uniform(0.1, 0.6, (batch, 1, 1)) * offsets()
    )
    elevations = np.arcsin(np.sin(elevations))
    if sector := array.sector:
        azimuths, elevations = (
            _folded(azimuths, sector.azimuth),
            _folded(elevations, sector.elevation),
        )
    return azimuths, elevations if array.sees_elevation else 0 * elevations


def _folded(angles: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    """The angles, mirrored at the `limits` until they lie between them."""
    if limits is None:
        return angles
    width = max(limits[1] - limits[0], 1e-12)
    return limits[1] - np.abs((angles - limits[0]) % (2 * width) - width)


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float], batch: int) -> np.ndarray:
    return np.exp(rng.uniform(math.log(limits[0]), math.log(limits[1]), (batch, 1, 1)))
