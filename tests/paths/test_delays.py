import math

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, cramer_rao_bound, simulate
from mfanm_torch.bench.parts.delays import delayed_errors, with_echo
from mfanm_torch.model.simulation.scenarios import radio_geometry

EVEN = radio_geometry(8, 8, 16, 4.2e9)
UNEVEN = EVEN.at(25.9e9 + 4.2e9 * np.random.default_rng(0).uniform(size=14))
SINES = [(0.3, -0.5), (0.3, -0.5), (-0.6, 0.1)]
DELAYS = np.array([0.0, 1.9e-9, 0.83e-9])


def delayed_gains(hertz, delays=DELAYS):
    return np.array([[1], [-0.7], [0.4j]]) * np.exp(-2j * np.pi * np.outer(delays, hertz))


@pytest.mark.parametrize("n_paths", [None, 3])
@pytest.mark.parametrize("geometry", [EVEN, UNEVEN, radio_geometry(8, 1, 24, 4.2e9)])
def test_paths_that_share_their_angles_are_split_and_extrapolate(geometry, n_paths, channel_of):
    y = channel_of(geometry, SINES, delayed_gains(geometry.frequencies))
    paths = Estimator(geometry)(y, n_paths)
    np.testing.assert_allclose(paths.delay, DELAYS, atol=1e-15)
    np.testing.assert_allclose(paths.doa.sin(), [0.3, 0.3, -0.6], atol=1e-6)
    others = [24e9, 27.123e9]
    expected = channel_of(geometry.at(others), SINES, delayed_gains(others))
    torch.testing.assert_close(paths.channel_at(others), expected, atol=1e-5, rtol=0)


def test_a_delay_past_the_range_wraps(channel_of):
    y = channel_of(EVEN, SINES, delayed_gains(EVEN.frequencies, DELAYS + 3 / 280e6))
    np.testing.assert_allclose(Estimator(EVEN)(y).delay, DELAYS, atol=1e-15)


@pytest.mark.parametrize("geometry", [EVEN, UNEVEN])
def test_noisy_delayed_paths_reach_their_bound(geometry):
    drawn = with_echo(geometry, simulate(geometry, 64, n_paths=4, snr_db=20, gains="delayed"), 0)
    paths = Estimator(geometry)(drawn.y)
    assert (paths.count == 4).sum() >= 62
    errors = delayed_errors(geometry, paths, drawn)[paths.count == 4]
    bound = cramer_rao_bound(geometry, drawn, delayed=True)[paths.count == 4]
    assert ((errors / bound).square().mean((0, 1)).sqrt() < 1.15).all()


def test_more_paths_than_antennas():
    drawn = simulate(EVEN, 3, n_paths=25, gap=0, snr_db=30, gains="delayed", spread_db=10)
    paths = Estimator(EVEN)(drawn.y)
    assert paths.count.tolist() == [25] * 3
    assert delayed_errors(EVEN, paths, drawn)[..., :2].abs().max() < 0.01


def test_two_hundred_paths():
    geometry = radio_geometry(8, 8, 64, 1e9)
    drawn = simulate(geometry, n_paths=200, gap=0, snr_db=30, gains="delayed", spread_db=10)
    paths = Estimator(geometry)(drawn.y.cfloat())
    assert abs(int(paths.count) - 200) <= 6
    assert paths.noise_std < 1.2 * drawn.noise_std


def test_the_model_is_chosen_per_channel():
    y = torch.cat([simulate(EVEN, 4, gains=gains).y for gains in ("delayed", "fading", "equal")])
    paths = Estimator(EVEN)(y)
    assert paths.delay[:, 0].isfinite().tolist() == [True] * 4 + [False] * 8
    assert paths.channel_at([28e9]).isnan().flatten(1).all(1).tolist() == [False] * 4 + [True] * 8
    assert Estimator(EVEN, delays=True)(y, 3).delay.isfinite().all()


@pytest.mark.parametrize("options", [{"delays": False}, {"refine": False}])
def test_no_delays_when_they_are_not_asked_for(options):
    paths = Estimator(EVEN, **options)(simulate(EVEN, gains="delayed").y)
    assert paths.delay.isnan().all()
    with pytest.raises(ValueError, match="no delays"):
        paths.channel_at([28e9])


@pytest.mark.parametrize("gains", ["fading", "delayed"])
def test_all_zero_guard_frequencies_change_nothing(gains):
    drawn, live = simulate(EVEN, 4, gains=gains, snr_db=25), [2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13]
    guarded = torch.zeros_like(drawn.y)
    guarded[:, live] = drawn.y[:, live]
    found = Estimator(EVEN)(guarded)
    expected = Estimator(EVEN.at(np.array(EVEN.frequencies)[live]))(drawn.y[:, live])
    torch.testing.assert_close(found.doa, expected.doa, atol=1e-5, rtol=0)
    torch.testing.assert_close(found.delay, expected.delay, atol=1e-14, rtol=0, equal_nan=True)
    torch.testing.assert_close(found.noise_std, expected.noise_std, atol=0, rtol=1e-4)


def test_harmonic_delays_with_a_sine_that_wraps(channel_of):
    geometry = Geometry.harmonic(8, 8, 6)
    y = channel_of(geometry, [(-0.999, 0.998)], [np.exp(-2j * math.pi * 0.37 * np.arange(1, 7))])
    paths = Estimator(geometry)(y)
    assert (paths.doa.sin().item(), paths.delay.item()) == pytest.approx((-0.999, 0.37), abs=1e-6)
