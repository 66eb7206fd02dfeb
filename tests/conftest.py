import os
from pathlib import Path

import numpy as np
import pytest
import torch

from mfanm_torch.cli.main import main

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _one_seeded_thread():
    """The tests run in parallel processes already."""
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def real_data():
    folder = Path(os.environ.get("MFANM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real channels are not part of the project: set MFANM_DATA to their folder")
    return folder


@pytest.fixture
def channel_of():
    """The signal model, written out with no help from the library."""

    def build(geometry, sines, gains):
        hertz = np.array(geometry.frequencies)[:, None, None]
        m, n = np.arange(geometry.n_rx)[:, None], np.arange(geometry.n_tx)
        y = np.zeros(geometry.shape, complex)
        for (u, v), c in zip(sines, np.asarray(gains), strict=True):
            metres = geometry.spacing[0] * m * u + geometry.spacing[1] * n * v
            y += c[:, None, None] * np.exp(-2j * np.pi * hertz * metres / geometry.speed)
        return torch.from_numpy(y)

    return build


@pytest.fixture
def mfanm(capsys):
    """Runs the command in this process: exit code, standard output, standard error."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refusal(mfanm):
    """The single line with which the command refuses these arguments."""

    def run(*arguments):
        code, out, error = mfanm(*arguments)
        assert (code, out, error.count("\n")) == (2, "", 1), error
        return error

    return run
