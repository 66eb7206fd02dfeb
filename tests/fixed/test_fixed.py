"""`FixedEstimator` against true paths, and under torch's transforms."""

import copy
import pickle
import runpy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from mfanm_torch import (
    ADMM,
    SCENARIOS,
    FixedEstimator,
    Geometry,
    Pilots,
    UnrolledADMM,
    cramer_rao_bound,
    simulate,
)
from mfanm_torch.model.simulation.metrics import sine_errors

HERTZ, STEP = [26e9, 28e9, 30e9], 4.9e-3
SMALL = Geometry.harmonic(4, 3, 2)
RADIO = Geometry.ula(8, 6, HERTZ, STEP)
PANEL = STEP * np.array([[0, y, z] for y in range(5) for z in range(4)])


def small(batch=3, seed=0, dtype=torch.complex64):
    return simulate(SMALL, batch, n_paths=1, seed=seed, dtype=dtype).y


def assert_true_paths(found, drawn):
    for name in ("doa", "dod", "doa_elevation", "dod_elevation"):
        expected = getattr(drawn, name)
        expected = torch.full_like(drawn.doa, torch.nan) if expected is None else expected
        torch.testing.assert_close(
            getattr(found, name), expected, atol=2e-3, rtol=0, equal_nan=True
        )
    assert (found.gains - drawn.gains).norm() < 0.01 * drawn.gains.norm()
    assert (found.channel - drawn.clean).norm() < 2e-3 * drawn.clean.norm()


def test_it_finds_the_paths_of_every_served_geometry(geometry):
    drawn = simulate(geometry, 4, n_paths=2, gap=0.4, snr_db=70, dtype=torch.complex64)
    assert_true_paths(FixedEstimator(geometry, 2)(drawn.y), drawn)


def test_a_learned_array_is_the_one_that_is_written_out_here(channel_of):
    rx, tx, chains = (
        torch.randn(shape, dtype=torch.cdouble) for shape in ((3, 8, 8), (6, 6), (3, 8, 1))
    )
    rx, tx, chains = torch.eye(8) + 0.1 * rx, torch.eye(6) + 0.1 * tx, 2 + chains
    sines, gains = np.array([[0.5, -0.3], [-0.2, 0.7]]), torch.tensor([[2j, 1, -1], [0.5, 1j, 1]])
    y = chains * (rx @ channel_of(RADIO, sines, gains) @ tx.T)
    found = FixedEstimator(RADIO.with_coupling(rx, tx).with_calibration(chains), 2)(y)
    np.testing.assert_allclose(torch.stack([found.doa, found.dod], 1).sin(), sines, atol=1e-5)
    np.testing.assert_allclose(found.gains, gains, atol=1e-3)
    np.testing.assert_allclose(found.channel, y, atol=1e-3)


@pytest.mark.parametrize("name", ["wideband", "learned lines", "calibrated by entry"])
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_pilots_masks_and_snapshots_combine(geometries, name, paired, masked):
    geometry, rows = geometries[name], (36, 36) if paired else (7, 6)
    pilots = Pilots(
        *(torch.randn(k, n, dtype=torch.cdouble) for k, n in zip(rows, (8, 6), strict=True)), paired
    )
    drawn = simulate(geometry, 4, n_paths=2, gap=0.4, snr_db=70, pilots=pilots, snapshots=2)
    mask = torch.rand(drawn.y.shape) < 0.9 if masked else None
    y = drawn.y.where(mask, torch.nan) if masked else drawn.y
    found = FixedEstimator(geometry, 2)(y, snapshots=True, mask=mask, pilots=pilots)
    assert_true_paths(found, drawn)


@pytest.mark.parametrize("snr_db", [15, 55])
def test_it_is_at_the_bound_among_grating_lobes(snr_db):
    scenario = SCENARIOS["harmonic"]
    drawn = scenario.simulate(200, seed=3, snr_db=snr_db, dtype=torch.complex64)
    found = FixedEstimator(scenario.geometry, 3)(drawn.y)
    errors = sine_errors(found.doa, found.dod, drawn.doa, drawn.dod)
    bound = cramer_rao_bound(scenario.geometry, drawn)[..., :2].square().mean((1, 2)).sqrt()
    good = errors < 0.02
    assert good.sum() >= 198
    assert errors[good].norm() < 1.15 * bound[good].norm()


