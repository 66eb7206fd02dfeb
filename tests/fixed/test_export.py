"""Exported files against the true paths, and against the module that wrote them."""

import io
import runpy
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import mfanm_torch
from mfanm_torch import FixedEstimator, Geometry, Pilots, UnrolledADMM, simulate
from mfanm_torch.exporting import onnx_bytes, program_bytes

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

HERTZ, STEP = [26e9, 28e9, 30e9], 4.9e-3
INSTALLED = str(Path(mfanm_torch.__file__).parent).encode()
TESTS = str(Path(__file__).parent).encode()
RUNTIME = tuple(map(int, onnxruntime.__version__.split(".")[:2]))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def opened(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)

    def run(y, mask=None):
        inputs = {"y": torch.view_as_real(y).numpy()} | (
            {} if mask is None else {"mask": mask.numpy()}
        )
        outputs = zip(session.get_outputs(), session.run(None, inputs), strict=True)
        fields = {output.name: torch.from_numpy(values) for output, values in outputs}
        return fields | {
            name: torch.complex(*fields[name].unbind(-1)) for name in ("gains", "channel")
        }

    return run


def beams(*shapes, paired=False):
    return Pilots(*(torch.randn(shape, dtype=torch.complex64) for shape in shapes), paired=paired)


def assert_as_the_module(run, fixed, y, mask=None, **measured):
    expected = fixed(y, mask=mask, **measured)._asdict()
    # Old releases of ONNX Runtime cannot multiply a table with an empty batch.
    for rows in (slice(None), slice(1, 2), slice(0))[: 3 if RUNTIME >= (1, 32) else 2]:
        found = run(y[rows], None if mask is None else mask[rows])
        assert list(found) == list(expected)
        for field, values in expected.items():
            slack = (
                {"atol": 1e-7, "rtol": 0.02}
                if field.endswith(("std", "ned"))
                else {"atol": 1e-3, "rtol": 0}
            )
            torch.testing.assert_close(found[field], values[rows], equal_nan=True, **slack)


@pytest.fixture(scope="module")
def custom(adaptive_layer):
    """An estimator with a user's layer, on the geometry of the example."""
    geometry = Geometry.harmonic(8, 8, 4)
    network = UnrolledADMM(geometry, 1, "linf", sign_steps=1, layer=adaptive_layer)
    return FixedEstimator(geometry, 2, network, steps=2).requires_grad_(False)


def test_a_users_layer_exports_to_a_file_that_runs_without_torch(
    custom, root, tmp_path, monkeypatch, capfd
):
    # One test, so that the workers of a parallel run share one slow export.
    monkeypatch.chdir(tmp_path)
    custom.export(path := tmp_path / "fixed.onnx")
    assert capfd.readouterr() == ("", "")
    onnx.checker.check_model(path, full_check=True)
    assert not any(folder in path.read_bytes() for folder in (INSTALLED, TESTS, b"site-packages"))
    model = onnx.load(path)
    assert {entry.key: entry.value for entry in model.metadata_props} == {"mfanm_format": "2"}
    for value in (*model.graph.input, *model.graph.output):
        assert value.type.tensor_type.shape.dim[0].dim_param == "batch"
    # ONNX Runtime 1.20 reads up to this version, and refuses nodes that have no name.
    assert model.ir_version <= 10
    assert len({node.name for node in model.graph.node}) == len(model.graph.node)

    drawn = simulate(custom.geometry, 5, n_paths=2, gap=0.4, snr_db=35, dtype=torch.complex64)
    y, run = drawn.y, opened(path)
    y[3, 1], y[4] = 0, 0
    assert run(y)["count"].tolist() == [2, 2, 2, 2, 0]
    assert (run(y)["channel"] - drawn.clean)[:3].norm() < 0.02 * drawn.clean[:3].norm()
    assert_as_the_module(run, custom, y)
    y[0, 0, 0, 0], y[1, :, 2] = torch.nan, 0
    found = run(y)
    assert found["count"].tolist() == [0, 0, 2, 2, 0]
    assert all(found[name][:2].isnan().all() for name in ("doa", "noise_std", "unexplained"))
    assert_the_example_runs(root / "examples" / "onnx_with_numpy.py")


