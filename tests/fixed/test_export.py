"""Exported files against the true paths, and against the module that wrote them."""

import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import mfanm_torch
from mfanm_torch import FixedEstimator, Geometry, Pilots, simulate

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")

HERTZ, STEP = [26e9, 28e9, 30e9], 4.9e-3
INSTALLED = str(Path(mfanm_torch.__file__).parent).encode()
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


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("harmonic", {"at_most": True}),
        ("wideband", {"masked": True, "snapshots": 2}),
        ("wideband", {"beams": [(7, 8), (3, 6, 6)], "masked": True}),
        ("wideband", {"beams": [(40, 8), (40, 6)], "paired": True, "network": "wideband-3"}),
        ("calibrated by entry", {}),
        ("uneven", {"network": "wideband-rho"}),
        ("panel", {"snapshots": 3}),
        ("learned lines", {}),
        ("learned panel", {"masked": True, "at_most": True}),
    ],
)
def test_onnx_finds_the_paths_at_any_batch_size(geometries, tmp_path, name, settings):
    geometry, snapshots = geometries[name], settings.get("snapshots")
    masked, at_most = settings.get("masked", False), settings.get("at_most", False)
    pilots = beams(*settings["beams"], paired="paired" in settings) if "beams" in settings else None
    fixed = FixedEstimator(geometry, 2 + at_most, settings.get("network"), at_most=at_most)
    fixed.export(path := tmp_path / "fixed.onnx", snapshots=snapshots, masked=masked, pilots=pilots)
    onnx.checker.check_model(path, full_check=True)
    assert INSTALLED not in path.read_bytes()

    scene = {"n_paths": 2, "gap": 0.4, "snr_db": 35, "pilots": pilots, "snapshots": snapshots}
    drawn, run = simulate(geometry, 5, dtype=torch.complex64, **scene), opened(path)
    y, mask = drawn.y.clone(), torch.rand(drawn.y.shape) < 0.9 if masked else None
    y[4] = 0
    y = y.where(mask, torch.nan) if masked else y
    found = run(y, mask)
    assert found["count"].tolist() == [2, 2, 2, 2, 0]
    assert (found["channel"] - drawn.clean)[:4].norm() < 0.02 * drawn.clean[:4].norm()
    expected = fixed(y, snapshots=bool(snapshots), mask=mask, pilots=pilots)._asdict()
    for rows in (slice(None), slice(1, 2), slice(0)):
        found = run(y[rows], mask[rows] if masked else None)
        assert list(found) == list(expected)
        for field, values in expected.items():
            slack = (
                {"atol": 1e-7, "rtol": 0.02}
                if field.endswith(("std", "ned"))
                else {"atol": 1e-3, "rtol": 0}
            )
            torch.testing.assert_close(found[field], values[rows], equal_nan=True, **slack)


def test_onnx_turns_angles_all_the_way_round_and_shows_nan(tmp_path):
    flat = STEP * np.array([[x, y, 0] for x in range(4) for y in range(4)])
    geometry = Geometry.from_positions(flat, None, HERTZ)
    FixedEstimator(geometry, 1).export(path := tmp_path / "fixed.onnx")
    drawn = simulate(geometry, 40, n_paths=1, snr_db=60, dtype=torch.complex64)
    drawn.y[0, 0, 0] = torch.nan
    found = opened(path)(drawn.y)
    assert drawn.doa.min() < -2 < 2 < drawn.doa.max()
    torch.testing.assert_close(found["doa"][1:], drawn.doa[1:], atol=0.01, rtol=0)
    assert found["count"][0] == 0
    assert all(found[name][0].isnan().all() for name in ("doa", "noise_std", "unexplained"))


def test_the_example_runs_the_commands_file_without_torch(mfanm, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = root / "examples" / "onnx_with_numpy.py"
    for line in example.read_text("utf-8").splitlines():
        if line.strip().startswith("mfanm "):
            assert mfanm(*line.split()[1:])[::2] == (0, "")
    code = f"import runpy, sys; sys.modules['torch'] = None; runpy.run_path({str(example)!r})"
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, timeout=60)
    assert len(done.stdout.splitlines()) == 2
    scope = runpy.run_path(str(example))
    np.testing.assert_allclose(scope["angles"][0][0, :2], scope["doa"], atol=0.01)
    np.testing.assert_allclose(scope["angles"][2][0, :2], scope["dod"], atol=0.01)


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


@pytest.mark.parametrize(
    "function",
    [
        lambda y: y - y.sum(0, keepdim=True),
        lambda y: y.flatten(),
        lambda y: y * y[:, 0],
        lambda y: y.clone().mul_(2),
    ],
)
def test_the_writer_refuses_what_would_be_wrong_for_another_batch(function):
    from mfanm_torch.fixed.onnx_writer import to_onnx

    with pytest.raises(NotImplementedError):
        to_onnx(lambda y: {"out": function(y)}, {"y": torch.ones(1, 3)}, {})
