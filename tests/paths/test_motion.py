"""Doppler shifts, against the signal model written out."""

import numpy as np
import pytest
import torch

import mfanm_torch
from mfanm_torch import Estimator, Geometry, Pilots, cramer_rao_bound, simulate
from mfanm_torch.bench.parts.motion import radar_geometry
from mfanm_torch.bench.peers.fft_chain import fft_chain
from mfanm_torch.model.factors import doppler
from mfanm_torch.model.factors.beams import GridBeams
from mfanm_torch.model.simulation.scenarios import radio_geometry

LINK = radio_geometry(6, 3, 8, 2e9)
EVEN = 1e-4 * np.arange(6)
UNEVEN = 1e-4 * np.array([2.0, 0.3, 1.13, 3.41, 4.07, 5.9])
TURNS = {"rx_times": 2e-5 * (np.arange(6) % 2), "tx_times": 3e-5 * np.array([0, 2, 1])}
PATHS = [
    {"rx": (0.4, 0), "tx": (-0.2, 0), "delay": 1e-9, "doppler": 3100.0, "gain": 1},
    {"rx": (-0.7, 0), "tx": (0.5, 0), "delay": 2.6e-9, "doppler": -1250.0, "gain": 0.5j},
]


def column(name, paths=PATHS):
    return [path[name] for path in paths]


@pytest.mark.parametrize(
    ("still", "times", "turns"),
    [
        (LINK, EVEN, {}),
        (LINK, UNEVEN, {}),
        (LINK, EVEN + 3e-4, TURNS),
        (LINK.without_squint(28e9), UNEVEN, TURNS),
    ],
)
def test_exact_paths_come_back_and_predict(received, still, times, turns):
    y = received(still, PATHS, times, **turns)
    paths = Estimator(still.with_motion(times, **turns))(y, snapshots=True)
    np.testing.assert_allclose(paths.doppler, column("doppler"), atol=1e-4)
    np.testing.assert_allclose(paths.doa, [0.4, -0.7], atol=1e-7)
    np.testing.assert_allclose(paths.delay, column("delay"), atol=1e-16)
    at_zero = np.exp(-2j * np.pi * np.outer(column("delay"), still.frequencies)) * [[1], [0.5j]]
    np.testing.assert_allclose(paths.gains, np.broadcast_to(at_zero, (6, 2, 8)), atol=1e-6)
    np.testing.assert_allclose(paths.channel_at(still.frequencies), y, atol=1e-6)

    # Other frequencies have another mean, at which the same speeds are other shifts.
    hertz, later = [27.1e9, 27.4e9], [9e-4, 2e-3, -1e-4]
    ratio = 1 if still.carrier else np.mean(hertz) / 28e9
    moved = [path | {"doppler": path["doppler"] * ratio} for path in PATHS]
    expected = received(still.at(hertz), moved, later, **turns)
    np.testing.assert_allclose(paths.channel_at(hertz, later), expected, atol=1e-5)


def test_timestamps_predict_in_single_precision(received):
    y = received(LINK, PATHS, EVEN).astype(np.complex64)
    paths = Estimator(LINK.with_motion(86_400 + EVEN))(y, snapshots=True)
    np.testing.assert_allclose(paths.delay, column("delay"), rtol=1e-4)
    predicted = paths.channel_at(LINK.frequencies, [86_400.001])
    np.testing.assert_allclose(predicted, received(LINK, PATHS, [1e-3]), atol=1e-3)


def test_a_carrier_offset_on_switched_antennas(received, noisy):
    turn = np.arange(8) * np.pi / 4
    ring = Geometry.from_positions(0.06 * np.c_[np.cos(turn), np.sin(turn)], None, [2.44e9])
    times, slots = 16e-6 * np.arange(9), 2e-6 * np.arange(8)
    # Beyond what the snapshots alone tell.
    beacon = [{"rx": (2.2, 0.6), "doppler": -83e3}]
    y = noisy(received(ring, beacon, times, slots), 0.05)
    paths = Estimator(ring.with_motion(times, slots))(y, snapshots=True)
    assert paths.count == 1
    assert abs(paths.doppler + 83e3) < 4 * paths.doppler_std < 200
    assert abs(paths.doa - 2.2) < 4 * paths.doa_std < 0.02
    expected = received(ring, beacon, [2e-4], slots)
    np.testing.assert_allclose(paths.channel_at([2.44e9], [2e-4]), expected, atol=0.1)
    with pytest.raises(ValueError, match="no delays"):
        paths.channel_at([2.45e9], [2e-4])


