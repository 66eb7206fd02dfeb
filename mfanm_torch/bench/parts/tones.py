"""Line spectra: up to ten tones in one short snapshot, with neither count nor noise level given."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from ...estimator import Estimator
from ..harness import Settings, Table, percentage, with_error
from ..scenes import line, normal
from .baseline import Checkout

SAMPLES, _MOST_TONES = 50, 10


def tones(settings: Settings) -> Iterator[Table]:
    rng, geometry = np.random.default_rng(settings.seed), line(SAMPLES)
    y, truths = draw_tones(rng, settings.size(1000, 2))
    noise = torch.from_numpy(normal(rng, settings.size(5000, 2), *geometry.shape)).to(y.dtype)
    methods = {"Estimator": Estimator(geometry).to(settings.device).__call__}
    if settings.baseline is not None:
        methods["Baseline"] = Checkout(Path(settings.baseline)).estimator(geometry, settings.device)
    rows = []
    for name, estimate in methods.items():
        paths = estimate(settings.place(y))
        errors = chamfer_errors(paths.doa.cpu(), truths)
        rows.append(
            {"method": name}
            | with_error("Chamfer error (1e-3)", torch.mean, 1e3 * errors)
            | percentage("right count", paths.count.cpu() == torch.tensor(list(map(len, truths))))
            | percentage("noise with a path", estimate(settings.place(noise)).count.cpu() > 0)
        )
    note = (
        f"{len(y)} snapshots of {SAMPLES} samples at 20 dB, with 1 to {_MOST_TONES} tones at least "
        "a cell apart, whose amplitudes are 0.1 plus the size of a normal draw. The Chamfer error "
        "sums each true and each found frequency's distance to the other set, in cycles a sample."
    )
    yield Table("tones", "Tones in one snapshot", note, rows)


def draw_tones(rng: np.random.Generator, count: int) -> tuple[torch.Tensor, list[np.ndarray]]:
    """Channels (count, 1, SAMPLES, 1), and each one's frequencies."""
    signals, truths = [], []
    for size in rng.integers(1, _MOST_TONES + 1, count):
        free = np.sort(rng.uniform(0, 1 - size / SAMPLES, size)) + np.arange(size) / SAMPLES
        truths.append((free + rng.uniform()) % 1 - 0.5)
        gains = (0.1 + np.abs(rng.normal(size=size))) * np.exp(2j * np.pi * rng.uniform(size=size))
        clean = gains @ np.exp(-2j * np.pi * np.outer(truths[-1], np.arange(SAMPLES)))
        noise = normal(rng, SAMPLES)
        signals.append(clean + 0.1 * noise * np.linalg.norm(clean) / np.linalg.norm(noise))
    return torch.from_numpy(np.stack(signals)[:, None, :, None]).to(torch.complex64), truths


def chamfer_errors(doa: torch.Tensor, truths: list[np.ndarray]) -> torch.Tensor:
    """Each channel's (B,), on a line of half wavelengths. With no path, it is 1."""
    errors = []
    for found, truth in zip(doa.sin().numpy() / 2, truths, strict=True):
        gaps = np.abs((truth[:, None] - found[~np.isnan(found)] + 0.5) % 1 - 0.5)
        errors.append(gaps.min(0).sum() + gaps.min(1).sum() if gaps.size else 1.0)
    return torch.tensor(errors)
