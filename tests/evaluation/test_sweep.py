"""Sweeps and their plots, the public moments, and the manual's page."""

import math
import re
import runpy

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, Geometry, simulate, solved_moments, sweep, true_moments

GEOMETRY = Geometry.harmonic(6, 6, 2)


def test_the_error_of_y_itself_follows_the_snr():
    curves = sweep({"y": lambda y: y}, GEOMETRY, "snr_db", np.array([0, 10, 20]))
    assert curves.curve("y") == pytest.approx([0, -10, -20], abs=0.3)
    assert curves[10]["y"].channel_db == curves.rows()[1]["channel (dB)"]
    (axes,) = curves.plot().axes
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [[0, 10, 20], curves.curve("y")])


def test_a_sweep_takes_a_users_channels_and_plots_names_as_text(tmp_path):
    def draw(geometry, site):
        clean = torch.ones(2, *geometry.shape, dtype=torch.cfloat)
        return {"y": clean * (1 + len(site) / 10), "clean": clean}

    methods = {name: lambda y: y for name in (r"$\nonsense$", "_hidden", *"abcdefgh")}
    curves = sweep(methods, GEOMETRY, "site", ["a", r"$\unknown$"], draw=draw)
    assert curves.curve("_hidden") == pytest.approx([-20, 0], abs=1e-4)
    assert len(curves.plot(tmp_path / "a.png", title=r"$\frac$").legends[0].texts) == 10
    assert (tmp_path / "a.png").stat().st_size


@pytest.mark.parametrize(
    ("setting", "values", "expected"),
    [
        ("snr", [0], "unexpected keyword"),
        ("snr_db", [], "at least one"),
        ("snr_db", [1, 1], "different"),
    ],
)
def test_a_bad_sweep_is_refused(setting, values, expected):
    with pytest.raises(ValueError, match=expected):
        sweep({"y": lambda y: y}, GEOMETRY, setting, values)


_PANEL = Geometry.from_positions(0.15 * np.indices((1, 5, 5)).reshape(3, -1).T, None, [1e9])


@pytest.mark.parametrize("geometry", [GEOMETRY, _PANEL])
def test_an_exact_optimum_has_the_true_moments(geometry):
    solver, drawn = ADMM(geometry, tol=1e-5), simulate(geometry, 2, n_paths=1, snr_db=math.inf)
    found = solved_moments(solver, solver(drawn.y, 0))
    torch.testing.assert_close(found, true_moments(solver, drawn), atol=2e-3, rtol=0)


def test_the_manuals_code_runs(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, page = {}, (root / "docs" / "evaluation.md").read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(block, scope)
    assert scope["report"]["Estimator"].over_bound < scope["report"]["MUSIC"].over_bound
    assert (
        scope["site_report"]["Wiener"].channel_db < scope["site_report"]["as measured"].channel_db
    )


def test_the_example_plots_error_against_snr(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = runpy.run_path(str(root / "examples" / "error_against_snr.py"))["curves"]
    assert curves.curve("ADMM") == pytest.approx(curves.curve("exact SDP"), abs=0.1)
    assert np.all(np.diff(curves.curve("network")) < 0)
    assert (tmp_path / "error_against_snr.png").exists()
