"""Paths past the Doppler range, and times that tell a shift poorly or not at all."""

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry
from mfanm_torch.model.factors import doppler
from mfanm_torch.model.factors.beams import GridBeams

pytestmark = pytest.mark.filterwarnings("error")

TIMES = 1e-4 * np.arange(32)
RADAR = Geometry.ula(4, 1, 77e9 + 400e6 * np.arange(12), 1.9e-3)
LINK = Geometry.ula(4, 1, 28e9 + 25e6 * np.arange(8), 5e-3)


def target(shift, angle=0.3, delay=1e-9, gain=1):
    return {"rx": (angle, 0), "delay": delay, "doppler": shift, "gain": gain}


def estimated(geometry, y, **options):
    return Estimator(geometry, false_alarm=1e-6)(y.astype(np.complex64), snapshots=True, **options)


@pytest.mark.parametrize(("still", "noise_std"), [(RADAR, 0.3), (LINK, 0.05)])
def test_the_squint_tells_paths_past_the_range(received, noisy, still, noise_std):
    shifts = [4900, 7300, -21_000]
    scenes = [[target(1200, -0.4, 2e-9, 3), target(shift)] for shift in shifts]
    y = noisy(np.stack([received(still, scene, TIMES) for scene in scenes]), noise_std)
    paths = estimated(still.with_motion(TIMES), y)
    np.testing.assert_allclose(paths.doppler, [[1200, shift] for shift in shifts], atol=10)
    np.testing.assert_allclose(paths.delay, [[2e-9, 1e-9]] * 3, atol=0.1e-9)
    expected = received(still, scenes[2], [4e-3])
    np.testing.assert_allclose(paths.channel_at(still.frequencies, [4e-3])[2], expected, atol=0.4)


def test_a_path_that_may_be_past_the_wider_search_is_warned_of(received, noisy):
    y = noisy(received(RADAR, [target(41_000)], TIMES[:16]), 1)
    with pytest.warns(UserWarning, match="beyond 25000 Hz.*faster still"):
        estimated(RADAR.with_motion(TIMES[:16]), y)


def test_the_command_says_that_a_path_is_past_the_range(mfanm, received, noisy, tmp_path):
    y = noisy(received(RADAR, [target(-7300)], TIMES), 0.3)
    keys = {"frequencies": RADAR.frequencies, "spacing": 1.9e-3, "motion_times": TIMES}
    np.savez(tmp_path / "frame.npz", y=y.astype(np.complex64), **keys)
    code, out, _ = mfanm("estimate", tmp_path / "frame.npz")
    assert code == 0
    assert "past the Doppler range of +-5000 Hz" in out


def test_snapshots_at_one_end_tell_no_more_than_they_do_alone(received, noisy):
    y = noisy(received(LINK, [target(2000)], TIMES), 0.5)
    mask = np.arange(32) >= np.c_[[31, 30]]
    both = estimated(LINK.with_motion(TIMES), np.stack([y, y]), mask=mask[..., None, None, None])
    alone = estimated(LINK.with_motion(TIMES[30:]), y[30:])
    assert both.doppler_std[0].isinf().all()
    np.testing.assert_allclose(both.doppler_std[1], alone.doppler_std, rtol=0.01)


@pytest.mark.parametrize("by_mask", [False, True])
def test_error_bars_cover_the_fringes_of_bursts(received, noisy, by_mask):
    teeth = np.r_[0:6, 90:96]
    times = 1e-4 * (np.arange(96) if by_mask else teeth)
    mask = np.isin(np.arange(96), teeth)[:, None, None, None] if by_mask else None
    shifts = 6000 * torch.rand(40).numpy() - 3000
    clean = np.stack([received(LINK, [target(shift)], times) for shift in shifts])
    weak, strong = (
        estimated(LINK.with_motion(times), noisy(part, std), n_paths=1, mask=mask)
        for part, std in ((clean, 2), (clean[:4], 0.1))
    )
    errors = np.abs(weak.doppler[:, 0].numpy() - shifts)
    assert (errors > 55).sum() > 3
    assert (errors > 4 * weak.doppler_std[:, 0].numpy()).sum() <= 1
    np.testing.assert_allclose(strong.doppler[:, 0], shifts[:4], atol=1)
    assert strong.doppler_std.max() < 0.2


def test_far_bursts_find_the_right_fringe(received, noisy):
    times, shifts = 1e-4 * np.r_[0:16, 1000:1016], 8000 * torch.rand(6).numpy() - 4000
    y = noisy(np.stack([received(LINK, [target(shift)], times) for shift in shifts]), 0.03)
    np.testing.assert_allclose(estimated(LINK.with_motion(times), y).doppler, np.c_[shifts], atol=1)


def test_bursts_that_are_too_far_apart_are_warned_of():
    with pytest.warns(UserWarning, match=r"bursts .* up to \+-5000 Hz.* within \+-0.5"):
        Estimator(LINK.with_motion(1e-4 * np.r_[0:16, 10_000:10_016]))


def test_long_bursts_allow_for_a_masks_stride(received):
    still, times = LINK.without_squint(28e9), 1e-4 * np.r_[0:16, 400:416]
    y = np.stack([received(still, [target(shift)], times) for shift in (-1e3, 4e3)])
    mask = (np.arange(32) % 2 == 0)[:, None, None, None]
    paths = estimated(still.with_motion(times), y, mask=mask)
    np.testing.assert_allclose(paths.doppler, [[-1e3], [-1e3]], atol=0.1)


def test_the_transform_in_pieces_equals_the_table(monkeypatch):
    for name, value in (("_TRANSFORM_COST", 0), ("_PIECE_ENTRIES", 300), ("_KEPT_ENTRIES", 0)):
        monkeypatch.setattr(doppler, name, value)
    factor = doppler.Doppler(RADAR.with_motion(TIMES))
    beams = factor.beams(torch.device("cpu"))
    values = torch.randn(12, 2, 3, 32, dtype=torch.cfloat)
    expected = GridBeams(factor, beams.params).formed(values)[0]
    assert (beams.formed(values)[0] - expected).norm() < 1e-4 * expected.norm()
