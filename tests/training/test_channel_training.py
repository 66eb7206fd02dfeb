"""`ChannelTraining` in Python, on ordinary DataLoaders."""

import copy
import os
import runpy
import subprocess
import sys
import warnings
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from mfanm_torch.training import ChannelTraining, ClusteredChannels
from mfanm_torch.training.channel_batches import example_of
from mfanm_torch.training.error_bars import calibration_loss
from torch.utils.data import DataLoader

from mfanm_torch import (
    ChannelADMM,
    ChannelLayer,
    FixedEstimator,
    Geometry,
    Pattern,
    Pilots,
    UnrolledADMM,
    simulate,
)
from mfanm_torch.model.simulation.metrics import channel_errors, mean_in_db

GEOMETRY = Geometry.ula(4, 2, 28e9 + 1e6 * np.arange(4), 5e-3)
QUIET = {"accelerator": "cpu", "devices": 1, "barebones": True}


class Gain(torch.nn.Module):
    """Scales its input. The best factor is the channel's share of the power."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, y):
        return self.gain * y


class ScaledLayer(ChannelLayer):
    def __init__(self, weights, first):
        super().__init__(weights, first)
        self.log_factor = torch.nn.Parameter(torch.zeros(()))

    def penalty(self, problem, memory):
        return super().penalty(problem, memory) * self.log_factor.exp()


def squared_error(estimate, target):
    return (estimate - target).abs().square().mean()


def drawn(count=8, **options):
    return simulate(GEOMETRY, count, n_paths=1, snr_db=5, dtype=torch.complex64, **options)


def items(**fields):
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


def fit(training, data, epochs=1, ckpt_path=None, **options):
    trainer = lightning.Trainer(max_epochs=epochs, **QUIET | options)
    trainer.fit(training, DataLoader(data, 4, shuffle=True), ckpt_path=ckpt_path)
    return trainer


def assert_same_state(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("keys", [("clean",), ("y", "clean"), ("y", "noise_std")])
def test_each_kind_of_batch_teaches_the_wiener_gain(keys):
    clean, noise = torch.randn(2, 32, 16, 8, 8, dtype=torch.complex64)
    fields = {"clean": clean, "y": clean + 0.5 * noise, "noise_std": [0.5] * 32}
    training = ChannelTraining(Gain(), squared_error, (6.02, 6.02), learning_rate=0.02)
    fit(training, items(**{key: fields[key] for key in keys}), epochs=10)
    # A capture's input has a quarter more noise than the capture.
    noise_power = 0.25 if "clean" in keys else 0.25 * 1.25
    assert training.network.gain.item() == pytest.approx(1 / (1 + noise_power), abs=0.015)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ChannelADMM(GEOMETRY, 2),
        lambda: UnrolledADMM(GEOMETRY, 2, sign_steps=1),
        lambda: FixedEstimator(GEOMETRY, 1),
    ],
)
def test_the_librarys_networks_train_and_load_from_their_checkpoints(build, tmp_path):
    network, channels = build(), drawn()
    before = copy.deepcopy(network.state_dict())
    fit(ChannelTraining(network, snr_db=(1, 2)), channels).save_checkpoint(tmp_path / "a.ckpt")
    assert any(not values.equal(before[name]) for name, values in network.state_dict().items())
    loaded = ChannelTraining.load_from_checkpoint(tmp_path / "a.ckpt")
    assert loaded.snr_db == (1, 2)
    assert loaded(channels.y).channel.equal(network(channels.y).channel)


def test_a_checkpoint_holds_any_geometry_and_asks_for_the_users_code(tmp_path):
    pattern = Pattern(np.ones((1, 1, 37)), np.linspace(-np.pi / 2, np.pi / 2, 37))
    geometry = Geometry.from_positions([0, 5e-3, 12e-3], None, GEOMETRY.frequencies)
    geometry = geometry.with_pattern(pattern).with_calibration(2j).with_sector((-1, 1))
    network, path = ChannelADMM(geometry, 1, layer=ScaledLayer), tmp_path / "a.ckpt"
    channels = simulate(geometry, 4, n_paths=1, dtype=torch.complex64)
    fit(ChannelTraining(network, squared_error, learn_site=True), channels).save_checkpoint(path)
    with pytest.raises(ValueError, match="ScaledLayer"):
        ChannelTraining.load_from_checkpoint(path, loss=squared_error)
    with pytest.warns(UserWarning, match="a loss of its own"):
        loaded = ChannelTraining.load_from_checkpoint(path, layer=ScaledLayer)
    assert loaded.network.geometry == geometry
    assert_same_state(loaded.network, network)

    training = ChannelTraining(Gain())
    fit(training, channels).save_checkpoint(path)
    with pytest.raises(ValueError, match="network=that_module"):
        ChannelTraining.load_from_checkpoint(path)
    assert_same_state(ChannelTraining.load_from_checkpoint(path, network=Gain()), training)


@pytest.mark.parametrize("kind", [ChannelADMM, UnrolledADMM])
def test_layer_weights_mix_the_iterates_losses(kind):
    network, channels = kind(GEOMETRY, 3), drawn()
    training = ChannelTraining(network, squared_error, layer_weights=[1, 0, 3])
    first, _, last = (
        squared_error(iterate.channel, channels.clean)
        for iterate in network.iterates(channels.y, channels.noise_std)
    )
    loss = training.validation_figures(channels, 0)[0]["val_loss"]
    torch.testing.assert_close(loss, (first + 3 * last) / 4)
    with pytest.raises(ValueError, match="each of the 3 layers"):
        ChannelTraining(network, layer_weights=[1, 1]).validation_figures(channels, 0)


@pytest.mark.parametrize("paired", [False, True])
def test_captures_are_compared_through_their_beams_and_mask(paired):
    rx, tx = (torch.randn(3, n, dtype=torch.complex64) for n in (4, 2))
    pilots = Pilots(rx, tx, paired)
    channels = simulate(GEOMETRY, 2, snr_db=np.inf, snapshots=2, pilots=pilots)
    mask = torch.rand(channels.y.shape) < 0.7
    batch = {"y": channels.y.where(mask, torch.nan), "mask": mask, "pilots": pilots}
    example = example_of(batch | {"noise_std": 0.0}, np.random.default_rng(), (0, 0), None)
    torch.testing.assert_close(example.comparable(channels.clean), example.target)
    assert example.options["snapshots"]
    assert example.options["mask"].equal(mask)


def test_a_module_never_sees_the_entries_that_a_mask_hides():
    mask = torch.tensor([True, False, True, True])[:, None, None]
    example = example_of(
        {"clean": drawn().clean, "mask": mask}, np.random.default_rng(), (0, 9), None
    )
    assert (example.y != 0).equal(mask.expand(example.y.shape))


@pytest.mark.parametrize(
    ("gains", "powers"),
    [
        # The Wiener filter, since a capture's input has noise of power 1.25.
        ([1 / 2.25] * 2, [1, 1]),
        # Where there is no channel, a noise level that is too high teaches a negative gain.
        ([1, -0.8], [1, 0]),
    ],
)
def test_captures_teach_a_filters_true_variance(gains, powers):
    clean, noise = torch.randn(2, 64, 32, 32, 2, dtype=torch.complex64)
    clean, gains = clean * torch.tensor(powers), torch.tensor(gains)
    batch = {"y": clean + noise, "noise_std": 1.0}
    example = example_of(batch, np.random.default_rng(0), (0, 0), None)
    filtered, mirrored = gains * example.y, gains * (example.y - 2 * example.added_noise)
    error = float(squared_error(filtered, clean))
    template = ChannelADMM(GEOMETRY, 1)(drawn(1).y, 0.1)

    def slope(factor):
        variance = torch.tensor(factor * error, requires_grad=True)
        claim = {"channel_variance": variance.expand(clean.shape), "noise_std": example.noise_std}
        calibration_loss(replace(template, channel=filtered, **claim), example, mirrored).backward()
        return variance.grad

    assert slope(0.95) < 0 < slope(1.05)


def test_a_site_is_learned_from_captures_and_saved(tmp_path):
    geometry = Geometry.ula(8, 1, 28e9 + 1e6 * np.arange(8), 5e-3)
    rays = simulate(geometry, 4, n_paths=1, gains="delayed", dtype=torch.complex64).clean
    clean = torch.tensordot(torch.randn(900, 4, dtype=torch.complex64) / 2, rays, 1)
    y, network = clean + torch.randn_like(clean), ChannelADMM.pretrained(geometry)
    before = mean_in_db(channel_errors(network(y[:100]).channel, clean[:100]))
    trainer = lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(ChannelTraining(network), DataLoader(items(y=y[100:]), 20))
    network.save(tmp_path / "site.safetensors")
    loaded = ChannelADMM.load(tmp_path / "site.safetensors", geometry)
    assert mean_in_db(channel_errors(loaded(y[:100]).channel, clean[:100])) < before - 1
    with pytest.raises(ValueError, match="learned a site"):
        ChannelADMM.load(tmp_path / "site.safetensors", GEOMETRY)


def test_a_shuffling_loader_resumes_exactly(tmp_path):
    captures = items(y=drawn(12).y, noise_std=[0.5] * 12)

    def run(seed, epochs, ckpt_path=None):
        torch.manual_seed(seed)
        training = ChannelTraining(ChannelADMM(GEOMETRY, 1), decay_steps=9, learn_site=True)
        saving = {"barebones": False, "logger": False, "enable_progress_bar": False}
        fit(
            training, captures, epochs, ckpt_path, default_root_dir=tmp_path / str(epochs), **saving
        )
        return training

    run(1, 1)
    (checkpoint,) = tmp_path.glob("1/checkpoints/*.ckpt")
    assert_same_state(run(2, 3, checkpoint), run(1, 3))


TWO_PROCESSES = """
import lightning, torch
from mfanm_torch import ChannelADMM, FixedEstimator, Geometry, simulate
from mfanm_torch.training import ChannelTraining

