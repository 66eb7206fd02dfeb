import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from mfanm_torch import load_results
from mfanm_torch.cli import units

RADIO = ("--frequencies", "26GHz:30GHz:12", "--spacing", "5mm")


@pytest.fixture
def link(mfanm, tmp_path):
    path = tmp_path / "link [bold] $x^$.npz"
    assert (
        mfanm(
            "simulate",
            path,
            "--rx",
            6,
            "--tx",
            5,
            "--paths",
            2,
            "--snr",
            40,
            "--gap",
            0.5,
            *RADIO,
            "--gains",
            "delayed",
        )[0]
        == 0
    )
    return path


def test_json_has_the_documented_form_and_the_true_paths(mfanm, link):
    code, out, error = mfanm("estimate", link, "--json")
    document, truth = json.loads(out), np.load(link)
    assert (code, error, document["format"]) == (0, "", 1)
    (channel,) = document["channels"]
    flags = {"bunched": False, "unequal_antennas": False, "unequal_noise": False}
    flags |= {"misfit": 0, "undecided": False}
    assert set(channel) == {"paths", "noise_std", "residual_db", *flags}
    assert flags.items() <= channel.items()
    assert channel["residual_db"] == pytest.approx(-40, abs=1)
    paths = sorted(channel["paths"], key=lambda path: path["doa_deg"])
    for path, index in zip(paths, truth["true_doa_deg"].argsort(), strict=True):
        assert path == {
            "doa_deg": pytest.approx(truth["true_doa_deg"][index], abs=0.05),
            "dod_deg": pytest.approx(truth["true_dod_deg"][index], abs=0.05),
            "delay_s": pytest.approx(truth["true_delay_s"][index], abs=1e-12),
            "power_db": pytest.approx(0, abs=0.05),
            "doa_std_deg": pytest.approx(0.02, abs=0.018),
            "dod_std_deg": pytest.approx(0.02, abs=0.018),
            "delay_std_s": pytest.approx(2e-13, abs=1.9e-13),
        }


def test_the_table_shows_nanoseconds_beside_the_truth(mfanm, link):
    out = mfanm("estimate", link, "--truth")[1]
    assert link.name in out
    assert out.count(f"{np.load(link)['true_delay_s'][0] * 1e9:.3f}"[:-1]) == 2


def test_a_one_sided_batch_has_nulls(mfanm, tmp_path):
    mfanm("simulate", tmp_path / "b.npz", "--channels", 300, "--tx", 1, "--paths", 1, "--snr", 40)
    out = mfanm(
        "estimate",
        tmp_path / "b.npz",
        "--json",
        "--paths",
        1,
        "--delays",
        "off",
        "--out",
        tmp_path / "r.csv",
    )[1]
    path = json.loads(out)["channels"][-1]["paths"][0]
    assert (path["dod_deg"], path["delay_s"]) == (None, None)
    truth = np.load(tmp_path / "b.npz")["true_doa_deg"]
    np.testing.assert_allclose(load_results(tmp_path / "r.csv")["doa_deg"], truth, atol=0.5)
    one = json.loads(mfanm("estimate", tmp_path / "b.npz", "--json", "--channel", 299)[1])
    assert one["channels"][0]["paths"][0]["doa_deg"] == pytest.approx(path["doa_deg"], abs=0.01)


def test_baseband_offsets_and_the_other_phase_sign(mfanm, link, tmp_path):
    np.save(tmp_path / "h.npy", np.load(link)["y"].conj().transpose(1, 2, 0))
    flags = (
        "--frequencies",
        "-2GHz:2GHz:12",
        "--carrier",
        "28GHz",
        "--spacing",
        "0.5cm",
        "--conjugate",
    )
    assert (
        mfanm("estimate", tmp_path / "h.npy", *flags)[1].split("\n")[1:]
        == mfanm("estimate", link)[1].split("\n")[1:]
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--frequencies", "26:30:12"), "GHz"),
        (("--spacing", "5"), "mm"),
        (("--frequencies", "-2GHz:2GHz:12"), "--carrier"),
        (("--frequencies", "1MHz:100MHz:12"), "baseband"),
        (("--frequencies", "26:30GHz:12"), "every number its unit"),
        (("--spacing", "5,35mm"), "decimal point"),
        (("--spacing", "5GHz"), "cannot read"),
        (("--paths", "0"), "n_paths"),
        (("--noise-std", "-1"), "noise_std"),
        (("--channel", "3"), "--channel"),
        (("--out", "r.txt"), "must end in"),
        (("--out", "no/such/r.csv"), "does not exist"),
        (("--plot", "p.doc"), "must end in"),
        (("--device", "abacus"), "device"),
        (("--checkpoint", "gone.safetensors"), "no such checkpoint"),
        (("--checkpoint", "gone"), "'harmonic'"),
        (("--false-alarm", "2"), "false_alarm"),
        (("--earliest-delay", "-5GHz"), "cannot read"),
        (("--with-channel",), "needs an --out"),
        (("--positions", "gone.csv"), "no such file"),
        (("--window", "1s"), "for recordings"),
        (("--frobnicate",), "unrecognized"),
    ],
)
def test_bad_flags_exit_2_with_one_line(refusal, link, flags, cause):
    assert cause in refusal("estimate", link, *flags)


