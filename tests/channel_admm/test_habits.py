"""`ChannelADMM` as a torch module: shapes, gradients, files, subclasses and refusals."""

import numpy as np
import pytest
import torch

from mfanm_torch import ChannelADMM, ChannelLayer, Geometry, Pilots, UnrolledADMM, simulate
from mfanm_torch.channel_admm import network as network_module

SMALL = Geometry.ula(4, 2, 5e9 + 1e6 * np.arange(4), 0.03)
OTHER = Geometry.ula(3, 3, 6e9 + 2e6 * np.arange(5), 0.02)
FIELDS = ("channel", "channel_variance", "noise_std", "spectrum", "delays")


class Gentle(ChannelLayer):
    """A Wiener gate with a learned level, in place of the soft threshold."""

    def __init__(self, weights, first):
        super().__init__(weights, first)
        self.log_level = torch.nn.Parameter(torch.zeros(()))

    def gate(self, cells):
        return cells.power / (cells.power + (self.log_level + self.log_threshold).exp())


def shaken(network):
    """With no parameter at its start, so that every one of them matters."""
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    return network


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_it_takes_any_batch_shape_in_both_precisions(shape, dtype):
    y = torch.randn(*shape, *SMALL.shape, dtype=dtype)
    for noise_std in (None, 0.5):
        estimate = ChannelADMM.pretrained(SMALL)(y.numpy(), noise_std)
        assert (estimate.channel.shape, estimate.channel.dtype) == (y.shape, dtype)
        assert (estimate.channel_variance.shape, estimate.noise_std.shape) == (y.shape, shape)
        assert (estimate.spectrum.shape, estimate.spectrum.dtype) == (
            (*shape, 8, 8, 4),
            dtype.to_real(),
        )
        assert estimate.channel_at(SMALL.frequencies[:2]).shape == (*shape, 2, 4, 2)
    torch.testing.assert_close(estimate.noise_std, torch.full(shape, 0.5, dtype=dtype.to_real()))


def test_a_channel_depends_on_neither_its_batch_mates_nor_its_units():
    network, y = (
        ChannelADMM.pretrained(SMALL),
        simulate(SMALL, 3, clustered=True, dtype=torch.complex64).y,
    )
    scales = torch.tensor([1e-15, 1, 1e15])[:, None, None, None]
    together = network(y * scales).channel / scales
    torch.testing.assert_close(
        together, torch.stack([network(each).channel for each in y]), atol=1e-4, rtol=0
    )


