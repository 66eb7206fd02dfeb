import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from mfanm_torch import SCENARIOS, Geometry, evaluate
from mfanm_torch.bench import report, stolen
from mfanm_torch.bench.harness import Settings, Table, columns, percentage
from mfanm_torch.bench.methods import line_up
from mfanm_torch.bench.parts.baseline import Checkout
from mfanm_torch.bench.peers.acoustic import one_snapshot_peers
from mfanm_torch.model.simulation.scenarios import radio_geometry

QUICK = Settings(0, True, torch.device("cpu"))
EASY = replace(
    SCENARIOS["harmonic"], geometry=radio_geometry(8, 6, 3, 0.3e9), n_paths=2, gap=0.5, snr_db=40
)


@pytest.mark.parametrize("name", line_up(EASY, QUICK))
def test_every_method_solves_an_easy_case(name):
    drawn = QUICK.draw(EASY, 4, gains="equal")
    assert QUICK.score(line_up(EASY, QUICK)[name](), EASY.geometry, drawn).angle_errors.max() < 0.01


def test_pyroomacoustics_gets_our_sign_and_bins():
    pytest.importorskip("pyroomacoustics")
    scenario = replace(
        EASY, geometry=Geometry.ula(8, 1, np.arange(1500, 5001, 500), 0.03, 340), n_paths=1
    )
    for variants in one_snapshot_peers(scenario.geometry).values():
        score = QUICK.score(variants[0], scenario.geometry, QUICK.draw(scenario, 3))
        assert score.angle_errors.max() < 0.005


def test_the_benchmarks_columns_are_the_figures_of_evaluate():
    drawn = QUICK.draw(EASY, 8)
    offsets = torch.tensor([1e-4] * 6 + [0.1] * 2)[:, None]
    methods = {"method": lambda y: (drawn.doa + offsets, drawn.dod)}
    score = evaluate(methods, EASY.geometry, drawn)["method"]
    row = columns(score)
    assert (row["failures (%)"], score.failures) == (25, 0.25)
    assert (row["RMS / bound"], row["ms per channel"]) == (score.over_bound, score.ms)


def test_a_quick_benchmark_writes_true_figures(mfanm, root, tmp_path):
    """A part of each kind. `mfanm bench --quick` runs them all, in under a minute."""
    (links := tmp_path / "links").mkdir()
    mfanm("simulate", links / "a.npz", "--frequencies", "26GHz:30GHz:12", "--gains", "delayed")
    parts = "one-sided,intervals,mismatch,links,arrays,beams,fixed,baseline,growth,exact"
    more = ("--links", links, "--baseline", root, "--packet", links / "a.npz", "--only", parts)
    assert mfanm("bench", "--quick", "--out", tmp_path, *more)[::2] == (0, "")
    document = json.loads((tmp_path / "results.json").read_text())
    rows = {table["name"]: table["rows"] for table in document["tables"]}
    assert document["format"] == 1
    assert [path.name for path in tmp_path.glob("*.png")] == ["beams.png"]
    assert rows["links"][1]["strong paths found (%)"] == 100
    assert all(0.2 < row["error / bound"] < 3 for row in rows["arrays"])
    assert rows["admm"][-1]["largest error"] < rows["admm"][1]["largest error"] < 0.05
    # The baseline is this same version, so it must give the same answers.
    assert [row["outcome"] for row in rows["baseline"]] == ["0", "3 paths"]
    assert [row["baseline's outcome"] for row in rows["baseline"]] == ["0", "3 paths"]


def test_what_cannot_run_is_refused(refusal, tmp_path):
    assert "'scenarios'" in refusal("bench", "--only", "everything")
    assert "needs --baseline" in refusal("bench", "--only", "baseline")
    assert "add --baseline" in refusal("bench", "--packet", "packet.npz")
    assert "no checkout" in refusal("bench", "--baseline", tmp_path)


def test_a_baseline_runs_its_own_code_and_leaves_ours_in_place(root, tmp_path):
    for folder in ("mfanm_torch", "checkpoints"):
        shutil.copytree(root / folder, tmp_path / folder)
    with (tmp_path / "mfanm_torch" / "estimator.py").open("a") as source:
        source.write("\nEstimator.forward = lambda *arguments: __file__\n")
    ours = sys.modules["mfanm_torch.estimator"]
    estimate = Checkout(tmp_path).estimator(EASY.geometry, QUICK.device)
    assert estimate(None).startswith(str(tmp_path))
    assert sys.modules["mfanm_torch.estimator"] is ours


def test_a_share_has_the_binomial_error_in_its_cell():
    row = percentage("failures", torch.arange(400) < 80)
    assert row["failures (%) ±"] == pytest.approx(100 * (0.2 * 0.8 / 400) ** 0.5, rel=0.15)
    headers, (text,) = report.cells(Table("name", "Title", "Note.", [row]))
    assert (headers, text[:7]) == (["failures (%)"], "20.0 ± ")


def test_only_tables_from_a_busy_host_carry_a_warning(monkeypatch, tmp_path):
    counters = tmp_path / "stat"
    monkeypatch.setattr(stolen, "_COUNTERS", counters)

    def tables():
        for text in ("cpu 700 0 0 50 0 0 0 250 9 9", "cpu 1690 0 0 50 0 0 0 260 9 9", "cpu 1"):
            counters.write_text(text)
            yield Table("name", "Title", "Note.")

    assert [table.note for table in stolen.noting_stolen_time(tables())] == [
        "Note. The host took 25% of the CPU time, which distorts times.",
        "Note.",
        "Note.",
    ]
