import warnings

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, learn_array, simulate

pytestmark = pytest.mark.filterwarnings("ignore:the angles are relative")

WIDE, NARROW = np.linspace(24e9, 30e9, 4), 28e9 + 7e7 * np.arange(4)
LINE, SHORT = Geometry.ula(8, 1, WIDE, 5e-3), Geometry.ula(4, 1, NARROW, 5e-3)
TURNS = np.arange(8) * np.pi / 4
RING = Geometry.from_positions(6e-3 * np.stack([np.cos(TURNS), np.sin(TURNS)], 1), None, NARROW[:1])


def errors(geometry, real, reach=1.0, snapshots=1):
    """Those of fresh single paths: each azimuth's, and the channels' in dB."""
    y, clean, azimuths = real.captures(40, 1, snapshots, reach)
    paths = Estimator(geometry, delays=False, assume_ideal=True)(y, 1, snapshots=True)
    left = np.linalg.norm(paths.channel.numpy() - clean) / np.linalg.norm(clean)
    return np.angle(np.exp(1j * (paths.doa.numpy() - azimuths))), 20 * np.log10(left)


def first_known(azimuths):
    return np.where(np.arange(len(azimuths)) == 0, azimuths[:, 0], np.nan)


def test_squint_anchors_a_line_with_every_fault(bench):
    real = bench(LINE)
    array = learn_array(LINE, real.captures(160)[0][:, 0])
    assert (array.learn, array.anchored) == (("gains", "coupling", "positions"), True)
    assert array.held_out[1] < -19 < array.held_out[0] - 8
    angles, decibels = errors(array.geometry, real)
    # The noise is at -20 dB, and one path in 8 antennas keeps a little over an eighth of it.
    assert decibels < -27
    assert np.median(np.abs(angles)) < 0.01


def test_cable_delays_undo_the_anchor_and_a_known_angle_restores_it(bench):
    real = bench(LINE, 1, ("gains", "delays"))
    y, _, azimuths = real.captures(40)
    with pytest.warns(UserWarning, match="angles are relative"):
        assert not learn_array(LINE, y[:, 0]).anchored
    with warnings.catch_warnings(action="error"):
        array = learn_array(LINE, y[:, 0], first_known(azimuths))
    assert (array.learn, array.anchored) == (("gains", "delays"), True)
    assert np.abs(errors(array.geometry, real)[0]).mean() < 0.01
    found = array.rx.delays.detach().numpy()
    assert np.std(found - real.delays) < 0.05 * real.delays.std()


@pytest.mark.parametrize("seed", [1, 2])
def test_a_narrow_band_is_relative_until_one_angle_is_known(bench, seed):
    real = bench(SHORT, seed, ("gains",))
    y, _, azimuths = real.captures(32)
    assert not learn_array(SHORT, y[:, 0]).anchored
    array = learn_array(SHORT, y[:, 0], first_known(azimuths))
    assert array.anchored
    assert np.median(np.abs(errors(array.geometry, real)[0])) < 0.04


def test_a_known_angle_finds_a_fault_that_is_only_a_ramp(bench):
    real = bench(SHORT, 0, ())
    real.chains = real.chains * np.exp(0.9j * np.arange(4))
    y, _, azimuths = real.captures(24, 1, reach=0.6)
    array = learn_array(SHORT, y[:, 0], first_known(azimuths))
    assert np.median(np.abs(errors(array.geometry, real, 0.6)[0])) < 0.04


def test_known_angles_are_checked_against_the_result(bench):
    line = LINE.at(NARROW[:2])
    real = bench(line, 0, ("gains",))
    azimuths = np.r_[0.3, -0.15, 0.05, real.rng.uniform(-0.8, 0.8, 13)]
    y = real.channels(azimuths[:, None], 4)
    y += 0.03 * torch.randn(y.shape, dtype=torch.cdouble).numpy()
    known = np.where(np.arange(16) < 3, azimuths, np.nan)
    with pytest.warns(UserWarning, match="2 of the 3 known DOAs disagree.*opposite sign"):
        assert not learn_array(line, y, -known, learn="gains", snapshots=True).anchored
    known[1] = 0.5
    with pytest.warns(
        UserWarning, match=r"1 of the 3 .*: capture 1 reads -8\.\d degrees, not 28.6"
    ):
        assert learn_array(line, y, known, learn="gains", snapshots=True).anchored


