"""`Estimator` runs the solver that it holds, through that solver's `forward` and hooks."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, Pilots, UnrolledADMM, VandermondeExtractor, simulate
from mfanm_torch.paths import models

RADIO = Geometry.ula(6, 5, np.linspace(26e9, 30e9, 6), 4.9e-3)


def pair(geometry=RADIO):
    """Two draws, of which a solver will be made to answer the second when given the first."""
    return (simulate(geometry, 3, n_paths=1, snr_db=40, seed=seed) for seed in (1, 2))


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("how", ["forward", "pre-hook", "hook"])
def test_what_the_users_code_returns_is_used(monkeypatch, how, refine):
    given, other = pair()

    class Swapping(UnrolledADMM):
        def forward(self, y, mask):
            return super().forward(other.y)

    network = (Swapping if how == "forward" else UnrolledADMM).pretrained(RADIO)
    if how == "pre-hook":
        network.register_forward_pre_hook(lambda _, arguments: (other.y,))
    if how == "hook":
        network.register_forward_hook(lambda module, *_: module.forward(other.y))
    starts = []
    monkeypatch.setattr(
        "mfanm_torch.estimator.find",
        lambda view, start, request: starts.append(start) or models.find(view, start, request),
    )
    # Behind a mask the solver's own channel pairs the angles.
    paths = Estimator(RADIO, network, refine)(given.y, 1, mask=given.y != 0)
    sines = starts[0].params[..., 0] if refine else paths.doa.sin()
    torch.testing.assert_close(sines, other.doa.sin(), atol=0.03, rtol=0)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("paired", [True, False])
def test_hooks_see_the_users_own_call_and_every_layer(refine, paired):
    pilots = Pilots(torch.randn(20, 6), torch.randn(20, 5) if paired else None, paired)
    y = 1e-3 * simulate(RADIO, 2, pilots=pilots, snapshots=2, dtype=torch.complex64).y
    mask, calls, layers = torch.rand(y.shape) < 0.9, [], []
    network = UnrolledADMM(RADIO, 2)
    network.register_forward_pre_hook(lambda _, *call: calls.append(call), with_kwargs=True)
    for layer in network.layers:
        layer.register_forward_hook(lambda module, *_: layers.append(module))
    Estimator(RADIO, network, refine)(y, 1, 1e-4, snapshots=True, mask=mask, pilots=pilots)
    (((seen, noise_std), options),) = calls
    assert torch.equal(seen, y * mask)
    assert torch.equal(options["mask"], mask)
    assert noise_std.tolist() == pytest.approx([1e-4] * 2)
    assert layers == list(network.layers)


def test_a_changed_channel_is_the_one_that_is_read():
    geometry = RADIO.with_coupling(np.eye(6) + 0.2j * np.eye(6, k=1))
    solution = UnrolledADMM.pretrained(geometry)(next(pair(geometry)).y)
    extract = VandermondeExtractor(geometry)
    turned = extract(replace(solution, channel=2j * solution.channel), 1)
    torch.testing.assert_close(turned.gains, 2j * extract(solution, 1).gains)


def test_the_default_solver_is_the_network_that_runs():
    estimator, y, calls = Estimator(RADIO), next(pair()).y, []
    estimator.solver.register_forward_hook(lambda module, *_: calls.append(module))
    estimator(y)
    assert calls == [estimator.solver]
    estimator.solver = UnrolledADMM(RADIO, 1)
    estimator.solver.register_forward_hook(lambda module, *_: calls.append(module))
    estimator(y)
    assert calls[1:] == [estimator.solver]


def test_a_state_with_the_ten_idle_layers_still_loads_and_changes_nothing():
    stored = UnrolledADMM.pretrained(RADIO).state_dict(prefix="0.solver.")
    model = torch.nn.Sequential(Estimator(RADIO)).to("meta").to_empty(device="cpu")
    model.load_state_dict(stored)
    torch.testing.assert_close(model[0].state_dict(), Estimator(RADIO).state_dict(), atol=0, rtol=0)
    assert len(stored) == 81
