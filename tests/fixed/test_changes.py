"""A user's changes to the network take effect in `FixedEstimator`, or are refused."""

import pytest
import torch

from mfanm_torch import ADMMLayer, FixedEstimator, Geometry, UnrolledADMM, simulate

SMALL = Geometry.harmonic(5, 4, 2)


@pytest.fixture
def y():
    return simulate(SMALL, 3, n_paths=2, dtype=torch.complex64).y


def test_a_users_layer_runs_learns_and_is_saved(adaptive_layer, y, tmp_path):
    network = UnrolledADMM(SMALL, 2, sign_steps=1, layer=adaptive_layer)
    fixed, path = FixedEstimator(SMALL, 2, network, steps=0), tmp_path / "mine.safetensors"
    fixed.tuning.log_floor.fill_(-2.0)
    fixed(y).doa.sum().backward()
    assert all(layer.head.weight.grad.any() for layer in network.layers)
    fixed.save(path)
    loaded = FixedEstimator(SMALL, 2, path, steps=0, layer=adaptive_layer)
    torch.testing.assert_close(loaded.state_dict(), fixed.state_dict())
    torch.testing.assert_close(loaded(y).doa, fixed(y).doa)
    with pytest.raises(ValueError, match="AdaptiveLayer"):
        FixedEstimator(SMALL, 2, path)
    with pytest.raises(ValueError, match="give it to UnrolledADMM"):
        FixedEstimator(SMALL, 2, network, layer=adaptive_layer)


def test_the_layers_forward_and_hooks_are_called(y):
    class Skipped(ADMMLayer):
        def forward(self, problem, data, tau, state, before):
            return state

    def angles(network):
        return FixedEstimator(SMALL, 2, network, steps=0)(y).doa

    skipped = angles(UnrolledADMM(SMALL, 1, sign_steps=1, layer=Skipped))
    network = UnrolledADMM(SMALL, 1, sign_steps=1)
    assert not torch.equal(angles(network), skipped)
    network.layers[0].register_forward_hook(lambda layer, inputs, output: inputs[3])
    assert torch.equal(angles(network), skipped)


def test_a_networks_own_forward_is_refused():
    class Doubled(UnrolledADMM):
        def forward(self, y, *arguments, **options):
            return super().forward(2 * y, *arguments, **options)

    with pytest.raises(ValueError, match="forward of this Doubled"):
        FixedEstimator(SMALL, 2, Doubled(SMALL, 1))


@pytest.mark.parametrize("kind", ["forward_pre", "forward", "full_backward", "full_backward_pre"])
def test_a_hook_on_the_network_is_refused_whenever_it_is_added(y, kind):
    fixed = FixedEstimator(SMALL, 2)
    hook = getattr(fixed.network, f"register_{kind}_hook")(lambda *_: None)
    with pytest.raises(ValueError, match="hooks on this UnrolledADMM"):
        fixed(y)
    hook.remove()
    assert fixed(y).count.tolist() == [2] * 3


@pytest.mark.parametrize("name", ["harmonic", "sparse", "learned lines", "learned panel"])
@pytest.mark.parametrize("assign", [False, True])
def test_it_comes_back_from_the_meta_device(geometries, name, assign):
    geometry = geometries[name]
    fixed, y = FixedEstimator(geometry, 2), simulate(geometry, 2, n_paths=2).y
    if assign:
        with torch.device("meta"):
            twin = FixedEstimator(geometry, 2)
    else:
        twin = FixedEstimator(geometry, 2).to("meta").to_empty(device="cpu")
    twin.load_state_dict(fixed.state_dict(), assign=assign)
    torch.testing.assert_close(twin(y)._asdict(), fixed(y)._asdict(), equal_nan=True)