def assert_the_example_runs(example):
    code = f"import runpy, sys; sys.modules['torch'] = None; runpy.run_path({str(example)!r})"
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, timeout=60)
    assert len(done.stdout.splitlines()) == 2
    scope = runpy.run_path(str(example))
    np.testing.assert_allclose(scope["angles"][0][0, :2], scope["doa"], atol=0.01)
    np.testing.assert_allclose(scope["angles"][2][0, :2], scope["dod"], atol=0.01)


@pytest.mark.exports
def test_the_example_runs_the_commands_file(mfanm, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = root / "examples" / "onnx_with_numpy.py"
    for line in example.read_text("utf-8").splitlines():
        if line.strip().startswith("mfanm "):
            assert mfanm(*line.split()[1:])[::2] == (0, "")
    assert_the_example_runs(example)


@pytest.mark.exports
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("uneven", {"at_most": True}),
        ("wideband", {"beams": [(40, 8), (40, 6)], "paired": True, "network": "wideband-3"}),
        ("calibrated by entry", {"beams": [(7, 8), (3, 6, 6)], "masked": True, "snapshots": 2}),
        ("learned panel", {"snapshots": 3}),
        ("sparse", {"masked": True}),
    ],
)
def test_onnx_finds_the_paths_at_any_batch_size(geometries, tmp_path, name, settings):
    geometry, snapshots = geometries[name], settings.get("snapshots")
    masked, at_most = settings.get("masked", False), settings.get("at_most", False)
    pilots = beams(*settings["beams"], paired="paired" in settings) if "beams" in settings else None
    fixed = FixedEstimator(geometry, 2 + at_most, settings.get("network"), at_most=at_most)
    fixed.export(path := tmp_path / "fixed.onnx", snapshots=snapshots, masked=masked, pilots=pilots)
    onnx.checker.check_model(path, full_check=True)

    scene = {"n_paths": 2, "gap": 0.4, "snr_db": 35, "pilots": pilots, "snapshots": snapshots}
    drawn, run = simulate(geometry, 5, dtype=torch.complex64, **scene), opened(path)
    y, mask = drawn.y.clone(), torch.rand(drawn.y.shape) < 0.9 if masked else None
    y[4] = 0
    if masked:
        y[3, ..., 0] = 0
        y = y.where(mask, torch.nan)
    found = run(y, mask)
    assert found["count"].tolist() == [2, 2, 2, 2, 0]
    assert (found["channel"] - drawn.clean)[:4].norm() < 0.02 * drawn.clean[:4].norm()
    assert_as_the_module(run, fixed, y, mask, snapshots=bool(snapshots), pilots=pilots)


@pytest.mark.exports
def test_onnx_turns_angles_all_the_way_round(tmp_path):
    flat = STEP * np.array([[x, y, 0] for x in range(4) for y in range(4)])
    geometry = Geometry.from_positions(flat, None, HERTZ)
    FixedEstimator(geometry, 1).export(path := tmp_path / "fixed.onnx")
    drawn = simulate(geometry, 40, n_paths=1, snr_db=60, dtype=torch.complex64)
    assert drawn.doa.min() < -2 < 2 < drawn.doa.max()
    torch.testing.assert_close(opened(path)(drawn.y)["doa"], drawn.doa, atol=0.01, rtol=0)


@pytest.mark.exports
def test_a_users_layer_exports_to_a_torch_program(custom, tmp_path):
    custom.export(path := tmp_path / "fixed.pt2")
    y = simulate(custom.geometry, 3, n_paths=2, dtype=torch.complex64).y
    # The loader of torch 2.6 warns of every constant in a program.
    with warnings.catch_warnings(action="ignore"):
        run = torch.export.load(path).module()
    torch.testing.assert_close(run(y)["doa"], custom(y).doa)


