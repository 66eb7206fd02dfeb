"""Motion, spheres and patterns, through files, the command and its plots."""

import json

import numpy as np
import pytest
import scipy.io

from mfanm_torch import Estimator, Geometry, Pattern, load_measurement, load_results, simulate
from mfanm_torch.files.channels import save_channels

HERTZ, DEGREES = np.linspace(26e9, 30e9, 6), np.arange(0, 360, 10.0)
LINE = Geometry.ula(4, 1, HERTZ, 5e-3)
TIMES, TURNS = 1e-4 * np.arange(5), np.array([0, 0, 4e-5, 6e-5])
TABLE = np.exp((1 + 0.3j) * np.cos(np.radians(DEGREES) - np.arange(4)[:, None]))
MOVING = LINE.with_motion(TIMES, TURNS).with_pattern(Pattern(TABLE[None], np.radians(DEGREES)))
FLAGS = ("--rx", 4, "--tx", 2, "--frequencies", "26GHz:30GHz:6", "--paths", 2, "--snr", 25)


def first_path(mfanm, *arguments):
    code, out, error = mfanm("estimate", *arguments, "--json")
    assert (code, error) == (0, "")
    return json.loads(out)["channels"][0]["paths"][0]


@pytest.mark.parametrize(
    ("gains", "suffix"), [("delayed", "csv"), ("fading", "json"), ("delayed", "mat")]
)
def test_doppler_is_simulated_estimated_stored_and_drawn(mfanm, tmp_path, gains, suffix):
    path, out, plot = (tmp_path / name for name in ("a.npz", f"out.{suffix}", "a.png"))
    times = ("--times", "0:0.4ms:5", "--tx-times", "0,50us")
    assert mfanm("simulate", path, *FLAGS, *times, "--gains", gains)[0] == 0
    code, said, error = mfanm("estimate", path, "--truth", "--out", out, "--plot", plot)
    assert (code, error, plot.exists()) == (0, "", True)
    assert "Doppler within +-5000 Hz" in said
    results, true = load_results(out), np.load(path)["true_doppler_hz"]
    assert (
        np.abs(np.sort(results["doppler_hz"][0]) - np.sort(true)).max()
        < 4 * results["doppler_std_hz"].max()
    )
    assert f"{true[0]:.6g}" in said
    if suffix == "csv":
        assert out.read_text().splitlines()[0].endswith("undecided,doppler_hz,doppler_std_hz")


def test_a_file_gives_back_its_geometry_and_names_a_newer_format(root, tmp_path):
    drawn = simulate(MOVING, n_paths=1)
    save_channels(tmp_path / "a.npz", MOVING, drawn.y[0].numpy(), True)
    assert np.load(tmp_path / "a.npz")["mfanm_format"] == 2
    for path in (tmp_path / "a.npz", root / "tests" / "fixtures" / "channels-2.npz"):
        data = load_measurement(path)
        assert data.geometry.motion == MOVING.motion
        paths = Estimator(data.geometry)(data.y, **data.keywords)
        assert abs(paths.doa - drawn.doa) < 4 * paths.doa_std
    plain = load_measurement(tmp_path / "a.npz", times="none", rx_pattern="none")
    assert plain.geometry == LINE


def test_a_users_files_in_other_signs(mfanm, tmp_path):
    drawn = simulate(MOVING, n_paths=1, snr_db=30, seed=4)
    y = drawn.y[0].numpy().conj()[:, :, ::-1]
    # Plain `times` mean nothing until they are named.
    np.savez(
        tmp_path / "a.npz", y=y, frequencies=HERTZ, spacing=5e-3, times=TIMES, slots=TURNS[::-1]
    )
    scipy.io.savemat(
        tmp_path / "table.mat", {"response": TABLE.conj()[::-1], "azimuths_deg": DEGREES}
    )
    assert load_measurement(tmp_path / "a.npz").geometry == LINE
    flags = ("--times", "times", "--rx-times", "slots", "--pattern", tmp_path / "table.mat")
    path = first_path(
        mfanm,
        tmp_path / "a.npz",
        *flags,
        "--conjugate",
        "--reverse",
        "rx",
        "--plot",
        tmp_path / "a.png",
    )
    assert abs(path["doa_deg"] - drawn.doa.rad2deg()) < 4 * path["doa_std_deg"]
    assert abs(path["doppler_hz"] - drawn.doppler) < 4 * path["doppler_std_hz"]


def test_a_tetrahedron_from_a_positions_file(mfanm, tmp_path):
    (tmp_path / "p.csv").write_text("x (mm),y (mm),z (mm)\n2,2,2\n2,-2,-2\n-2,2,-2\n-2,-2,2\n")
    flags = ("--positions", tmp_path / "p.csv", "--tx", 1, "--frequencies", "26GHz:30GHz:6")
    assert (
        mfanm(
            "simulate",
            tmp_path / "a.npz",
            *flags,
            "--paths",
            1,
            "--sector",
            "doa_elevation=-60:-30",
        )[0]
        == 0
    )
    path = first_path(mfanm, tmp_path / "a.npz", "--sector", "0:360", "--plot", tmp_path / "a.png")
    true = np.load(tmp_path / "a.npz")["true_doa_elevation_deg"]
    assert abs(path["doa_elevation_deg"] - true) < 4 * path["doa_elevation_std_deg"]


def test_bad_times_and_tables_are_refused(refusal, tmp_path):
    path, table = tmp_path / "a.npz", tmp_path / "table.npz"
    save_channels(path, LINE, np.ones((5, *LINE.shape), complex), True)
    for flags, cause in (
        (("--times", "0:1ms:4"), "4 times need"),
        (("--times", "stamps"), "no key 'stamps'"),
        (("--rx-times", "0,0,1us,1us"), "need the snapshots' --times"),
        (("--whole-pattern",), "needs a table"),
        (("--pattern", path), "must hold one table"),
    ):
        assert cause in refusal("estimate", path, *flags)
    for keys, cause in (
        ({"azimuths_deg": DEGREES}, "needs both"),
        ({"response": TABLE, "azimuths_deg": np.radians(DEGREES)}, "seem to be radians"),
        ({"response": TABLE[:, 1:], "azimuths_deg": DEGREES}, "must have shape"),
        ({"response": TABLE, "azimuths_deg": DEGREES, "whole": 2}, "true or false"),
    ):
        np.savez(table, **keys)
        assert cause in refusal("estimate", path, "--pattern", table)
    np.savez(table, response=TABLE, azimuths_deg=DEGREES)
    assert "input" in refusal("estimate", path, "--pattern", table, "--out", table)
    assert "motion" in refusal("estimate", path, "--times", "0:1ms:5", "--solver", "admm")
