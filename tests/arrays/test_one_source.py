import warnings

import numpy as np
import pytest

from mfanm_torch import Geometry
from mfanm_torch.arrays.one_source import calibration_from
from mfanm_torch.bench.scenes import arriving

HERTZ = np.linspace(5.7e9, 5.78e9, 48)
LINE = Geometry.ula(4, 1, HERTZ, 0.026)
BAND = np.linspace(-0.5, 0.5, 48)[:, None, None]


def normal(rng, *shape):
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]


def capture(rng, ideal, response, looks, noise):
    """Each look has its own spectrum, of modulus 1."""
    source = np.exp(2j * np.pi * rng.uniform(size=(looks, len(ideal), 1, 1)))
    return source * ideal * response + noise * normal(rng, looks, *ideal.shape)


def error(found, response):
    """The RMS difference, once each frequency has the best common factor."""
    found, true = (x.reshape(48, -1) for x in np.broadcast_arrays(found, response, BAND)[:2])
    factor = (found.conj() * true).sum(1) / (np.abs(found) ** 2).sum(1)
    return np.sqrt(np.mean(np.abs(factor[:, None] * found - true) ** 2))


@pytest.fixture
def ideal(channel_of):
    return lambda geometry: channel_of(
        geometry, [(np.sin(0.4), np.sin(-0.2))], [np.ones(48)]
    ).numpy()


@pytest.mark.parametrize(
    ("kind", "looks", "most"),
    [("constant", 1, 0.25), ("cables", 1, 0.35), ("ripple", 1, 0.7), ("rough", 8, 0.4)],
)
def test_the_response_is_found_with_less_noise_than_the_capture(ideal, kind, looks, most):
    rng = np.random.default_rng(0)
    response = (
        np.exp(2j * np.pi * rng.uniform(size=(4, 1)))
        * {
            "constant": 1,
            "cables": np.exp(2j * np.pi * BAND * rng.uniform(-3, 3, (4, 1))),
            "ripple": 1 + 0.3 * np.cos(7 * BAND + rng.uniform(0, 6, (4, 1))),
            "rough": np.exp(2j * np.pi * rng.uniform(size=(48, 4, 1))),
        }[kind]
    )
    found = calibration_from(LINE, capture(rng, ideal(LINE), response, looks, 0.1), 0.4)
    assert error(found, response) < most * 0.1
    assert len(found) == (1 if kind == "constant" else 48)
    np.testing.assert_allclose(np.angle(found[:, 0]), 0, atol=1e-9)


@pytest.mark.parametrize("product", [True, False])
def test_two_sides_are_factored_only_if_they_are_a_product(ideal, product):
    rng, geometry = np.random.default_rng(1), Geometry.ula(4, 3, HERTZ[::-1], 0.026)
    phases = rng.uniform(size=(4, 1)) + rng.uniform(size=3 if product else (4, 3))
    response = np.exp(2j * np.pi * phases)
    found = calibration_from(geometry, capture(rng, ideal(geometry), response, 1, 0.1), 0.4, -0.2)
    assert error(found, response) < 0.025
    assert (geometry.with_calibration(found).calibration.factors is not None) == product


def test_unmeasured_carriers_are_bridged_and_a_dead_chain_stays_dead(ideal):
    rng, response = np.random.default_rng(2), np.array([[0], [1], [-1], [1j]])
    y = capture(rng, ideal(LINE), response, 2, 0.02) * (response != 0)
    y[:, 20:26] = np.nan
    found = calibration_from(LINE, y, 0.4, mask=~np.isnan(y))
    assert error(found, response) < 0.01