def test_onnx_keeps_small_terms_and_a_free_batch():
    class Guarded(torch.nn.Module):
        def forward(self, x):
            x = x[:, None, :, None]
            return {"ratio": (x @ x.mT + 1e-20) / (x + 1e-20), "scaled": x * (1 + 2**-20)}

    session = onnxruntime.InferenceSession(onnx_bytes(Guarded(), {"x": torch.ones(2, 3)}, {}))
    assert [output.shape[0] for output in session.get_outputs()] == ["batch"] * 2
    ratio, scaled = session.run(None, {"x": np.float32([[0, 0, 0], [1, 1, 1], [0, 0, 0]])})
    assert (ratio == 1).all()
    assert scaled.max() == 1 + 2**-20


def test_a_torch_program_keeps_its_batch_free_and_holds_no_path():
    module, notes = torch.nn.Linear(3, 2), {"mfanm_format": ""}
    stored = program_bytes(module, (torch.ones(2, 3),), {"mfanm_format": "7"})
    program, x = torch.export.load(io.BytesIO(stored), extra_files=notes), torch.randn(5, 3)
    torch.testing.assert_close(program.module()(x), module(x))
    assert notes == {"mfanm_format": "7"}
    assert b"site-packages" not in stored


@pytest.mark.exports
def test_a_torch_program_runs_on_any_batch_without_this_package(mfanm, tmp_path):
    geometry, program = Geometry.ula(4, 1, HERTZ, STEP), tmp_path / "fixed.pt2"
    y = simulate(geometry, 5, n_paths=1, dtype=torch.complex64).y
    np.savez(tmp_path / "set.npz", y=y.numpy(), frequencies=HERTZ, spacing=STEP)
    settings = ("--paths", 1, "--steps", 1, "--checkpoint", "wideband-starter")
    assert mfanm("export", tmp_path / "set.npz", "--out", program, *settings)[::2] == (0, "")
    with zipfile.ZipFile(program) as archive:
        assert not any(INSTALLED in archive.read(name) for name in archive.namelist())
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


@pytest.mark.parametrize(
    ("network", "settings", "reason"),
    [
        (None, {"dtype": torch.complex128}, "single precision"),
        ("harmonic-eigh", {}, "sign_steps"),
        (None, {"pilots": Pilots(np.ones((1, 4)), np.ones((1, 3)))}, "need more"),
    ],
)
def test_what_onnx_cannot_hold_is_refused_and_leaves_no_file(tmp_path, network, settings, reason):
    with pytest.raises(ValueError, match=reason):
        FixedEstimator(Geometry.harmonic(4, 3, 2), 1, network).export(
            tmp_path / "a.onnx", **settings
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.onnx", "a.pt2"])
@pytest.mark.parametrize("snapshots", [10**6, 10**12])
def test_too_many_snapshots_are_refused_before_memory_is_taken(tmp_path, name, snapshots):
    fixed = FixedEstimator(Geometry.harmonic(8, 8, 4), 1)
    with (
        mock.patch("torch.ones", side_effect=MemoryError),
        pytest.raises(ValueError, match="limit"),
    ):
        fixed.export(tmp_path / name, snapshots=snapshots)


def test_a_missing_extra_is_named_with_the_command_for_a_clone(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[onnx\]"'):
        FixedEstimator(Geometry.harmonic(4, 3, 2), 1).export(tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())


def test_onnx_refuses_to_drop_the_estimators_own_hooks(tmp_path):
    fixed = FixedEstimator(Geometry.harmonic(4, 3, 2), 1)
    fixed.register_forward_hook(lambda *_: None)
    with pytest.raises(ValueError, match="hooks on this FixedEstimator"):
        fixed.export(tmp_path / "a.onnx")