def test_close_paths_are_at_the_bound():
    scenario = SCENARIOS["close"]
    drawn = scenario.simulate(3000, dtype=torch.complex64)
    found = FixedEstimator(scenario.geometry, 3)(drawn.y)
    errors = sine_errors(found.doa, found.dod, drawn.doa, drawn.dod)
    bound = cramer_rao_bound(scenario.geometry, drawn)[..., :2].square().mean((1, 2)).sqrt()
    good = errors < 0.02
    assert good.sum() >= 2970
    assert errors[good].norm() < 1.12 * bound[good].norm()


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor):
            self.calls.append((function, result.shape, result.dtype))
        return result


def test_the_work_is_the_same_for_all_data_and_in_single_precision():
    fixed = FixedEstimator(SMALL.with_calibration(2.0), 2, at_most=True)
    pilots = Pilots(torch.randn(4, 4))
    records = []
    fixed(small())
    for y in (small(), small(seed=1), 0 * small()):
        with Record() as record:
            found = fixed(y, pilots=pilots)
        records.append(record.calls)
    assert records[0] == records[1] == records[2]
    assert not {dtype for *_, dtype in records[1]} & {torch.float64, torch.complex128}
    assert found.doa.isnan().all()
    assert not any(own.any() for own in (found.channel, found.count, found.noise_std))


@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize("pilots", [None, Pilots(np.eye(4)[::-1].copy())])
def test_an_empty_batch_or_a_lost_channel_stops_nothing(at_most, pilots):
    fixed, y = FixedEstimator(SMALL, 2, at_most=at_most), small(2).requires_grad_()
    for mask in (None, y[:0] != 0, torch.ones(3, dtype=torch.bool)):
        assert fixed(y[:0], mask=mask, pilots=pilots).gains.shape == (0, 2, 2)
    found = fixed(y, mask=torch.tensor([False, True]).view(2, 1, 1, 1), pilots=pilots)
    assert found.count.tolist() == [0, 1 if at_most else 2]
    (found.channel.real.sum() + found.doa.nansum()).backward()
    assert y.grad.isfinite().all()
    assert y.grad[1].any()


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_the_units_of_y_change_nothing(factor):
    fixed, y = FixedEstimator(SMALL, 1), small()
    expected, found = fixed(y), fixed(factor * y)
    torch.testing.assert_close(found.doa, expected.doa)
    torch.testing.assert_close(found.doa_std, expected.doa_std)
    torch.testing.assert_close(found.noise_std / factor, expected.noise_std)


def test_the_result_still_unpacks_into_six_and_keeps_the_rest():
    found = FixedEstimator(SMALL, 1)(small())
    doa, dod, gains, channel, _, _ = found
    assert (
        (doa, dod, gains, channel)
        == (found.doa, found.dod, found.gains, found.channel)
        == found[:4]
    )
    assert found._replace(doa=dod).doa is dod
    for twin in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        torch.testing.assert_close(twin._asdict(), found._asdict(), equal_nan=True)


def test_vmap_func_grad_and_the_meta_device():
    fixed, y = FixedEstimator(SMALL, 1), small()
    torch.testing.assert_close(torch.vmap(fixed)(y)._asdict(), fixed(y)._asdict(), equal_nan=True)
    found = torch.func.grad(lambda y: fixed(y).doa.sum())(y)
    fixed(y.requires_grad_()).doa.sum().backward()
    torch.testing.assert_close(found, y.grad)
    assert fixed.to("meta")(y.to("meta")).gains.shape == (3, 1, 2)


def test_gradients_to_y_and_the_beams_match_finite_differences():
    beams = torch.linalg.qr(torch.randn(4, 4, dtype=torch.cdouble)).Q.contiguous()
    fixed, y = FixedEstimator(SMALL, 1), beams @ small(1, dtype=torch.cdouble)
    inputs = y.requires_grad_(), beams.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, beams: fixed(y, pilots=Pilots(beams))[:4], inputs, fast_mode=True
    )


def test_only_a_network_that_was_passed_in_is_trained():
    assert not any(own.requires_grad for own in FixedEstimator(SMALL, 1).parameters())
    network = UnrolledADMM(SMALL, 2, sign_steps=1)
    trained = {own for own in FixedEstimator(SMALL, 1, network).parameters() if own.requires_grad}
    assert trained == set(network.parameters())


