import csv
import itertools
import json
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import Timer
from mfanm_torch.training import GeometryConfig, SyntheticChannels
from mfanm_torch.training.cli import main
from mfanm_torch.training.config_files import clean_copy
from mfanm_torch.training.storage import SafeCheckpoints

from mfanm_torch import FixedEstimator, Geometry, UnrolledADMM, load_results

CONFIG = """\
# réseau d'essai
model:
  layers: 2
  learning_rate: 5e-2
  decay_steps: 40
data:
  geometry: {n_rx: 4, n_tx: 3, n_freq: 3, band: [26e9, 30e9], spacing: 5e-3}
  n_paths: [1, 2]
  batch_size: 4
  steps_per_epoch: 4
  validation_size: 16
trainer:
  max_epochs: 1
  enable_progress_bar: false
  log_every_n_steps: 1
"""
COMMAND = [sys.executable, "-m", "mfanm_torch.training.cli"]
TWO_PROCESSES = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
LOOPBACK = os.environ | {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.yaml").write_text(CONFIG, encoding="utf-8")


def arguments(folder, *more, config="run.yaml"):
    return ["fit", "--config", config, f"--trainer.default_root_dir={folder}", *more]


def network_in(folder):
    return UnrolledADMM.load(f"{folder}/version_0/network.safetensors", Geometry.harmonic(2, 2, 1))


def fit(folder, *more, **options):
    assert main(arguments(folder, *more, **options)) == 0
    return network_in(folder)


@pytest.mark.parametrize("target", ["paths", "optimum"])
def test_training_lowers_the_validation_error(target):
    network = fit("a", "--trainer.max_epochs=6", f"--model.target={target}")
    with open("a/version_0/metrics.csv") as log:
        rows = [row for row in csv.DictReader(log) if row["val_sine_error"]]
    assert float(rows[-1]["val_moment_db"]) < float(rows[0]["val_moment_db"]) - 0.5
    assert network.training_config["model"]["target"] == target
    assert network.training_config["data"]["geometry"]["band"] == [26e9, 30e9]


def test_the_leakage_enters_the_loss():
    plain, weighted = (fit(f"w{w}", f"--model.leakage_weight={w}").schedule() for w in (0, 3))
    assert plain["rho blocks"] != weighted["rho blocks"]


def test_learning_rho_alone_leaves_the_rest():
    plain = UnrolledADMM(Geometry.harmonic(2, 2, 1), 2).schedule()
    learned = fit("a", "--model.learn=rho").schedule()
    assert {name for name in plain if plain[name] != learned[name]} == {"rho blocks", "rho T"}


def test_a_killed_run_resumes_exactly(tmp_path):
    checkpoint = tmp_path / "killed" / "version_0" / "checkpoints" / "last.ckpt"
    process = subprocess.Popen([*COMMAND, *arguments("killed", "--trainer.max_epochs=10000")])
    try:
        while not checkpoint.exists():
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    epochs = f"--trainer.max_epochs={SafeCheckpoints().load_checkpoint(checkpoint)['epoch'] + 3}"
    resumed = fit("resumed", epochs, f"--ckpt_path={checkpoint}")
    assert resumed.schedule() == fit("straight", epochs).schedule()


def test_a_run_stopped_inside_an_epoch_resumes_exactly():
    fit("first", "--trainer.max_epochs=9", "--trainer.max_steps=6")
    limits = ("--trainer.max_epochs=9", "--trainer.max_steps=11")
    resumed = fit("resumed", *limits, "--ckpt_path=first/version_0/checkpoints/last.ckpt")
    assert resumed.schedule() == fit("straight", *limits).schedule()


def test_a_stored_run_of_format_1_still_resumes(root):
    fixtures = root / "tests" / "fixtures"
    more = ("--trainer.max_epochs=2", f"--ckpt_path={fixtures / 'training-1.ckpt'}")
    fit("a", *more, config=str(fixtures / "config-1.yaml"))
    assert SafeCheckpoints().load_checkpoint("a/version_0/checkpoints/last.ckpt")["epoch"] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "saved.yaml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert fit("a", config="saved.yaml").schedule() == fit("b").schedule()


def test_accents_in_a_config_do_not_depend_on_the_locale(tmp_path):
    (tmp_path / "mine.yaml").write_text("trainer:\n  default_root_dir: données\n", "utf-8")
    (tmp_path / "copy").mkdir()
    copy = clean_copy(str(tmp_path / "mine.yaml"), tmp_path / "copy")
    assert yaml.safe_load(copy.read_text("ascii")) == {"trainer": {"default_root_dir": "données"}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CONFIG.replace("layers", "layres").encode(), "layres"),
        ((CONFIG + "colour: red\n").encode(), "colour"),
        ((CONFIG + "model: {}\n").encode(), "twice"),
        ((CONFIG + "format: 2\n").encode(), "format 2"),
        (CONFIG.replace("  layers", "\tlayers").encode(), "line 3"),
        (CONFIG.replace("e9", "").encode(), "GHz"),
        (CONFIG.replace("layers: 2", "layers: many").encode(), "layers"),
        (CONFIG.encode("cp1252"), "UTF-8"),
        (CONFIG.replace("model:", "model:\xa0").encode(), "no-break"),
        (b"", "must hold keys"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, capsys, text, cause):
    (tmp_path / "run.yaml").write_bytes(text)
    assert main(arguments("a")) == 2
    (line,) = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Seed")]
    assert cause in line


def test_a_pickled_checkpoint_is_never_run(tmp_path, capsys):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "trap.ckpt").write_bytes(pickle.dumps(Trap(), protocol=2))
    assert main(arguments("a", "--ckpt_path=trap.ckpt")) == 2
    assert "pickled" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