@pytest.mark.parametrize(
    ("times", "turns", "hertz"),
    [
        (EVEN, {}, 1e4),
        (EVEN.astype(np.float32), {}, 1e4),
        (1e-4 * np.array([0, 2, 5, 9]), {}, 1e4),
        (EVEN, {"rx_times": np.repeat([0, 5e-5], 3)}, 2e4),
        # Another angle makes up for the alias of antennas that take turns along their line.
        (EVEN, {"tx_times": np.arange(3) * 1e-4 / 3}, 1e4),
    ],
)
def test_the_range(times, turns, hertz):
    assert LINK.with_motion(times, **turns).doppler_range == pytest.approx(hertz, rel=1e-6)


@pytest.mark.parametrize("turns", [{}, {"rx_times": np.arange(6) * 1e-4 / 6}])
def test_paths_at_the_edges_stay_inside(received, noisy, turns):
    shifts = [4990.0, -4990.0, 4900.0, -4800.0]
    y = np.stack([received(LINK, [PATHS[0] | {"doppler": own}], EVEN, **turns) for own in shifts])
    paths = Estimator(LINK.with_motion(EVEN, **turns))(noisy(y, 0.01), snapshots=True)
    np.testing.assert_allclose(paths.doppler, np.c_[shifts], atol=3)


def test_faster_paths_and_lost_snapshots_wrap_toward_zero(received):
    still, times = LINK.without_squint(28e9), 1e-4 * np.arange(8)
    y = np.stack(
        [received(still, [PATHS[0] | {"doppler": own}], times) for own in (7e3, -1e3, 4e3)]
    )
    mask = np.ones((3, 8, 1, 1, 1), bool)
    mask[1:, 1::2] = False
    paths = Estimator(still.with_motion(times))(y, snapshots=True, mask=mask)
    np.testing.assert_allclose(paths.doppler[:, 0], [-3e3, -1e3, -1e3], atol=1e-3)


def test_half_a_cell_is_told_apart_at_any_phase(received, noisy):
    link, times = radio_geometry(8, 4, 16, 400e6), 1e-4 * np.arange(8)
    # They cancel in the middle of the frame at the first phase, which is the hardest.
    phases = np.pi - 2 * np.pi * 625 * times.mean() + np.r_[0, 0.1, -0.1, 1:7]
    pairs = [
        [PATHS[0] | {"doppler": 500}, PATHS[0] | {"doppler": 1125, "gain": np.exp(1j * phase)}]
        for phase in phases
    ]
    y = np.stack([received(link, pair, times) for pair in pairs])
    y = noisy(y / y.std((1, 2, 3, 4), keepdims=True), 0.1).astype(np.complex64)
    paths = Estimator(link.with_motion(times))(y, snapshots=True)
    np.testing.assert_allclose(paths.doppler.sort().values, [[500, 1125]] * 9, atol=100)


def test_two_slow_targets_in_one_cell_are_no_fast_one(received, noisy):
    radar = radar_geometry(8).at(77e9 + 40e6 * np.arange(16))
    times, turns = radar.motion.times, radar.motion.antenna_times[0]
    pairs = [
        [
            {"rx": (-0.1, 0), "doppler": 2e3},
            {"rx": (0.27, 0), "doppler": 2e3, "gain": np.exp(1j * phase)},
        ]
        for phase in range(6)
    ]
    y = noisy(np.stack([received(radar, pair, times, turns) for pair in pairs]), 0.2)
    paths = Estimator(radar, assume_ideal=True)(y.astype(np.complex64), 2, snapshots=True)
    np.testing.assert_allclose(paths.doppler, np.full((6, 2), 2e3), atol=15)
    np.testing.assert_allclose(paths.doa.sort().values, [[-0.1, 0.27]] * 6, atol=0.01)