def test_every_learned_number_gets_the_gradient_of_finite_differences():
    geometry = Geometry.harmonic(5, 4, 2)
    fixed = FixedEstimator(geometry, 2, UnrolledADMM(geometry, 3, sign_steps=1)).double()
    y = simulate(geometry, 4, n_paths=2, pair_gap=0.05, snr_db=10).y
    fixed.requires_grad_()(y).doa.sum().backward()
    # The first layer has no earlier one, and the last one's channel is not read.
    idle = {f"network.layers.0.{name}" for name in ("momentum", "inertia", "carry")}
    idle.add("network.layers.2.log_tau")
    for name, parameter in fixed.named_parameters():
        move = 1e-6 * torch.randn_like(parameter)
        with torch.no_grad():
            ahead, behind = (
                torch.func.functional_call(fixed, {name: parameter + own}, y).doa.sum()
                for own in (move, -move)
            )
        assert parameter.grad.any() == (name not in idle), name
        expected = pytest.approx((ahead - behind).item() / 2, rel=1e-2, abs=1e-14)
        assert (parameter.grad * move).sum().item() == expected, name


def test_the_learned_numbers_are_saved_with_the_network(root, tmp_path):
    fixed, path = FixedEstimator(SMALL, 1, UnrolledADMM(SMALL, 2, sign_steps=1)), tmp_path / "a.net"
    fixed.tuning.log_floor.fill_(-1.5)
    fixed.save(path)
    torch.testing.assert_close(FixedEstimator(RADIO, 1, path).state_dict(), fixed.state_dict())
    torch.testing.assert_close(
        UnrolledADMM.load(path, RADIO).state_dict(), fixed.network.state_dict()
    )
    stored = FixedEstimator(SMALL, 1, root / "tests" / "fixtures" / "network-2.safetensors")
    assert stored.tuning.schedule()["floor"] == pytest.approx([0.125])


@pytest.mark.parametrize(
    ("geometry", "name"), [(SMALL, "harmonic-fixed"), (RADIO, "wideband-fixed")]
)
def test_the_state_of_the_first_releases_default_still_loads(geometry, name):
    state = UnrolledADMM.pretrained(geometry, name).state_dict(prefix="0.network.")
    model, y = torch.nn.Sequential(FixedEstimator(geometry, 1)), simulate(geometry, 2, n_paths=1).y
    model.load_state_dict(state)
    assert not any(own.requires_grad for own in model.parameters())
    assert torch.equal(model(y).doa, FixedEstimator(geometry, 1, name)(y).doa)


def test_it_compiles_to_one_graph(geometries):
    geometry = geometries["panel"].with_calibration(2j)
    fixed = FixedEstimator(geometry, 1, UnrolledADMM(geometry, 1, "linf", sign_steps=1), steps=1)
    y = simulate(geometry, 2, n_paths=1, dtype=torch.complex64).y
    with torch.no_grad():
        found = torch.compile(fixed, fullgraph=True, backend="eager")(y)
        torch.testing.assert_close(found._asdict(), fixed(y)._asdict(), equal_nan=True)


def test_learned_beams_beat_random_ones(root):
    scope = runpy.run_path(str(root / "examples" / "learn_beams.py"))
    assert scope["learned"] < scope["random"] - 1


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: FixedEstimator(RADIO.with_near_field(1.0), 1), "near field"),
        (lambda: FixedEstimator(Geometry.from_positions(PANEL, PANEL, HERTZ), 1), "two angles"),
        (lambda: FixedEstimator(Geometry.from_positions(PANEL[1:], None, HERTZ), 1), "neither"),
        (lambda: FixedEstimator(SMALL, 1, at_most="yes"), "at_most"),
        (lambda: FixedEstimator(SMALL, 0), "n_paths"),
        (lambda: FixedEstimator(SMALL, 12), "n_paths"),
        (lambda: FixedEstimator(SMALL, 1, ADMM(SMALL)), "UnrolledADMM"),
        (lambda: FixedEstimator(SMALL, 1, UnrolledADMM(RADIO)), "built for"),
        (
            lambda: FixedEstimator(SMALL, 3)(small()[:, :, :1], pilots=Pilots(np.ones((1, 4)))),
            "need more",
        ),
        (lambda: FixedEstimator(SMALL, 3)(small(), mask=torch.eye(4, 3) > 0), "need more"),
    ],
)
def test_what_it_cannot_serve_is_refused(build, reason):
    with pytest.raises(ValueError, match=reason):
        build()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_what_the_cpu_gives():
    fixed, y = FixedEstimator(SMALL, 1), small()
    expected = fixed(y).channel
    torch.testing.assert_close(fixed.cuda()(y.cuda()).channel.cpu(), expected, atol=1e-4, rtol=0)
