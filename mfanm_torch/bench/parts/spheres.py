"""Arrays in three dimensions, and elements with patterns: every parameter against its bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...model.antennas.charts import pointing_of
from ...model.antennas.pattern import Pattern
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ...model.simulation.bounds import cramer_rao_bound
from ...model.simulation.scenarios import Scenario
from ..harness import Settings, Table, percentage, rms, with_error
from .arrays import bound_rows

_SOUND, _RADIO = 250.0 * np.arange(2, 17), np.linspace(3.4e9, 3.6e9, 8)
_COLUMNS = np.tile(np.arange(8) * np.pi / 4, 4)
_CAP = np.radians(3.0)


def _microphones(points: np.ndarray) -> Geometry:
    return Geometry.from_positions(points, None, _SOUND, 343.0)


def _sphere() -> np.ndarray:
    """32 points on a spiral, evenly over the unit sphere."""
    index = np.arange(32) + 0.5
    heights, turns = 1 - index / 16, np.pi * (1 + 5**0.5) * index
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(turns), radii * np.sin(turns), heights], 1)


def _cylinder() -> Geometry:
    """Four rings of 8, about half a wavelength apart both ways."""
    points = [0.65 * np.cos(_COLUMNS), 0.65 * np.sin(_COLUMNS), np.repeat(np.arange(4) / 2, 8)]
    return Geometry.from_positions(np.stack(points, 1) * SPEED_OF_LIGHT / _RADIO[-1], None, _RADIO)


def _sector_elements() -> Pattern:
    """Those of 3GPP TR 38.901, facing outward: 65 degrees wide, 8 dBi, and at most 30 dB down."""
    azimuths, elevations = np.arange(-180, 180, 5.0), np.arange(-90, 91, 5.0)
    aside = (azimuths - np.degrees(_COLUMNS)[:, None] + 180) % 360 - 180
    loss = np.minimum(12 * (aside[..., None] ** 2 + elevations**2) / 65**2, 30)
    return Pattern(10 ** ((8 - loss[None]) / 20), np.radians(azimuths), np.radians(elevations))


def spheres(settings: Settings) -> Iterator[Table]:
    count, cylinder = settings.size(1024, 2), _cylinder()
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    scenarios = {
        "tetrahedron": Scenario(_microphones(0.03 * corners), 2, gap=0.7, snapshots=16),
        "sphere of 32": Scenario(_microphones(0.042 * _sphere()), gap=0.5, snapshots=4),
        "cylinder": Scenario(cylinder, gap=0.4, gains="delayed"),
        "cylinder, near": Scenario(cylinder.with_near_field(0.3), gap=0.4, gains="delayed"),
        "cylinder of sectors": Scenario(
            cylinder.with_pattern(_sector_elements()), snr_db=25.0, gap=0.4, gains="delayed"
        ),
    }
    rows = [row for name in scenarios for row in bound_rows(name, scenarios[name], count, settings)]
    note = f"{count} channels each, uniform over the sphere. Columns are as in `arrays`."
    yield Table("spheres", "Three dimensions, and patterns", note, rows)
    count = settings.size(512, 2)
    rows = [
        _at_poles(name, scenarios[name], count, settings)
        for name in list(scenarios)[: settings.size(3, 1)]
    ]
    note = (
        f"{count} channels each, with one path within 3 degrees of either pole. The error is the "
        "angle between the true and the found direction, and its bound that of both angles."
    )
    yield Table("poles", "At the poles", note, rows)
    count = settings.size(256, 2)
    rows = [_nearly_flat(rough, count, settings) for rough in settings.size((0.3, 2, 8), (0.3,))]
    note = (
        f"{count} channels each, of one source 10 to 60 degrees above or below a 10 cm ring of 8 "
        "whose heights have this RMS. The share that is reported below the ring."
    )
    yield Table("nearly-flat", "A nearly flat ring", note, rows)


def _at_poles(name: str, scenario: Scenario, count: int, settings: Settings) -> dict[str, Any]:
    geometry, ratios = scenario.geometry, []
    estimator = Estimator(geometry).to(settings.device)
    for cap in ((np.pi / 2 - _CAP, np.pi / 2), (-np.pi / 2, _CAP - np.pi / 2)):
        within = geometry.with_sector(doa_elevation=cap)
        truth = settings.draw(scenario, count // 2, geometry=within, n_paths=1, dtype=torch.cdouble)
        paths = estimator(settings.place(truth.y), 1, snapshots=scenario.snapshots is not None)
        assert truth.doa_elevation is not None
        found = pointing_of(paths.doa, paths.doa_elevation).cpu()
        error = (found - pointing_of(truth.doa, truth.doa_elevation)).norm(dim=-1)
        bound = cramer_rao_bound(geometry, truth, scenario.gains == "delayed")
        across = bound[..., 0] / truth.doa.cos() * truth.doa_elevation.cos()
        ratios.append(error / across.hypot(bound[..., 3]))
    return {"array": name} | with_error("error / bound", rms, torch.cat(ratios))


def _nearly_flat(millimetres: float, count: int, settings: Settings) -> dict[str, Any]:
    heights = 1e-3 * millimetres * np.random.default_rng(settings.seed).normal(size=8)
    geometry = _microphones(
        np.stack([0.05 * np.cos(_COLUMNS[:8]), 0.05 * np.sin(_COLUMNS[:8]), heights], 1)
    )
    estimator = Estimator(geometry).to(settings.device)
    row: dict[str, Any] = {"heights (mm)": millimetres}
    for snr_db in (10, 40):
        for side, degrees in (("above", (10, 60)), ("below", (-60, -10))):
            within = geometry.with_sector(doa_elevation=np.radians(degrees))
            y = settings.draw(Scenario(within, 1, snr_db), count).y
            below = estimator(settings.place(y)).doa_elevation[:, 0].cpu() < -_CAP
            row |= percentage(f"{side}, {snr_db} dB", below)
    return row