def test_gradients_reach_y_and_the_beams():
    network = shaken(ChannelADMM(SMALL, 2)).requires_grad_(False)
    beams = torch.randn(3, 4, dtype=torch.complex128, requires_grad=True)
    y = simulate(SMALL, clustered=True, pilots=Pilots(beams.detach())).y.requires_grad_()

    def channel(y, beams):
        return network(y, pilots=Pilots(beams)).channel

    assert torch.autograd.gradcheck(channel, (y, beams), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("weights", ["learned", "equal"])
def test_every_parameter_gets_a_finite_gradient_even_beside_an_empty_channel(weights):
    network, y = ChannelADMM(SMALL, 2, weights=weights), simulate(SMALL, 2, clustered=True).y
    y[0] = 0
    estimate = network(y)
    (estimate.channel.real.sum() + estimate.channel_variance.sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_a_batch_too_large_to_record_gets_the_same_gradient(monkeypatch):
    network, y = shaken(ChannelADMM(SMALL, 2)), simulate(SMALL, 2).y.requires_grad_()
    inputs = [y, network.layers[0].log_rho]
    recorded = torch.autograd.grad(network(y).channel.real.sum(), inputs)
    monkeypatch.setattr(network_module, "_RECORDED_CELLS", 0)
    torch.testing.assert_close(torch.autograd.grad(network(y).channel.real.sum(), inputs), recorded)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_it_works_under_vmap_autocast_and_the_compiler():
    network = shaken(ChannelADMM(SMALL, 2)).requires_grad_(False)
    y = simulate(SMALL, 3, dtype=torch.complex64).y
    expected = network(y).channel
    with torch.autocast("cpu"):
        assert torch.equal(network(y).channel, expected)
    torch.testing.assert_close(torch.vmap(lambda one: network(one).channel)(y), expected)
    torch.testing.assert_close(torch.compile(network, backend="eager")(y).channel, expected)


def test_the_iterates_end_in_the_result_and_improve_on_the_way():
    geometry = Geometry.ula(8, 4, 5e9 + 1e6 * np.arange(16), 0.03)
    network, drawn = ChannelADMM.pretrained(geometry), simulate(geometry, 4, clustered=True)
    iterates = network.iterates(drawn.y)
    assert len(iterates) == 8
    assert torch.equal(iterates[-1].channel, network(drawn.y).channel)
    assert (iterates[-1].channel - drawn.clean).norm() < (iterates[0].channel - drawn.clean).norm()


def test_it_follows_devices_and_comes_back_from_the_meta_device():
    network, y = shaken(ChannelADMM(SMALL, 2)), simulate(SMALL, 2).y
    with torch.device("meta"):
        twin = ChannelADMM(SMALL, 2)
    assert twin(y.to("meta")).channel.device.type == "meta"
    twin.to_empty(device="cpu").load_state_dict(network.state_dict())
    assert torch.equal(twin(y).channel, network(y).channel)


def test_a_saved_network_serves_another_geometry_unless_it_has_a_site(tmp_path):
    network, path = (
        shaken(ChannelADMM(SMALL, 2, earliest_delay=-1e-7)),
        tmp_path / "net.safetensors",
    )
    network.save(path)
    y, loaded = simulate(OTHER).y, ChannelADMM.load(path, OTHER)
    assert loaded.schedule() == network.schedule()
    assert torch.equal(loaded(y).channel, network.on(OTHER)(y).channel)
    with pytest.raises(ValueError, match="holds a ChannelADMM"):
        UnrolledADMM.load(path, SMALL)
    with pytest.raises(ValueError, match="holds an UnrolledADMM"):
        ChannelADMM.pretrained(SMALL, "harmonic")

    network.add_site()
    shaken(network).save(path)
    y = simulate(SMALL).y
    assert torch.equal(ChannelADMM.load(path, SMALL)(y).channel, network(y).channel)
    for geometry in (OTHER, SMALL.at(np.array(SMALL.frequencies) + 1e8)):
        with pytest.raises(ValueError, match="learned a site"):
            ChannelADMM.load(path, geometry)
    assert ChannelADMM.load(path, OTHER, site=False).site is None


def test_your_own_weights_are_used_shown_and_stored(tmp_path):
    network, y = shaken(ChannelADMM(SMALL, 2, weights="equal", layer=Gentle)), simulate(SMALL).y
    plain = ChannelADMM(SMALL, 2, weights="equal")
    plain.load_state_dict(network.state_dict(), strict=False)
    assert not torch.allclose(network(y).channel, plain(y).channel)
    assert network.schedule()["level"] == [
        float(layer.log_level.detach().exp()) for layer in network.layers
    ]
    network.save(path := tmp_path / "net.safetensors")
    assert torch.equal(ChannelADMM.load(path, SMALL, Gentle)(y).channel, network(y).channel)
    with pytest.raises(ValueError, match="class 'Gentle'"):
        ChannelADMM.load(path, SMALL)


@pytest.mark.parametrize(
    "case", ["learned", pytest.param("own weights, beams, long band", marks=pytest.mark.exports)]
)
def test_onnx_runtime_gives_the_modules_answer(case, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    network, pilots = shaken(ChannelADMM(SMALL, 2)), None
    if case != "learned":
        geometry = Geometry.ula(3, 1, 5e9 + 1e5 * np.arange(130), 0.03)
        network = ChannelADMM(geometry, 1, weights="equal", layer=Gentle)
        pilots = Pilots(torch.randn(2, 3, dtype=torch.complex64))
    network.export(tmp_path / "net.onnx", masked=True, pilots=pilots)
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    for batch in (1, 3):
        y = simulate(
            network.geometry, batch, clustered=True, pilots=pilots, dtype=torch.complex64
        ).y
        mask = torch.rand(y.shape) < 0.8
        outputs = session.run(
            list(FIELDS), {"y": torch.view_as_real(y).numpy(), "mask": mask.numpy()}
        )
        estimate = network(y, mask=mask, pilots=pilots)
        for name, found in zip(FIELDS, outputs, strict=True):
            expected = getattr(estimate, name).detach()
            expected = torch.view_as_real(expected) if expected.is_complex() else expected
            assert (torch.from_numpy(found) - expected).norm() < 2e-3 * expected.norm(), name


@pytest.mark.exports
def test_a_torch_program_gives_the_modules_answer(tmp_path):
    network = ChannelADMM(SMALL, 1, weights="equal")
    network.export(tmp_path / "net.pt2", snapshots=2, dtype=torch.complex128)
    y = simulate(SMALL, 3, snapshots=2).y
    found = torch.export.load(tmp_path / "net.pt2").module()(y)
    torch.testing.assert_close(found["channel"], network(y, snapshots=True).channel)
    network.register_forward_hook(lambda *_: None)
    with pytest.raises(ValueError, match="forward and hooks"):
        network.export(tmp_path / "hooked.pt2")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ChannelADMM(SMALL.with_near_field(1.0)), "near field"),
        (lambda: ChannelADMM(SMALL.with_motion([0, 1e-3])), "Doppler"),
        (lambda: ChannelADMM(Geometry.ula(64, 64, 5e9 + 1e3 * np.arange(4000), 0.03)), "limit"),
        (lambda: ChannelADMM(SMALL, 0), "layers"),
        (lambda: ChannelADMM(SMALL, weights="sparse"), "weights"),
        (lambda: ChannelADMM(SMALL, earliest_delay=50), "seconds"),
        (lambda: ChannelADMM(SMALL, layer=torch.nn.Identity), "ChannelLayer"),
        (lambda: ChannelADMM(SMALL, 1)(torch.ones(4, 2, 4, dtype=torch.complex64)), "shape"),
        (lambda: ChannelADMM(SMALL, 1)(torch.ones(SMALL.shape)), "complex"),
        (lambda: ChannelADMM(SMALL, 1)(simulate(SMALL).y * torch.nan), "finite"),
        (lambda: ChannelADMM(SMALL, 1)(simulate(SMALL).y, -1), "noise_std"),
        (
            lambda: ChannelADMM(SMALL.at([5e9]), 1)(simulate(SMALL).y[:, :1], 1).channel_at([6e9]),
            "no delays",
        ),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_too_few_measurements_for_a_noise_level_get_a_warning():
    geometry = Geometry.harmonic(4, 1, 1)
    with pytest.warns(UserWarning, match="give the noise level"):
        ChannelADMM.pretrained(geometry)(simulate(geometry).y)
