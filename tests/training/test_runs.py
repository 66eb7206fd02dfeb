"""`mfanm-train` on channel files and users' classes, and what every run logs, checks and stores."""

import csv
import errno
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import safetensors.torch
import torch
from mfanm_torch.training import (
    ChannelFile,
    GeometryConfig,
    NetworkTraining,
    SyntheticChannels,
    array,
    storage,
)
from mfanm_torch.training.cli import main
from torch.utils._pytree import tree_leaves

from mfanm_torch import (
    ChannelADMM,
    Estimator,
    FixedEstimator,
    Geometry,
    Pilots,
    UnrolledADMM,
    simulate,
)
from mfanm_torch.files.channels import save_channels
from mfanm_torch.model.measurement import precision

GEOMETRY = Geometry.ula(4, 3, 28e9 + 1e6 * np.arange(3), 5e-3)
SYNTHETIC = (
    "--model.layers=1",
    "--model.decay_steps=4",
    "--data.geometry={n_rx: 3, n_tx: 2, n_freq: 2}",
    "--data.n_paths=[1, 1]",
)
USERS_CODE = """
import torch
from mfanm_torch import ADMMLayer, ChannelLayer

class Shifted(ADMMLayer):
    def __init__(self, sign_steps):
        super().__init__(sign_steps)
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def log_penalties(self, y, tau, x):
        return self.log_rho + self.shift

class ShiftedGate(ChannelLayer):
    def __init__(self, weights, first):
        super().__init__(weights, first)
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def gate(self, cells):
        return super().gate(cells) * (1 + self.shift)

class Gains(torch.nn.Module):
    def __init__(self, geometry, start):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.full(geometry.shape, start))

    def forward(self, y):
        return {"channel": self.gains * y}

def loudness(estimate, target):
    return estimate.abs().mean()
"""
NETWORK = "runs/version_0/network.safetensors"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("users_code.py").write_text(USERS_CODE)
    write_file("set.npz")
    yield
    sys.modules.pop("users_code", None)


def write_file(name, hidden=False, **options):
    channels = simulate(GEOMETRY, 10, n_paths=1, snr_db=10, **options)
    y = channels.y.numpy().copy()
    if hidden:
        y[::2, ..., 1, :] = np.nan
    truth = {"true_channel": channels.clean.numpy(), "levels": channels.noise_std.numpy()}
    save_channels(name, GEOMETRY, y, "snapshots" in options, channels.pilots, **truth)
    return channels


def train(*flags):
    short = ("--data.batch_size=2", "--data.steps_per_epoch=2", "--data.validation_size=2")
    quiet = ("--trainer.enable_progress_bar=false", "--trainer.log_every_n_steps=1")
    return main(["fit", "--trainer.max_epochs=1", *short, *quiet, *flags])


def on_file(*flags, holds="pairs"):
    assert train("--data.file=set.npz", f"--data.holds={holds}", *flags) == 0


def tensors(path=NETWORK):
    return safetensors.torch.load_file(path)


def logged(name, folder="runs/version_0"):
    with open(f"{folder}/metrics.csv") as log:
        return [(int(row["step"]), float(row[name])) for row in csv.DictReader(log) if row[name]]


def refusal(capsys, *flags):
    assert train(*flags) == 2
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("holds", ["clean", "pairs", "captures"])
@pytest.mark.parametrize("beams", [None, "crossed", "paired"])
def test_a_file_gives_its_masks_beams_and_snapshots(holds, beams):
    pilots = beams and Pilots(np.eye(4) + 0.5j, np.ones((4, 3)) + np.eye(4, 3), beams == "paired")
    channels = write_file("set.npz", hidden=True, snapshots=2, pilots=pilots)
    data = ChannelFile("set.npz", holds, noise_std="levels", options={"conjugate": True})
    batch, rows = next(iter(data.val_dataloader())), data.validation
    assert ("y" in batch, "clean" in batch) == (holds != "clean", holds != "captures")
    assert batch["mask"].flatten(1).all(1).tolist() == [row % 2 == 1 for row in rows]
    np.testing.assert_allclose(batch["noise_std"], channels.noise_std[rows], rtol=1e-6)
    if "clean" in batch:
        np.testing.assert_allclose(batch["clean"], channels.clean[rows].numpy().conj(), atol=1e-5)
    if (holds, beams) in (("clean", "crossed"), ("pairs", None), ("captures", "paired")):
        on_file("--model.layers=1", holds=holds)
        assert np.isfinite(logged("val_loss")).all()


def test_a_site_from_a_file_resumes_from_the_last_checkpoint():
    site = ("--model.start_from=channel", "--model.decay_steps=3")
    on_file(*site, "--trainer.max_steps=1", holds="captures")
    on_file(
        "--config=runs/version_0/config.yaml",
        "--trainer.max_steps=2",
        "--ckpt_path=last",
        holds="captures",
    )
    on_file(*site, holds="captures")
    resumed, straight = (f"runs/version_{run}/network.safetensors" for run in (1, 2))
    assert [step for step, _ in logged("learning_rate", "runs/version_1")] == [1]
    torch.testing.assert_close(tensors(resumed), tensors(straight), rtol=0, atol=0)
    assert ChannelADMM.load(resumed, GEOMETRY).site().any()


