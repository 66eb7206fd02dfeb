"""Seeded batches of synthetic channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.utils.data._utils.collate import default_collate_fn_map

from ...batching import map_tensors, per_channel, take
from ...limits import MAX_FILE_ENTRIES, MAX_PATHS
from ..antennas.array import Array, Domain
from ..antennas.charts import angles_of, chart_of, pointing_of
from ..antennas.directions import direction_of, params_of, sector_walls
from ..antennas.sector import Sector
from ..channel import power
from ..checks import one_of, real_array, whole_number
from ..factors.atom import waves_of
from ..factors.plane_wave import PlaneWave
from ..factors.synthesis import ideal_channel
from ..geometry import Geometry
from ..measurement.operator import Measurement
from ..measurement.pilots import Pilots
from .clusters import draw_rays
from .collation import joined_channels, shared_pilots

GAIN_MODELS = ("fading", "equal", "delayed")
# A direction is drawn at most this often before we conclude that the paths do not fit.
_MOST_DRAWS = 1000
# Channels are made in chunks of about this many entries, which trades memory for speed.
_RESPONSES_AT_ONCE = 2**23


@dataclass(frozen=True)
class Channels:
    """B channels and their L true paths, strongest first.

    Attributes:
        y: (B, P, n_rx, n_tx) with noise, or what the `pilots` measure of it.
        clean: (B, P, n_rx, n_tx) the whole channel, through the calibration, without noise.
        doa, dod: (B, L) azimuths in radians; NaN for a side with one antenna.
        delay: (B, L) seconds between the arrays' first elements; NaN unless gains are delayed.
        gains: (B, L, P) complex.
        noise_std: (B,) standard deviation of one complex entry's noise.
        doa_elevation, dod_elevation: (B, L) radians, or `None` if the array cannot see them.
        rx_range, tx_range: (B, L) metres, or `None` for plane waves.
        doppler: (B, L) Hz, or `None` without motion.

    With snapshots, `y`, `clean` and `gains` have an axis S after B.

    It is a data set: `channels[rows]` are some of its channels, and keep the batch axis. A
    DataLoader joins `Channels` along that axis, and pads their paths with NaN and zero gains.
    """

    y: Tensor
    clean: Tensor
    doa: Tensor
    dod: Tensor
    delay: Tensor
    gains: Tensor
    noise_std: Tensor
    doa_elevation: Tensor | None = None
    dod_elevation: Tensor | None = None
    rx_range: Tensor | None = None
    tx_range: Tensor | None = None
    pilots: Pilots | None = None
    doppler: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Channels":
        if not isinstance(rows, slice):
            rows = torch.as_tensor(rows).reshape(-1)
        return map_tensors(lambda field: field[rows], self)

    def to(self, device: torch.device | str) -> "Channels":
        """The same on another device. The pilots follow when they are used."""
        return map_tensors(lambda field: field.to(device), self)


# This table is the way that torch documents for teaching its DataLoader a type.
default_collate_fn_map.update({Channels: joined_channels, Pilots: shared_pilots})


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
    snapshots: int | None = None,
    pilots: Pilots | None = None,
    faults: int | None = None,
    clustered: bool = False,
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
        snapshots: so many of each scene, which draw their gains anew. With motion there is one for
            each time, the gains stay, and Doppler shifts are uniform over 90% of their range.
        pilots: measure through these beams. The SNR is then that of what they measure.
        faults: a seed, to draw on `geometry.with_faults(faults)`.
        clustered: draw rich channels, of up to 24 clusters of 12 rays with random spreads in delay
            and direction, as `ChannelADMM` is trained on. They set their own count, gains and
            layout. Past a channel's last ray, gains are 0 and angles and delays are NaN.

    A plane's two direction cosines are uniform within a radius of `max_sine`, and at least `gap`
    apart. In the near field, `nearest / range` is uniform from 0.2 to 0.9, and waves weaken as in
    free space. Paths keep to the geometry's sector; a plane's are uniform in its angles. Where
    positions or patterns tell more than cosines, directions are uniform over all that the array
    sees, and `gap` is the distance of their unit vectors.
    """
    geometry = geometry if faults is None else geometry.with_faults(faults)
    most = MAX_FILE_ENTRIES // math.prod(geometry.shape)
    if motion := geometry.motion:
        if snapshots not in (None, len(motion.times)):
            raise ValueError(
                f"the geometry has {len(motion.times)} times, but snapshots={snapshots}"
            )
        snapshots = len(motion.times)
    n_snapshots = 1 if snapshots is None else whole_number("snapshots", snapshots, 1, most)
    batch = whole_number("batch", batch, 1, most // n_snapshots)
    measurement = Measurement.of(geometry, pilots, torch.device("cpu"), torch.complex128)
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

    layout, n_draws = (batch, n_paths, gap, pair_gap, max_sine), 1 if motion else n_snapshots
    one_of("clustered", clustered, (True, False))
    if clustered:
        if (n_paths, gains, gap, pair_gap, max_sine, spread_db) != (
            3,
            "fading",
            0.1,
            None,
            0.87,
            0,
        ):
            raise ValueError(
                "clustered channels draw their own paths: leave out n_paths, gains, gap, pair_gap, "
                "max_sine and spread_db"
            )
        rays = draw_rays(rng, geometry, batch)
        (rx, tx), amplitudes = rays.params, rays.gains(rng, geometry, n_draws)
        delays = rays.delays % geometry.delay_range
    else:
        rx, tx, amplitudes, delays = _separate_paths(
            rng, geometry, layout, n_draws, gains, spread_db
        )
    doppler = None
    if motion:
        shifts = rng.uniform(-0.45, 0.45, (batch, 1, rx.shape[1])) * geometry.doppler_range
        doppler, amplitudes = torch.from_numpy(shifts), amplitudes.repeat(1, n_snapshots, 1, 1)

    ideal = _ideal_channels(geometry, rx, tx, amplitudes, doppler)
    clean = measurement.calibrated(ideal)
    measured = measurement.beamed(clean)
    noise_std = power(measured).mean((1, 2, 3, 4)).sqrt() * torch.from_numpy(
        np.array(10 ** (-snr / 20))
    )
    y = measured + per_channel(noise_std, measured) * torch.from_numpy(
        _complex_normal(rng, measured.shape)
    )
    y = y[..., 0] if measurement.paired else y
    if snapshots is None:
        y, clean, amplitudes = y[:, 0], clean[:, 0], amplitudes[:, 0]
    (doa, rx_elevation, rx_range), (dod, tx_elevation, tx_range) = (
        _direction(array, params) for array, params in zip(geometry.arrays, (rx, tx), strict=True)
    )
    extras = (rx_elevation, tx_elevation, rx_range, tx_range)
    doppler = None if doppler is None else doppler[:, 0]
    if clustered:
        doa, dod, delays, extras, doppler = map_tensors(
            lambda field: field.where(rays.powers > 0, math.nan),
            (doa, dod, delays, extras, doppler),
        )
    return map_tensors(
        lambda field: field.to(dtype if field.is_complex() else dtype.to_real()),
        Channels(y, clean, doa, dod, delays, amplitudes, noise_std, *extras, pilots, doppler),
    )


def _separate_paths(
    rng: np.random.Generator,
    geometry: Geometry,
    layout: tuple[int, int, float, float | None, float],
    n_snapshots: int,
    model: str,
    spread_db: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each side's parameters (B, L, n), gains (B, S, L, P) and delays (B, L), strongest first."""
    batch, n_paths = layout[:2]
    params = [_params(rng, wave, *layout) for wave in waves_of(geometry)]
    gains, delay = _gains(rng, geometry, (batch, n_paths, n_snapshots), model)
    gains *= 10 ** (-rng.uniform(0, spread_db, (batch, n_paths, 1, 1)) / 20)
    strength = np.linalg.norm(gains.reshape(batch, n_paths, -1), axis=-1).round(12)
    order = (np.arange(batch)[:, None], np.argsort(-strength, axis=1))
    rx, tx, amplitudes, delays = (torch.from_numpy(part[order]) for part in (*params, gains, delay))
    return rx, tx, amplitudes.transpose(1, 2), delays


def _ideal_channels(
    geometry: Geometry, rx: Tensor, tx: Tensor, gains: Tensor, doppler: Tensor | None
) -> Tensor:
    """`ideal_channel` a few channels at a time, since many rays' responses outgrow their sum."""
    entries = gains[0].numel() * max(geometry.shape[1:])
    size, paths = max(1, _RESPONSES_AT_ONCE // entries), (rx[:, None], tx[:, None], gains, doppler)
    parts = (take(paths, slice(start, start + size)) for start in range(0, len(gains), size))
    return torch.cat([ideal_channel(geometry, part[:2], *part[2:]) for part in parts])


def _direction(array: Array, params: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
    azimuth, elevation, distance = direction_of(array, params).unbind(-1)
    return azimuth, elevation if array.sees_elevation else None, distance if array.nearest else None


def _params(
    rng: np.random.Generator,
    wave: PlaneWave,
    batch: int,
    n_paths: int,
    gap: float,
    pair_gap: float | None,
    max_sine: float,
) -> np.ndarray:
    """One side's parameters (B, L, n_params)."""
    array = wave.array
    if chart := chart_of(array):
        params = chart.params(_pointings(rng, array, batch, n_paths, gap, pair_gap)).numpy()
    elif array.rank == 2:
        params = _cosine_pairs(rng, wave, batch, n_paths, gap, pair_gap, max_sine)
    elif array.sector:
        low, high = array.limits[0]
        low, high = (
            (max(low, -max_sine), min(high, max_sine)) if low < max_sine > -high else (low, high)
        )
        params = (
            _sines(rng, batch, n_paths, gap, pair_gap, (high - low) / 2)[..., None]
            + (low + high) / 2
        )
    else:
        params = _sines(rng, batch, n_paths, gap, pair_gap, max_sine)[..., None][..., : array.rank]
    if not array.nearest:
        return params
    curvature = rng.uniform(0.2, 0.9, (batch, n_paths, 1))
    return np.concatenate([params, curvature, np.ones_like(curvature)], -1)


def _pointings(
    rng: np.random.Generator,
    array: Array,
    batch: int,
    n_paths: int,
    gap: float,
    pair_gap: float | None,
) -> Tensor:
    """Unit vectors (B, L, 3), each drawn again until it is clear of the earlier ones."""
    azimuths = (array.sector and array.sector.azimuth) or (-np.pi, np.pi)
    elevations = (array.sector and array.sector.elevation) or (-np.pi / 2, np.pi / 2)
    elevations = (0.0, 0.0) if array.domain is Domain.HORIZON else elevations
    points = torch.zeros(batch, n_paths, 3, dtype=torch.float64)
    for index in range(n_paths):
        rows = torch.arange(batch)
        for _ in range(_MOST_DRAWS):
            heights = rng.uniform(math.sin(elevations[0]), math.sin(elevations[1]), len(rows))
            angles = rng.uniform(*azimuths, len(rows)), np.arcsin(heights)
            drawn, earlier = pointing_of(*map(torch.from_numpy, angles)), points[rows, :index]
            wrong = ((earlier - drawn[:, None]).norm(dim=-1) < gap).any(1)
            if index == 1 and pair_gap is not None:
                first, cosine = earlier[:, 0], 1 - min(pair_gap, 2) ** 2 / 2
                aside = normalize(drawn - first * (first * drawn).sum(1, True), dim=1)
                drawn = cosine * first + math.sqrt(1 - cosine**2) * aside
                walls = sector_walls(Sector(azimuths, elevations), *angles_of(drawn))
                wrong = (walls > 1e-9).any(1)
            points[rows, index] = drawn
            if not len(rows := rows[wrong]):
                break
        else:
            raise ValueError(f"{n_paths} paths with a gap of {gap} do not fit in the directions")
    return points


def _cosine_pairs(
    rng: np.random.Generator,
    wave: PlaneWave,
    batch: int,
    n_paths: int,
    gap: float,
    pair_gap: float | None,
    max_sine: float,
) -> np.ndarray:
    """Points (B, L, 2) of a disc, each drawn again until it is clear of the earlier ones."""
    points = np.zeros((batch, n_paths), complex)
    for index in range(n_paths):
        rows, partner = np.arange(batch), index == 1 and pair_gap is not None
        for _ in range(_MOST_DRAWS):
            turn = np.exp(2j * np.pi * rng.uniform(size=len(rows)))
            if partner:
                drawn = points[rows, 0] + pair_gap * turn
            elif sector := wave.array.sector:
                limits = (
                    sector.azimuth or (-np.pi, np.pi),
                    sector.elevation or (-np.pi / 2, np.pi / 2),
                )
                angles = (
                    torch.from_numpy(rng.uniform(*interval, len(rows))) for interval in limits
                )
                drawn = params_of(wave.array, *angles)[:, :2].numpy() @ np.array([1, 1j])
            else:
                drawn = max_sine * np.sqrt(rng.uniform(size=len(rows))) * turn
            points[rows, index] = drawn
            crowded = (np.abs(points[rows, :index] - drawn[:, None]) < gap).any(1) & (not partner)
            outside = np.abs(drawn) > max_sine
            if wave.array.sector:
                params = np.zeros((len(rows), wave.array.n_params))
                params[:, 0], params[:, 1] = drawn.real, drawn.imag
                outside = (wave.walls(torch.from_numpy(params)) > 1e-7).any(1).numpy()
            if not len(rows := rows[crowded | outside]):
                break
        else:
            raise ValueError(f"{n_paths} paths with a gap of {gap} do not fit within {max_sine}")
    return np.stack([points.real, points.imag], -1)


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
    rng: np.random.Generator, geometry: Geometry, shape: tuple[int, int, int], model: str
) -> tuple[np.ndarray, np.ndarray]:
    """Gains (B, L, S, P) and delays (B, L), for the `shape` (B, L, S)."""
    if model == "delayed":
        delay = rng.uniform(size=shape[:2]) * geometry.delay_range
        lags = np.nan_to_num(delay)[..., None, None] * geometry.frequencies
        return np.exp(2j * np.pi * (rng.uniform(size=(*shape, 1)) - lags)), delay
    gains = _complex_normal(rng, (*shape, geometry.n_freq))
    return (gains if model == "fading" else gains / np.abs(gains)), np.full(shape[:2], np.nan)


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]
