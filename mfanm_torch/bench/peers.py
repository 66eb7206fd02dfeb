"""Other ways to find the angles. Each is given the path count, and runs on all cores."""

import math
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..batching import collect, over_chunks
from ..estimator import Estimator
from ..model.channel import power, steering
from ..model.geometry import Geometry
from ..model.inputs import to_unit_rms
from ..model.noise import estimate_noise
from ..paths.fit import Data, resized
from ..paths.least_squares import evaluate
from ..paths.pipeline import finish, make_data, rows_for_a_thread
from ..paths.search import fill, swap
from ..paths.seeds import solver_paths
from ..solvers.admm import ADMM
from ..solvers.relaxation.problem import Problem
from .harness import Method, angles_of

# Tighter than this, the atomic norm peers' angles no longer change.
ANGLE_TOLERANCE = 3e-3


def _chunked(find: Method, entries: int, least_rows: int | None = None) -> Method:
    return lambda y, n_paths: collect(over_chunks(find, (y, n_paths), entries, least_rows), len(y))


def _data(geometry: Geometry, y: Tensor) -> Data:
    return make_data(geometry, to_unit_rms(y.to(torch.complex128), None)[0], None, y.dtype)


def _angles(sines: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
    angles = resized(sines, n_paths).clamp(-1, 1).asin()
    return angles[..., 0], angles[..., 1]


def newtonised_omp(geometry: Geometry, swaps: bool) -> Method:
    """Adds the residual's peak and refines all paths, with the estimator's own refinement."""

    def find(y: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        data = _data(geometry, y)
        none = torch.zeros(len(y), dtype=torch.long, device=y.device)
        fit = fill(data, evaluate(data, data.floor.new_zeros(len(y), 1, 2), none)[0], n_paths)
        paths = finish(data, swap(data, fit) if swaps else fit, n_paths, False, y.dtype)
        return paths.doa, paths.dod

    return _chunked(find, 8 * math.prod(geometry.shape), rows_for_a_thread(geometry))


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
        return _angles(places.gather(1, best), n_paths)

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

    return _chunked(find, geometry.n_freq * math.prod(len(side.grid(4)) for side in geometry.sides))


def narrowband_anm(geometry: Geometry, lowest_only: bool, device: torch.device) -> Method:
    """Ignores the squint: all frequencies are snapshots at the centre, or the lowest is alone."""
    hertz = geometry.frequencies
    kept = [hertz.index(min(hertz))] if lowest_only else list(range(len(hertz)))
    narrow = geometry.at([np.mean([hertz[p] for p in kept])] * len(kept))
    estimator = Estimator(narrow, ADMM(narrow, tol=ANGLE_TOLERANCE), refine=False).to(device)
    return lambda y, n_paths: angles_of(estimator)(y[:, kept], n_paths)


def separate_anms(geometry: Geometry, device: torch.device) -> Method:
    """A 1D multi-frequency problem per side, with the other side's antennas as snapshots."""
    solvers = []
    for i, (own, other) in enumerate((geometry.shape[1:], geometry.shape[:0:-1])):
        hertz = np.repeat(geometry.frequencies, other)
        line = Geometry.ula(own, 1, hertz, geometry.spacing[i], geometry.speed)
        solvers.append(ADMM(line, tol=ANGLE_TOLERANCE).to(device))
    problem = Problem(geometry, "l2")

    def find(y: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        noise_std = estimate_noise(y)
        rx, tx = (
            solver(lines.flatten(1, 2)[..., None], noise_std)
            for solver, lines in zip(solvers, (y.mT, y), strict=True)
        )
        count = torch.full((len(y),), n_paths, device=y.device)
        both = replace(rx, toeplitz_tx=tx.toeplitz_rx)
        return _angles(solver_paths(_data(geometry, y), problem, both, count)[0], n_paths)

    return _chunked(find, 4 * solvers[0].problem.entries)


def acoustic_peers(geometry: Geometry) -> dict[str, list[Method]]:
    """pyroomacoustics' methods, if it is installed, for a one-sided geometry on FFT bins."""
    if find_spec("pyroomacoustics") is None:
        return {}
    return {
        f"{name} (pyroomacoustics)": [
            partial(_pyroomacoustics, geometry, name, size) for size in sizes
        ]
        for name, sizes in (("NormMUSIC", (4, 5, 6, geometry.n_rx)), ("SRP", (geometry.n_rx, 6)))
    }


def _pyroomacoustics(
    geometry: Geometry, name: str, size: int, y: Tensor, n_paths: int
) -> tuple[Tensor, Tensor]:
    """Shifted and reversed sub-arrays of `size` microphones serve as its snapshots."""
    import pyroomacoustics

    assert geometry.delay_step is not None
    bins = np.round(np.array(geometry.frequencies) / geometry.delay_step).astype(int)
    length = 2 * int(bins.max()) + 2
    # Azimuth runs from the array's axis, so its cosine is minus our sine.
    azimuths = np.arccos(np.linspace(1, -1, 1001))
    finder = pyroomacoustics.doa.algorithms[name](
        np.stack([geometry.spacing[0] * np.arange(size), np.zeros(size)]),
        length * geometry.delay_step,
        length,
        c=geometry.speed,
        num_src=n_paths,
        azimuth=azimuths,
    )
    windows = y[..., 0].cpu().unfold(2, size, 1)
    windows = torch.cat([windows, windows.flip(-1).conj()], 2).permute(0, 3, 1, 2)
    spectra = np.zeros((size, length // 2 + 1, windows.shape[-1]), complex)
    found = []
    for snapshots in windows.numpy():
        spectra[:, bins] = snapshots
        finder.locate_sources(spectra, num_src=n_paths, freq_bins=bins)
        doa = torch.from_numpy(finder.azimuth_recon - np.pi / 2)
        found.append(pad(doa, (0, n_paths - len(doa)), value=math.nan))
    return torch.stack(found), torch.full((len(y), n_paths), math.nan)
