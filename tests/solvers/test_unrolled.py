import pickle

import pytest
import safetensors.torch
import torch
import yaml
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.func import functional_call

from mfanm_torch import ADMM, SCENARIOS, Estimator, ExactSDP, Geometry, UnrolledADMM, simulate
from mfanm_torch.bench.methods import moment_error_db
from mfanm_torch.solvers import checkpoint
from mfanm_torch.solvers.moments import true_moments

SMALL = Geometry.harmonic(3, 3, 2)
RADIO = Geometry.ula(4, 3, [26e9, 27.7e9, 30e9], 5e-3)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_many_untrained_layers_reach_the_optimum(norm):
    y = simulate(SMALL, n_paths=1).y
    with torch.no_grad():
        deep = UnrolledADMM(SMALL, 400, norm)(y)
    torch.testing.assert_close(deep.channel, ADMM(SMALL, norm)(y).channel, atol=1e-3, rtol=0)


@pytest.mark.parametrize("sign_steps", [None, 1, 3])
def test_gradcheck_of_input_and_parameters(sign_steps):
    network = UnrolledADMM(SMALL, 3, sign_steps=sign_steps).double()
    names, values = zip(*network.named_parameters(), strict=True)

    def run(y, *parameters):
        solution = functional_call(network, dict(zip(names, parameters, strict=True)), y)
        return solution.channel, solution.toeplitz_rx, solution.value

    y = simulate(SMALL, n_paths=1).y.requires_grad_()
    assert torch.autograd.gradcheck(run, (y, *values), fast_mode=True)


@pytest.mark.parametrize("sign_steps", [None, 1, 3])
@pytest.mark.parametrize("layers", [1, 3])
def test_working_in_place_without_gradients_changes_nothing(layers, sign_steps):
    network, y = UnrolledADMM(RADIO, layers, sign_steps=sign_steps), simulate(RADIO, 3).y
    given, tracked = y.clone(), network(y)
    with torch.no_grad():
        plain = network(y)
    torch.testing.assert_close(vars(plain), vars(tracked))
    assert torch.equal(y, given)
    assert not any(field.is_inference() for field in vars(plain).values())
    (tracked.value.sum() + tracked.channel.real.sum()).backward()
    # The first layer has no earlier one to carry anything from.
    idle = {f"layers.0.{name}" for name in ("momentum", "inertia", "carry")}
    assert {name for name, own in network.named_parameters() if not own.grad.any()} == idle


def test_the_shipped_network_beats_fixed_steps():
    scenario = SCENARIOS["harmonic"]
    drawn = scenario.simulate(48, seed=11)
    with torch.no_grad():
        learned, fixed = (
            moment_error_db(network, network(drawn.y), true_moments(network.problem, drawn))
            for network in (
                UnrolledADMM.pretrained(scenario.geometry),
                UnrolledADMM(scenario.geometry),
            )
        )
    assert learned < fixed - 4


def test_every_shipped_network_was_made_by_its_config(root):
    # That one learns an array, not a network.
    configs = [path for path in (root / "configs").glob("*.yaml") if path.stem != "array"]
    assert {path.stem for path in configs} == {
        p.stem for p in root.glob("checkpoints/*.safetensors")
    }
    for path in configs:
        if checkpoint.holds_channel_network(checkpoint.shipped(path.stem)):
            continue
        stored = UnrolledADMM.pretrained(SMALL, path.stem).training_config
        config = yaml.safe_load(path.read_text())
        assert config["model"].items() <= stored["model"].items()
        assert config["trainer"].items() <= stored["trainer"].items()


def test_save_and_load_on_another_geometry(tmp_path):
    network = UnrolledADMM(SMALL, 2, "linf", sign_steps=4)
    torch.nn.init.normal_(network.layers[1].log_rho)
    network.training_config = {"note": "mine"}
    network.save(tmp_path / "net.safetensors")
    loaded = UnrolledADMM.load(tmp_path / "net.safetensors", RADIO)
    assert (loaded.norm, loaded.sign_steps, loaded.training_config) == ("linf", 4, {"note": "mine"})
    assert loaded.schedule() == network.schedule()
    assert all(parameter.requires_grad for parameter in loaded.parameters())


def test_bad_checkpoints_are_refused(tmp_path):
    path = tmp_path / "net.safetensors"
    UnrolledADMM(SMALL, 2).save(path)
    good, tensors = path.read_bytes(), {"x": torch.zeros(1)}
    cases = [
        (good[:-9], "damaged"),
        (good[:-2] + b"\x01" + good[-1:], "checksum"),
        (b"", "damaged"),
        (pickle.dumps(tensors), "pickled"),
        (safetensors.torch.save(tensors), "not an mfanm-torch checkpoint"),
        (safetensors.torch.save(tensors, {"format": "99"}), "newer"),
    ]
    for content, cause in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            UnrolledADMM.load(path, SMALL)


@pytest.mark.parametrize("geometry", [SMALL, RADIO])
@pytest.mark.parametrize("sign_steps", [None, 1, 3])
def test_the_network_never_reads_a_value_back(geometry, sign_steps):
    """Meta and fake tensors hold no values, so a stray CPU tensor or an `.item()` would raise."""
    network = UnrolledADMM(geometry, 2, sign_steps=sign_steps)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert network(torch.empty(5, *geometry.shape, dtype=torch.complex64)).value.shape == (5,)
    y = torch.empty(5, *geometry.shape, dtype=torch.complex64, device="meta")
    solution = network.to("meta")(y, 0.1)
    assert {field.device.type for field in vars(solution).values()} == {"meta"}


def test_all_state_is_real_and_follows_the_module():
    for solver in (UnrolledADMM(RADIO), ADMM(RADIO), ExactSDP(RADIO)):
        moved = Estimator(RADIO, solver).to("meta")
        state = [*moved.parameters(), *moved.buffers()]
        assert all(tensor.is_meta and not tensor.is_complex() for tensor in state)
        loose = [value for module in moved.modules() for value in vars(module).values()]
        assert not any(isinstance(value, torch.Tensor) for value in loose)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("solver", [UnrolledADMM.pretrained, ADMM, ExactSDP])
@pytest.mark.parametrize("gains", ["fading", "delayed"])
def test_cuda_gives_what_the_cpu_gives(solver, gains):
    y, estimator = simulate(RADIO, 4, n_paths=1, gains=gains).y, Estimator(RADIO, solver(RADIO))
    expected = estimator(y)
    found = estimator.to("cuda")(y.cuda())
    assert found.channel.is_cuda
    torch.testing.assert_close(found.channel.cpu(), expected.channel, atol=1e-4, rtol=0)
