"""Microphone arrays with snapshots, against pyroomacoustics."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...estimator import Estimator
from ...evaluation.scoring import Method
from ...model.antennas.directions import params_of
from ...model.factors.synthesis import ideal_channel
from ...model.geometry import Geometry
from ...model.simulation.scenarios import SCENARIOS, Scenario
from .. import rooms
from ..harness import Columns, Settings, Table, columns, percentage, rms, with_error
from ..matching import matched_azimuths
from ..peers.acoustic import NAMES, Finder, grid_finder

_MISS_DEGREES = 10
# Channels per turn of a method.
_TURN = 64


def microphones(settings: Settings) -> Iterator[Table]:
    count, rows = settings.size(256, 1), []
    for name in ("ring", "uneven"):
        geometry = SCENARIOS[name].geometry
        y, azimuths = _level_sources(SCENARIOS[name], count, settings)
        finders = {"Estimator": _ours(geometry, settings)} | _peers(geometry)
        rows += [{"array": name} | row for row in _rows(finders, geometry, y, azimuths, settings)]
    note = (
        f"The scenarios with their sources level with the array, {count} channels each. The peers "
        "know that, and scan the azimuth in steps of 1 degree; on the ring we also fit elevations."
    )
    yield Table("microphones", "Microphones in a free field", note, rows)


def speech(settings: Settings) -> Iterator[Table]:
    line = rooms.microphones(0.04 * np.arange(4))
    ring = rooms.microphones(SCENARIOS["ring"].geometry.points(0))
    cases = [("line", line, 1), ("line", line, 2), ("ring", ring, 2)]
    count, rows = settings.size(32, 1), []
    for name, geometry, n_talkers in cases[: settings.size(3, 1)]:
        y, azimuths = rooms.talkers_in_rooms(geometry, n_talkers, count, settings.seed)
        finders = {
            "Estimator": _ours(geometry, settings),
            "Estimator, clusters": _ours(geometry, settings, clusters=True),
        }
        rows += [
            {"array": name, "talkers": n_talkers} | row
            for row in _rows(finders | _peers(geometry), geometry, y, azimuths, settings)
        ]
    note = (
        f"One second of synthetic speech in each of {count} simulated rooms, with reverberation "
        "times of 0.2 to 0.4 s and pink noise at 10 dB. The line has 4 microphones 4 cm apart. "
        '"Clusters" is given no count, and its strongest are scored.'
    )
    yield Table("speech", "Speech in rooms", note, rows)


def _level_sources(scenario: Scenario, count: int, settings: Settings) -> tuple[Tensor, Tensor]:
    """The scenario's gains and noise, with its sources moved to the horizon, and their azimuths."""
    geometry, channels = scenario.geometry, settings.draw(scenario, count)
    rng = np.random.default_rng(settings.seed)
    azimuths = torch.from_numpy(rooms.spread_azimuths(rng, geometry, count, scenario.n_paths))
    rx, tx = (params_of(array, azimuths.float())[:, None] for array in geometry.arrays)
    return channels.y - channels.clean + ideal_channel(geometry, (rx, tx), channels.gains), azimuths


def _ours(geometry: Geometry, settings: Settings, clusters: bool = False) -> Finder:
    estimator = Estimator(geometry).to(settings.device)

    def find(y: Tensor, n_paths: int) -> Tensor:
        paths = estimator(y, None if clusters else n_paths, snapshots=True)
        doa = paths.clusters().doa if clusters else paths.doa
        return pad(doa, (0, n_paths), value=math.nan)[:, :n_paths]

    return find


def _peers(geometry: Geometry) -> dict[str, Finder]:
    degrees = np.arange(-90, 91) if geometry.arrays[0].rank == 1 else np.arange(360)
    return {name: grid_finder(name, geometry, np.radians(degrees)) for name in NAMES}


def _rows(
    finders: dict[str, Finder], geometry: Geometry, y: Tensor, azimuths: Tensor, settings: Settings
) -> Iterator[Columns]:
    def level(doa: Tensor) -> dict[str, Tensor]:
        return {"doa": doa, "doa_elevation": 0 * doa}

    def method(find: Finder) -> Method:
        return lambda y, n_paths: level(find(y, n_paths))

    methods = {name: method(find) for name, find in finders.items()}
    report = settings.evaluate(methods, geometry, {"y": y} | level(azimuths), batch_size=_TURN)
    for name, score in report.items():
        found = torch.cat([result["doa"] for result in score.results]).cpu()
        errors = matched_azimuths(found, azimuths)[0].rad2deg()
        yield (
            {"method": name}
            | with_error("median (deg)", torch.median, errors)
            | with_error("RMS (deg)", rms, errors)
            | percentage(f"over {_MISS_DEGREES} deg", errors > _MISS_DEGREES)
            | columns(score, "ms")
        )
