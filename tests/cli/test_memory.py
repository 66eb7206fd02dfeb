import errno
import subprocess
import sys

import numpy as np
import pytest
import torch

from mfanm_torch.cli import simulate
from mfanm_torch.cli.errors import reporting_errors


def no_mapping():
    raise OSError(errno.ENOMEM, "Cannot allocate memory")


# No address space is this large, so the requests fail without taking any memory.
@pytest.mark.parametrize(
    "action", [lambda: np.empty(2**58), lambda: torch.empty(2**58), no_mapping]
)
def test_running_out_of_memory_is_one_line_with_a_cure(capsys, action):
    assert reporting_errors("mfanm", action) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mfanm: error: out of memory: use fewer channels")


def test_other_faults_keep_their_traceback():
    with pytest.raises(RuntimeError, match="size"):
        reporting_errors("mfanm", lambda: torch.ones(2) + torch.ones(3))


def test_too_many_channels_are_refused_before_any_is_drawn(refusal, tmp_path, monkeypatch):
    assert "several files" in refusal("simulate", tmp_path / "a.npz", "--channels", 1_000_000)
    monkeypatch.setattr(simulate, "free_bytes", lambda: 2e6)
    assert "at most 108 " in refusal("simulate", tmp_path / "a.npz", "--channels", 200)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how much memory is left")
def test_the_free_memory_follows_a_limit_on_the_process():
    code = (
        "import resource; from mfanm_torch.cli.memory import free_bytes\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**28, 2**28)); print(free_bytes())"
    )
    assert 2**27 < float(subprocess.check_output([sys.executable, "-c", code])) < 2**28
