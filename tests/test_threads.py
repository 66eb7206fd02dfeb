"""Work on several cores, and what it leaves of the caller's process."""

import subprocess
import sys
import threading

import pytest
import torch

from mfanm_torch import threads
from mfanm_torch.batching import over_chunks


def run(code):
    """A fresh process, as this one has set its thread count. The fault can also be a hang."""
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    ).stdout


def test_the_callers_large_batched_solves_still_work():
    code = """
import torch
from mfanm_torch import threads
list(threads.single_core_workers(2).map(abs, range(2)))
a = torch.randn(4, 192, 192, dtype=torch.float64) + 40 * torch.eye(192)
print(float((torch.linalg.solve(a, a) - torch.eye(192)).abs().max()))
"""
    assert float(run(code)) < 1e-12


def test_many_delayed_paths_refine_after_the_caller_sets_a_thread_count():
    code = """
import torch
from mfanm_torch import Estimator, simulate
from mfanm_torch.model.simulation.scenarios import radio_geometry
torch.set_num_threads(2)
geometry = radio_geometry(8, 8, 16)
y = simulate(geometry, 2, n_paths=70, gap=0, snr_db=30, gains="delayed", dtype=torch.complex64).y
print(float(Estimator(geometry, delays=True, assume_ideal=True)(y, 70).unexplained.max()))
"""
    assert float(run(code)) < 0.01


@pytest.mark.parametrize("reachable", [True, False])
def test_workers_take_one_core_and_other_threads_keep_theirs(monkeypatch, reachable):
    if not reachable:
        monkeypatch.setattr(threads, "_confine_locally", lambda: False)
    torch.set_num_threads(3)
    later = []
    with threads._pool.__wrapped__(3, 0) as pool:
        assert set(pool.map(lambda _: torch.get_num_threads(), range(9))) == {1}
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert [torch.get_num_threads(), *later] == [3, 3]


@pytest.mark.parametrize(("batch", "chunks"), [(19, [(19, 2)]), (20, [(10, 1), (10, 1)])])
@torch.no_grad()
def test_a_batch_is_split_only_if_each_thread_gets_enough(batch, chunks):
    torch.set_num_threads(2)
    parts = over_chunks(lambda y: (len(y), torch.get_num_threads()), (torch.ones(batch),), 1, 10)
    assert list(parts) == chunks