def test_every_step_draws_fresh_channels():
    data = SyntheticChannels(GeometryConfig())
    assert torch.equal(data.draw(2, 1, 0, 5)["y"], data.draw(2, 1, 0, 5)["y"])
    assert not torch.equal(data.draw(2, 1, 0, 5)["y"], data.draw(2, 1, 0, 6)["y"])


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ranks_draw_different_channels_and_share_one_network(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import json, lightning\n"
        "class Spy(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, module, output, batch, index):\n"
        "        seen = [batch['y'].abs().sum().item(), module.network.schedule()]\n"
        "        with open(f'rank{trainer.global_rank}.json', 'w') as file:\n"
        "            json.dump(seen, file)\n"
    )
    command = [*COMMAND, *arguments("a", *TWO_PROCESSES, "--trainer.callbacks=spy.Spy")]
    subprocess.run(command, check=True, timeout=240, env=LOOPBACK)
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first[0] != second[0]
    assert first[1] == second[1] == network_in("a").schedule()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize("batch_size", [2, 64])
def test_two_processes_predict_what_one_does(mfanm, batch_size):
    mfanm("simulate", "set.npz", "--channels", 9, "--snr", 30)
    mfanm("estimate", "set.npz", "--out", "direct.npz")
    shared = ["predict", "--data.file=set.npz", f"--data.batch_size={batch_size}"]
    assert main([*shared, "--model.out=one.npz"]) == 0
    command = [*COMMAND, *shared, "--model.out=two.npz", *TWO_PROCESSES]
    subprocess.run(command, check=True, timeout=240, env=LOOPBACK)
    for name, expected in load_results("direct.npz").items():
        np.testing.assert_allclose(load_results("one.npz")[name], expected, atol=1e-5)
        np.testing.assert_allclose(load_results("two.npz")[name], expected, atol=1e-5)
    assert main([*shared, "--model.out=set.npz"]) == 2


@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_run_stopped_by_max_time_takes_all_its_steps_when_resumed(accumulated, monkeypatch):
    limits = ("--trainer.max_epochs=2", f"--trainer.accumulate_grad_batches={accumulated}")
    with monkeypatch.context() as patch:
        readings = itertools.count()
        patch.setattr(Timer, "time_elapsed", lambda *_: 1e9 * (next(readings) >= 3))
        fit("first", *limits, "--trainer.max_time=00:00:09:00")
    checkpoint = "first/version_0/checkpoints/last.ckpt"
    assert SafeCheckpoints().load_checkpoint(checkpoint)["global_step"] == 3 // accumulated
    resumed = fit("resumed", *limits, f"--ckpt_path={checkpoint}", "--trainer.max_time=00:00:09:00")
    assert resumed.schedule() == fit("straight", *limits).schedule()


