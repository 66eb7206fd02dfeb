"""What every public module owes torch's users: both precisions, the meta device, state dicts."""

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mfanm_torch import (
    ADMM,
    ArrayResponse,
    ChannelADMM,
    DualSDP,
    Estimator,
    ExactSDP,
    FixedEstimator,
    Geometry,
    Pilots,
    UnrolledADMM,
    VandermondeExtractor,
    simulate,
)
from mfanm_torch.model.measurement import precision
from mfanm_torch.solvers.unrolled import ADMMLayer

SMALL = Geometry.harmonic(3, 3, 2)
RADIO = Geometry.ula(6, 5, [26e9, 30e9], 4.9e-3)
UNEVEN = Geometry.from_positions([0, 0.4, 1.13, 1.5], None, [0.8, 1.0], 1.0)


class Extracted(torch.nn.Module):
    def __init__(self, geometry):
        super().__init__()
        self.solver, self.extract = (
            UnrolledADMM.pretrained(geometry),
            VandermondeExtractor(geometry),
        )

    def forward(self, y, **options):
        return self.extract(self.solver(y, **options))


# Each module, and a field of its result.
MODULES = {
    "network": (UnrolledADMM.pretrained, "channel"),
    "admm": (lambda g: ADMM(g, tol=1e-3), "channel"),
    "exact": (lambda g: ExactSDP(g, tol=1e-5), "channel"),
    "dual": (lambda g: DualSDP(g, tol=1e-5), "value"),
    "extractor": (Extracted, "doa"),
    "estimator": (Estimator, "channel"),
    "estimator with a network": (lambda g: Estimator(g, UnrolledADMM.pretrained(g)), "channel"),
    "estimator with admm": (lambda g: Estimator(g, ADMM(g, tol=1e-2)), "channel"),
    "unrefined": (lambda g: Estimator(g, refine=False), "channel"),
    "channel": (ChannelADMM.pretrained, "channel"),
    "fixed": (lambda g: FixedEstimator(g, 1), "channel"),
}
WITHOUT_NOISE_LEVEL = ("dual", "fixed")


@pytest.mark.parametrize("name", MODULES)
def test_both_precisions_agree_with_and_without_a_noise_level(name):
    build, field = MODULES[name]
    module, y = build(SMALL), simulate(SMALL, 2, n_paths=1, snr_db=20).y
    for options in [{}] if name in WITHOUT_NOISE_LEVEL else [{}, {"noise_std": 0.1}]:
        single, double = (getattr(module(y, **options), field) for y in (y.cfloat(), y))
        assert (single.real.dtype, double.real.dtype) == (torch.float32, torch.float64)
        torch.testing.assert_close(single.to(double.dtype), double, atol=5e-3, rtol=0)


def through_meta(build, state):
    """Each of torch's ways to make a module with no values, and then to load them."""
    moved = build().to("meta").to_empty(device="cpu")
    with torch.device("meta"):
        emptied, assigned = build(), build()
    assigned.load_state_dict(state, assign=True)
    for module in (moved, emptied.to_empty(device="cpu")):
        module.load_state_dict(state)
    return moved, emptied, assigned


@pytest.mark.parametrize("name", ["network", "admm", "extractor", "estimator", "fixed"])
@pytest.mark.filterwarnings("ignore:.*copying from a non-meta")
def test_a_module_comes_back_from_the_meta_device(name):
    build, field = MODULES[name]
    module, y = build(UNEVEN), simulate(UNEVEN, 2, n_paths=1).y.numpy()
    state = safetensors.torch.load(safetensors.torch.save(module.state_dict()))
    twins = through_meta(lambda: build(UNEVEN), state)
    for twin in twins:
        torch.testing.assert_close(dict(twin.named_buffers()), dict(module.named_buffers()))
    found, expected = (getattr(each(y), field) for each in (twins[1], module))
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_a_fixed_estimator_around_a_network_comes_back_from_the_meta_device():
    def build():
        return FixedEstimator(RADIO, 1, UnrolledADMM(RADIO, 1, sign_steps=1))

    fixed, y = build(), simulate(RADIO, 2, n_paths=1).y
    for twin in through_meta(build, fixed.state_dict()):
        torch.testing.assert_close(twin(y).doa, fixed(y).doa)


