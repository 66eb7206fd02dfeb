"""Incoherent wideband MUSIC with forward-backward spatial smoothing, as a peer."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batching import collect, over_chunks, unflatten
from ..limits import MAX_PATHS
from ..model.antennas.directions import direction_of
from ..model.channel import power
from ..model.checks import positive_number, whole_number
from ..model.factors.atom import waves_of
from ..model.factors.plane_wave import PlaneWave
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import checked_observation, to_unit_rms
from ..model.measurement.pilots import Pilots
from .records import Angles
from .subarrays import shifted_subarrays

# The frequencies' null spectra are averaged after raising them to this power. At 1, one frequency
# with a faded path hides it, and at -1, one chance null makes a path.
_EXPONENT = 0.2
# Longer sub-arrays resolve closer paths, and shorter ones give more looks to average.
_SUB_ARRAY = 0.62
# The scan's points per resolution. Fewer are faster, and merge close peaks. Peaks are sharper
# without smoothing, so the grid is then finer, as far as the number of angles allows.
_OVERSAMPLING, _FINER_BY_ANGLES = 4, {1: 16, 2: 8}
# Each peak is then found on finer and finer grids, which reach so many steps of the scan.
_ZOOMS, _ZOOM_POINTS = (1, 1 / 4, 1 / 16, 1 / 64), 9
# Two peaks that end closer than this, in steps of the scan, are the same one.
_SAME_PEAK = 1 / 16
# Of one channel's spectra or covariances, at all frequencies: 1 GB in single precision.
_MOST_ENTRIES = 2**27


class MUSIC:
    """The directions whose responses lie nearest to the signal subspace, at all frequencies.

    It needs as many looks at the scene as there are paths. Snapshots give them on any array. Even
    lines and filled panels also give them by spatial smoothing, which parts coherent paths too.

    Args:
        sub_array: the share of each axis that a sub-array spans; 1 does not smooth. `None` is 1
            if there are two snapshots for each path, and otherwise 0.62.
    """

    def __init__(self, geometry: Geometry, sub_array: float | None = None) -> None:
        check_geometry(geometry)
        if geometry.nearest or geometry.motion:
            raise ValueError(
                "MUSIC scans directions alone, so it serves no near field and no motion"
            )
        if sub_array is not None and positive_number("sub_array", sub_array) > 1:
            raise ValueError(f"sub_array is a share of the array, at most 1, got {sub_array}")
        self.geometry, self.sub_array = geometry, sub_array
        self._scans: dict[tuple[float, torch.dtype, torch.device], _Scan] = {}

    @torch.no_grad()
    def __call__(
        self,
        y: Any,
        n_paths: int,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> Angles:
        """The angles (..., n_paths) in `y` (..., [S,] P, n_rx, n_tx), highest peak first."""
        if mask is not None or pilots is not None:
            raise ValueError("MUSIC needs every entry of the channel, with no mask and no pilots")
        seen, batch_shape = checked_observation(
            self.geometry, y, None, torch.device("cpu"), snapshots
        )
        y, n_paths = seen.y, whole_number("n_paths", n_paths, 1, MAX_PATHS)
        share = self.sub_array or (1.0 if y.shape[1] >= 2 * n_paths else _SUB_ARRAY)
        if (key := (share, y.dtype, y.device)) not in self._scans:
            self._scans[key] = _Scan(self.geometry, *key)
        scan = self._scans[key]
        scan.check_room(y.shape[1], n_paths)
        chunks = over_chunks(partial(scan.angles, n_paths=n_paths), (y,), scan.entries)
        return unflatten(collect(chunks, len(y)), batch_shape)


@dataclass(frozen=True)
class _Side:
    """One array's sub-arrays (W, m), any coupling (P or 1, n, n), and its scan's grid (G, D)."""

    wave: PlaneWave
    subarrays: Tensor
    is_lattice: bool
    coupling: Tensor | None
    grid: Tensor
    oversampling: int

    @classmethod
    def of(
        cls, geometry: Geometry, side: int, share: float, oversampling: int, like: Tensor
    ) -> "_Side":
        wave, matrix = waves_of(geometry)[side], geometry.couplings[side]
        # Coupling differs at the array's ends, so coupled sub-arrays are no shifts of each other.
        shifted = None if matrix else shifted_subarrays(wave.array, share)
        subarrays = np.arange(wave.array.n)[None] if shifted is None else shifted
        line = None if wave.array.sector or wave.array.table else wave.array.line
        # An even line's grid leaves out the sines that only repeat others.
        grid = line.grid(oversampling)[:, None] if line else wave.grid(_widths(wave) / oversampling)
        return cls(
            wave,
            torch.tensor(subarrays, device=like.device),
            shifted is not None,
            None if matrix is None else like.new_tensor(matrix.values),
            torch.as_tensor(grid).to(like.real),
            oversampling,
        )

    def steering(self, params: Tensor) -> Tensor:
        """The first sub-array's responses (B, P, G, m) to `params` (B, G, D)."""
        responses = self.wave.respond(params)
        responses = responses if self.coupling is None else responses @ self.coupling.mT
        return responses[..., self.subarrays[0]]

    def distances(self, first: Tensor, second: Tensor) -> Tensor:
        """The largest offsets (..., K, L), in grid steps, of (..., K, D) from (..., L, D)."""
        if not self.wave.parameters:
            return first.new_zeros(*first.shape[:-1], second.shape[-2])
        widths, periods = first.new_tensor(self.wave.scales).T
        gaps = self.wave.coordinates(first).unsqueeze(-2) - self.wave.coordinates(second).unsqueeze(
            -3
        )
        gaps = gaps - periods * (gaps / periods).nan_to_num(0, 0, 0).round()
        return self.oversampling * (gaps.abs() / widths.clamp(max=1)).amax(-1)

    @cached_property
    def neighbours(self) -> Tensor:
        """The grid points (G, K) around each, padded with the point itself."""
        most = min(len(self.grid), 4 ** self.grid.shape[1])
        parts = []
        for points in self.grid.split(256):
            distances, places = self.distances(points, self.grid).topk(most, largest=False)
            parts.append(places.where(distances < 1.5, places[:, :1]))
        return torch.cat(parts)

    def around(self, params: Tensor, reach: float) -> Tensor:
        """Allowed points (B, K, D) on a square grid within `reach` grid steps of (B, D)."""
        if not self.wave.parameters:
            return params[:, None]
        ticks = np.linspace(-reach, reach, _ZOOM_POINTS) / self.oversampling
        steps = np.stack(np.meshgrid(*(width * ticks for width in _widths(self.wave))), -1)
        points = params[:, None] + params.new_tensor(steps).flatten(0, -2)
        limits = [
            (p.low, p.high) if p.bounded else (-math.inf, math.inf) for p in self.wave.parameters
        ]
        return self.wave.confined(points).clamp(*params.new_tensor(limits).T)


