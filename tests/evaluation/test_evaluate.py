"""`evaluate`, on methods whose errors are known in closed form."""

import math
import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from mfanm_torch import (
    SCENARIOS,
    ChannelADMM,
    Estimator,
    FixedEstimator,
    Geometry,
    Pilots,
    UnrolledADMM,
    VandermondeExtractor,
    cramer_rao_bound,
    evaluate,
    simulate,
)

GEOMETRY = Geometry.harmonic(6, 6, 2)
CHANNELS = simulate(GEOMETRY, 4, n_paths=2, snr_db=30, gap=0.4, gains="equal")


def score(method, channels=CHANNELS, geometry=GEOMETRY, **options):
    return evaluate({"method": method}, geometry, channels, **options)["method"]


def shifted(angles, offsets):
    return (angles.sin() + torch.as_tensor(offsets)).asin()


def test_the_channel_error_is_the_mean_share_in_db():
    shares = torch.tensor([0.1, 0.2, 0.3, 0.4]).double()
    found = score(lambda y: CHANNELS.clean * (1 + shares[:, None, None, None]))
    assert found.channel_db == found["channel_db"] == pytest.approx(10 * math.log10(0.075))
    assert np.isnan([found.failures, found.over_bound, found.paths]).all()


def test_angles_are_matched_as_pairs_and_held_against_the_bound():
    doa = shifted(CHANNELS.doa, [[0.002], [0.002], [0.002], [0.05]])
    found = score(lambda y: (doa.flip(1), CHANNELS.dod.flip(1), None))
    bound = float(cramer_rao_bound(GEOMETRY, CHANNELS)[:3, :, :2].square().mean().sqrt())
    assert (found.failures, found.paths) == (0.25, 2)
    assert found.over_bound == pytest.approx(0.002 / 2**0.5 / bound, 1e-4)
    assert math.isnan(found.channel_db)
    assert score(lambda y: (doa, CHANNELS.dod), failure_error=0.1).failures == 0
    assert score(lambda y: (CHANNELS.doa.flip(1), CHANNELS.dod)).failures == 1
    assert score(lambda y: (CHANNELS.doa[:, :1], CHANNELS.dod[:, :1])).failures == 1


def test_padding_in_the_truth_is_no_missed_path():
    doa, dod = (
        angles.index_fill(1, torch.tensor(0), math.nan) for angles in (CHANNELS.doa, CHANNELS.dod)
    )
    found = score(lambda y: (doa[:, 1:], dod[:, 1:]), replace(CHANNELS, doa=doa, dod=dod))
    assert found.failures == 0


def test_the_librarys_modules_are_methods_as_they_are():
    network = UnrolledADMM.pretrained(GEOMETRY)
    methods = {
        "search": Estimator(GEOMETRY),
        "fixed": FixedEstimator(GEOMETRY, 2),
        "extractor": lambda y, n_paths: VandermondeExtractor(GEOMETRY)(network(y), n_paths),
        "network": network,
    }
    report = evaluate(methods, GEOMETRY, CHANNELS, batch_size=3, warm_up=False)
    assert [report[name].failures for name in ("search", "fixed", "extractor")] == [0, 0, 0]
    assert all(report[name].channel_db < -25 for name in ("search", "fixed", "network"))
    assert [entry.given for entry in report.values()] == [(), (), ("n_paths",), ()]


def test_a_spectrums_axes_are_not_taken_for_paths():
    network = ChannelADMM(GEOMETRY, 2)
    drawn = simulate(GEOMETRY, 2, dtype=torch.complex64)
    found = score(network, drawn)
    assert found.channel_db == score(lambda y: network(y).channel, drawn).channel_db
    assert math.isnan(found.failures)


def _measured(kind):
    """A geometry and channels of each kind, at an SNR where the search reaches the bound."""
    line, rng = Geometry.ula(8, 1, np.linspace(27e9, 29e9, 8), 5e-3), np.random.default_rng(0)
    draw = partial(simulate, batch=48, n_paths=1, snr_db=30, seed=int(rng.integers(1000)))
    if kind == "panel":
        panel = Geometry.from_positions(5e-3 * np.indices((1, 3, 3)).reshape(3, -1).T, None, [28e9])
        return panel, draw(panel)
    if kind == "mask":
        drawn = draw(line, snapshots=3)
        mask = torch.rand(drawn.y.shape) < 0.5
        return line, vars(drawn) | {"y": drawn.y.where(mask, math.nan), "mask": mask}
    options = {
        "square pilots": {"pilots": Pilots(np.exp(2j * np.pi * rng.uniform(size=(8, 8))))},
        "snapshots": {"snapshots": 4},
        "delays": {"gains": "delayed"},
    }
    return line, draw(line, **options[kind])


