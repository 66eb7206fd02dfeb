"""Changes to a channel that must change the answer only as the model says."""

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, simulate


@pytest.fixture(params=range(6))
def case(request):
    rng = np.random.default_rng(request.param)
    hertz = np.linspace(26e9, 30e9, rng.integers(6, 22))
    geometry = Geometry.ula(*rng.integers(5, 10, 2), hertz, rng.uniform(4e-3, 5e-3, 2))
    gains = ("fading", "delayed")[request.param % 2]
    y = simulate(geometry, 2, snr_db=25, gains=gains, spread_db=6, seed=request.param).y
    return geometry, y, Estimator(geometry)(y)


def assert_paths(found, doa, dod, delay, gains):
    torch.testing.assert_close(found.doa, doa, atol=1e-6, rtol=0)
    torch.testing.assert_close(found.dod, dod, atol=1e-6, rtol=0)
    torch.testing.assert_close(found.delay, delay, atol=1e-15, rtol=0, equal_nan=True)
    assert (found.gains - gains).norm() <= 1e-4 * gains.norm()


@pytest.mark.parametrize("factor", [1e-120, 3e80, np.exp(2j)])
def test_scale_and_common_phase(case, factor):
    geometry, y, paths = case
    assert_paths(
        Estimator(geometry)(y * factor), paths.doa, paths.dod, paths.delay, paths.gains * factor
    )


def test_reordering_the_frequencies(case):
    geometry, y, paths = case
    order = torch.randperm(geometry.n_freq).tolist()
    found = Estimator(geometry.at(np.array(geometry.frequencies)[order]))(y[:, order])
    assert_paths(found, paths.doa, paths.dod, paths.delay, paths.gains[..., order])


def test_swapping_the_arrays(case):
    geometry, y, paths = case
    swapped = Geometry.ula(
        geometry.n_tx, geometry.n_rx, geometry.frequencies, geometry.spacing[::-1]
    )
    assert_paths(Estimator(swapped)(y.mT), paths.dod, paths.doa, paths.delay, paths.gains)


@pytest.mark.parametrize("rows_for_a_thread", [1, 1000])
def test_two_threads_give_what_one_gives(case, monkeypatch, rows_for_a_thread):
    geometry, y, paths = case
    monkeypatch.setattr("mfanm_torch.paths.job._THREAD_ROWS", rows_for_a_thread)
    torch.set_num_threads(2)
    fields = (
        field.repeat(3, *[1] * (field.ndim - 1))
        for field in (paths.doa, paths.dod, paths.delay, paths.gains)
    )
    assert_paths(Estimator(geometry)(y.repeat(3, 1, 1, 1)), *fields)
    assert torch.get_num_threads() == 2
