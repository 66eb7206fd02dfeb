"""The published set-ups: a large array through few beams, against sparse recovery on a grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ...batching import take
from ...estimator import Estimator
from ...evaluation.report import Report
from ...model.channel import phasor, power
from ...model.geometry import Geometry
from ...model.simulation.scenarios import SCENARIOS
from ...model.simulation.simulate import Channels
from ..harness import Settings, Table, error_db, mean_db, ratio_db, with_error
from ..memory import in_fresh_process, resident_megabytes
from ..peers.on_grid import Dictionary, somp, sparse_bayes

_SNRS_DB = (0, 10, 20)
# By beams and SNR, from the public plotting script of J. Gao and co-authors.
_PUBLISHED_DB = {(32, 10): -8.1, (64, 0): -5.6, (64, 10): -12.0, (64, 20): -17.9}
# Their own untrained baseline at 10 dB, by beams: M-SBL with 100 steps on 512 plane waves.
_PUBLISHED_MSBL_DB = {32: -4.6, 64: -8.7}


@dataclass(frozen=True)
class _SetUp:
    """The cases of a scenario, and the peers' settings: the best of a search on other channels."""

    beams: tuple[int, ...]
    channels: int
    peer_channels: int
    oversampling: int
    directions: int
    atoms: int


SET_UPS = {
    "millimetre": _SetUp((20,), 200, 24, oversampling=4, directions=64, atoms=800),
    "terahertz": _SetUp((32, 64), 50, 6, oversampling=3, directions=100, atoms=1200),
}
_SOMP_SLACK = {
    (20, 0): 1.2,
    (20, 10): 1.5,
    (20, 20): 2.0,
    (32, 0): 1.2,
    (32, 10): 2.0,
    (32, 20): 3.0,
    (64, 0): 1.2,
    (64, 10): 1.35,
    (64, 20): 1.75,
}


def published(settings: Settings) -> Iterator[Table]:
    for name, set_up in SET_UPS.items():
        if settings.quick:
            set_up = _SetUp(set_up.beams[:1], 1, 1, oversampling=1, directions=16, atoms=32)
        rows, peak = in_fresh_process(settings, _published_rows, name, set_up, settings)
        note = (
            "The mean relative squared error of the channel. We are given neither the count nor "
            "the noise level. The peers know the noise level, and run on the first "
            f"{set_up.peer_channels} channels; our lead over SBL is on those. Our process's memory "
            f"peaked at {peak:.0f} MB."
        )
        yield Table(name, f"Scenario `{name}`", note, rows)
    yield _without_delays(settings)


def _without_delays(settings: Settings) -> Table:
    """The published network ties no frequency's gains to another's. Here nothing else does."""
    scenario, count, rows = SCENARIOS["terahertz"], settings.size(16, 1), []
    estimator = Estimator(scenario.geometry, delays=False).to(settings.device)
    for beams in settings.size((32, 64), (32,)):
        channels = settings.draw(scenario, count, n_beams=beams, snr_db=settings.size(10, -10))
        baseline = _msbl(scenario.geometry, settings.place(channels), settings.size(100, 1))
        ours = settings.score(estimator, scenario.geometry, without_paths(channels))
        rows.append(
            {"beams": beams}
            | error_db("M-SBL", baseline, channels.clean)
            | {"published M-SBL (dB)": _PUBLISHED_MSBL_DB[beams]}
            | mean_db("ours", ours.channel_errors)
            | {"published network (dB)": _PUBLISHED_DB[beams, 10]}
        )
    note = (
        f"{count} channels at 10 dB, with a free gain at each frequency for every method. M-SBL "
        "is the authors' own baseline, run on our channels: it shows whether they are like theirs."
    )
    return Table("terahertz-free-gains", "Scenario `terahertz` without delays", note, rows)


def _msbl(geometry: Geometry, channels: Channels, steps: int) -> Tensor:
    """The channels (B, P, n_rx, 1) by expectation maximisation, on 2 n_rx sines."""
    assert channels.pilots is not None
    assert channels.pilots.rx is not None
    n, beams = geometry.n_rx, channels.pilots.rx
    cycles = geometry.spacing[0] * torch.tensor(geometry.frequencies) / geometry.speed
    sines = (torch.arange(2 * n) + 0.5) / n - 1
    phases = cycles[:, None, None] * torch.arange(n)[:, None] * sines
    waves = phasor(-2 * math.pi * phases).to(beams) / math.sqrt(n)
    seen, found = beams @ waves, []
    noise = channels.noise_std[0].square() * torch.eye(len(beams), device=beams.device)
    for y in channels.y:
        powers = torch.ones_like(seen.real[:, :1])
        for _ in range(steps):
            root = torch.linalg.cholesky((seen * powers) @ seen.mH + noise)
            white, data = (
                torch.linalg.solve_triangular(root, part, upper=False) for part in (seen, y)
            )
            gains = powers * (data.mT @ white.conj())
            powers = power(gains).mean(0) + powers - powers**2 * power(white).sum(1, keepdim=True)
        found.append(waves @ gains.mT)
    return torch.stack(found)


def _published_rows(
    name: str, set_up: _SetUp, settings: Settings
) -> tuple[list[dict[str, Any]], float]:
    scenario = SCENARIOS[name]
    cases = list(product(set_up.beams, settings.size(_SNRS_DB, (0,))))
    draws = [settings.draw(scenario, set_up.channels, n_beams=k, snr_db=snr) for k, snr in cases]
    estimator = Estimator(scenario.geometry).to(settings.device)
    scores = [settings.score(estimator, scenario.geometry, without_paths(d)) for d in draws]
    # Before the peers build their grids.
    peak, rows = resident_megabytes("VmHWM"), []
    for case, channels, ours in zip(cases, draws, scores, strict=True):
        few = take(channels, slice(set_up.peer_channels))
        peers = peer_scores(scenario.geometry, few, set_up, case, settings)
        errors, learned = ours.channel_errors, peers["SBL"].channel_errors
        rows.append(
            {"beams": case[0], "SNR (dB)": case[1], "channels": len(errors)}
            | mean_db("ours", errors)
            | ({"published (dB)": _PUBLISHED_DB.get(case)} if name == "terahertz" else {})
            | mean_db("SOMP", peers["SOMP"].channel_errors)
            | mean_db("SBL", learned)
            | with_error("our lead (dB)", ratio_db, learned, errors[: len(learned)])
            | {"our ms": ours.ms, "SBL's ms": peers["SBL"].ms}
        )
    return rows, peak


def without_paths(channels: Channels) -> dict[str, Any]:
    """A cluster's rays are too dense to tell apart, so only the channel is scored."""
    return {"y": channels.y, "clean": channels.clean, "pilots": channels.pilots}


def peer_scores(
    geometry: Geometry,
    channels: Channels,
    set_up: _SetUp,
    case: tuple[int, int],
    settings: Settings,
) -> Report:
    """SOMP and sparse Bayesian learning, which take one channel at a time."""
    assert channels.pilots is not None
    grid = Dictionary.of(geometry, settings.place(channels.pilots.rx), set_up.oversampling)
    noise_std, sizes = float(channels.noise_std[0]), (set_up.directions, set_up.atoms)
    methods = {
        "SOMP": lambda y: somp(grid, y[0, ..., 0], noise_std, _SOMP_SLACK[case])[None, ..., None],
        "SBL": lambda y: sparse_bayes(grid, y[0, ..., 0], noise_std, *sizes)[None, ..., None],
    }
    return settings.evaluate(methods, geometry, without_paths(channels), batch_size=1)