def test_training_on_positions_through_masks_and_pilots(tmp_path):
    (tmp_path / "panel.csv").write_text(
        "x,y,z\n0,0,0\n0,.005,0\n0,0,.005\n0,.005,.005\n0,0,.01\n0,.005,.01"
    )
    config = yaml.safe_load(CONFIG)
    config["data"] |= {"measurements": ["mask", "beams", "paired"], "measured": [0.7, 1]}
    config["data"]["geometry"] = {
        "rx_positions": "panel.csv",
        "frequencies": [27e9, 29e9],
        "no_squint": 28e9,
        "calibration": [[1], ["0.9 + 0.2j"], [-1], ["1j"], [2], [1]],
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    fit("a", "--trainer.max_epochs=3")
    with open("a/version_0/metrics.csv") as log:
        rows = [row for row in csv.DictReader(log) if row["val_sine_error"]]
    assert float(rows[-1]["val_moment_db"]) < float(rows[0]["val_moment_db"])
    assert float(rows[-1]["val_sine_error"]) < 0.2
    geometry = GeometryConfig(**config["data"]["geometry"]).build()
    assert (geometry.shape, geometry.carrier) == ((2, 6, 1), 28e9)
    assert geometry.calibration.values[0, 1, 0] == 0.9 + 0.2j


def test_each_step_draws_one_of_the_measurements():
    data = SyntheticChannels(
        GeometryConfig(), measurements=("mask", "beams", "paired"), measured=(0.25, 0.25)
    )
    batches = [data.draw(1, step) for step in range(12)]
    assert {batch["y"].shape[1:] for batch in batches} == {(4, 8, 8), (4, 4, 4), (4, 16)}
    masks = torch.cat([batch["mask"] for batch in batches if "mask" in batch])
    assert masks.float().mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(
    ("target", "data"), [("angles", {}), ("channel", {"n_paths": 2}), ("channel", None)]
)
def test_training_end_to_end_on_a_file_or_the_simulator(mfanm, tmp_path, target, data):
    config = yaml.safe_load(CONFIG)
    config["model"] |= {"target": target, "sign_steps": 1, "steps": 1}
    if data is not None:
        mfanm("simulate", "set.npz", "--channels", 20, "--paths", 2, "--rx", 5, "--tx", 4)
        config["data"] = {"file": "set.npz", "batch_size": 4, "steps_per_epoch": 4} | data
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    untrained = UnrolledADMM(Geometry.harmonic(2, 2, 1), 2).schedule()
    assert fit("a").schedule()["rho blocks"] != untrained["rho blocks"]
    with open("a/version_0/metrics.csv") as log:
        _, row = [row for row in csv.DictReader(log) if row["val_channel_db"]]
    assert float(row["val_channel_db"]) < -10
    assert ("val_sine_error" in row) == (data != {"n_paths": 2})


@pytest.mark.parametrize("learn", ["all", "chain"])
def test_the_chains_own_numbers_are_learned_on_request(mfanm, learn):
    fit("a", "--model.target=angles", "--model.sign_steps=1", f"--model.learn={learn}")
    geometry, path = Geometry.harmonic(2, 2, 1), "a/version_0/network.safetensors"
    learned, plain = (
        FixedEstimator(geometry, 1, own).tuning.schedule() for own in (path, "harmonic")
    )
    moved = {name for name in plain if all(np.not_equal(plain[name], learned[name]))}
    assert moved == (set(plain) if learn == "chain" else set())
    assert f"floor: {learned['floor'][0]:.3g}" in mfanm("schedule", path)[1]


@pytest.mark.parametrize(
    ("name", "learn"), [("training-1-angles.ckpt", "all"), ("training-2.ckpt", "chain")]
)
def test_a_stored_run_end_to_end_still_resumes(root, name, learn):
    fixtures = root / "tests" / "fixtures"
    more = ("--trainer.max_epochs=2", f"--ckpt_path={fixtures / name}", f"--model.learn={learn}")
    fit("a", "--model.target=angles", *more, config=str(fixtures / "config-1.yaml"))
    assert SafeCheckpoints().load_checkpoint("a/version_0/checkpoints/last.ckpt")["epoch"] == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "model.target"),
        (("--model.learn=chain",), "model.target"),
        (("--model.target=angles", "--data.n_paths=2"), "without true angles"),
        (("--model.target=angles", "--model.start_from=harmonic-3"), "start_from"),
    ],
)
def test_training_on_a_file_says_what_it_needs(mfanm, capsys, flags, cause):
    mfanm("simulate", "set.npz", "--channels", 3, "--paths", 1, "--rx", 3, "--tx", 2)
    assert main(["fit", "--data.file=set.npz", "--trainer.enable_progress_bar=false", *flags]) == 2
    assert cause in capsys.readouterr().err
