"""Shapes, units and empty keys as people save them."""

import os
import warnings

import h5py
import numpy as np
import pytest
import scipy.io

from mfanm_torch import Geometry, load_measurement
from mfanm_torch.cli import units

HERTZ, DEGREES = np.linspace(26e9, 30e9, 6), np.arange(0, 360, 10.0)
BASICS = {"frequencies": HERTZ, "spacing": 5e-3}
LINE = Geometry.ula(8, 1, HERTZ, 5e-3)
TIMES = 1e-4 * np.arange(16)
Y = np.random.default_rng(0).normal(size=(16, 6, 8, 2)) @ [1, 1j]
TABLE = np.exp(np.cos(np.radians(DEGREES) - np.arange(8)[:, None]))

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def loaded(tmp_path):
    def load(y=Y[0], axes=None, **keys):
        scipy.io.savemat(tmp_path / "a.mat", {"H": y, **BASICS, **keys})
        return load_measurement(tmp_path / "a.mat", axes=axes)

    return load


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0), (1, 0, 2), (0, 2, 1)])
def test_the_times_tell_which_axis_holds_the_snapshots(loaded, order):
    data = loaded(Y.transpose(order), motion_times=TIMES)
    assert data.snapshots
    np.testing.assert_array_equal(data.y, Y[..., None])


@pytest.mark.parametrize(("y", "keys"), [(Y, {}), (Y[:8], {"motion_times": TIMES[:8]})])
def test_the_suggested_axes_are_accepted(loaded, y, keys):
    with pytest.raises(ValueError, match="ambiguous") as refusal:
        loaded(y, **keys)
    suggestions = [text.split()[0] for text in str(refusal.value).split("--axes ")[1:]]
    assert [loaded(y, axes, **keys).y.size for axes in suggestions] == [y.size] * 2


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ({"response": TABLE[0, :, None]}, TABLE[:1]),
        ({"response": TABLE.T}, TABLE),
        ({"response": TABLE[0, :, None], "elevations_deg": 0}, TABLE[:1]),
        ({"response": TABLE, "elevations_deg": 0}, TABLE),
        ({"response": TABLE[None, ..., None], "elevations_deg": 0}, TABLE),
        ({"response": TABLE, "elevations_deg": [], "whole": [], "frequencies": []}, TABLE),
        ({"response_db": 20 * np.log10(TABLE)}, TABLE),
    ],
)
def test_a_pattern_in_any_usual_shape(loaded, keys, table):
    keys = {f"rx_pattern_{name}": value for name, value in keys.items()}
    pattern = loaded(rx_pattern_azimuths_deg=DEGREES, **keys).geometry.patterns[0]
    assert pattern.elevations is None
    np.testing.assert_allclose(pattern.response, table[None])


def test_empty_keys_are_left_out(loaded, tmp_path):
    names = "mask calibration rx_positions tx_positions speed near_field no_squint_carrier rx_beams"
    names += " rx_coupling doa_sector_deg motion_times motion_rx_times rx_pattern_response"
    data = loaded(**dict.fromkeys(names.split(), np.zeros((0, 0))))
    assert (data.geometry, data.pilots, data.mask) == (LINE, None, None)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(H=Y[0], **BASICS)
        for name in [*names.split(), "axes"]:
            file.create_dataset(name, data=np.zeros(2, "u8")).attrs["MATLAB_empty"] = 1
    assert load_measurement(tmp_path / "a.h5").geometry == LINE
    np.savez(tmp_path / "a.npz", H=Y[0], **BASICS, **dict.fromkeys(names.split()))
    assert load_measurement(tmp_path / "a.npz").geometry == LINE


def test_radians_under_a_name_in_degrees(loaded):
    for ends in ([-20, 20], [-2.5, 2.5]):
        loaded(doa_sector_deg=ends)
    units.sector("-0.3deg:0.3deg")
    with pytest.warns(UserWarning, match="--sector .* radians"):
        units.sector("-0.35:0.35")
    for ends in (np.radians([-20, 20]), [0, np.pi], [-0.5, 0.5]):
        with pytest.warns(UserWarning, match="doa_sector_deg .* radians"):
            loaded(doa_sector_deg=ends)
    with pytest.warns(UserWarning, match="elevations_deg .* radians"):
        loaded(
            rx_pattern_response=TABLE[0, :, None] * np.ones(7),
            rx_pattern_azimuths_deg=DEGREES,
            rx_pattern_elevations_deg=np.radians(np.arange(-90, 91, 30)),
        )


def test_degrees_in_a_sector_of_radians():
    ring = Geometry.from_positions([[0, 0], [4e-3, 0], [0, 4e-3]], None, HERTZ)
    with pytest.raises(ValueError, match="meant in degrees"):
        ring.with_sector(doa=(-5, 5))
    with pytest.warns(UserWarning, match="meant in degrees"):
        ring.with_sector(doa=(-3, 3))
    for ends in ((-np.pi, np.pi), (0, 2 * np.pi), (-2 * np.pi, 2 * np.pi)):
        assert ring.with_sector(doa=ends) == ring


@pytest.mark.parametrize(
    ("times", "clock"),
    [
        (739_000.5 + TIMES / 86_400, "datenum"),
        (45_000.5 + TIMES / 86_400, "spreadsheet"),
        (1.7e12 + 1e3 * TIMES, "milliseconds"),
        (1.7e18 + 1e9 * TIMES, "nanoseconds"),
        (1.7e9 + TIMES, None),
        (45_000 + TIMES, None),
    ],
)
def test_clocks_that_do_not_count_seconds(times, clock):
    with pytest.warns(UserWarning, match=clock) if clock else warnings.catch_warnings():
        LINE.with_motion(times)


@pytest.mark.parametrize("command", ["estimate", "calibrate"])
def test_a_folder_that_takes_no_file_is_refused_first(refusal, tmp_path, monkeypatch, command):
    # Permissions would not stop a test that runs as root.
    def refuse(*arguments):
        raise OSError(30, "Read-only file system")

    (tmp_path / "folder.npz").mkdir()
    missing = tmp_path / "missing.mat"
    assert "not a regular file" in refusal(command, missing, "--out", tmp_path / "folder.npz")
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        assert "Read-only" in refusal(command, missing, "--out", tmp_path / "out.npz")