geometry = Geometry.ula(4, 2, [28e9, 28.001e9, 28.002e9], 5e-3)
channels = simulate(geometry, 8, n_paths=1, dtype=torch.complex64)

def fit(network, data, epochs, ckpt_path=None):
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", devices=2, strategy="ddp", enable_progress_bar=False
    )
    loaders = [torch.utils.data.DataLoader(data, 2, shuffle=mixed) for mixed in (True, False)]
    training = ChannelTraining(network, decay_steps=4)
    training.seed = 5 + trainer.global_rank + bool(ckpt_path)
    trainer.fit(training, *loaders, ckpt_path=ckpt_path)
    state = torch.nn.utils.parameters_to_vector(network.parameters()).detach()
    assert state.equal(trainer.strategy.broadcast(state.clone()))
    return state, trainer.checkpoint_callback.best_model_path

captures = [{"y": y} for y in channels.y]
half, checkpoint = fit(ChannelADMM.pretrained(geometry), captures, 1)
resumed, _ = fit(ChannelADMM.pretrained(geometry), captures, 2, checkpoint)
straight, _ = fit(ChannelADMM.pretrained(geometry), captures, 2)
assert resumed.equal(straight) and not half.equal(straight)
fit(FixedEstimator(geometry, 1), channels, 1)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_one_network_and_resume_exactly(tmp_path):
    (tmp_path / "train.py").write_text(TWO_PROCESSES)
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "train.py"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=400)


