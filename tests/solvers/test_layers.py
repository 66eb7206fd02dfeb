"""A user's own layer: it predicts per channel, trains, is stored, and is never mistaken."""

import pytest
import torch
from torch import nn

from mfanm_torch import Geometry, Pilots, UnrolledADMM, simulate
from mfanm_torch.solvers.unrolled import ADMMLayer

SMALL = Geometry.harmonic(4, 3, 2)


class Predicting(ADMMLayer):
    def __init__(self, sign_steps):
        super().__init__(sign_steps)
        self.predict = nn.Linear(3, 2)
        self.register_buffer("strength", torch.rand(()) + 0.5)

    def log_penalties(self, y, tau, x):
        features = [tau / 10, y.abs().mean((1, 2, 3, 4)), (y - x).square().mean((1, 2, 3, 4))]
        return self.log_rho + self.strength * self.predict(torch.stack(features, 1))


class Doubled(ADMMLayer):
    def log_penalties(self, y, tau, x):
        return (2 * self.log_rho.exp()).log()


class Halved(ADMMLayer):
    def log_penalties(self, y, tau, x):
        return (self.log_rho.exp() / 2).log()


def test_the_penalties_are_those_that_the_layer_gives():
    y, plain = simulate(SMALL, 3).y, UnrolledADMM(SMALL, 3)
    doubled = UnrolledADMM(SMALL, 3, layer=Doubled)
    assert doubled.schedule(y)["rho T"] == pytest.approx([2 * r for r in plain.schedule()["rho T"]])
    for layer in plain.layers:
        layer.log_rho.data += torch.tensor(2.0).log()
    torch.testing.assert_close(doubled(y).channel, plain(y).channel, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_each_channel_gets_its_own_penalties_and_every_weight_a_gradient(dtype):
    network = UnrolledADMM(SMALL, 2, sign_steps=1, layer=Predicting)
    y, noise = simulate(SMALL, 3, dtype=dtype).y, torch.tensor([0.01, 0.1, 1])
    together = network(y, noise).channel
    apart = torch.stack([network(*pair).channel for pair in zip(y, noise, strict=True)])
    torch.testing.assert_close(together, apart, atol=1e-4, rtol=0)
    together.abs().sum().backward()
    assert all(layer.predict.weight.grad.any() for layer in network.layers)


def test_a_subclass_is_stored_and_shown(tmp_path, mfanm):
    path, y = tmp_path / "mine.safetensors", simulate(SMALL, 2).y
    network = UnrolledADMM(SMALL, 2, layer=Predicting)
    network.layers[1].predict = network.layers[0].predict
    network.save(path)
    loaded = UnrolledADMM.load(path, SMALL, Predicting)
    assert torch.equal(loaded(y).channel, network(y).channel)
    schedule, last = loaded.schedule(), network.layers[1]
    assert schedule["strength"][1] == last.strength
    assert schedule["predict.bias[1]"][1] == last.predict.bias[1]
    assert schedule["predict.weight RMS"][1] == last.predict.weight.square().mean().sqrt()
    code, out, _ = mfanm("schedule", path, "--plot", tmp_path / "schedule.png")
    assert code == 0
    assert "'Predicting'" in out
    assert f"{last.strength:.3f}" in out


def test_a_file_is_never_loaded_as_another_method(tmp_path):
    path = tmp_path / "mine.safetensors"
    UnrolledADMM(SMALL, 2, layer=Doubled).save(path)
    with pytest.raises(ValueError, match=r"'Doubled'.*layer="):
        UnrolledADMM.load(path, SMALL)
    with pytest.raises(ValueError, match=r"differ in .layers\.0\.predict"):
        UnrolledADMM.load(path, SMALL, Predicting)
    with pytest.warns(UserWarning, match="loaded as 'Halved'"):
        UnrolledADMM.load(path, SMALL, Halved)


def test_a_wrong_layer_is_refused():
    class Flat(ADMMLayer):
        def log_penalties(self, y, tau, x):
            return tau

    for layer in (ADMMLayer(), nn.Identity, "ADMMLayer"):
        with pytest.raises(ValueError, match="layer must be"):
            UnrolledADMM(SMALL, 2, layer=layer)
    with pytest.raises(ValueError, match=r"Flat.log_penalties.*got \(3,\)"):
        UnrolledADMM(SMALL, 2, layer=Flat)(simulate(SMALL, 3).y)


def test_each_iterate_is_the_answer_of_the_network_cut_there():
    network, pilots = UnrolledADMM.pretrained(SMALL, "harmonic-3"), Pilots(torch.randn(5, 4))
    y = torch.randn(2, 3, 2, 2, 5, 3, dtype=torch.complex64)
    options = {"snapshots": True, "mask": torch.rand(y.shape) < 0.8, "pilots": pilots}
    iterates = network.iterates(y, 0.1, **options)
    iterates[1].value.sum().backward()
    assert [layer.log_rho.grad is not None for layer in network.layers] == [True, True, False]
    while iterates:
        torch.testing.assert_close(vars(iterates.pop()), vars(network(y, 0.1, **options)))
        del network.layers[-1]
    assert not network.layers