def _widths(wave: PlaneWave) -> np.ndarray:
    """Each parameter's resolution. An array under a wavelength still needs several grid points."""
    return wave.resolution.clip(max=1)


class _Scan:
    """MUSIC for one size of sub-array, in one precision and on one device."""

    def __init__(
        self, geometry: Geometry, share: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        like = torch.zeros(0, dtype=dtype, device=device)
        n_angles = sum(array.n_angles for array in geometry.arrays)
        fineness = _FINER_BY_ANGLES.get(n_angles, _OVERSAMPLING) if share == 1 else _OVERSAMPLING
        self.rx, self.tx = (_Side.of(geometry, side, share, fineness, like) for side in (0, 1))
        self.sizes = self.rx.subarrays.shape[1], self.tx.subarrays.shape[1]
        self.reversible = share < 1 and self.rx.is_lattice and self.tx.is_lattice
        per_frequency = max(len(self.rx.grid) * len(self.tx.grid), math.prod(self.sizes) ** 2)
        self.entries = geometry.n_freq * per_frequency
        if self.entries > _MOST_ENTRIES:
            raise ValueError(f"MUSIC would need over {_MOST_ENTRIES:,} entries for {geometry}")
        # The calibration is divided out, so that the sub-arrays are alike. That leaves more noise
        # on weak antennas, so each entry is then weighted by its noise. Dead antennas get 0.
        chains = like.new_tensor(geometry.calibration.values if geometry.calibration else 1)
        chains = chains.expand(1, 1, *geometry.shape)
        self.equaliser = (1 / chains).where(chains != 0, 0)
        self.weights = self._looks(1 / power(chains)).mean(2)[0].rsqrt()
        self.n_looks = self._looks(chains).shape[2]

    def check_room(self, n_snapshots: int, n_paths: int) -> None:
        if (entries := int((self.weights > 0).sum(1).max())) <= n_paths:
            raise ValueError(
                f"MUSIC needs more antennas than paths, but has {entries} for {n_paths} paths in a "
                "sub-array: ask for fewer paths, or for a larger sub_array"
            )
        if (looks := n_snapshots * self.n_looks) < n_paths:
            raise ValueError(
                f"MUSIC needs a look for each of {n_paths} paths, but has {looks}: give more "
                "snapshots. Smoothing adds looks only on even lines and filled panels, with no "
                "coupling and no patterns"
            )

    def angles(self, y: Tensor, n_paths: int) -> Angles:
        """The highest peaks of channels `y` (B, S, P, n_rx, n_tx)."""
        looks = self._looks(to_unit_rms(y, None)[0] * self.equaliser) * self.weights[:, None]
        vectors = torch.linalg.eigh(looks.mT @ looks.conj()).eigenvectors
        signal = (vectors[..., -n_paths:].mT * self.weights[:, None]).unflatten(-1, self.sizes)
        rx, tx, heights = self._peaks(signal, 2 * n_paths)
        heights, best = heights.topk(n_paths)
        sides = []
        for side, params in ((self.rx, rx), (self.tx, tx)):
            params = params.take_along_dim(best[..., None], 1)
            if period := side.wave.array.period:
                params = params - period * (params / period).round()
            angles = direction_of(side.wave.array, params)
            sides.append(angles.masked_fill(heights.isinf()[..., None], math.nan))
        rx, tx = sides
        return Angles(rx[..., 0], tx[..., 0], rx[..., 1], tx[..., 1])

    def _looks(self, y: Tensor) -> Tensor:
        """What (B, P, looks, m_rx m_tx) each pair of sub-arrays sees of each snapshot."""
        rows, columns = self.rx.subarrays[:, None, :, None], self.tx.subarrays[:, None]
        looks = y[..., rows, columns].flatten(-2).transpose(1, 2).flatten(2, 4)
        return torch.cat([looks, looks.flip(-1).conj()], 2) if self.reversible else looks

    def _spectrum(self, signal: Tensor, rx_params: Tensor, tx_params: Tensor) -> Tensor:
        """Heights (B, G_rx, G_tx) for the weighted `signal` subspace (B, P, L, m_rx, m_tx)."""
        rx, tx = self.rx.steering(rx_params), self.tx.steering(tx_params)
        inside = sum(power(rx @ vector.conj() @ tx.mT) for vector in signal.unbind(2))
        whole = power(rx) @ self.weights.square().unflatten(1, self.sizes) @ power(tx).mT
        return -(1 - (inside / whole).nan_to_num()).clamp(min=1e-6).pow(_EXPONENT).mean(1)

    def _peaks(self, signal: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The parameters (B, count, D) on each side, and the heights; -inf where there is none."""
        heights = self._spectrum(signal, self.rx.grid[None], self.tx.grid[None])
        around = heights[:, self.rx.neighbours].amax(2)[..., self.tx.neighbours].amax(3)
        summits = heights.masked_fill(around > heights, -math.inf).flatten(1)
        summits, places = summits.topk(min(count, summits.shape[1]))
        n_tx = len(self.tx.grid)
        found = [
            self._climbed(signal, self.rx.grid[place // n_tx], self.tx.grid[place % n_tx])
            for place in places.unbind(1)
        ]
        rx, tx, heights = (torch.stack(parts, 1) for parts in zip(*found, strict=True))
        same = self.rx.distances(rx, rx).maximum(self.tx.distances(tx, tx)) < _SAME_PEAK
        return rx, tx, heights.masked_fill(same.tril(-1).any(2) | summits.isinf(), -math.inf)

    def _climbed(self, signal: Tensor, rx: Tensor, tx: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The peak nearest to one point (B, D) on each side, and its height (B,)."""
        rows = torch.arange(len(signal), device=signal.device)
        for reach in _ZOOMS:
            rx, tx = self.rx.around(rx, reach), self.tx.around(tx, reach)
            height, place = self._spectrum(signal, rx, tx).flatten(1).max(1)
            rx, tx = rx[rows, place // tx.shape[1]], tx[rows, place % tx.shape[1]]
        return rx, tx, height