def test_the_bound_is_that_of_the_written_model(received, numeric_bound):
    geometry = LINK.with_motion(UNEVEN, **TURNS)
    drawn = simulate(geometry, n_paths=2, gains="delayed", seed=2)
    delay = drawn.delay[0].numpy()
    gain = drawn.gains[0, 0, :, 0].numpy() * np.exp(2j * np.pi * LINK.frequencies[0] * delay)

    def signal(unknowns):
        paths = [
            {
                "rx": (np.arcsin(u), 0),
                "tx": (np.arcsin(v), 0),
                "delay": t,
                "doppler": d,
                "gain": a + 1j * b,
            }
            for u, v, t, d, a, b in unknowns.reshape(2, 6)
        ]
        return received(LINK, paths, UNEVEN, **TURNS)

    parts = drawn.doa[0].sin(), drawn.dod[0].sin(), delay, drawn.doppler[0], gain.real, gain.imag
    unknowns = np.stack(parts, 1).ravel()
    np.testing.assert_allclose(drawn.clean[0], signal(unknowns), atol=1e-9)
    steps = np.tile([1e-6, 1e-6, 1e-16, 1e-2, 1e-6, 1e-6], 2)
    expected = numeric_bound(signal, unknowns, steps).reshape(2, 6)[:, :4] * float(drawn.noise_std)
    np.testing.assert_allclose(
        cramer_rao_bound(geometry, drawn, True)[0][:, [0, 1, 2, 7]], expected, rtol=1e-3
    )


@pytest.mark.parametrize("case", ["fading", "holes", "beams", "faults"])
def test_noisy_paths_reach_their_bound(case):
    geometry = (LINK.with_faults(1) if case == "faults" else LINK).with_motion(EVEN, **TURNS)
    pilots = Pilots(rx=torch.randn(5, 6, dtype=torch.cdouble)) if case == "beams" else None
    gains = "fading" if case == "fading" else "delayed"
    drawn = simulate(geometry, 16, n_paths=2, gap=0.4, gains=gains, pilots=pilots, spread_db=9)
    mask = torch.rand(drawn.y.shape) > 0.2 if case == "holes" else None
    paths = Estimator(geometry)(drawn.y.cfloat(), snapshots=True, mask=mask, pilots=pilots)
    assert paths.count.tolist() == [2] * 16
    ours, true = paths.doa.argsort(), drawn.doa.argsort()
    bound = cramer_rao_bound(geometry, drawn, gains == "delayed")[..., 7].gather(1, true)
    errors = (paths.doppler.gather(1, ours) - drawn.doppler.gather(1, true)) / bound
    assert 0.6 < errors.square().mean().sqrt() < 1.6
    assert 0.9 < (paths.doppler_std.gather(1, ours) / bound).median() < 1.25
    assert (
        0.6
        < (paths.channel - drawn.clean).abs().square().mean() / paths.channel_variance.mean()
        < 1.6
    )
    assert paths.clusters().doppler[:, 0].isfinite().all()


def test_unequal_antennas_are_found_beside_motion(received, noisy):
    chains = np.array([1, 0.5, 1.4, 1, 0.7, 1.2])[:, None]
    y = noisy(received(LINK, PATHS, EVEN, **TURNS) * chains, 0.03)
    paths = Estimator(LINK.with_motion(EVEN, **TURNS))(y, snapshots=True)
    assert paths.unequal_antennas
    np.testing.assert_allclose(paths.doppler, column("doppler"), atol=5)


