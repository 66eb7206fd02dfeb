import json
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from matplotlib.image import imread
from mfanm_torch.training.cli import main as train

from mfanm_torch import ArrayResponse, Estimator, Geometry, load_channels, simulate
from mfanm_torch.files.channels import save_channels

LINE = Geometry.ula(6, 1, 28e9 + 7e7 * np.arange(4), 5e-3)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def captured(bench):
    """Two files of captures, and a third of one source at 0.4 radians. Gives the first DOA."""
    real = bench(LINE, 4, ("gains", "coupling"))
    y, _, azimuths = real.captures(48, noise=0.05)
    save_channels("a.npz", LINE, y[:30, 0])
    save_channels("b.npz", LINE, y[30:], snapshots=True)
    save_channels("all.npz", LINE, y[:, 0])
    save_channels("fresh.npz", LINE, real.channels(np.array([[0.4]]))[0, 0] + 0.01 * y[1, 0])
    return np.degrees(azimuths[0, 0])


def strongest(out):
    return [channel["paths"][0]["doa_deg"] for channel in json.loads(out)["channels"]]


def test_calibrate_learns_and_estimate_uses_it(mfanm, captured):
    code, out, _ = mfanm("calibrate", "a.npz", "b.npz", "--out", "r.npz", "--plot", "r.png")
    assert code == 0
    assert all(words in out for words in ("48 captures: gains, coupling", "dB before", "relative"))
    assert imread("r.png").std() > 0.05
    assert "angles are relative" in mfanm("estimate", "fresh.npz", "--calibration", "r.npz")[2]

    out = mfanm("calibrate", "all.npz", "--known", f"0:{captured}", "--out", "k.npz")[1]
    assert "anchored" in out
    _, out, error = mfanm("estimate", "fresh.npz", "--calibration", "k.npz", "--json")
    assert "relative" not in error
    assert strongest(out) == pytest.approx([np.degrees(0.4)], abs=1)


@pytest.mark.exports
def test_an_export_uses_all_that_was_learned(mfanm, bench):
    runtime, real = pytest.importorskip("onnxruntime"), bench(LINE, 5)
    y, _, azimuths = real.captures(40, noise=0.03)
    save_channels("all.npz", LINE, y[:, 0])
    out = mfanm("calibrate", "all.npz", "--known", f"0:{azimuths[0, 0]}rad", "--out", "r.npz")[1]
    assert "gains, coupling, positions" in out
    flags = ("--calibration", "r.npz", "--paths", 1, "--out", "f.onnx")
    assert mfanm("export", "all.npz", *flags)[0] == 0
    y, _, azimuths = real.captures(8, 1, noise=0.03)
    parts = np.stack([y.real, y.imag], -1)[:, 0].astype(np.float32)
    doa, left = runtime.InferenceSession("f.onnx").run(["doa", "unexplained"], {"y": parts})
    np.testing.assert_allclose(doa, azimuths, atol=0.03)
    assert np.median(left) < 0.003