def test_a_data_module_with_geometries_and_pilots_gets_no_warning():
    data = ClusteredChannels(measurements=("beams",), batch_size=1, steps_per_epoch=1)
    trainer = lightning.Trainer(max_epochs=1, limit_val_batches=0, **QUIET)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.fit(ChannelTraining(ChannelADMM(GEOMETRY, 1)), data)
    assert trainer.global_step == 1
    assert not [warning for warning in caught if "overridden" in str(warning.message)]


def test_mixed_precision_leaves_the_librarys_network_in_single():
    plain = ChannelTraining(ChannelADMM(GEOMETRY, 1))
    mixed = copy.deepcopy(plain)
    for training, precision in ((plain, "32-true"), (mixed, "bf16-mixed")):
        torch.manual_seed(0)
        fit(training, drawn(), precision=precision)
    assert_same_state(mixed, plain)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y: (y, y), "must be Channels, or a dict"),
        (lambda y: {"h": y}, "the keys"),
        (lambda y: {"clean": y.real}, "complex"),
        (lambda y: {"clean": y[0]}, r"\(B, P"),
        (lambda y: {"y": y, "clean": y[:1]}, "for this clean"),
        (lambda y: {"y": y}, "need a noise_std"),
        (lambda y: {"y": y, "noise_std": -1.0}, "at least 0"),
        (lambda y: {"y": y, "noise_std": [1.0, 2.0]}, "one number or 8"),
        (lambda y: {"clean": y, "mask": torch.ones(4, 2, dtype=torch.bool)}, "all its axes"),
        (
            lambda y: {"y": y[..., :1], "clean": y, "pilots": Pilots(tx=[[1, 1]])},
            "network's channel",
        ),
    ],
)
def test_a_bad_batch_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        ChannelTraining(Gain()).validation_figures(change(drawn().y), 0)


def test_channels_collate_as_a_data_set_and_as_items():
    pilots = Pilots(np.eye(4)[:3])
    channels = drawn(5, pilots=pilots, snapshots=2)
    first, last = DataLoader(channels, 3)
    assert (len(first), len(last), last.pilots) == (3, 2, pilots)
    assert torch.cat([first.y, last.y]).equal(channels.y)
    assert len(list(channels)) == 5

    parts = [simulate(GEOMETRY, n_paths=count, pilots=copy.deepcopy(pilots)) for count in (1, 2)]
    (batch,) = DataLoader(parts, 2)
    assert batch.doa.isnan().tolist() == [[False, True], [False, False]]
    assert batch.gains[0, 1].count_nonzero() == 0
    assert batch.to("meta").clean.is_meta
    with pytest.raises(ValueError, match="same pilots"):
        next(iter(DataLoader([parts[0], simulate(GEOMETRY, pilots=Pilots(np.eye(4)[1:]))], 2)))


def test_the_example_trains_on_sionnas_channels(root, tmp_path, monkeypatch):
    pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train_on_sionna.py", "15"])
    report = runpy.run_path(str(root / "examples" / "train_on_sionna.py"))["report"]
    assert report["trained"].channel_db < report["shipped"].channel_db < -14