def test_an_array_response_comes_back_from_the_meta_device():
    response = ArrayResponse(RADIO)
    for parameter in response.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    for twin in through_meta(lambda: ArrayResponse(RADIO), response.state_dict()):
        assert torch.equal(twin(0.3), response(0.3))


def test_an_array_response_goes_through_safetensors_and_loads_its_earlier_state():
    response = ArrayResponse(RADIO, ("gains", "positions"))
    response.anchored, response.held_out = True, (-3.1, -20.7)
    torch.nn.init.normal_(response.rx.phases)
    state = safetensors.torch.load(safetensors.torch.save(response.state_dict()))
    earlier = {"learn": ["gains", "positions"], "anchored": True, "held_out": (-3.1, -20.7)}
    for stored in (state, state | {"_extra_state": earlier}):
        twin = ArrayResponse(RADIO)
        twin.load_state_dict(stored)
        assert (twin.learn, twin.anchored) == (("gains", "positions"), True)
        assert twin.held_out == (-3.1, -20.7)
        assert torch.equal(twin(0.3), response(0.3))
    twin.load_state_dict(ArrayResponse(RADIO).state_dict())
    assert twin.held_out is None


class Breaking(ADMMLayer):
    def log_penalties(self, y, tau, x):
        torch._dynamo.graph_break()
        return self.log_rho


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*non-leaf Tensor")
def test_a_network_compiles_even_around_a_break_in_its_graph():
    geometry = SMALL.with_calibration(np.arange(1.0, 4)[:, None])
    network = UnrolledADMM(geometry, 1, "linf", sign_steps=1, layer=Breaking)
    y = simulate(geometry, 2, dtype=torch.complex64).y
    with torch.no_grad():
        compiled = torch.compile(network, backend="aot_eager")(y, 0.1)
        torch.testing.assert_close(vars(compiled), vars(network(y, 0.1)))


class SinglePrecisionDevice(TorchDispatchMode):
    """Makes the meta device refuse doubles, as Apple's MPS does."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.is_meta:
                assert tensor.dtype not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("geometry", [SMALL, UNEVEN.with_calibration(2j).with_coupling(np.eye(4))])
def test_a_network_and_its_pilots_need_no_double_precision(monkeypatch, geometry):
    monkeypatch.setattr(precision, "SINGLE_ONLY", ("meta",))
    network, pilots = UnrolledADMM(geometry, 1, sign_steps=1), Pilots(np.eye(geometry.n_rx))
    y = torch.empty(2, *geometry.shape, dtype=torch.complex64, device="meta")
    with SinglePrecisionDevice():
        network.to("meta")
        for options in ({}, {"noise_std": np.array([0.1, 0.2])}, {"pilots": pilots}):
            assert network(y, **options).channel.shape == y.shape
        assert Pilots(pilots.rx, paired=True).whitened(y[..., 0])[1].shape == y.shape[:-1]


@pytest.mark.parametrize("table", ["calibration", "coupling", "beams"])
@pytest.mark.parametrize("name", ["extractor", "estimator", "unrefined"])
def test_the_units_of_a_measurement_change_no_angle(name, table):
    drawn = simulate(RADIO, 2, n_paths=1, snr_db=30, dtype=torch.complex64)

    def angles(scale):
        geometry, options = RADIO, {"pilots": Pilots(scale * np.eye(6))}
        if table == "calibration":
            geometry, options = RADIO.with_calibration(scale), {}
        if table == "coupling":
            geometry, options = RADIO.with_coupling(scale * np.eye(6)), {}
        return MODULES[name][0](geometry)(drawn.y, **options).doa

    for scale in (1e-20, 1e20):
        torch.testing.assert_close(angles(scale), drawn.doa, atol=0.03, rtol=0)
    with pytest.raises(ValueError, match="complex64 cannot hold"):
        angles(1e-50)


def test_an_exact_solver_that_is_stopped_at_once_says_so():
    y = simulate(RADIO, 2, dtype=torch.complex64).y
    solution = ExactSDP(RADIO, max_iter=2)(y)
    assert not solution.converged.any()
    assert all(field.isfinite().all() for field in vars(solution).values())