def test_recordings_are_cut_into_windows(mfanm):
    rng, rate = np.random.default_rng(0), 8000
    hertz, gains = np.fft.rfftfreq(rate // 4, 1 / rate)[:, None], np.array([1, -0.5, 1.4, 0.8])
    cables, degrees = 1e-4 * np.array([0, 1.5, -1, 0.7]), np.linspace(-50, 50, 16)

    def heard(azimuth):
        lags = 0.04 * np.arange(4) * np.sin(np.radians(azimuth)) / 343 + cables
        source = np.fft.rfft(rng.normal(size=rate // 4))[:, None]
        sound = np.fft.irfft(source * gains * np.exp(-2j * np.pi * hertz * lags), axis=0)
        return 0.1 * sound + 0.003 * rng.normal(size=sound.shape)

    for name, some in (("one.wav", degrees[:8]), ("two.wav", degrees[8:]), ("new.wav", [25])):
        soundfile.write(name, np.concatenate([heard(own) for own in some]), rate)
    flags = ("--spacing", "4cm", "--band", "1kHz:2kHz")
    learning = ("--window", "250ms", "--known", "0:-50", "--out", "r.npz")
    assert (
        "16 captures: gains, delays"
        in mfanm("calibrate", "one.wav", "two.wav", *flags, *learning)[1]
    )
    out = mfanm("estimate", "new.wav", *flags, "--calibration", "r.npz", "--json")[1]
    assert strongest(out) == pytest.approx([25], abs=1)


def test_a_saved_array_opens_whole_and_version_1_readers_refuse_it(mfanm):
    array = ArrayResponse(LINE)
    with torch.no_grad():
        for own in array.rx.parameters():
            own += 0.1 * torch.randn_like(own)
    array.anchored = True
    array.save("r.npz")
    save_channels("y.npz", LINE, simulate(array.geometry).y[0].numpy())
    assert load_channels("y.npz", calibration="r.npz")[0] == array.geometry
    # Those readers look at no version, and take any key that ends so.
    stored = np.load("r.npz")
    assert stored["mfanm_format"] == 2
    assert not any(name.endswith("calibration") for name in stored)

    flags = ("--rx", 6, "--tx", 1, "--frequencies", "28GHz:28.21GHz:4", "--spacing", "5mm")
    mfanm("simulate", "z.npz", *flags, "--calibration", "r.npz")
    assert np.load("z.npz")["mfanm_format"] == 2
    assert load_channels("z.npz")[0].couplings == array.geometry.couplings


@pytest.mark.parametrize("version", [1, 2])
def test_released_calibration_files_open(root, version):
    save_channels("y.npz", LINE, np.ones(LINE.shape, complex))
    path = root / "tests" / "fixtures" / f"calibration-{version}.npz"
    geometry = load_channels("y.npz", calibration=path)[0]
    phases = np.angle(geometry.calibration.values[0, :, 0])
    np.testing.assert_allclose(np.diff(phases), 0.3, atol=1e-6)
    if version == 2:
        assert geometry.couplings[0].values[0, 0, 1] == 0.1j
        assert geometry.points(0)[0, 1] == pytest.approx(1e-4)


def test_simulate_keeps_the_faults_from_the_file(mfanm):
    mfanm("simulate", "y.npz", "--faults", 1, "--snr", 40, "--paths", 1)
    geometry, y = load_channels("y.npz")
    assert geometry == geometry.bare
    assert Estimator(geometry, assume_ideal=True)(y, 1).unexplained > 0.5


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a.npz", "b.npz", "--doa", 10], "--known"),
        (["a.npz", "--known", "30:10"], "there are 30"),
        (["a.npz", "--known", "10"], "CAPTURE:DEG"),
        (["a.npz", "--learn", "gain"], "learn must be"),
        (["a.npz", "--rx-range", "2m"], "goes with its --doa"),
        (["fresh.npz"], "at least 6"),
        (["a.npz", "other.npz"], "unlike the first"),
    ],
)
def test_bad_requests_are_refused(mfanm, captured, words, cause):
    save_channels("other.npz", LINE.at([27e9]), np.ones((1, 6, 1), complex))
    code, _, error = mfanm("calibrate", *words, "--out", "r.npz")
    assert (code, cause in error, os.path.exists("r.npz")) == (2, True, False)


def training(folder, captured, *more):
    flags = {
        "data.file": "all.npz",
        "data.known": f"{{0: [{captured}]}}",
        "data.start_size": 16,
        "data.batch_size": 16,
        "data.steps_per_epoch": 3,
        "model.parts": "[gains, coupling]",
        "trainer.max_epochs": 2,
        "trainer.default_root_dir": folder,
        "trainer.enable_progress_bar": "false",
    }
    return ["fit", "--config", "array", *(f"--{k}={v}" for k, v in flags.items()), *more]


def trained(folder):
    return load_channels("fresh.npz", calibration=f"{folder}/version_0/array.npz")


def test_lightning_resumes_exactly(captured):
    assert train(training("whole", captured)) == 0
    stop = "--trainer.callbacks+=lightning.pytorch.callbacks.EarlyStopping"
    early = [
        stop,
        "--trainer.callbacks.monitor=val_loss",
        "--trainer.callbacks.stopping_threshold=99",
    ]
    assert train(training("half", captured, *early)) == 0
    resume = "--ckpt_path=half/version_0/checkpoints/last.ckpt"
    assert train(training("rest", captured, resume)) == 0
    whole, half, rest = (trained(own)[0].couplings[0].values for own in ("whole", "half", "rest"))
    np.testing.assert_allclose(rest, whole, atol=1e-9)
    assert np.abs(half - whole).max() > 1e-4


def test_lightning_in_two_processes(captured):
    ddp = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
    command = [sys.executable, "-m", "mfanm_torch.training.cli", *training("two", captured, *ddp)]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    geometry, y = trained("two")
    assert float(Estimator(geometry)(y).doa[0]) == pytest.approx(0.4, abs=0.03)
