"""Tables of patterns, against the functions that they were sampled from."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import torch

from mfanm_torch import (
    Estimator,
    Geometry,
    Pattern,
    calibration_from,
    cramer_rao_bound,
    estimate_recording,
    load_channels,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("error")

HERTZ = 500.0 * np.arange(2, 8)
TURN = np.arange(6) * np.pi / 3
RING = Geometry.from_positions(0.04 * np.c_[np.cos(TURN), np.sin(TURN)], None, HERTZ, 343)
LINE = Geometry.ula(6, 1, HERTZ, 0.04, 343)
AZIMUTHS, ELEVATIONS = np.radians(np.arange(0, 360, 10)), np.radians(np.arange(-90, 91, 10))


def outward(azimuth, elevation=0.0, hertz=HERTZ):
    """Elements (P, 6, ...) that face outward and a little up, and sharpen with the frequency."""
    ahead = np.cos(np.subtract.outer(TURN, azimuth)) * np.cos(elevation) + 0.4 * np.sin(elevation)
    return np.exp(np.multiply.outer(hertz / 3000, (1 + 0.5j) * ahead))


def forward(azimuth, elevation=0.0):
    """One element (1, 1, ...) for all, which faces -x."""
    return np.array([[np.exp(-np.cos(azimuth) * np.cos(elevation))]])


def sampled(function, **options):
    azimuth, elevation = np.meshgrid(AZIMUTHS, ELEVATIONS, indexing="ij")
    return Pattern(function(azimuth, elevation), AZIMUTHS, ELEVATIONS, **options)


def whole_ring(azimuth, hertz=HERTZ):
    ahead = 0.04 * np.cos(np.subtract.outer(TURN, azimuth)) / 343 - 3e-4
    return outward(azimuth, hertz=hertz) * np.exp(2j * np.pi * np.multiply.outer(hertz, ahead))


def test_directions_between_the_points_come_back_with_their_gains(received, noisy):
    scenes = [(2.0, -0.63), (-0.44, 0.3), (3.1, 1.5), (1.0, -0.03)]
    paths = [[{"rx": own, "delay": 5e-4, "gain": 2j}] for own in scenes]
    y = np.concatenate([received(RING, own, patterns=(outward, None)) for own in paths])
    found = Estimator(RING.with_pattern(sampled(outward)))(noisy(y, 1e-3))
    np.testing.assert_allclose(torch.cat([found.doa, found.doa_elevation], 1), scenes, atol=2e-3)
    np.testing.assert_allclose(
        found.gains[:, 0], [2j * np.exp(-2j * np.pi * HERTZ * 5e-4)] * 4, atol=3e-3
    )
    hertz = np.array([1200.0, 3333.0])
    between = (lambda *angles: outward(*angles, hertz), None)
    expected = np.concatenate([received(RING.at(hertz), own, patterns=between) for own in paths])
    np.testing.assert_allclose(found.channel_at(hertz), expected, atol=1e-2)


@pytest.mark.parametrize("azimuths", [AZIMUTHS, np.radians(np.r_[180:-181:-7.5, 1, 2.5])])
def test_a_whole_table_at_its_own_frequencies(noisy, azimuths):
    hertz, true = np.linspace(800, 3800, 9), np.array([0.05, 1.9, -3.12, -1.0])
    table = Pattern(whole_ring(azimuths, hertz), azimuths, whole=True, frequencies=hertz)
    y = (
        np.moveaxis(whole_ring(true), 2, 0)[..., None]
        * np.exp(-2j * np.pi * HERTZ * 6e-4)[:, None, None]
    )
    paths = Estimator(RING.with_pattern(table))(noisy(y, 1e-2))
    np.testing.assert_allclose(paths.doa, np.c_[true], atol=2e-3)
    np.testing.assert_allclose(paths.delay, 6e-4, atol=1e-6)
    np.testing.assert_allclose(paths.power, 1, atol=1e-2)
    assert paths.doa_elevation.isnan().all()


def test_a_whole_table_takes_the_curvature_of_a_near_source(noisy):
    source = 0.25 * np.array([np.cos(2.0), np.sin(2.0), 0])
    metres = np.linalg.norm(RING.points(0) - source, axis=1)
    y = outward(2.0) * np.exp(-2j * np.pi * np.outer(HERTZ, metres) / 343) / metres
    geometry = RING.with_pattern(Pattern(whole_ring(AZIMUTHS), AZIMUTHS, whole=True))
    paths = Estimator(geometry.with_near_field(0.15))(noisy(y[..., None], 1e-2))
    assert torch.cat([paths.doa, paths.rx_range]).tolist() == pytest.approx([2, 0.25], abs=3e-3)


def test_a_table_on_azimuth_holds_at_every_elevation(received, noisy):
    y = received(RING, [{"rx": (-2.0, 0.7)}], patterns=(lambda azimuth, _: outward(azimuth), None))
    paths = Estimator(RING.with_pattern(Pattern(outward(AZIMUTHS), AZIMUTHS)))(noisy(y[0], 1e-2))
    assert torch.cat([paths.doa, paths.doa_elevation]).tolist() == pytest.approx(
        [-2, 0.7], abs=0.01
    )


@pytest.mark.parametrize("side", [0, 1])
def test_a_shared_pattern_picks_the_face_of_a_line(received, noisy, side):
    link = Geometry.ula(*[(6, 2), (2, 6)][side], HERTZ, 0.04, 343)
    name, angle = [("rx", "doa"), ("tx", "dod")][side]
    patterns = [(forward, None), (None, forward)][side]
    y = received(link, [{name: (2.6, 0), "gain": 3}], patterns=patterns)[0]
    paths = Estimator(link.with_pattern(**{name: sampled(forward)}))(noisy(y, 1e-2))
    assert getattr(paths, angle).tolist() == pytest.approx([2.6], abs=2e-3)
    assert paths.power.tolist() == pytest.approx([9], rel=1e-2)
    assert getattr(paths, f"{angle}_elevation").isnan().all()


def test_patterns_tell_a_lines_front_from_its_back(received, noisy):
    true = np.array([0.4, np.pi - 0.4, -2.0, -1.2])
    y = np.concatenate(
        [received(LINE, [{"rx": (own, 0)}], patterns=(outward, None)) for own in true]
    )
    paths = Estimator(LINE.with_pattern(Pattern(outward(AZIMUTHS), AZIMUTHS)))(noisy(y, 0.1))
    np.testing.assert_allclose(paths.doa, np.c_[true], atol=0.03)


@pytest.mark.parametrize(
    ("geometry", "function"), [(RING, outward), (LINE, outward), (LINE, forward)]
)
def test_nothing_is_reported_or_drawn_outside_the_table(noisy, geometry, function):
    azimuths = np.radians(np.arange(130, 231, 5))
    partial = geometry.with_pattern(Pattern(function(azimuths), azimuths))
    around = geometry.with_pattern(Pattern(function(AZIMUTHS), AZIMUTHS))
    y = simulate(around, 6, n_paths=1, max_sine=1).y.cfloat()
    for angles in (
        Estimator(partial, assume_ideal=True)(y, 1).doa,
        simulate(partial, 20, n_paths=1).doa,
    ):
        assert (angles.abs() >= np.radians(130) - 1e-6).all()


def test_the_bound_is_that_of_the_written_model(received, numeric_bound):
    geometry = RING.with_pattern(sampled(outward))
    drawn = simulate(geometry, n_paths=1, seed=1)

    def signal(unknowns):
        path = {"rx": unknowns[:2], "gain": unknowns[2:8] + 1j * unknowns[8:]}
        return received(RING, [path], patterns=(outward, None))

    gains = drawn.gains[0, 0].numpy()
    unknowns = np.r_[drawn.doa[0], drawn.doa_elevation[0], gains.real, gains.imag]
    np.testing.assert_allclose(drawn.clean, signal(unknowns), atol=1e-5)
    expected = numeric_bound(signal, unknowns, np.full(14, 1e-6))[1] * float(drawn.noise_std)
    assert float(cramer_rao_bound(geometry, drawn)[0, 0, 3]) == pytest.approx(expected, rel=1e-3)


def test_patterns_combine_with_motion_and_a_calibration():
    nominal = RING.with_pattern(sampled(outward)).with_motion(
        1e-2 * np.arange(5), 1e-3 * np.arange(6)
    )
    chains = np.exp(1j * np.arange(6) ** 2)[:, None]
    still = simulate(
        RING.with_pattern(sampled(outward)).with_calibration(chains), n_paths=1, snr_db=60
    )
    found = calibration_from(
        nominal, still.y, float(still.doa), doa_elevation=float(still.doa_elevation)
    )
    np.testing.assert_allclose(found.mean(0), chains, atol=1e-2)
    geometry = nominal.with_calibration(chains)
    drawn = simulate(geometry, 3, n_paths=2, gap=0.8, snr_db=30, spread_db=10, gains="delayed")
    paths = pickle.loads(pickle.dumps(Estimator(geometry)(drawn.y.cfloat(), snapshots=True)))
    assert ((paths.doppler - drawn.doppler).abs() < 4 * paths.doppler_std).all()
    assert ((paths.doa_elevation - drawn.doa_elevation).abs() < 4 * paths.doa_elevation_std).all()


def test_unequal_chains_are_told_from_the_pattern(received, noisy):
    chains = np.array([1, 0.7, 1.3j**0.1, 1, 1.2, 0.8])[:, None]
    y = received(RING, [{"rx": (1, -0.4), "delay": 5e-4}], patterns=(outward, None))[0]
    paths = Estimator(RING.with_pattern(sampled(outward)))(
        noisy(y * chains, 0.01).astype(np.complex64)
    )
    assert (paths.count, paths.unequal_antennas) == (1, True)
    assert abs(paths.doa - 1) < 3 * paths.doa_std < 0.3


def test_the_gradient_of_an_azimuth(received, noisy):
    y = torch.tensor(noisy(received(RING, [{"rx": (1, -0.4)}], patterns=(outward, None))[0], 0.1))
    estimator, change = Estimator(RING.with_pattern(sampled(outward))), 1e-4 * torch.randn_like(y)
    estimator(y.requires_grad_()).doa[0].backward()
    with torch.no_grad():
        ahead, behind = (estimator(y + own).doa[0] for own in (change, -change))
    assert (y.grad.conj() * change).real.sum() == pytest.approx(float(ahead - behind) / 2, rel=1e-3)


def test_a_recording_through_a_whole_table():
    hertz, rng = np.linspace(0, 8000, 65), np.random.default_rng(0)
    table = Pattern(whole_ring(AZIMUTHS, hertz)[:, ::3], AZIMUTHS, whole=True, frequencies=hertz)
    source = np.fft.rfft(rng.normal(size=8000))[:, None]
    sound = np.fft.irfft(source * whole_ring(-2.2, np.linspace(0, 8000, 4001))[:, ::3], axis=0)
    sound += rng.normal(0, 0.02, sound.shape)
    with warnings.catch_warnings(action="ignore"):
        paths = estimate_recording(sound, 16_000, positions=RING.points(0)[::3], pattern=table)
    # These two microphones are alike on both sides of their line.
    assert paths.doa.abs().tolist() == pytest.approx([2.2], abs=0.02)


def test_doubtful_tables_are_warned_of():
    coarse = AZIMUTHS[::9]
    with pytest.warns(UserWarning, match="too coarse"):
        RING.with_pattern(Pattern(whole_ring(coarse), coarse, whole=True))
    with pytest.warns(UserWarning, match="too coarse"):
        RING.with_pattern(Pattern([[2 + np.cos(15 * AZIMUTHS)]], AZIMUTHS))
    with pytest.warns(UserWarning, match="seems to hold"):
        RING.with_pattern(Pattern(whole_ring(AZIMUTHS), AZIMUTHS))
    with pytest.warns(UserWarning, match="seems to lack"):
        RING.with_pattern(Pattern(outward(AZIMUTHS), AZIMUTHS, whole=True))


def test_a_table_in_decibels_is_not_taken_for_amplitudes():
    decibels = 20 * np.log10(forward(AZIMUTHS))
    with pytest.raises(ValueError, match="in dB"):
        Pattern(decibels - decibels.max(), AZIMUTHS)
    with pytest.warns(UserWarning, match="in dB"):
        LINE.with_pattern(Pattern(decibels + 3, AZIMUTHS))
    figure_of_eight = Pattern([[np.cos(AZIMUTHS + 0.1)]], AZIMUTHS)
    assert not LINE.with_pattern(figure_of_eight).arrays[0].table.rephased


@pytest.mark.parametrize("kind", ["any phase", "one sign", "with twins", "with elevations"])
def test_a_table_whose_phase_is_arbitrary_in_each_direction(kind):
    rng, ring = np.random.default_rng(0), RING.at(HERTZ[2:3])
    azimuths = np.r_[AZIMUTHS, 2 * np.pi] if kind == "with twins" else AZIMUTHS
    elevations = ELEVATIONS if kind == "with elevations" else None
    true = np.array([[0.05, 1.83, -3.05, -0.09], [0.3, 0.6, 0.45, 1.0]])

    def response(azimuth, elevation):
        ahead = 0.04 / 343 * np.cos(np.subtract.outer(TURN, azimuth)) * np.cos(elevation)
        return outward(azimuth, elevation, HERTZ[2:3]) * np.exp(2j * np.pi * HERTZ[2] * ahead)

    if elevations is None:
        table, true[1] = response(azimuths, 0.0), 0
    else:
        table = response(*np.meshgrid(azimuths, elevations, indexing="ij"))
    turns = np.arange(36) == 1 if kind == "one sign" else 2 * rng.uniform(size=table.shape[2:])
    pattern = Pattern(table * np.exp(1j * np.pi * turns), azimuths, elevations, whole=True)
    y = np.moveaxis(response(*true), 2, 0)[..., None]
    paths = Estimator(ring.with_pattern(pattern), assume_ideal=True)(y, 1)
    np.testing.assert_allclose(paths.doa[:, 0], true[0], atol=1e-3)
    np.testing.assert_allclose(paths.doa_elevation[:, 0].nan_to_num(), true[1], atol=1e-3)


def crossed_loops(azimuth, elevation=0.0):
    """A monopole and a figure of eight along each axis (1, 4, ...), all at one point."""
    level, up = np.cos(elevation), np.sin(elevation) + 0 * azimuth
    return np.array([[1 + 0 * up, level * np.cos(azimuth), level * np.sin(azimuth), up]])


@pytest.mark.parametrize("elevation", [0.0, -0.5])
def test_elements_at_one_point(noisy, elevation):
    table = sampled(crossed_loops) if elevation else Pattern(crossed_loops(AZIMUTHS), AZIMUTHS)
    mast = Geometry.from_positions(np.zeros((4, 3)), None, HERTZ, 343, patterns=(table, None))
    y = np.ones((6, 1, 1)) * crossed_loops(np.array(2.2), elevation)[..., None] + 0j
    paths = Estimator(mast)(noisy(y, 1e-2))
    found = torch.cat([paths.doa, paths.doa_elevation.nan_to_num()]).tolist()
    assert found == pytest.approx([2.2, elevation], abs=0.02)
    with pytest.raises(ValueError, match="same point"):
        mast.with_pattern()


def test_a_whole_table_needs_no_positions(noisy, tmp_path):
    y = noisy(whole_ring(np.array(-2.0))[..., None], 1e-2)
    table = {"response": whole_ring(AZIMUTHS), "azimuths_deg": np.degrees(AZIMUTHS), "whole": 1}
    keys = {f"rx_pattern_{name}": value for name, value in table.items()}
    np.savez(tmp_path / "a.npz", y=y, axes="freq,rx,tx", frequencies=HERTZ, **keys)
    geometry, y = load_channels(tmp_path / "a.npz")
    assert Estimator(geometry)(y).doa.tolist() == pytest.approx([-2], abs=5e-3)

    rng = np.random.default_rng(0)
    sound = rng.normal(size=(4000, 1)) * crossed_loops(np.array(1.0))[0, :3]
    pattern = Pattern(crossed_loops(AZIMUTHS)[:, :3], AZIMUTHS, whole=True)
    paths = estimate_recording(sound + rng.normal(0, 0.02, sound.shape), 16_000, pattern=pattern)
    assert paths.doa.tolist() == pytest.approx([1], abs=0.01)


def test_limits_are_checked_before_a_copy_is_made():
    huge = np.broadcast_to(np.float32(1), (2**10, 2**10, 36))
    tracemalloc.start()
    for arguments in ((huge, AZIMUTHS), (forward(AZIMUTHS), huge)):
        with pytest.raises(ValueError, match=r"limit|up to"):
            Pattern(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_equal_tables_make_equal_geometries():
    first, order = Pattern(outward(AZIMUTHS), AZIMUTHS), np.random.default_rng(0).permutation(36)
    second = Pattern(torch.tensor(outward(AZIMUTHS)[..., order]), AZIMUTHS[order])
    assert (
        len({RING.with_pattern(first), RING.with_pattern(second), RING, RING.with_pattern()}) == 2
    )


def test_bad_tables_are_refused():
    table, good = outward(AZIMUTHS), Pattern(outward(AZIMUTHS), AZIMUTHS)
    upper = Pattern(sampled(forward).response[..., 10:], AZIMUTHS, ELEVATIONS[10:])
    front = Pattern(table[..., :7], AZIMUTHS[:7])
    for call, cause in (
        (lambda: Pattern(table, np.degrees(AZIMUTHS)), "radians"),
        (lambda: Pattern(table[0], AZIMUTHS), "must have shape"),
        (lambda: Pattern(table * np.nan, AZIMUTHS), "finite"),
        (lambda: Pattern(0 * table, AZIMUTHS), "zero everywhere"),
        (lambda: Pattern(table[..., None], AZIMUTHS, [0.0]), "2 different elevations"),
        (lambda: Pattern(table[..., None] * [1, 1], AZIMUTHS, [0, np.pi]), "from the horizon"),
        (lambda: RING.with_pattern(table), "must be a Pattern"),
        (lambda: RING.with_pattern(tx=good), "one antenna"),
        (lambda: RING.with_pattern(Pattern(table[:, :4], AZIMUTHS)), "6 elements"),
        (lambda: RING.with_pattern(Pattern(table[:, :1], AZIMUTHS, whole=True)), "6 elements"),
        (lambda: RING.with_pattern(Pattern(table[:4], AZIMUTHS)), "4 frequencies"),
        (lambda: RING.with_pattern(good).at([4000.0]), "known only from 1000 to 3500"),
        (lambda: RING.with_pattern(front).with_sector((2, 3)), "covers nothing"),
        (lambda: LINE.with_pattern(upper), "covers nothing of the horizon"),
        (
            lambda: calibration_from(RING.with_pattern(front), np.ones(RING.shape, complex), 3.0),
            "outside",
        ),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_dummy_head(real_data):
    path = real_data / "measured" / "dummy_head.npz"
    geometry, y = load_channels(path, rx_pattern=path, whole_pattern=True)
    paths = Estimator(geometry)(y)
    np.testing.assert_allclose(paths.doa.rad2deg(), np.load(path)["true_doa_deg"], atol=1)


@pytest.mark.parametrize("n_paths", [1, None])
def test_a_source_just_above_a_level_ring_leaves_its_plane(n_paths):
    turn = np.arange(6) * np.pi / 3

    def response(azimuth, elevation):
        ahead = 0.04 * np.cos(elevation) * np.cos(azimuth[:, None] - turn[:, None, None])
        return np.exp(2j * np.pi * 2000 / 343 * ahead)

    angles = np.radians(np.arange(0, 360, 10)), np.radians(np.arange(-90, 91, 10))
    ring = Geometry.from_positions(0.04 * np.c_[np.cos(turn), np.sin(turn)], None, [2000], 343)
    ring = ring.with_pattern(Pattern(response(*angles)[None], *angles, whole=True))
    elevations = np.array([0.06, 0.1, 0.15])
    y = response(np.linspace(0.1, 6, 6)[1:4], elevations).transpose(1, 2, 0)[:, :, None, :, None]
    paths = Estimator(ring)(y, n_paths)
    np.testing.assert_allclose(
        paths.doa_elevation, np.tile(elevations[:, None], (3, 1, 1)), atol=2e-3
    )
