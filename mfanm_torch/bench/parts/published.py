"""The published set-ups: a large array through few beams, against sparse recovery on a grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ...batching import take
from ...estimator import Estimator
from ...model.geometry import Geometry
from ...model.simulation.scenarios import SCENARIOS
from ...model.simulation.simulate import Channels
from ..harness import Settings, Table, channel_errors, mean_db, ratio_db, timed, with_error
from ..memory import in_fresh_process, resident_megabytes
from ..peers.on_grid import Dictionary, somp, sparse_bayes

_SNRS_DB = (0, 10, 20)
# By beams and SNR, from the public plotting script of J. Gao and co-authors.
_PUBLISHED_DB = {(32, 10): -8.1, (64, 0): -5.6, (64, 10): -12.0, (64, 20): -17.9}


@dataclass(frozen=True)
class _SetUp:
    """The cases of a scenario, and the peers' settings: the best of a search on other channels."""

    beams: tuple[int, ...]
    channels: int
    peer_channels: int
    oversampling: int
    directions: int
    atoms: int


_SET_UPS = {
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
    for name, set_up in _SET_UPS.items():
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


def _published_rows(
    name: str, set_up: _SetUp, settings: Settings
) -> tuple[list[dict[str, Any]], float]:
    scenario = SCENARIOS[name]
    cases = list(product(set_up.beams, settings.size(_SNRS_DB, (0,))))
    draws = [settings.draw(scenario, set_up.channels, n_beams=k, snr_db=snr) for k, snr in cases]
    estimator = Estimator(scenario.geometry).to(settings.device)
    ours = [_ours(estimator, channels, settings) for channels in draws]
    # Before the peers build their grids.
    peak, rows = resident_megabytes("VmHWM"), []
    for case, channels, (errors, seconds) in zip(cases, draws, ours, strict=True):
        few = take(channels, slice(set_up.peer_channels))
        learned, pursued, their_seconds = _peers(scenario.geometry, few, set_up, case, settings)
        rows.append(
            {"beams": case[0], "SNR (dB)": case[1], "channels": len(errors)}
            | mean_db("ours", errors)
            | ({"published (dB)": _PUBLISHED_DB.get(case)} if name == "terahertz" else {})
            | mean_db("SOMP", pursued)
            | mean_db("SBL", learned)
            | with_error("our lead (dB)", ratio_db, learned, errors[: len(learned)])
            | {"our ms": 1e3 * seconds, "SBL's ms": 1e3 * their_seconds}
        )
    return rows, peak


def _ours(estimator: Estimator, channels: Channels, settings: Settings) -> tuple[Tensor, float]:
    paths, seconds = timed(partial(estimator, settings.place(channels.y), pilots=channels.pilots))
    return channel_errors(paths.channel, channels.clean), seconds / len(channels.y)


def _peers(
    geometry: Geometry,
    channels: Channels,
    set_up: _SetUp,
    case: tuple[int, int],
    settings: Settings,
) -> tuple[Tensor, Tensor, float]:
    """The errors of sparse Bayesian learning and of SOMP, and the former's seconds per channel."""
    assert channels.pilots is not None
    dictionary = Dictionary.of(geometry, settings.place(channels.pilots.rx), set_up.oversampling)
    y, truth = settings.place(channels.y[..., 0]), channels.clean[..., 0]
    noise_std = float(channels.noise_std[0])

    def run(peer: Callable[..., Tensor], *options: Any) -> Tensor:
        found = torch.stack([peer(dictionary, own, noise_std, *options) for own in y])
        return channel_errors(found, truth)

    learned, seconds = timed(partial(run, sparse_bayes, set_up.directions, set_up.atoms))
    return learned, run(somp, _SOMP_SLACK[case]), seconds / len(y)
