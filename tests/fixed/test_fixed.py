"""`FixedEstimator` against true paths, and under torch's transforms."""

import runpy
import subprocess
import sys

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
GEOMETRIES = {
    "harmonic": Geometry.harmonic(6, 5, 3),
    "no squint": RADIO.without_squint(28e9),
    "calibrated": RADIO.with_calibration(
        1e-3 * np.exp(0.1 * np.arange(8) + 2j * np.arange(8))[:, None]
    ),
    "uneven": Geometry.from_positions(
        None, STEP * np.array([0, 0.8, 2.1, 2.9, 4.3, 5.2, 6]), HERTZ
    ),
    "panel": Geometry.from_positions(PANEL[::-1], None, HERTZ),
}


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


@pytest.mark.parametrize("name", GEOMETRIES)
def test_it_finds_the_paths_of_every_served_geometry(name):
    geometry = GEOMETRIES[name]
    drawn = simulate(geometry, 4, n_paths=2, gap=0.4, snr_db=70, dtype=torch.complex64)
    assert_true_paths(FixedEstimator(geometry, 2)(drawn.y), drawn)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_pilots_masks_and_snapshots_combine(paired, masked):
    rows = (36, 36) if paired else (7, 6)
    pilots = Pilots(
        *(torch.randn(k, n, dtype=torch.cdouble) for k, n in zip(rows, (8, 6), strict=True)), paired
    )
    drawn = simulate(RADIO, 4, n_paths=2, gap=0.4, snr_db=70, pilots=pilots, snapshots=2)
    mask = torch.rand(drawn.y.shape) < 0.9 if masked else None
    y = drawn.y.where(mask, torch.nan) if masked else drawn.y
    assert_true_paths(FixedEstimator(RADIO, 2)(y, snapshots=True, mask=mask, pilots=pilots), drawn)


def test_it_is_at_the_bound_among_grating_lobes():
    scenario = SCENARIOS["harmonic"]
    drawn = scenario.simulate(200, seed=3, dtype=torch.complex64)
    found = FixedEstimator(scenario.geometry, 3)(drawn.y)
    errors = sine_errors(found.doa, found.dod, drawn.doa, drawn.dod)
    bound = cramer_rao_bound(scenario.geometry, drawn)[..., :2].square().mean((1, 2)).sqrt()
    good = errors < 0.02
    assert good.sum() >= 198
    assert errors[good].norm() < 1.15 * bound[good].norm()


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
    fixed, pilots = FixedEstimator(SMALL.with_calibration(2.0), 2), Pilots(torch.randn(4, 4))
    records = []
    fixed(small())
    for y in (small(), small(seed=1), 0 * small()):
        with Record() as record:
            found = fixed(y, pilots=pilots)
        records.append(record.calls)
    assert records[0] == records[1] == records[2]
    assert not {dtype for *_, dtype in records[1]} & {torch.float64, torch.complex128}
    assert found.doa.isnan().all()
    assert not found.channel.any()


def is_dense(tensor):
    order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
    return tensor.permute(order).is_contiguous()


def test_no_lazy_conjugate_of_a_slice_is_reshaped():
    """Inductor expects the wrong strides of one, and is too slow to run here."""

    class Check(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if function is torch.ops.aten.view.default and arguments[0].is_conj():
                assert is_dense(arguments[0])
            return function(*arguments, **(keywords or {}))

    with torch.no_grad(), Check():
        assert FixedEstimator(SMALL, 2)(small(1), pilots=Pilots(torch.randn(4, 4))).doa.shape == (
            1,
            2,
        )


def test_vmap_func_grad_and_the_meta_device():
    fixed, y = FixedEstimator(SMALL, 1), small()
    torch.testing.assert_close(torch.vmap(fixed)(y), fixed(y), equal_nan=True)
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


def test_only_a_network_that_was_passed_in_is_trained_and_then_all_of_it():
    assert not any(own.requires_grad for own in FixedEstimator(SMALL, 1).parameters())
    network = UnrolledADMM(SMALL, 2, sign_steps=1)
    FixedEstimator(SMALL, 1, network)(small()).doa.sum().backward()
    assert all(own.grad is not None and own.grad.isfinite().all() for own in network.parameters())


def test_it_compiles_to_one_graph():
    geometry = GEOMETRIES["panel"].with_calibration(2j)
    fixed = FixedEstimator(geometry, 1, UnrolledADMM(geometry, 1, "linf", sign_steps=1), steps=1)
    y = simulate(geometry, 2, n_paths=1, dtype=torch.complex64).y
    with torch.no_grad():
        found = torch.compile(fixed, fullgraph=True, backend="eager")(y)
        torch.testing.assert_close(found, fixed(y), equal_nan=True)


def test_an_export_runs_on_any_batch_without_this_package(mfanm, tmp_path):
    geometry, program = Geometry.ula(4, 1, HERTZ, STEP), tmp_path / "fixed.pt2"
    y = simulate(geometry, 5, n_paths=1, dtype=torch.complex64).y
    np.savez(tmp_path / "set.npz", y=y.numpy(), frequencies=HERTZ, spacing=STEP)
    settings = ("--paths", 1, "--steps", 1, "--checkpoint", "wideband-starter")
    assert mfanm("export", tmp_path / "set.npz", "--out", program, *settings)[0] == 0
    code = """
import sys, numpy, torch
y = torch.from_numpy(numpy.load("set.npz")["y"])
run = torch.export.load("fixed.pt2").module()
numpy.save("doa.npy", torch.cat([run(y[:1])["doa"], run(y[1:])["doa"]]).numpy())
assert "mfanm_torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=240)
    expected = FixedEstimator(geometry, 1, "wideband-starter", 1)(y).doa
    np.testing.assert_allclose(np.load(tmp_path / "doa.npy"), expected, atol=1e-6)


def test_learned_beams_beat_random_ones(root):
    scope = runpy.run_path(str(root / "examples" / "learn_beams.py"))
    assert scope["learned"] < scope["random"] - 1


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: FixedEstimator(RADIO.with_near_field(1.0), 1), "near field"),
        (lambda: FixedEstimator(Geometry.from_positions(PANEL, PANEL, HERTZ), 1), "two angles"),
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
