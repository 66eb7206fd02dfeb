"""What the command says about sectors, misfit and too little data."""

import json

import numpy as np
import pytest

from mfanm_torch import load_measurement, load_results
from mfanm_torch.bench import scenes


@pytest.fixture
def stored(tmp_path):
    def save(geometry, y, axes):
        keys = {"frequencies": geometry.frequencies, "spacing": geometry.spacing[0]}
        np.savez(tmp_path / "in.npz", y=y[..., None], axes=axes, mfanm_format=1, **keys)
        return tmp_path / "in.npz"

    return save


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_misfit_is_reported_and_stored(mfanm, stored, tmp_path, suffix):
    drawn = scenes.array_errors(np.random.default_rng(0), 1)
    path, out = (
        stored(drawn.geometry, drawn.y[0], "snapshot,freq,rx,tx"),
        tmp_path / f"out.{suffix}",
    )
    said = mfanm("estimate", path, "--out", out)[1]
    results = load_results(out)
    assert results["count"].tolist() == [1]
    assert f"off its model by {results['misfit'][0]:.0%}" in said
    assert "mfanm calibrate" in said


def test_one_look_on_two_antennas_names_the_cures(mfanm, stored):
    path = stored(scenes.line(2), np.array([[1, 1.1j]]), "freq,rx,tx")
    code, out, error = mfanm("estimate", path)
    assert (code, "--paths" in error, "--noise-std" in error) == (0, True, True)
    assert "--axes" not in out + error


def test_a_sector_is_written_read_and_overridden(mfanm, tmp_path):
    path = tmp_path / "a.npz"
    mfanm("simulate", path, "--paths", 1, "--snr", 30, "--sector", "doa=100:160,dod=-40:0")
    assert load_measurement(path).geometry.sectors[1].azimuth == pytest.approx(np.radians([-40, 0]))

    def doa(*flags):
        return json.loads(mfanm("estimate", path, "--json", *flags)[1])["channels"][0]["paths"][0][
            "doa_deg"
        ]

    truth = float(np.load(path)["true_doa_deg"].item())
    assert doa() == pytest.approx(truth, abs=0.3)
    assert doa("--sector", "-5:85") == pytest.approx(180 - truth, abs=0.3)
    assert mfanm("estimate", path, "--plot", tmp_path / "a.png")[0] == 0


@pytest.mark.parametrize(
    ("text", "cause"), [("20", "LOW:HIGH"), ("up=0:5", "sector's angle"), ("0:5,1:6", "once")]
)
def test_bad_sectors_are_refused(refusal, stored, text, cause):
    assert cause in refusal(
        "estimate", stored(scenes.line(2), np.ones((1, 2), complex), "freq,rx,tx"), "--sector", text
    )
