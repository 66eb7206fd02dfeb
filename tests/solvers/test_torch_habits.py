"""What torch users do to a module: transforms, traces, second derivatives, dtypes and devices."""

import pytest
import torch

from mfanm_torch import ADMM, DualSDP, ExactSDP, Geometry, Pilots, UnrolledADMM, simulate

SMALL = Geometry.harmonic(4, 3, 2)
UNEVEN = Geometry.from_positions([0, 0.4, 1.13, 1.5], None, [0.8, 1.0], 1.0)
pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")


def channels(batch, seed=0, geometry=SMALL):
    return simulate(geometry, batch, n_paths=1, seed=seed, dtype=torch.complex64).y


class Channel(torch.nn.Module):
    def __init__(self, solver, field="channel"):
        super().__init__()
        self.solver, self.field = solver, field

    def forward(self, y):
        return getattr(self.solver(y), self.field)


@pytest.mark.parametrize("sign_steps", [None, 1])
def test_vmap_and_func_grad_give_what_autograd_gives(sign_steps):
    module = Channel(UnrolledADMM(SMALL, 2, sign_steps=sign_steps).requires_grad_(False))
    y = channels(3).requires_grad_()

    def loss(y):
        return module(y).abs().square().sum()

    (expected,) = torch.autograd.grad(loss(y), y)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(y.detach()), expected)
    torch.testing.assert_close(torch.autograd.grad(torch.vmap(loss)(y).sum(), y)[0], expected)
    with torch.no_grad():
        torch.testing.assert_close(torch.vmap(module)(y), module(y))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_is_right_or_refused():
    torch.set_num_threads(2)
    network, other = Channel(UnrolledADMM.pretrained(SMALL, "harmonic-3")), channels(5, seed=1)
    with torch.no_grad():
        torch.testing.assert_close(torch.jit.trace(network, channels(2))(other), network(other))
        for solver in (ADMM, ExactSDP, DualSDP):
            with pytest.raises(RuntimeError, match="depends on the data"):
                torch.jit.trace(Channel(solver(SMALL), "value"), other)


@pytest.mark.parametrize("solver", [ADMM, ExactSDP, UnrolledADMM, DualSDP])
def test_second_derivatives_that_would_be_wrong_raise(solver):
    y = channels(1).requires_grad_()
    layer = solver(SMALL, 2) if solver is UnrolledADMM else solver(SMALL, tol=1e-3)
    (gradient,) = torch.autograd.grad(layer(y).value.square().sum(), y, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.grad(gradient.real.sum(), y)


def test_the_default_network_has_second_derivatives():
    module = Channel(UnrolledADMM.pretrained(SMALL, "harmonic-3").requires_grad_(False))
    assert torch.autograd.gradgradcheck(
        module, channels(1).cdouble().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("solver", [UnrolledADMM.pretrained, UnrolledADMM, ADMM])
def test_the_default_dtype_changes_nothing(solver):
    y, pilots = channels(2, geometry=UNEVEN), Pilots(torch.randn(4, 4))

    def run():
        layer = solver(UNEVEN, tol=1e-2) if solver is ADMM else solver(UNEVEN)
        return vars(layer(y, mask=torch.arange(4)[:, None] > 0, pilots=pilots))

    expected = run()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(run(), expected, atol=1e-3, rtol=0)
    finally:
        torch.set_default_dtype(torch.float32)


def test_no_state_is_float64_and_yet_no_precision_is_lost():
    network, y = UnrolledADMM.pretrained(UNEVEN), channels(1, geometry=UNEVEN).cdouble()
    assert torch.float64 not in {own.dtype for own in (*network.parameters(), *network.buffers())}
    expected = network(y).channel
    assert torch.equal(network.double().float()(y).channel, expected)


def test_pilots_and_masks_read_no_value_back():
    network = UnrolledADMM(UNEVEN, 1, sign_steps=1).to("meta")
    y = torch.empty(5, 3, 2, 6, 1, dtype=torch.complex64, device="meta")
    mask, pilots = y.real > 0, Pilots(torch.empty(6, 4, device="meta"))
    assert network(y, snapshots=True, mask=mask, pilots=pilots).channel.shape == (5, 3, 2, 4, 1)
