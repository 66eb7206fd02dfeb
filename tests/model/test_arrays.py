"""Arrays by their positions, against the formulas written out in NumPy."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mfanm_torch import Geometry, Pilots, cramer_rao_bound, simulate
from mfanm_torch.model.antennas.directions import direction_of, params_of
from mfanm_torch.model.antennas.lobes import ambiguity, lobe_shifts
from mfanm_torch.model.factors.atom import waves_of
from mfanm_torch.model.measurement.operator import Measurement

HERTZ, SOUND = np.linspace(1000, 3000, 5), 343.0
TURNS = 2 * np.pi * np.arange(6) / 6
RING = 0.05 * np.stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS], 1)
PANEL = 0.04 * np.array([(0, y, z) for y in range(3) for z in range(4)], float)
BAR = np.outer([0, 0.149, 0.189, 0.226], [0, -1, 0])
TILT = Rotation.from_rotvec([0.3, -0.5, 0.9])
ARRAYS = {
    "ring": RING,
    "panel": PANEL,
    "bar": BAR,
    "along x": BAR[:, [1, 0, 2]],
    "upright": BAR[:, [0, 2, 1]],
    "tilted line": TILT.apply(BAR),
    "tilted plane": TILT.apply(PANEL),
}


def pointing(azimuth, elevation):
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)


def response(points, azimuth, elevation, distance=None):
    """(P, L, n), and 1 at the first element."""
    d = pointing(azimuth, 0 * azimuth if elevation is None else elevation)
    if distance is None:
        return np.exp(2j * np.pi * HERTZ[:, None, None] * (d @ (points - points[0]).T) / SOUND)
    metres = np.linalg.norm((points.mean(0) + distance[:, None] * d)[:, None] - points, axis=-1)
    waves = np.exp(-2j * np.pi * HERTZ[:, None, None] * metres / SOUND) / metres
    return waves / waves[..., :1]


@pytest.mark.parametrize("nearest", [None, 0.3])
@pytest.mark.parametrize("name", ARRAYS)
def test_simulated_channels_follow_their_reported_directions(name, nearest):
    geometry = Geometry.from_positions(ARRAYS[name], RING, HERTZ, SOUND)
    geometry = geometry.with_near_field(nearest) if nearest else geometry
    drawn = simulate(geometry, max_sine=1, n_paths=6)
    own = {k: None if v is None else v[0].numpy() for k, v in vars(drawn).items()}
    a = response(ARRAYS[name], own["doa"], own["doa_elevation"], own["rx_range"])
    b = response(RING, own["dod"], own["dod_elevation"], own["tx_range"])
    expected = np.einsum("lp,plm,pln->pmn", own["gains"], a, b)
    np.testing.assert_allclose(own["clean"], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "given", "reported"),
    [
        ("ring", (200, -30), (-160, 30)),
        ("panel", (150, -20), (30, -20)),
        ("bar", (160, 0), (20, math.nan)),
        ("along x", (-50, 0), (50, math.nan)),
        ("upright", (70, -25), (0, -25)),
    ],
)
def test_of_like_directions_the_stated_one_is_reported(name, given, reported):
    array = Geometry.from_positions(ARRAYS[name], None, HERTZ, SOUND).arrays[0]
    params = params_of(array, *torch.tensor(given, dtype=torch.float64).deg2rad())
    np.testing.assert_allclose(direction_of(array, params)[:2].rad2deg(), reported, atol=1e-9)


@pytest.mark.parametrize("nearest", [None, 0.3])
@pytest.mark.parametrize("name", ["ring", "bar"])
def test_slopes_are_derivatives(name, nearest):
    geometry = Geometry.from_positions(ARRAYS[name], None, HERTZ, SOUND)
    array = (geometry.with_near_field(nearest) if nearest else geometry).arrays[0]
    params = 0.6 * torch.rand(3, array.n_params, dtype=torch.float64)
    steps = 1e-6 * torch.eye(array.n_params, dtype=torch.float64)
    wave = waves_of(geometry.with_near_field(nearest) if nearest else geometry)[0]
    slopes = [(wave.respond(params + h) - wave.respond(params - h)) / 2e-6 for h in steps]
    expected = torch.stack([wave.respond(params), *slopes], 1)
    torch.testing.assert_close(wave.jacobian(params), expected, atol=1e-7, rtol=0)


def test_a_uniform_line_by_its_positions_is_the_ula():
    line = 0.03 * np.arange(7)
    for given in (line, line + 2, np.outer(line, [0, -1]), np.outer(line, [0, -1, 0]) + 0.5):
        found = Geometry.from_positions(given, None, HERTZ, SOUND)
        assert not any(found.positions)
        assert found.spacing == pytest.approx((0.03, 0.03), rel=1e-12)
    assert Geometry.from_positions(line, line, HERTZ, SOUND) == Geometry.ula(
        7, 7, HERTZ, 0.03, SOUND
    )


def test_without_squint_every_frequency_has_the_carriers_phases():
    drawn = simulate(Geometry.ula(5, 3, HERTZ, 0.05, SOUND).without_squint(2000), n_paths=1)
    ratios = drawn.clean[0] / drawn.clean[0, :, :1, :1]
    step = torch.exp(-2j * math.pi * 2000 * 0.05 / SOUND * drawn.doa.sin())[0, 0]
    torch.testing.assert_close(ratios[:, 1, 0], step.expand(5))


def test_at_keeps_everything_and_interpolates_the_calibration():
    ramp = (HERTZ / 1000 * np.exp(1e-3j * HERTZ))[:, None, None] * np.ones((6, 1))
    geometry = Geometry.from_positions(RING, None, HERTZ, SOUND)
    geometry = geometry.with_calibration(ramp).with_near_field(0.2).without_squint(2e3)
    assert geometry.at(HERTZ) == geometry
    np.testing.assert_allclose(geometry.at([1200]).calibration.values, 1.2 * np.exp(1.2j))
    with pytest.raises(ValueError, match="known only from"):
        geometry.at([900])


@pytest.mark.parametrize("name", ["bar", "ring"])
def test_the_main_lobe_is_no_grating_lobe(name):
    for scale in np.linspace(0.7, 1.3, 25):
        array = Geometry.from_positions(scale * ARRAYS[name], None, HERTZ, SOUND).arrays[0]
        assert ambiguity(array) is None
        assert (np.linalg.norm(lobe_shifts(array), axis=1) > 0.01).all()


def test_a_sparse_panel_is_ambiguous_and_a_dense_one_is_not():
    assert ambiguity(
        Geometry.from_positions(PANEL, None, [8575], SOUND).arrays[0]
    ) == pytest.approx(1, abs=0.02)
    assert ambiguity(Geometry.from_positions(PANEL, None, HERTZ, SOUND).arrays[0]) is None


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Geometry.from_positions(RING[[0, 1, 2, 1]], None, HERTZ, SOUND), "1 and 3"),
        (lambda: Geometry.from_positions(1000 * RING, None, HERTZ, SOUND), "in mm"),
        (lambda: Geometry.from_positions(RING, None, HERTZ), "speed of sound"),
        (lambda: Geometry.from_positions(RING.T, None, HERTZ, SOUND), "transpose"),
        (lambda: Geometry.from_positions(RING * np.nan, None, HERTZ, SOUND), "finite"),
        (lambda: Geometry.from_positions(np.arange(1e6), None, HERTZ, SOUND), "limit"),
        (lambda: Geometry.from_positions(None, None, HERTZ), "at least 2"),
        (lambda: Geometry.ula(8, 1, HERTZ, 0.04, SOUND).with_near_field(0.1), "inside"),
        (lambda: Geometry.ula(8, 1, HERTZ, 0.04, SOUND).without_squint(2), "in Hz"),
        (lambda: Geometry.harmonic(4, 1, 3).with_calibration([[np.inf]] * 4), "finite"),
        (lambda: Geometry.harmonic(4, 1, 3).with_calibration(np.ones(4)), "broadcast"),
    ],
)
def test_bad_geometries_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def beams(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


PILOTS = {
    "none": lambda: None,
    "both": lambda: Pilots(beams(3, 4), beams(5, 2, 6)),
    "rx": lambda: Pilots(beams(5, 3, 4)),
    "tx": lambda: Pilots(tx=beams(2, 6).real.numpy()),
    "paired": lambda: Pilots(beams(9, 4), beams(5, 9, 6), paired=True),
}


@pytest.mark.parametrize("kind", PILOTS)
def test_the_measurement_and_its_adjoint(kind):
    calibration, pilots, x = beams(5, 4, 6), PILOTS[kind](), beams(2, 5, 4, 6)
    geometry = Geometry.from_positions(BAR, RING, HERTZ, SOUND).with_calibration(calibration)
    measurement = Measurement.of(geometry, pilots, x.device, x.dtype)
    rx, tx = (
        (torch.eye(n) if own is None else own).to(x.dtype).expand(5, -1, -1)
        for own, n in ((pilots and pilots.rx, 4), (pilots and pilots.tx, 6))
    )
    expected = torch.einsum("pkm,bpmn,pjn->bpkj", rx, calibration * x, tx)
    expected = expected.diagonal(dim1=2, dim2=3)[..., None] if kind == "paired" else expected
    torch.testing.assert_close(measurement.forward(x), expected)
    y = torch.randn_like(expected)
    torch.testing.assert_close(
        (y.conj() * expected).sum(), (measurement.adjoint(y).conj() * x).sum()
    )


def test_whitening_keeps_the_model_and_whitens_the_noise():
    pilots, channel = Pilots(beams(3, 6), beams(2, 4)), beams(5, 6, 4)
    white, y = pilots.whitened(pilots.rx @ channel @ pilots.tx.T)
    torch.testing.assert_close(y, white.rx @ channel @ white.tx.T)
    torch.testing.assert_close(white.rx @ white.rx.mH, torch.eye(3, dtype=y.dtype))


@pytest.mark.parametrize("delayed", [False, True])
def test_the_bound_is_that_of_a_numerical_jacobian(delayed):
    geometry = Geometry.from_positions(PANEL, None, HERTZ, SOUND)
    pilots = Pilots(beams(7, 12))
    drawn = simulate(geometry, n_paths=2, gains="delayed", snapshots=2, pilots=pilots, gap=0.4)
    gains = drawn.gains[0].numpy()

    def measured(x):
        sines, elevations, lags, real, imag = np.split(x, [2, 4, 6, 6 + (len(x) - 6) // 2])
        own = gains * (1 + (real + 1j * imag).reshape(2, 2, -1))
        own = own * np.exp(-2j * np.pi * 1e-3 * np.outer(lags * delayed, HERTZ))
        atoms = response(PANEL, np.arcsin(sines), elevations) @ pilots.rx.numpy().T
        return np.einsum("slp,plk->spk", own, atoms).ravel()

    x = np.r_[drawn.doa[0].sin(), drawn.doa_elevation[0], np.zeros(2 + 8 * (1 if delayed else 5))]
    jacobian = np.stack([measured(x + h) - measured(x - h) for h in 1e-6 * np.eye(len(x))]) / 2e-6
    fisher = 2 * (jacobian @ jacobian.conj().T).real / float(drawn.noise_std) ** 2
    expected = np.sqrt(np.linalg.pinv(fisher, hermitian=True).diagonal()[:6]).reshape(3, 2)
    bound = cramer_rao_bound(geometry, drawn, delayed)[0]
    np.testing.assert_allclose(bound[:, [0, 3]].T, expected[:2], rtol=1e-5)
    np.testing.assert_allclose(bound[:, 2], 1e-3 * expected[2] if delayed else np.nan, rtol=1e-5)
    assert bound[:, [1, 4, 5, 6]].isnan().all()