def test_the_input_is_never_overwritten(refusal, link, tmp_path):
    before = link.read_bytes()
    (tmp_path / "alias.npz").symlink_to(link)
    for out in (link, tmp_path / "alias.npz"):
        assert "never overwritten" in refusal("estimate", link, "--out", out)
    assert link.read_bytes() == before


def test_a_name_cannot_steer_the_terminal(refusal):
    assert "\x1b" not in refusal("estimate", "no\x1b[2J\nfile")


def test_an_ambiguous_geometry_warns_on_one_line(mfanm, tmp_path):
    mfanm(
        "simulate", tmp_path / "a.npz", "--frequencies", "1kHz", "--spacing", "34cm", "--speed", 340
    )
    code, _, error = mfanm("estimate", tmp_path / "a.npz")
    assert (code, error.count("\n")) == (0, 1)
    assert "ambiguous" in error


def test_certify_reports_the_verdict_and_conditions(mfanm, link):
    (record,) = json.loads(mfanm("certify", link, "--json")[1])["channels"]
    assert record["unique"]
    assert 0 <= record["angle_gap"] < 0.05
    assert len(record["conditions"]) == 12 + 2
    assert "These paths are certified" in mfanm("certify", link)[1]


def test_compare_finds_the_exact_solver_best(mfanm, tmp_path):
    mfanm("simulate", tmp_path / "h.npz", "--rx", 5, "--tx", 4, "--paths", 2, "--gap", 0.4)
    (record,) = json.loads(mfanm("compare", tmp_path / "h.npz", "--json")[1])["channels"]
    network, admm, exact = record["solvers"].values()
    assert admm["objective"] == pytest.approx(exact["objective"], rel=1e-5)
    assert network["objective"] > exact["objective"]
    assert exact["distance"] == 0 < admm["distance"] < 1e-4 < network["distance"]
    assert "exact SDP" in mfanm("compare", tmp_path / "h.npz")[1]


@pytest.mark.parametrize("sizes", [(6, 5), (6, 1), (1, 6)])
@pytest.mark.parametrize("command", ["estimate", "certify"])
@pytest.mark.parametrize("snr", [30, -40])
def test_pictures(mfanm, tmp_path, command, sizes, snr):
    source = tmp_path / "$x^$.npz"
    mfanm("simulate", source, "--rx", sizes[0], "--tx", sizes[1], "--paths", 1, "--snr", snr)
    assert mfanm(command, source, "--plot", tmp_path / "p.PNG")[::2] == (0, "")
    assert imread(tmp_path / "p.PNG").std() > 0.05


def test_the_schedule_is_printed_and_drawn(mfanm, tmp_path):
    out = mfanm("schedule", "harmonic-3", "--plot", tmp_path / "s.svg")[1]
    assert len(out.splitlines()) == 2 + 3
    assert "<svg" in (tmp_path / "s.svg").read_text()


def test_units():
    assert units.frequencies("1kHz:2 khz:3") == [1000, 1500, 2000]
    assert units.frequencies("0:1e3Hz:2") == [0, 1000]
    assert units.spacing("5mm,.6cm") == pytest.approx([0.005, 0.006])
    assert units.speed("1.5km/s") == 1500


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from mfanm_torch.cli.main import build_parser as p; p().format_help()", "torch numpy"),
        ("from mfanm_torch.cli.main import main; main(['estimate', 'gone.npz'])", "torch"),
        ("import mfanm_torch.files.channels", "torch scipy"),
        ("from mfanm_torch import *", "lightning cvxpy matplotlib"),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    script = f"{code}\nimport sys; print([m for m in {absent.split()} if m in sys.modules])"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout == "[]\n"