@pytest.mark.parametrize("kind", ["square pilots", "snapshots", "delays", "panel", "mask"])
def test_the_search_reaches_the_bound_on_every_kind_of_channel(kind):
    geometry, channels = _measured(kind)
    search = partial(Estimator(geometry, assume_ideal=True), n_paths=1)
    found = score(search, channels, geometry, warm_up=False)
    assert (found.failures, found.given) == (0, ())
    assert 0.6 < found.over_bound < 1.4


def test_a_wrong_elevation_fails_and_a_missing_one_is_refused():
    scenario = SCENARIOS["panels"]
    drawn = scenario.simulate(2)
    raised = vars(drawn) | {"doa_elevation": drawn.doa_elevation + 0.2}
    assert score(lambda y: raised, drawn, scenario.geometry).failures == 1
    with pytest.raises(ValueError, match="sees doa_elevation"):
        score(lambda y: (drawn.doa, drawn.dod), drawn, scenario.geometry)


@pytest.mark.parametrize("record", [dict, SimpleNamespace])
def test_channels_need_only_y_and_clean(record):
    clean = 1e-25 * CHANNELS.clean.numpy().astype(np.complex64)
    found = score(lambda y: {"channel": y.numpy()}, record(y=1.1 * clean, clean=clean))
    assert found.channel_db == pytest.approx(-20, abs=1e-3)


def test_a_method_cannot_spoil_the_others_or_hide_its_nan():
    dropping = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Identity().eval())
    dropping[0].forward = lambda y: y * (not dropping[0].training)
    methods = {"in place": lambda y: y.mul_(math.nan), "as it is": lambda y: y, "module": dropping}
    report = evaluate(methods, GEOMETRY, CHANNELS)
    assert report["in place"].channel_db == math.inf
    assert report["module"].channel_db == report["as it is"].channel_db < -28
    assert [part.training for part in dropping] == [True, False]


def test_the_time_is_per_channel_and_leaves_out_the_first_call(monkeypatch):
    now, costs = [0.0], iter([50.0, 0.9, 0.6, 0.2, 0.4])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def method(y):
        now[0] += next(costs)
        return y

    assert score(method, batch_size=3, rounds=2).ms == pytest.approx(200)


def test_the_table_keeps_names_as_text():
    name = "[red]$a$ {0}\x1b[2J\n"
    heading, row = str(evaluate({name: lambda y: 0.9 * CHANNELS.clean}, GEOMETRY, CHANNELS)).split(
        "\n"
    )
    assert heading.split()[:3] == ["method", "channel", "(dB)"]
    assert row.split()[:3] == ["[red]$a$", r"{0}\x1b[2J\n", "-20.0"]


@pytest.mark.parametrize(
    ("method", "channels", "expected"),
    [
        (lambda y: y[:1], CHANNELS, "'method': its channel must be complex and of the shape"),
        (lambda y: y.abs(), CHANNELS, "must be complex"),
        (lambda y: None, CHANNELS, "its result must be"),
        (lambda y: (CHANNELS.doa.rad2deg(), CHANNELS.dod), CHANNELS, "radians"),
        (lambda y: {"doa": CHANNELS.doa}, CHANNELS, "sees dod"),
        (lambda y: (CHANNELS.doa[0], CHANNELS.dod[0]), CHANNELS, r"shape \(B, L\)"),
        (lambda y: CHANNELS, {"y": CHANNELS.y, "clean": CHANNELS.y}, "no true angles"),
        (lambda y, n_paths: y, {"y": CHANNELS.y, "clean": CHANNELS.y}, "needs n_paths"),
        (lambda y, noise_std: y, {"y": CHANNELS.y, "clean": CHANNELS.y}, "needs noise_std"),
        (lambda y: y, {"y": CHANNELS.y}, "a truth"),
        (lambda y: y, CHANNELS.y, "must have `y`"),
        (lambda y: y, {"y": CHANNELS.y[0], "clean": CHANNELS.y[0]}, "one batch axis"),
        (lambda y: y, {"y": CHANNELS.y, "clean": CHANNELS.y[:1]}, "clean must be"),
        (lambda y: y, {"y": CHANNELS.y, "clean": 0 * CHANNELS.y}, "all zero"),
        ("ADMM", CHANNELS, "callable"),
    ],
)
def test_what_cannot_be_scored_is_refused(method, channels, expected):
    with pytest.raises(ValueError, match=expected):
        score(method, channels)
