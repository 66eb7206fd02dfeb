"""Input as people measure it: snapshots, masks, unequal antennas and noise that is not white."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, SCENARIOS, Estimator, Geometry, Paths, simulate
from mfanm_torch.model.simulation.scenarios import radio_geometry

WIFI = Geometry.ula(3, 1, 5.3e9 + 1.25e6 * np.arange(30), 0.028)
MICS = Geometry.ula(4, 1, np.linspace(300, 4000, 40), 0.04, 343)
RADIO = radio_geometry(6, 5, 12)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def arrivals(geometry, degrees, gains):
    """A one-sided channel (..., P, n, 1) of `gains` (..., L, P)."""
    metres = np.outer(np.sin(np.radians(degrees)), geometry.spacing[0] * np.arange(geometry.n_rx))
    waves = np.exp(-2j * np.pi * np.multiply.outer(geometry.frequencies, metres) / geometry.speed)
    return torch.einsum("...lp,plm->...pm", gains, torch.from_numpy(waves))[..., None]


def turns(geometry, seconds):
    return torch.from_numpy(np.exp(-2j * np.pi * np.multiply.outer(seconds, geometry.frequencies)))


def echoes(seconds=(40e-9, 160e-9)):
    return arrivals(WIFI, [25, -35], torch.tensor([[1], [0.5j]]) * turns(WIFI, seconds))


def assert_angles(paths, degrees, within):
    assert (paths.count == len(degrees)).all()
    found = paths.doa.rad2deg().sort().values
    np.testing.assert_allclose(found, np.broadcast_to(sorted(degrees), found.shape), atol=within)


@pytest.mark.parametrize("noise_follows", [False, True])
@pytest.mark.parametrize("decibels", [(0, -13, -16), (-6, 0, -6), (1, 0, -1)])
def test_unequal_antennas_are_found(decibels, noise_follows):
    gains = 10 ** (torch.tensor(decibels).double()[:, None] / 20)
    y = gains * echoes() + 0.02 * noise(4, 30, 3, 1) * (gains if noise_follows else 1)
    paths = Estimator(WIFI)(y.cfloat())
    assert_angles(paths, [25, -35], 1.5)
    assert paths.unequal_antennas.all()
    assert not paths.unequal_noise.any()
    expected = np.broadcast_to(np.subtract(decibels, np.mean(decibels)), (4, 3))
    np.testing.assert_allclose(20 * paths.rx_gain.log10(), expected, atol=0.4)
    assert (paths.channel - gains * echoes()).abs().square().mean() < 1e-4
    torch.testing.assert_close(paths.channel_at(WIFI.frequencies), paths.channel, atol=1e-3, rtol=0)
    assert not Estimator(WIFI, assume_ideal=True)(y[0].cfloat()).unequal_antennas


def test_unequal_antennas_on_both_sides_of_a_fading_channel():
    drawn = simulate(RADIO, 4, snr_db=30, gap=0.3, dtype=torch.complex64)
    paths = Estimator(RADIO)(drawn.y * (0.4 + torch.rand(6, 1)) * (0.4 + torch.rand(5)))
    assert paths.count.tolist() == [3] * 4
    torch.testing.assert_close(paths.dod.sort()[0], drawn.dod.sort()[0], atol=0.01, rtol=0)


@pytest.mark.parametrize("looks", [1, 12])
@pytest.mark.parametrize("degrees", [[], [25]])
@pytest.mark.parametrize("colour", ["bin", "band", "slope"])
def test_noise_that_is_not_white_adds_no_path(colour, degrees, looks):
    geometry = Geometry.ula(8, 1, MICS.frequencies, 0.04, 343)
    scale = {
        "bin": 1 + 30.0 * (torch.arange(40) == 7),
        "band": 1 + 9.0 * (torch.arange(40) > 28),
        "slope": torch.logspace(1.5, 0, 40),
    }[colour][:, None, None]
    y = arrivals(geometry, degrees, 3 * noise(4, looks, len(degrees), 40))
    paths = Estimator(geometry)((y + scale * noise(*y.shape)).cfloat(), snapshots=True)
    assert paths.count.tolist() == [len(degrees)] * 4
    assert paths.unequal_noise.all()
    if degrees:
        assert ((paths.doa.rad2deg() - 25).abs() < 4 * paths.doa_std.rad2deg()).all()


def test_a_loud_source_in_the_low_bins_does_not_hide_another():
    low = torch.arange(40) < 6
    gains = noise(20, 2, 40) * torch.stack([1 + 0 * low, 6.0 * low])
    y = arrivals(MICS, [20, -45], gains) + 0.05 * (1 + 2.0 * low[:, None, None]) * noise(
        20, 40, 4, 1
    )
    clusters = Estimator(MICS)(y.cfloat(), snapshots=True).clusters()
    assert (clusters.doa[:2].rad2deg() - 20).abs().min() < 1


def test_delayed_paths_in_coloured_noise():
    scale = 0.02 + 0.3 * (torch.arange(30) > 21)[:, None, None]
    paths = Estimator(WIFI)((echoes() + scale * noise(4, 30, 3, 1)).cfloat())
    assert_angles(paths, [25, -35], 1)
    assert paths.unequal_noise.all()
    np.testing.assert_allclose(paths.delay, [[40e-9, 160e-9]] * 4, atol=1e-9)


@pytest.mark.parametrize("fading", [False, True])
def test_packets_with_their_own_timing_and_phase(fading):
    offsets = np.random.default_rng(0).normal(0, 25e-9, 20)
    gains = torch.tensor([[1], [0.5]]) * (noise(20, 2, 1) if fading else noise(20, 1, 1).sgn())
    gains = gains * turns(WIFI, np.add.outer(offsets - offsets.mean(), [100e-9, 190e-9]))
    clean = arrivals(WIFI, [25, -35], gains)
    paths = Estimator(WIFI)((clean + 0.05 * noise(*clean.shape)).cfloat(), snapshots=True)
    assert_angles(paths, [25, -35], 0.3)
    np.testing.assert_allclose(paths.delay.sort().values, [100e-9, 190e-9], atol=0.5e-9)
    np.testing.assert_allclose(paths.timing_offset, offsets - offsets.mean(), atol=1.5e-9)
    assert (paths.gains.shape, paths.channel.shape) == ((20, 2, 30), clean.shape)
    assert (paths.channel - clean).abs().square().mean() < 0.1 * 0.05**2
    torch.testing.assert_close(paths.channel_at(WIFI.frequencies), paths.channel, atol=2e-3, rtol=0)


@pytest.mark.parametrize("n_paths", [None, 4])
def test_as_many_sources_as_microphones(n_paths):
    degrees = [-55, -15, 20, 60]
    y = arrivals(MICS, degrees, noise(30, 4, 40)) + 0.1 * noise(30, 40, 4, 1)
    paths = Estimator(MICS)(y.cfloat(), n_paths, snapshots=True)
    assert_angles(paths.clusters(), degrees, 2)
    assert not paths.unequal_antennas


def test_snapshots_of_one_frequency():
    geometry = Geometry.harmonic(5, 1, 1)
    y = arrivals(geometry, [-10, 5], noise(3, 200, 2, 1)) + 0.5 * noise(3, 200, 1, 5, 1)
    assert_angles(Estimator(geometry)(y, snapshots=True), [-10, 5], 1)


def test_an_ffts_lowest_bins_are_harmless():
    geometry = Geometry.ula(4, 1, np.fft.rfftfreq(1024, 1 / 16000)[1:], 0.035, 343)
    y = arrivals(geometry, [25], noise(1, 512)) + 0.1 * noise(512, 4, 1)
    assert_angles(Estimator(geometry)(y), [25], 0.2)


@pytest.mark.parametrize("solver", [None, ADMM(RADIO, tol=1e-2)], ids=["default", "admm"])
@pytest.mark.parametrize("shape", [(12, 1, 1), (6, 1), (12, 6, 5), (2, 12, 6, 5), (3, 2, 1, 6, 5)])
def test_what_a_mask_hides_has_no_part(shape, solver):
    drawn = simulate(RADIO, 3, n_paths=2, snr_db=30, gap=0.5, gains="delayed", snapshots=2)
    mask = torch.rand(shape) < 0.75
    estimator = Estimator(RADIO, solver)
    paths = estimator(drawn.y.masked_fill(~mask, math.nan), snapshots=True, mask=mask.numpy())
    assert paths.count.tolist() == [2] * 3
    errors = (paths.channel - drawn.clean).abs().square()
    assert errors.mean() < 0.1 * drawn.noise_std.square().mean()
    assert 0.4 < errors.mean() / paths.channel_variance.mean() < 2.5
    assert (paths.noise_std / drawn.noise_std).mean() == pytest.approx(1, abs=0.06)


def test_a_comb_keeps_delays_within_its_own_range():
    mask = (torch.arange(30) % 3 == 1)[:, None, None]
    paths = Estimator(WIFI, delays=True)(echoes() + 0.01 * noise(30, 3, 1), mask=mask)
    np.testing.assert_allclose(paths.delay, [40e-9, 160e-9], atol=1e-9)
    assert (paths.channel - echoes()).abs().max() < 0.02


def test_a_dead_antenna_is_not_measured():
    drawn = simulate(RADIO, 3, snr_db=30, gap=0.3)
    found = Estimator(RADIO)(drawn.y * (torch.arange(6) != 2)[:, None])
    assert found.count.tolist() == [3] * 3
    assert (found.channel - drawn.clean).abs().max() < 0.15


def test_a_lost_channel_does_not_stop_the_others():
    y, mask = simulate(RADIO, 2).y, torch.tensor([False, True])[:, None, None, None]
    paths = Estimator(RADIO)(y, 3, mask=mask)
    assert paths.count.tolist() == [0, 3]
    assert paths.clusters().count[0] == 0
    assert paths.channel_variance.isfinite().all()
    torch.testing.assert_close(paths.doa[1], Estimator(RADIO)(y[1], 3).doa)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.ones(12, bool)}, "broadcast"),
        ({"mask": np.ones((12, 6, 5))}, "boolean"),
        ({"mask": np.arange(30).reshape(6, 5) < 2, "n_paths": 3}, "too little"),
        ({"mask": np.zeros(5, bool), "n_paths": 1}, "too little"),
        ({"snapshots": True}, r"\(\.\.\., S, "),
    ],
)
def test_bad_masks_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        Estimator(RADIO)(simulate(RADIO).y[0], **options)


@pytest.mark.parametrize(
    "options", [{"false_alarm": 0}, {"false_alarm": 1}, {"earliest_delay": -50}]
)
def test_bad_settings_name_themselves(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Estimator(WIFI, **options)


def test_delays_are_reported_from_the_earliest():
    y = echoes((-15e-9, 90e-9))
    np.testing.assert_allclose(Estimator(WIFI)(y).delay, [785e-9, 90e-9], atol=1e-13)
    found = Estimator(WIFI, earliest_delay=-100e-9)(y).delay
    np.testing.assert_allclose(found, [-15e-9, 90e-9], atol=1e-13)


@pytest.mark.parametrize("geometry", [RADIO, Geometry.harmonic(8, 1, 1)])
def test_noise_gives_paths_at_the_rate_asked_for(geometry):
    paths = Estimator(geometry, false_alarm=0.1)(noise(500, *geometry.shape).cfloat())
    assert 0.02 < (paths.count > 0).double().mean() < 0.15


def test_intervals_hold_the_truth_and_ideal_data_is_not_flagged():
    geometry = radio_geometry(8, 8, 8)
    drawn = simulate(geometry, 300, gains="delayed", gap=0.3, dtype=torch.complex64)
    paths = Estimator(geometry)(drawn.y, 3)
    assert (paths.unequal_antennas | paths.unequal_noise | paths.bunched).sum() <= 1
    ours, true = paths.doa.argsort(), drawn.doa.argsort()
    for name in ("doa", "dod", "delay"):
        error = getattr(paths, name).gather(1, ours) - getattr(drawn, name).gather(1, true)
        held = error.abs() < 1.96 * getattr(paths, f"{name}_std").gather(1, ours)
        assert held.double().mean() == pytest.approx(0.95, abs=0.025)
    errors = (paths.channel - drawn.clean).abs().square()
    assert errors.mean() / paths.channel_variance.mean() == pytest.approx(1, abs=0.1)


def test_a_pair_far_inside_a_beamwidth_is_split():
    drawn = SCENARIOS["tight"].simulate(64, seed=2, dtype=torch.complex64)
    paths = Estimator(SCENARIOS["tight"].geometry)(drawn.y, 3)
    errors = (paths.doa.sin().sort().values - drawn.doa.sin().sort().values).abs().amax(1)
    assert (errors > 0.03).sum() <= 4
    assert paths.bunched.double().mean() > 0.9


def test_clusters_merge_a_crowd_drop_the_faint_and_leave_the_rest(channel_of):
    geometry = radio_geometry(12, 8, 6)
    sines = [(0.3, 0.1), (0.34, 0.14), (-0.5, -0.6), (0.8, -0.3)]
    y = channel_of(geometry, sines, noise(4, 6).sgn() * torch.tensor([[1], [1], [0.6], [0.05]]))
    y = y + 0.003 * noise(*y.shape)
    paths = Estimator(geometry)(y)
    y.zero_()
    clusters = paths.clusters()
    assert (paths.count, paths.bunched, clusters.count, clusters.bunched) == (4, True, 2, False)
    assert clusters.doa[0].sin() == pytest.approx(0.32, abs=0.015)
    assert (clusters.doa[1], clusters.dod[1]) == (paths.doa[2], paths.dod[2])
    for twin in (pickle.loads(pickle.dumps(paths)), copy.deepcopy(paths), clusters):
        assert torch.equal(twin.clusters().doa, clusters.doa)


def test_a_curved_wavefront_is_one_cluster_no_stronger_than_the_channel():
    geometry = Geometry.ula(16, 1, np.linspace(2000, 4000, 6), 0.04, 343)
    drawn = simulate(geometry.with_near_field(1.0), 6, n_paths=1, snr_db=50, max_sine=0.6)
    paths = Estimator(geometry)(drawn.y.cfloat())
    clusters = paths.clusters()
    assert paths.bunched.all()
    assert (clusters.doa[:, 0] - drawn.doa[:, 0]).abs().max() < 0.04
    assert (clusters.power[:, 0] < 1.05 * drawn.y.abs().square().mean((1, 2, 3))).all()


def test_paths_can_still_be_built_by_hand():
    found = Estimator(WIFI)(echoes())
    own = Paths(*list(vars(found).values())[:8])
    torch.testing.assert_close(own.channel_at([5.31e9]), found.channel_at([5.31e9]))
    with pytest.raises(ValueError, match="Estimator"):
        own.clusters()


@pytest.mark.parametrize("kind", ["mask", "antennas", "noise", "timing"])
def test_gradients_hold_under_every_condition(kind):
    y = echoes() * noise(3, 1, 1, 1).sgn()
    if kind == "timing":
        y = y * turns(WIFI, [0, 20e-9, -20e-9])[..., None, None]
    y = y * torch.tensor([[1], [0.4], [2]] if kind == "antennas" else 1)
    y = y + noise(*y.shape) * (
        0.02 + 0.3 * (kind == "noise") * (torch.arange(30) > 21)[:, None, None]
    )
    mask = torch.rand(y.shape) < 0.8 if kind == "mask" else None
    estimator, weights, direction = Estimator(WIFI), noise(*y.shape), noise(*y.shape)

    def loss(y):
        paths = estimator(y, 2, snapshots=True, mask=mask)
        assert (paths.unequal_antennas, paths.unequal_noise) == (
            kind == "antennas",
            kind == "noise",
        )
        return 30 * paths.doa.sum() + 1e9 * paths.delay.sum() + (weights * paths.channel).real.sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    with torch.no_grad():
        expected = (loss(y + 1e-5 * direction) - loss(y - 1e-5 * direction)) / 2e-5
    assert float((gradient.conj() * direction).real.sum()) == pytest.approx(
        float(expected), rel=1e-3
    )


def test_the_estimator_behaves_as_torch_users_expect():
    estimator, y = Estimator(RADIO), simulate(RADIO, dtype=torch.complex64).y
    assert not any(parameter.requires_grad for parameter in estimator.parameters())
    expected = estimator(y, 3).doa
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(Estimator(RADIO)(y, 3).doa, expected)
    finally:
        torch.set_default_dtype(torch.float32)
    (slope,) = torch.autograd.grad(estimator(y.requires_grad_(), 3).doa.sum(), y, create_graph=True)
    with pytest.raises(RuntimeError, match="derivative"):
        slope.abs().sum().backward()