@pytest.mark.parametrize(
    ("flags", "kind", "layer"),
    [
        (SYNTHETIC, UnrolledADMM, "Shifted"),
        (
            ("--model.network=UnrolledADMM", "--model.start_from=wideband-3"),
            UnrolledADMM,
            "Shifted",
        ),
        (("--model.start_from=channel",), ChannelADMM, "ShiftedGate"),
    ],
)
def test_a_users_layer_trains_from_a_config_and_loads(flags, kind, layer):
    data = () if flags is SYNTHETIC else ("--data.file=set.npz", "--data.holds=pairs")
    assert train(*flags, *data, f"--model.layer=users_code.{layer}") == 0
    network = kind.load(NETWORK, GEOMETRY, getattr(sys.modules["users_code"], layer))
    assert network.layers[0].shift != 0
    assert network.training_config["model"]["layer"] == f"users_code.{layer}"


def test_a_default_fixed_estimator_trains_from_a_config():
    on_file("--model.network=FixedEstimator", "--model.options={n_paths: 1}")
    trained, shipped = (FixedEstimator(GEOMETRY, 1, name) for name in (NETWORK, None))
    assert trained.tuning.schedule() != shipped.tuning.schedule()


def test_a_users_module_trains_on_the_users_loss():
    named = ("--model.network=users_code.Gains", "--model.loss=users_code.loudness")
    on_file(*named, "--model.options={start: 0.5}")
    on_file(*named, "--model.options={start: 9.0}", f"--model.start_from={NETWORK}")
    # The usual loss would raise the gains toward 1.
    assert (tensors("runs/version_1/network.safetensors")["gains"] < tensors()["gains"]).all()
    assert (tensors()["gains"] < 0.5).all()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--model.start_from=channel",), "data.holds"),
        (("--data.holds=pairs", "--data.clean_key=y"), "two arrays"),
        (("--data.holds=captures", "--data.noise_std=-1"), "at least 0"),
        (("--data.holds=pairs", "--model.network=absent.Network"), "cannot import"),
        (("--data.holds=pairs", "--model.network=FixedEstimator"), "n_paths"),
        (("--data.holds=pairs", "--model.start_from=channel", "--model.layers=1"), "layers"),
    ],
)
def test_a_bad_key_for_channels_gets_one_line(capsys, flags, cause):
    assert cause in refusal(capsys, "--data.file=set.npz", *flags)


def test_the_log_starts_with_the_untrained_network():
    assert train(*SYNTHETIC, "--model.learning_rate=0.05") == 0
    data = SyntheticChannels(GeometryConfig(3, 2, 2), n_paths=(1, 1))
    untrained = NetworkTraining(data.geometry, 1)
    figures, _ = untrained.validation_figures(data.draw(2, 2, 0, kind="whole"), 0)
    for name, figure in figures.items():
        assert logged(name)[0] == (0, pytest.approx(figure.item(), abs=1e-4))
    assert logged("learning_rate")[0] == (0, 0.05)
    first, second = logged("rho_T/1")
    assert first[1] == untrained.network.schedule()["rho T"][0] != second[1]


def test_the_runs_seed_changes_the_draws_and_its_default_does_not():
    for flags in ((), ("--seed_everything=false",), ("--seed_everything=1",)):
        assert train(*SYNTHETIC, *flags) == 0
    default, unseeded, seeded = (logged("loss", f"runs/version_{run}") for run in range(3))
    assert default == unseeded != seeded


def test_a_second_run_without_a_logger_keeps_the_first():
    for layers in (1, 2):
        assert train(*SYNTHETIC, f"--model.layers={layers}", "--trainer.logger=false") == 0
    paths = ("network.safetensors", "version_0/network.safetensors")
    assert [len(UnrolledADMM.load(path, GEOMETRY).layers) for path in paths] == [1, 2]


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--trainer.precision=64-true", "32-true"),
        ("--trainer.precision=bf16-mixed", "32-true"),
        ("--trainer.precision=16-true", "32-true"),
        ("--trainer.default_root_dir=set.npz/runs", "cannot write"),
        (
            "--trainer.callbacks={class_path: ModelCheckpoint, init_args: {dirpath: set.npz}}",
            "cannot write",
        ),
        ("--ckpt_path=newer.ckpt", "git pull"),
    ],
)
def test_a_run_that_cannot_work_is_refused_before_its_first_step(capsys, monkeypatch, flag, cause):
    torch.save({"mfanm_format": 99, "state_dict": {}}, "newer.ckpt")
    monkeypatch.setattr(NetworkTraining, "training_step", lambda *_: pytest.fail("it trained"))
    assert cause in refusal(capsys, *SYNTHETIC, flag)


