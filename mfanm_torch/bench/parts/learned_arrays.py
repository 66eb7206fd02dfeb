"""Arrays learned from captures, against the true ones and against what a user would do instead."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arrays.learn import learn_array
from ...arrays.one_source import calibration_from
from ...estimator import Estimator
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ...model.simulation.metrics import channel_errors, mean_in_db
from ...model.simulation.simulate import Channels, simulate
from ..harness import Settings, Table, timed
from ..peers.self_calibration import friedlander_weiss

_CARRIER, _SNR_DB, _FRESH = 28e9, 10.0, 80
_HALF_WAVE = SPEED_OF_LIGHT / _CARRIER / 2
# The coupled neighbours and the rounds with which Friedlander and Weiss do best, on other arrays.
_BAND, _ROUNDS = 3, 10
_ONE_SOURCE_SNAPSHOTS = 20


@dataclass(frozen=True)
class _Case:
    geometry: Geometry
    most_paths: int = 4
    captures: int = 200
    known: bool = False
    faulty: bool = True
    peers: bool = False
    allowed_db: float = 0.5


def _band(share: float) -> np.ndarray:
    return _CARRIER * (1 + share * np.linspace(-0.5, 0.5, 8))


def _cases() -> dict[str, _Case]:
    line = _Case(Geometry.ula(16, 1, _band(0.15), _HALF_WAVE))
    four = _Case(Geometry.ula(4, 1, _band(0.008), _HALF_WAVE), 2)
    turns = np.arange(8) * np.pi / 4
    ring = _HALF_WAVE / (2 * np.sin(np.pi / 8)) * np.stack([np.cos(turns), np.sin(turns)], 1)
    panel = _HALF_WAVE * np.indices((1, 4, 4)).reshape(3, -1).T
    return {
        "Line of 16": replace(line, peers=True),
        "50 captures": replace(line, captures=50, allowed_db=1.0),
        "50 captures, one known": replace(line, captures=50, known=True, allowed_db=1.0),
        "Ring of 8": _Case(Geometry.from_positions(ring, None, _band(0.008)), 3),
        "4x4 panel": _Case(Geometry.from_positions(panel, None, _band(0.15))),
        "8x8 link": _Case(Geometry.ula(8, 8, _band(0.15), _HALF_WAVE), allowed_db=1.0),
        "Line of 4": four,
        "Line of 4, one known": replace(four, known=True),
        "No faults": replace(line, captures=100, faulty=False),
    }


def learned_arrays(settings: Settings) -> Iterator[Table]:
    quick = {"Line of 4": replace(_cases()["Line of 4"], most_paths=1, captures=12, peers=True)}
    count, rows = settings.size(20, 1), []
    for place, (name, case) in enumerate(settings.size(_cases(), quick).items()):
        scores: dict[str, list[dict[str, float]]] = defaultdict(list)
        with warnings.catch_warnings(action="ignore"):
            for index in range(count):
                for method, score in _scores(case, (settings.seed, place, index), settings):
                    scores[method].append(score)
        rows += [
            {"case": name, "array": method} | _summary(arrays, scores["True"], case)
            for method, arrays in scores.items()
        ]
    note = (
        f"{count} random arrays a row, from `with_faults`, at {_SNR_DB:g} dB. Each is "
        f"scored on {_FRESH} fresh channels by `Estimator`, with the count given. Errors are "
        "medians over the arrays. The sine error is the median over the paths, after one common "
        "shift unless the array is anchored. The time is in runs of the default `Estimator`."
    )
    yield Table("learned-arrays", "Learning an array", note, rows)


def _scores(
    case: _Case, seed: tuple[int, ...], settings: Settings
) -> Iterator[tuple[str, dict[str, float]]]:
    nominal, number = case.geometry, int(np.random.default_rng(seed).integers(2**31))
    true = nominal.with_faults(number) if case.faulty else nominal
    scenes = _draw(true, case, case.captures, (*seed, 0))
    fresh = _draw(true, case, settings.size(_FRESH, 2), (*seed, 1))
    y = settings.place(torch.cat([scene.y for scene in scenes]))
    doa = torch.full((len(y),), torch.nan).index_fill(0, torch.tensor(0), scenes[0].doa[0, 0])

    yield "True", _score(true, fresh, True)
    array, seconds = timed(partial(learn_array, nominal, y, doa if case.known else None))
    score = _score(array.geometry, fresh, array.anchored)
    score |= {"anchored": array.anchored, "kept nominal": not array.learn, "seconds": seconds}
    if case.peers:
        score["runs"] = seconds / timed(partial(Estimator(nominal).to(settings.device), y))[1]
    yield "Learned", score
    if case.faulty and not case.known and case.captures > 50:
        yield "Nominal", _score(nominal, fresh, False)
    if not case.peers:
        return
    one = simulate(true, n_paths=1, snr_db=_SNR_DB, snapshots=_ONE_SOURCE_SNAPSHOTS, seed=seed)
    response = calibration_from(nominal, one.y[0], float(one.doa))
    yield "One known source", _score(nominal.with_calibration(response), fresh, True)
    # It does best from that calibration, and on the captures of one path alone, so it gets both.
    single, start = scenes[0].y.numpy()[..., 0], response[len(response) // 2, :, 0]
    counts, cycles = np.ones(len(single), int), np.array(nominal.sides[0].nu)
    gains, coupling = friedlander_weiss(single, counts, cycles, start, _BAND, _ROUNDS)
    peer = nominal.with_calibration(gains[:, None]).with_coupling(coupling)
    yield "Friedlander and Weiss", _score(peer, fresh, False)


def _draw(true: Geometry, case: _Case, count: int, seed: tuple[int, ...]) -> list[Channels]:
    """Equally many channels of each number of paths, from 1."""
    sizes = map(len, np.array_split(np.arange(count), case.most_paths))
    return [
        simulate(true, size, n_paths=paths, snr_db=_SNR_DB, seed=(*seed, paths), dtype=torch.cfloat)
        for paths, size in enumerate(sizes, 1)
    ]


def _score(geometry: Geometry, fresh: list[Channels], absolute: bool) -> dict[str, float]:
    estimator, errors, gaps = Estimator(geometry, delays=False, assume_ideal=True), [], []
    for channels in fresh:
        paths = estimator(channels.y, channels.doa.shape[1])
        errors.append(channel_errors(paths.channel, channels.clean))
        gaps.append(paths.doa.sin()[:, None] - channels.doa.sin()[..., None])
    score = {"channel": float(mean_in_db(torch.cat(errors)))}
    if geometry.arrays[0].rank > 1:
        return score
    # The first channels hold one path. On half a wavelength, sines 2 apart look alike.
    shift = float((1j * torch.pi * gaps[0]).exp().mean().angle()) / torch.pi
    wrapped = [((gap - shift * (not absolute) + 1) % 2 - 1).abs().amin(2) for gap in gaps]
    return score | {"sine": _median(torch.cat([gap.flatten() for gap in wrapped])), "shift": shift}


def _median(values: Tensor | list[float]) -> float:
    return float(np.median(values))


def _summary(
    scores: list[dict[str, float]], true: list[dict[str, float]], case: _Case
) -> dict[str, Any]:
    def each(name: str, of: list[dict[str, float]] = scores) -> np.ndarray:
        return np.array([score[name] for score in of])

    behind = each("channel") - each("channel", true)
    row: dict[str, Any] = {"channel error (dB)": _median(each("channel").tolist())}
    if "sine" in scores[0]:
        row["sine error (1e-3)"] = 1e3 * _median(each("sine").tolist())
    if "anchored" not in scores[0]:
        return row
    row |= {"most behind (dB)": float(behind.max())}
    row["arrays near the true"] = f"{(behind <= case.allowed_db).sum()} within {case.allowed_db} dB"
    row |= {name: int(each(name).sum()) for name in ("anchored", "kept nominal")}
    if "shift" in scores[0] and row["anchored"]:
        shifts = (each("shift") - each("shift", true))[each("anchored")]
        row["largest anchored shift (1e-3)"] = 1e3 * float(np.abs(shifts).max())
    return row | {
        name: _median(each(name).tolist()) for name in ("seconds", "runs") if name in scores[0]
    }
