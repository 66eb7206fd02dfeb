"""pyroomacoustics' direction finders, on our geometries and in our signs."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from ...evaluation.scoring import Method
from ...model.geometry import Geometry

NAMES = ("NormMUSIC", "SRP")
# From snapshots (B, S, P, n_rx, 1) and a count to azimuths (B, L) in radians; NaN if too few.
Finder = Callable[[Tensor, int], Tensor]


def grid_finder(name: str, geometry: Geometry, azimuths: np.ndarray) -> Finder:
    """The peaks among level directions at `azimuths`. The frequencies must be an FFT's bins."""
    import pyroomacoustics

    assert geometry.delay_step is not None
    bins = np.round(np.array(geometry.frequencies) / geometry.delay_step).astype(int)
    length = 2 * int(bins.max()) + 2
    finder = pyroomacoustics.doa.algorithms[name](
        geometry.points(0)[:, :2].T,
        length * geometry.delay_step,
        length,
        c=geometry.speed,
        azimuth=azimuths,
    )

    def find(y: Tensor, n_paths: int) -> Tensor:
        spectra = np.zeros((geometry.n_rx, length // 2 + 1, y.shape[1]), complex)
        found = np.full((len(y), n_paths), math.nan)
        for row, frames in zip(found, y[..., 0].cpu().numpy(), strict=True):
            spectra[:, bins] = frames.T
            finder.locate_sources(spectra, num_src=n_paths, freq_bins=bins)
            row[: len(finder.azimuth_recon)] = finder.azimuth_recon
        return torch.from_numpy(found)

    return find


def one_snapshot_peers(geometry: Geometry) -> dict[str, list[Method]]:
    """Each finder's variants for one snapshot of a uniform line, if pyroomacoustics is there."""
    if find_spec("pyroomacoustics") is None:
        return {}
    return {
        f"{name} (pyroomacoustics)": [partial(_on_sub_arrays, geometry, name, n) for n in sizes]
        for name, sizes in zip(NAMES, ((geometry.n_rx, 6), (geometry.n_rx,)), strict=True)
    }


def _on_sub_arrays(
    geometry: Geometry, name: str, size: int, y: Tensor, n_paths: int
) -> tuple[Tensor, Tensor]:
    """Shifted and reversed sub-arrays of `size` microphones serve as the snapshots."""
    part = Geometry.ula(size, 1, geometry.frequencies, geometry.spacing, geometry.speed)
    windows = y[..., 0].unfold(2, size, 1).transpose(1, 2)
    windows = torch.cat([windows, windows.flip(-1).conj()], 1)[..., None]
    doa = grid_finder(name, part, np.arcsin(np.linspace(-1, 1, 1001)))(windows, n_paths)
    return doa, torch.full_like(doa, math.nan)