def test_a_full_disk_gets_one_line(capsys, monkeypatch):
    def write(content):
        raise OSError(errno.ENOSPC, "No space left on device")

    stream = SimpleNamespace(write=write, flush=lambda: None)
    monkeypatch.setattr(storage, "atomic_write", lambda path: nullcontext(stream))
    assert "last.ckpt: No space left" in refusal(capsys, *SYNTHETIC)


def test_network_training_loads_from_its_checkpoint_and_from_released_ones(root):
    assert train(*SYNTHETIC, "--model.norm=linf", "--model.target=angles", "--model.steps=1") == 0
    loaded = NetworkTraining.load_from_checkpoint("runs/version_0/checkpoints/last.ckpt")
    assert (loaded.network.norm, loaded.chain.fixed.steps) == ("linf", 1)
    assert loaded.network.geometry == Geometry.harmonic(3, 2, 2)
    assert loaded.network.schedule() == UnrolledADMM.load(NETWORK, GEOMETRY).schedule()

    released = root / "tests" / "fixtures" / "training-1.ckpt"
    with pytest.raises(ValueError, match="pass the geometry"):
        NetworkTraining.load_from_checkpoint(released)
    loaded = NetworkTraining.load_from_checkpoint(
        released, geometry=GEOMETRY, layers=2, sign_steps=3
    )
    stored = storage.read_checkpoint(released)["state_dict"]
    assert loaded.network.warmth == stored["network.warmth"] != 1


def test_a_given_network_is_checked_and_keeps_its_frozen_parameters():
    network = UnrolledADMM(GEOMETRY, 2)
    network.warmth.requires_grad_(False)
    assert NetworkTraining(GEOMETRY, network=network).network is network
    assert not network.warmth.requires_grad
    NetworkTraining(GEOMETRY, network=network.requires_grad_(False))
    assert network.warmth.requires_grad
    for arguments, cause in (
        ({"network": ChannelADMM(GEOMETRY, 1)}, "ChannelTraining"),
        ({"geometry": Geometry.harmonic(4, 3, 3)}, "built for"),
        ({"layers": 3}, "the network has 2"),
        ({"start_from": "harmonic-3"}, "start_from has"),
    ):
        with pytest.raises(ValueError, match=cause):
            NetworkTraining(**{"geometry": GEOMETRY, "network": network} | arguments)


def test_array_training_starts_where_the_array_is(monkeypatch):
    data, devices = array.CaptureFile("set.npz"), []
    training = array.ArrayTraining(data.geometry, "gains")
    training.trainer = lightning.Trainer(accelerator="cpu", barebones=True)
    training.trainer.datamodule = data
    # Lightning names the device before `setup`, and moves the parameters after it.
    training._device = torch.device("meta")
    monkeypatch.setattr(
        array, "learned", lambda ideal, first, _: devices.append(first.y.device) or ideal
    )
    training.setup("fit")
    assert devices == [torch.device("cpu")]
    monkeypatch.setattr(precision, "SINGLE_ONLY", ("meta",))
    with pytest.raises(ValueError, match="accelerator to cpu"):
        training.setup("fit")


class InSingle(torch.Tensor):
    """Stands for a tensor on Apple's MPS: whatever is made of it, until `cpu()`, is not double."""

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), options=None):
        result = super().__torch_function__(function, types, arguments, options)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        with torch._C.DisableTorchFunctionSubclass():
            for tensor in tree_leaves(result):
                assert getattr(tensor, "dtype", None) not in (torch.float64, torch.complex128)
        return result


@pytest.mark.parametrize("target", ["paths", "angles"])
def test_validation_and_pilots_need_no_double_precision(monkeypatch, target):
    data = SyntheticChannels(GeometryConfig(4, 3, 2), n_paths=(1, 1), measured=(1, 1))
    training = NetworkTraining(data.geometry, 1, sign_steps=1, target=target, leakage_weight=1)
    batch, estimate = data.draw(2, 0, kind="beams"), Estimator.forward

    def on_the_real_cpu(estimator, y, *arguments, **options):
        assert type(y) is torch.Tensor
        with monkeypatch.context() as patch:
            patch.setattr(precision, "SINGLE_ONLY", ())
            return estimate(estimator, y, *arguments, **options)

    monkeypatch.setattr(Estimator, "forward", on_the_real_cpu)
    monkeypatch.setattr(precision, "SINGLE_ONLY", ("cpu",))
    batch = training._apply_batch_transfer_handler(batch, torch.device("cpu"))
    batch = {name: tensor.as_subclass(InSingle) for name, tensor in batch.items()}
    assert batch["rx_beams"].dtype == torch.complex64
    with torch.no_grad():
        assert all(
            figure.isfinite() for figure in training.validation_figures(batch, 0)[0].values()
        )
