"""The benchmark's channels and peers, against what they are said to be."""

import math

import numpy as np
import pytest
import torch

from mfanm_torch import SCENARIOS, Estimator
from mfanm_torch.bench import rooms
from mfanm_torch.bench.matching import matched_azimuths
from mfanm_torch.bench.peers import acoustic as acoustic_peers
from mfanm_torch.bench.peers import on_grid
from mfanm_torch.model.geometry import SPEED_OF_LIGHT
from mfanm_torch.model.simulation.metrics import channel_errors


@pytest.mark.parametrize(
    ("name", "n", "carrier", "band"),
    [("millimetre", 32, 28e9, 4e9), ("terahertz", 256, 1e11, 1e10)],
)
def test_published_channels_are_the_sum_of_their_rays(name, n, carrier, band):
    drawn = SCENARIOS[name].simulate(1, seed=4)
    hertz = (carrier + (np.arange(32) - 15.5) * band / 32)[:, None, None]
    places = (np.arange(n) - (n - 1) / 2) * SPEED_OF_LIGHT / carrier / 2
    lengths = drawn.doa[0].sin().numpy()[:, None] * places
    if name == "terahertz":
        ranges = drawn.rx_range[0].numpy()[:, None]
        lengths = np.sqrt(ranges**2 + 2 * ranges * lengths + places**2)
        assert 3 <= ranges.min() < ranges.max() <= 32
    gains = drawn.gains[0].numpy().T[..., None]
    rays = gains * np.exp(-2j * np.pi * hertz * (lengths - lengths[:, :1]) / SPEED_OF_LIGHT)
    np.testing.assert_allclose(drawn.clean[0, ..., 0], rays.sum(1), atol=1e-8)
    turns = np.exp(-2j * np.pi * (hertz - hertz[0]) * drawn.delay[0].numpy()[:, None])
    np.testing.assert_allclose(gains, gains[0] * turns, atol=1e-8)
    np.testing.assert_allclose(drawn.pilots.rx.abs(), n**-0.5)


def test_published_power_and_noise():
    drawn = SCENARIOS["millimetre"].simulate(200, snr_db=20, n_beams=16)
    assert drawn.y.shape == (200, 32, 16, 1)
    assert drawn.clean.abs().square().mean() == pytest.approx(1, abs=0.07)
    assert (drawn.y - drawn.pilots.rx @ drawn.clean).var() == pytest.approx(0.01, rel=0.02)
    with pytest.raises(ValueError, match="cannot change its n_paths"):
        SCENARIOS["millimetre"].simulate(n_paths=3)


def test_the_grid_peers_rebuild_a_channel():
    scenario = SCENARIOS["millimetre"]
    drawn = scenario.simulate(1, snr_db=20, dtype=torch.complex64)
    problem = on_grid.Dictionary.of(scenario.geometry, drawn.pilots.rx, 4), drawn.y[0, ..., 0], 0.1
    found = torch.stack([on_grid.somp(*problem, 2.0), on_grid.sparse_bayes(*problem, 64, 400)])
    assert (channel_errors(found, drawn.clean[..., 0]) < torch.tensor([0.1, 0.01])).all()


def test_azimuths_are_matched_around_the_circle():
    found, truth = torch.tensor([[[math.nan, 179.0]], [[-179.0, 20.0]]]).deg2rad()
    np.testing.assert_allclose(matched_azimuths(found, truth)[0].rad2deg(), [[2, 90]], atol=1e-3)


@pytest.mark.parametrize("name", ["ring", "uneven"])
def test_a_simulated_room_has_our_signs(name):
    pytest.importorskip("pyroomacoustics")
    geometry = rooms.microphones(SCENARIOS[name].geometry.points(0))
    y, azimuths = rooms.talkers_in_rooms(geometry, 1, 3, seed=5)
    assert azimuths.abs().max() > 0.5
    ours = Estimator(geometry)(y, 1, snapshots=True).doa
    grid = np.radians(np.arange(360) if name == "ring" else np.arange(-90, 91))
    for found in (ours, acoustic_peers.grid_finder("NormMUSIC", geometry, grid)(y, 1)):
        assert matched_azimuths(found, azimuths)[0].rad2deg().max() < 8
