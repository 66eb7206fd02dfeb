"""`mfanm channel`, and the channel network in the other commands."""

import re

import numpy as np
import pytest
import torch

from mfanm_torch import ChannelADMM, load_measurement, load_results

BAND = ("--frequencies", "5GHz:5.015GHz:16", "--rx", 8, "--tx", 2)


@pytest.fixture
def capture(mfanm, tmp_path):
    path = tmp_path / "rich.npz"
    assert mfanm("simulate", path, "--clustered", "--channels", 3, "--snr", 10, *BAND)[0] == 0
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_it_writes_what_the_module_gives(mfanm, capture, tmp_path, suffix):
    out, plot = tmp_path / f"rebuilt{suffix}", tmp_path / "spectrum.png"
    code, text, _ = mfanm("channel", capture, "--truth", "--out", out, "--plot", plot)
    assert code == 0
    before, after = map(float, text.splitlines()[-1].split()[-2:])
    assert after < before - 3 < -12
    data, results = load_measurement(capture), load_results(out)
    with torch.no_grad():
        estimate = ChannelADMM.pretrained(data.geometry)(data.y)
    for name in ("channel", "channel_variance", "noise_std"):
        np.testing.assert_allclose(results[name], getattr(estimate, name), rtol=1e-9)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_result_keeps_the_files_signs_and_fills_its_gaps(mfanm, capture, tmp_path):
    stored = dict(np.load(capture))
    y = stored["y"].conj()[:, :, ::-1].copy()
    y[:, 7] = np.nan
    np.savez(theirs := tmp_path / "theirs.npz", **stored | {"y": y})
    flags = "--conjugate", "--reverse", "rx", "--channel", 1
    assert mfanm("channel", theirs, *flags, "--out", tmp_path / "out.npz")[0] == 0
    truth = stored["true_channel"][1:2].conj()[:, :, ::-1]
    error = load_results(tmp_path / "out.npz")["channel"] - truth
    assert np.linalg.norm(error) < 0.3 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    "flags", [("--scenario", "panels"), ("--scenario", "ring"), ("--frequencies", "5GHz")]
)
def test_it_draws_panels_rings_and_a_single_frequency(mfanm, tmp_path, flags):
    mfanm("simulate", tmp_path / "c.npz", "--clustered", *flags)
    assert mfanm("channel", tmp_path / "c.npz", "--plot", tmp_path / "$c$.svg")[0] == 0
    assert "Azimuth of arrival" in (tmp_path / "$c$.svg").read_text()


def test_its_refusals_name_the_cause(refusal, capture, tmp_path):
    assert "never overwritten" in refusal("channel", capture, "--out", capture)
    assert "near field" in refusal("channel", capture, "--near-field", "1m")
    assert "UnrolledADMM" in refusal("channel", capture, "--checkpoint", "harmonic")
    assert "ChannelADMM" in refusal("estimate", capture, "--checkpoint", "channel")
    assert "--paths" in refusal("export", capture, "--at-most", "--out", tmp_path / "net.onnx")


@pytest.mark.exports
def test_export_and_schedule_take_a_channel_network(mfanm, capture, tmp_path):
    data = load_measurement(capture)
    network = ChannelADMM(data.geometry, 1, weights="equal")
    network.save(stored := tmp_path / "net.safetensors")
    assert mfanm("export", capture, "--checkpoint", stored, "--out", tmp_path / "net.pt2")[0] == 0
    y = torch.from_numpy(data.y).to(torch.complex64)
    found = torch.export.load(tmp_path / "net.pt2").module()(y)["channel"]
    torch.testing.assert_close(found, network(y).channel)
    assert f"{network.schedule()['rho'][0]:.3f}" in mfanm("schedule", stored)[1]


def test_the_manuals_examples_take_out_noise(root, capsys):
    manual = (root / "docs" / "channel.md").read_text("utf-8")
    denoising, own_weights = re.findall(r"```python\n(.*?)```", manual, re.S)
    exec(denoising, {})
    before, after = map(int, re.findall(r"(-\d+) dB", capsys.readouterr().out))
    assert after < before - 6
    exec(own_weights, scope := {})
    drawn = scope["drawn"]
    assert (scope["network"](drawn.y).channel - drawn.clean).norm() < (drawn.y - drawn.clean).norm()
