"""Snapshots, masks, positions, calibrations and beams in channel files."""

import numpy as np
import pytest
import scipy.io

from mfanm_torch import Geometry, Pilots, load_channels, simulate
from mfanm_torch.files.channels import load_measurement, save_channels

HERTZ = np.linspace(26e9, 30e9, 5)
SETTINGS = {"frequencies": HERTZ, "spacing": 5e-3}
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(5, 4, 3, 2)) @ [1, 1j]
SQUARE = 5e-3 * np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]])
USED = np.array([1, 1, 0, 1, 0], bool)


@pytest.fixture
def load(tmp_path):
    def run(arrays, matlab=False, **options):
        with (tmp_path / "file").open("wb") as stream:
            arrays = SETTINGS | arrays
            scipy.io.savemat(stream, arrays) if matlab else np.savez(stream, **arrays)
        return load_measurement(tmp_path / "file", **options)

    return run


def test_the_snapshot_axis_comes_after_the_batch(load):
    y = Y * np.arange(1, 13).reshape(2, 6, 1, 1, 1)
    data = load({"H": y.transpose(1, 3, 4, 2, 0)}, axes="snapshot,rx,tx,freq,batch")
    assert data.snapshots
    np.testing.assert_array_equal(data.y, y)
    assert data.flat(slice(1, 2)).y.shape == (1, 6, 5, 4, 3)


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.parametrize("mask", [USED, USED * 1.0, np.broadcast_to(USED, (4, 3, 5))])
def test_a_mask_follows_the_stored_axes_and_hides_anything(load, matlab, mask):
    data = load({"H": np.where(USED, Y.transpose(1, 2, 0), np.inf), "mask": mask}, matlab)
    np.testing.assert_array_equal(data.mask, USED[:, None, None], strict=True)
    np.testing.assert_array_equal(data.y[USED], Y[USED])


def test_nan_is_not_measured(load):
    y = Y.copy()
    y[1, 2, 0] = np.nan
    assert np.argwhere(~load({"y": y}).mask).tolist() == [[1, 2, 0]]
    assert load({"y": Y, "used": USED}).mask is None
    assert load({"y": Y, "used": USED}, mask="used").mask.sum() == 3
    assert load({"y": Y, "mask": USED}, mask="none").mask is None


def test_a_bin_at_0_hz_is_dropped_with_a_note(load):
    arrays = {"y": Y, "frequencies": 500 * np.arange(5), "spacing": 0.04, "speed": 343}
    with pytest.warns(UserWarning, match="0 Hz"):
        data = load(arrays | {"calibration": np.arange(1, 6)})
    assert data.geometry.frequencies == (500, 1000, 1500, 2000)
    assert data.geometry.calibration.values.ravel().tolist() == [2, 3, 4, 5]
    np.testing.assert_array_equal(data.y, Y[1:])


@pytest.mark.parametrize("matlab", [False, True])
def test_positions_and_a_calibration_in_the_file(load, matlab):
    gains = np.array([1, -1, 1j, 2])
    arrays = {"H": Y.transpose(1, 2, 0), "rx_positions": 1e3 * SQUARE.T, "calibration": gains}
    expected = Geometry.from_positions(SQUARE, 5e-3 * np.arange(3), HERTZ)
    found = load(arrays, matlab, position_unit="mm").geometry
    assert found == expected.with_calibration(gains[:, None])


@pytest.mark.parametrize("offset", [0, 28e9])
def test_no_squint_takes_the_carrier_with_either_kind_of_frequency(load, offset):
    data = load({"y": Y, "frequencies": HERTZ - offset}, no_squint=True, carrier=28e9)
    assert data.geometry == Geometry.ula(4, 3, HERTZ, 5e-3).without_squint(28e9)


@pytest.mark.parametrize("paired", [False, True])
def test_all_that_is_saved_is_read_back(tmp_path, paired):
    geometry = Geometry.from_positions(SQUARE, [0, 4e-3, 11e-3], HERTZ).without_squint(28e9)
    geometry = geometry.with_calibration(Y).with_near_field(0.1)
    pilots = Pilots(RNG.normal(size=(5, 2, 4)), Y[0, :2], paired)
    y = simulate(geometry, 2, snapshots=3, pilots=pilots).y.numpy()
    save_channels(tmp_path / "a.npz", geometry, y, True, pilots)
    data = load_measurement(tmp_path / "a.npz")
    assert (data.geometry, data.snapshots, data.pilots.paired) == (geometry, True, paired)
    for found, saved in ((data.y, y), (data.pilots.rx, pilots.rx), (data.pilots.tx, pilots.tx)):
        np.testing.assert_array_equal(found, saved)
    with pytest.raises(ValueError, match="load_measurement"):
        load_channels(tmp_path / "a.npz")


def test_other_signs_and_whitening_keep_the_measurement_true(load):
    beams = RNG.normal(size=(2, 4, 2)) @ [1, 1j]
    data = load({"y": beams @ Y, "rx_beams": beams}, conjugate=True, reverse="both", whiten=True)
    rx = data.pilots.rx.numpy()
    np.testing.assert_allclose(rx @ rx.conj().T, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(data.y, rx @ Y.conj()[:, ::-1, ::-1])


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"y": np.where(Y.real > 1, np.inf, Y)}, {}, "infinity"),
        ({"mask": np.ones(7)}, {}, "does not fit"),
        ({"y": Y[:, :3], "mask": np.ones(3)}, {}, "several ways"),
        ({"mask": np.arange(5)}, {}, "true or 1"),
        ({"mask": np.zeros(5)}, {}, "masked out"),
        ({"rx_positions": SQUARE[:2, 1]}, {}, "2 rx positions, but the data has 4"),
        ({"tx_positions": SQUARE[1:3]}, {}, "2 tx positions, but the data has 3"),
        ({"rx_positions": SQUARE[[0, 1, 1, 2]]}, {}, "same point"),
        ({"rx_positions": 1e3 * SQUARE}, {}, "in mm"),
        ({"rx_positions": np.ones((4000, 3))}, {}, "limit"),
        ({"rx_positions": SQUARE}, {"reverse": "rx"}, "mend the positions"),
        ({"calibration": [1, np.nan, 1, 1]}, {}, "finite"),
        ({}, {"near_field": 0.001}, "inside"),
        ({}, {"no_squint": True}, "--carrier"),
        ({"rx_beams": np.ones((8, 4))}, {}, "transpose"),
        ({"rx_beams": np.zeros((4, 8))}, {}, "all zero"),
        ({}, {"whiten": True}, "no rx_beams"),
    ],
)
def test_bad_contents_name_the_cause(load, arrays, options, cause):
    with pytest.raises(ValueError, match=cause):
        load({"y": Y} | arrays, **options)
