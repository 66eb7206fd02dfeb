"""The project as a user meets it: the wheel, the examples, the manual's code, the layering."""

import ast
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

import mfanm_torch

# Each layer may import only from itself and from earlier ones.
LAYERS = [
    {"limits", "atomic", "threads", "batching", "slots", "exporting"},
    {"model"},
    {"solvers"},
    {"paths", "certificates"},
    {"estimator", "fixed"},
    {"channel_admm"},
    {"files"},
    {"recordings", "arrays"},
    {"plots", "comparison", "evaluation", "sionna"},
    {"bench"},
    {"cli"},
]


def test_imports_run_one_way(root):
    rank = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (root / "mfanm_torch").rglob("*.py"):
        parts = path.relative_to(root / "mfanm_torch").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and parts != ("__init__",)
            ):
                target = node.module.split(".")[0] if node.module else "cli"
                assert rank[target] <= rank[parts[0]], f"{path} imports {target}"


def test_every_public_name_is_documented(root):
    manual = (root / "docs" / "api.md").read_text(encoding="utf-8")
    for name in mfanm_torch.__all__:
        assert getattr(mfanm_torch, name)
        assert name in manual


@pytest.fixture
def example(root, tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(root / "examples" / name)), capsys.readouterr().out

    return run


def test_the_calibration_example_learns(example):
    first, *_, last = map(float, re.findall(r"residual (\S+) dB", example("inside_a_model.py")[1]))
    assert last < first - 10


def test_the_array_example_learns(example):
    errors = example("learn_an_array.py")[0]["errors"]
    assert errors["learned"] < errors["true"] + 0.5 < errors["nominal"] - 10


def test_the_radar_example_finds_its_targets(example):
    scope, _ = example("radar_frame.py")
    found = zip(scope["ranges"], scope["speeds"], scope["angles"], strict=True)
    for ours, true in zip(
        found, sorted(scope["targets"], key=lambda own: -abs(own[3])), strict=True
    ):
        assert list(map(float, ours)) == pytest.approx(true[:3], abs=0.5)


def test_the_training_example_improves(example):
    scope, _ = example("train_for_a_geometry.py")
    assert scope["after"] < scope["before"] - 1


def test_the_layer_example_learns(example):
    report = example("own_layer.py")[0]["report"]
    assert report["PredictingLayer"].channel_db < -25


def test_the_comparison_example_certifies(example):
    scope, _ = example("against_the_exact_sdp.py")
    assert scope["distance"] < 0.03
    assert scope["certificate"].unique


def test_the_readmes_code_runs(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    method, own_data = scopes = {}, {}
    blocks = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text("utf-8"), re.S)
    for block, scope in zip(blocks, scopes, strict=True):
        exec(block, scope)
    assert isinstance(method["network"], mfanm_torch.UnrolledADMM)
    assert method["certificate"].unique
    assert own_data["paths"].count.tolist() == [3] * 4


def test_the_wheel_works_outside_the_checkout(root, tmp_path):
    def run(*command, **options):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        root, source, ignore=shutil.ignore_patterns(".*", "build", "runs", "*.egg-info")
    )
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", source)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "mfanm_torch/py.typed" in names
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"mfanm_torch"}
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)

    # -S leaves out the hook of the editable install, so only the wheel can supply the package.
    libraries = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    python, env = (sys.executable, "-S"), os.environ | {"PYTHONPATH": libraries}
    short = ("--trainer.max_epochs=1", "--data.steps_per_epoch=2", "--data.validation_size=2")
    run(
        *python,
        site / "bin" / "mfanm-train",
        "fit",
        "--config",
        "configs/harmonic-3.yaml",
        *short,
        env=env,
    )
    link = root / "examples" / "street_canyon.npz"
    for more in ((), ("--checkpoint", "runs/harmonic-3/version_0/network.safetensors")):
        out = run(*python, site / "bin" / "mfanm", "estimate", link, "--json", *more, env=env)
        assert len(json.loads(out)["channels"][0]["paths"]) == 6