def test_a_near_source_on_a_ring_leaves_no_trace_of_its_place():
    ring = 0.1 * np.stack([np.cos(np.arange(5)), np.sin(np.arange(5)), np.zeros(5)], 1)
    hertz = np.linspace(500, 3000, 48)
    place = ring.mean(0) + 0.5 * np.array(
        [np.cos(2) * np.cos(0.3), np.sin(2) * np.cos(0.3), np.sin(0.3)]
    )
    metres = np.linalg.norm(ring - place, axis=1)
    y = np.exp(-2j * np.pi * np.outer(hertz, metres) / 343) / metres
    geometry = Geometry.from_positions(ring, None, hertz, 343).with_near_field(0.3)
    found = calibration_from(geometry, y[..., None], 2.0, doa_elevation=0.3, rx_range=0.5)
    np.testing.assert_allclose(found, 1, atol=1e-4)


def test_bad_captures_name_the_cause(ideal):
    y = ideal(LINE)
    for arguments, options, cause in [
        ((y,), {}, "doa is needed"),
        ((y, 30.0), {}, "radians"),
        ((0 * y, 0.0), {}, "all zero"),
        ((y[:, :3], 0.0), {}, "shape"),
        ((y, 0.0), {"rx_range": 1.0}, "near field"),
    ]:
        with pytest.raises(ValueError, match=cause):
            calibration_from(LINE, *arguments, **options)
    with pytest.warns(UserWarning, match="unexplained"):
        calibration_from(LINE, normal(np.random.default_rng(3), 8, 48, 4, 1), 0.0)


def two_sources(rng, geometry, shape, second, coherent):
    """At 0 and 35 degrees, at 30 dB."""
    signals = normal(rng, *shape, 2)
    signals = signals[..., :1] * [1, 1j] if coherent else signals
    waves = arriving(geometry, np.radians([[0, 35]]), (signals * [1, second])[None])[0]
    return (waves + 0.03 * normal(rng, *waves.shape))[..., None]


@pytest.mark.parametrize(
    ("shape", "coherent"), [((50, 1), 0), ((50, 1), 1), ((1, 24), 0), ((4, 24), 1)]
)
def test_a_second_source_is_warned_of(shape, coherent):
    rng = np.random.default_rng(5)
    geometry = Geometry.ula(8, 1, 2.4e9 + 1e6 * np.arange(shape[1]), 0.06)
    chains = 1 if coherent else np.exp(0.2 * normal(rng, 8, 1) + 6j * rng.uniform(size=(8, 1)))
    with pytest.warns(UserWarning, match="not one clean source"):
        calibration_from(geometry, chains * two_sources(rng, geometry, shape, 0.35, coherent), 0.0)
    with warnings.catch_warnings(action="error"):
        for spread in (0.05, 0.3, 2):
            chains = np.exp(0.2 * rng.normal(size=(8, 1)) + 1j * spread * rng.normal(size=(8, 1)))
            calibration_from(geometry, chains * two_sources(rng, geometry, shape, 0, 0), 0.0)


@pytest.mark.parametrize("doppler", [2600.0, -900.0])
def test_a_moving_source_leaves_no_doppler_phase_in_the_chains(ideal, doppler):
    rng, times, turns = np.random.default_rng(0), 1.2e-4 * np.arange(12), np.repeat([0, 6e-5], 2)
    response = np.exp(2j * np.pi * rng.uniform(size=(4, 1)))
    cycles = doppler * np.add.outer(times, turns)[:, None] * (HERTZ / HERTZ.mean())[:, None]
    y = ideal(LINE) * response * np.exp(2j * np.pi * cycles)[..., None]
    y += 0.1 * normal(rng, *y.shape)
    with pytest.warns(UserWarning, match="the source moves"):
        found = calibration_from(LINE.with_motion(times, turns), y, 0.4)
    assert error(found, response) < 0.01
    with pytest.warns(UserWarning, match="turns steadily"):
        calibration_from(LINE, y, 0.4)
    with pytest.warns(UserWarning, match="no one Doppler shift"):
        calibration_from(LINE.with_motion(times, turns), capture(rng, y[0], 1, 12, 0.1), 0.4)