def test_the_gradient_of_a_shift(received, noisy):
    y = torch.tensor(noisy(received(LINK, PATHS, EVEN, **TURNS), 0.1), requires_grad=True)
    estimator, change = Estimator(LINK.with_motion(EVEN, **TURNS)), 1e-5 * torch.randn_like(y)
    estimator(y, snapshots=True).doppler[1].backward()
    with torch.no_grad():
        ahead, behind = (estimator(y + own, snapshots=True).doppler[1] for own in (change, -change))
    assert (y.grad.conj() * change).real.sum() == pytest.approx(float(ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_the_transform_equals_the_table(monkeypatch, jitter):
    times = 1e-4 * (np.arange(40) + np.random.default_rng(0).uniform(-jitter, jitter, 40))
    monkeypatch.setattr(doppler, "_TRANSFORM_COST", 0)
    factor = doppler.Doppler(LINK.with_motion(times[::-1]))
    beams, values = factor.beams(torch.device("cpu")), torch.randn(8, 2, 3, 40, dtype=torch.cfloat)
    assert isinstance(beams, doppler.ChirpBeams)
    expected = GridBeams(factor, beams.params).formed(values)[0]
    assert (beams.formed(values)[0] - expected).norm() < (
        0.06 if jitter else 1e-4
    ) * expected.norm()


def test_the_fft_chain_finds_a_lone_target(received):
    radar, target = radar_geometry(16), {"rx": (0.35, 0), "delay": 33e-9, "doppler": 2600.0}
    y = received(radar, [target], radar.motion.times, radar.motion.antenna_times[0])
    found = fft_chain(radar, torch.tensor(y[None]), 1, True)
    assert [float(own) for own in found] == pytest.approx([0.35, 33e-9, 2600], rel=2e-3)


def test_what_does_not_fit_is_refused():
    moving, y = LINK.with_motion(EVEN), np.ones((6, *LINK.shape), complex)
    still = Estimator(LINK)(y, snapshots=True)
    assert still.doppler.isnan().all()
    for call, cause in (
        (lambda: LINK.with_motion([1.0, 1.0]), "2 different times"),
        (lambda: LINK.with_motion([0, np.nan]), "finite"),
        (lambda: LINK.with_motion(EVEN, np.zeros(3)), "6 numbers"),
        (lambda: LINK.with_motion(EVEN, np.arange(6)), "in seconds"),
        (lambda: Estimator(moving)(y), "snapshots=True"),
        (lambda: Estimator(moving)(y[:5], snapshots=True), "6 times"),
        (lambda: simulate(moving, snapshots=3), "6 times"),
        (lambda: cramer_rao_bound(moving, simulate(LINK)), "has motion"),
        (lambda: still.channel_at(LINK.frequencies, [0.0]), "with_motion"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


CUBE = Geometry.from_positions(5e-3 * np.indices((2, 2, 2)).reshape(3, -1).T, None, [28e9])
CARDIOID = mfanm_torch.Pattern(
    [[2 + np.cos(np.arange(24) * np.pi / 12)]], np.arange(24) * np.pi / 12
)


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        (LINK.with_motion(EVEN), "motion"),
        (LINK.with_pattern(CARDIOID), "patterns"),
        (CUBE, "three dimensions|lines and planes"),
    ],
)
def test_only_the_estimator_serves_these(geometry, cause):
    names = ("ADMM", "ExactSDP", "DualSDP", "UnrolledADMM", "VandermondeExtractor", "ArrayResponse")
    for make in (
        *(getattr(mfanm_torch, name) for name in names),
        lambda own: mfanm_torch.FixedEstimator(own, 2),
        lambda own: Estimator(own, refine=False),
        lambda own: mfanm_torch.certify(own, [0.0], [0.0], np.ones((1, own.n_freq), complex)),
    ):
        with pytest.raises(ValueError, match=cause):
            make(geometry)


def test_the_moving_radar_target(real_data):
    file = np.load(real_data / "cases" / "tdm_radar_moving.npz")
    line, chirp = Geometry.ula(8, 1, file["frequencies"], file["spacing"]), file["chirp_s"]
    radar = line.with_motion(2 * chirp * np.arange(16), np.repeat([0, chirp], 4))
    paths = Estimator(radar)(file["y"], snapshots=True)
    assert paths.doa.rad2deg().tolist() == pytest.approx([20], abs=0.1)
    assert -paths.doppler * line.speed / file["frequencies"].mean() / 2 == pytest.approx(
        5, rel=0.01
    )
