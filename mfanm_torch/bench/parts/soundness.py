"""A search for false certificates, with a check that shares no code with `certify`."""

from collections.abc import Iterator

import numpy as np

from ...certificates.certify import Certificate, certify
from ...model.geometry import Geometry
from ..harness import Settings, Table

_GEOMETRIES = (
    Geometry.harmonic(6, 6, 3),
    Geometry.harmonic(9, 5, 2),
    Geometry.harmonic(9, 1, 4),
    Geometry.ula(7, 6, [24e9, 27.3e9, 31e9], 6.5e-3),
)
_GRID = 1500


def hard_cases(
    count: int, seed: int
) -> Iterator[tuple[Geometry, np.ndarray, np.ndarray, np.ndarray]]:
    """Geometry, DOA, DOD and gains: in turn random paths, a close pair, and a near alias."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        geometry = _GEOMETRIES[index % len(_GEOMETRIES)]
        sines = rng.uniform(-0.95, 0.95, (rng.integers(2, 4), 2))
        if index % 3 == 1:
            sines[1] = sines[0] + rng.normal(size=2) * 10 ** rng.uniform(-2, -0.5)
        elif index % 3 == 2:
            miss = rng.choice([0, 1e-3, 3e-2, 1e-1]) * rng.normal(size=2)
            sines[1] = sines[0] - np.sign(sines[0]) / geometry.sides[0].nu[-1] + miss
        gains = rng.normal(size=(len(sines), geometry.n_freq, 2)) @ np.array([1, 1j])
        doa, dod = np.arcsin(sines.clip(-0.99, 0.99)).T
        yield geometry, doa, dod, gains


def disproved(
    certificate: Certificate, doa: np.ndarray, dod: np.ndarray, gains: np.ndarray
) -> bool:
    """Whether the dual misses a path's gains, or exceeds 1 on a grid far finer than its own."""
    dual = certificate.dual.numpy()
    grid = np.linspace(-1, 1, _GRID)
    sines = [np.concatenate([np.sin(angles), grid]) for angles in (doa, dod)]
    total, at_paths = np.zeros((len(sines[0]),) * 2), []
    for p, matrix in enumerate(dual):
        a, b = (
            np.exp(-2j * np.pi * side.nu[p] * np.outer(values, np.arange(side.n)))
            for side, values in zip(certificate.geometry.sides, sines, strict=True)
        )
        chi = a @ matrix.conj() @ b.T
        total += chi.real**2 + chi.imag**2
        at_paths.append(chi.diagonal()[: len(gains)])
    signs = gains.conj() / np.linalg.norm(gains, axis=1, keepdims=True)
    return bool(total.max() > 1 + 1e-8 or np.abs(np.transpose(at_paths) - signs).max() > 1e-8)


def soundness(settings: Settings) -> Iterator[Table]:
    count, certified, false = settings.size(1000, 3), 0, 0
    for geometry, *paths in hard_cases(count, settings.seed):
        certificate = certify(geometry, paths[0], paths[1], paths[2])
        certified += certificate.unique
        false += certificate.unique and disproved(certificate, *paths)
    note = (
        "Random paths, close pairs and grating-lobe collisions in equal parts, on four small "
        f"geometries. Each certificate is checked again on a grid of {_GRID} sines a side."
    )
    rows = [{"channels": count, "certified": certified, "false certificates": false}]
    yield Table("soundness", "False certificates", note, rows)