def test_one_angle_of_two_equal_paths_anchors_nothing(bench):
    line = SHORT.at(NARROW[:1])
    real = bench(line, 0, ("gains",))
    y, _, azimuths = real.captures(24, 1, 200)
    y[0] = real.channels(np.array([[0.5], [-0.4]]), 200).sum(0)
    azimuths[0] = 0.5
    assert not learn_array(line, y, first_known(azimuths), snapshots=True).anchored


def test_a_coupled_ring_of_phases_alone_with_lost_readings(bench):
    real = bench(RING, 4, ("coupling",))
    real.coupling = 2 * real.coupling - np.eye(8)
    y = real.captures(40, 1, 6, np.pi, 0.05)[0]
    captures = [(own / np.abs(own))[: 3 + index % 4] for index, own in enumerate(y)]
    masks = [real.rng.uniform(size=own.shape) < 0.95 for own in captures]
    array = learn_array(RING, captures, snapshots=True, mask=masks)
    assert "coupling" in array.learn
    y, _, azimuths = real.captures(60, 1, 6, np.pi, 0.05)
    found = (
        Estimator(own, assume_ideal=True)(y / np.abs(y), 1, snapshots=True).doa.numpy()
        for own in (RING, array.geometry)
    )
    before, after = (np.abs(np.exp(1j * own) - np.exp(1j * azimuths)).mean() for own in found)
    assert after < 0.9 * before


def test_the_edges_anchor_no_ring_of_arbitrary_phases(bench):
    y = bench(RING, 0, ("gains",)).captures(24, 1, 4, np.pi, 0.03)[0]
    array = learn_array(RING, y, snapshots=True)
    assert array.held_out[1] < -25
    assert not array.anchored


def test_both_sides_of_a_link():
    link = Geometry.ula(5, 4, WIDE[1:], 5e-3)
    y = torch.cat([simulate(link, 24, n_paths=n, snr_db=20, seed=n, faults=3).y for n in (1, 2)])
    fresh = simulate(link, 30, n_paths=2, snr_db=20, gap=0.3, faults=3)
    learned, true = (
        (Estimator(own, assume_ideal=True)(fresh.y, 2).channel - fresh.clean).norm()
        for own in (learn_array(link, y).geometry, link.with_faults(3))
    )
    assert 20 * (learned / true).log10() < 1


def test_a_faultless_array_is_kept(bench):
    array = learn_array(LINE, bench(LINE, 0, ()).captures(40)[0][:, 0])
    assert (array.learn, array.geometry) == ((), LINE)


@pytest.mark.parametrize("azimuths", [[0.3], [0.3, -0.5], [0.1, 0.35]])
def test_one_scene_is_refused(bench, azimuths):
    real = bench(SHORT)
    y = real.channels(np.tile(azimuths, (24, 1)))[:, 0]
    with pytest.raises(ValueError, match="same scene"):
        learn_array(SHORT, y + 0.3 * torch.randn(y.shape, dtype=torch.cdouble).numpy())


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (24, {}, "may be noise"),
        (3, {}, "at least 6"),
        (24, {"doa": [0.1]}, "one angle for each"),
        (24, {"doa": [30] * 24}, "radians"),
        (24, {"learn": "phases"}, "learn must be"),
        (24, {"snapshots": True, "mask": np.ones(3, bool)}, "mask"),
    ],
)
def test_bad_captures_are_refused(count, options, cause):
    with pytest.raises(ValueError, match=cause):
        learn_array(SHORT, torch.randn(count, *SHORT.shape, dtype=torch.cfloat), **options)
