"""Refinement's first steps on a few of many frequencies."""

import math

import pytest
import torch

from mfanm_torch import Estimator, simulate
from mfanm_torch.model.channel import sines_of
from mfanm_torch.model.inputs import to_unit_rms
from mfanm_torch.model.scenarios import radio_geometry
from mfanm_torch.paths import rehearsal
from mfanm_torch.paths.pipeline import make_data

BAND = radio_geometry(8, 6, 128)


def data_of(y, geometry=BAND):
    return make_data(geometry, to_unit_rms(y, None)[0], None, y.dtype)


def test_starts_move_to_the_truth_in_any_order_of_frequencies():
    shuffled = BAND.at([BAND.frequencies[i] for i in torch.randperm(BAND.n_freq)])
    drawn = simulate(shuffled, 8, snr_db=math.inf, gap=0.3)
    truth = sines_of(drawn.doa, drawn.dod)
    starts = rehearsal.rehearsed(data_of(drawn.y, shuffled), truth + 0.02, torch.full((8,), 3))
    torch.testing.assert_close(starts, truth, atol=1e-6, rtol=0)


def test_starts_stay_where_the_few_frequencies_cannot_see_the_paths():
    drawn = simulate(BAND, 4, snr_db=20, gap=0.3)
    y, places = drawn.y.clone(), rehearsal._thinned(data_of(drawn.y).model)[1]
    y[0, places] = 0
    y[1, places] = torch.randn_like(y[1, places])
    given = sines_of(drawn.doa, drawn.dod) + 0.02
    starts = rehearsal.rehearsed(data_of(y), given, torch.full((4,), 3))
    assert (starts == given).flatten(1).all(1).tolist() == [True, True, False, False]


@pytest.mark.parametrize("n_paths", [3, None])
@pytest.mark.parametrize("gains", ["fading", "delayed"])
def test_the_answer_is_that_of_all_the_frequencies(monkeypatch, n_paths, gains):
    y = simulate(BAND, 6, snr_db=10, gap=0.3, gains=gains, seed=2).y
    estimator = Estimator(BAND)
    quick = estimator(y, n_paths)
    monkeypatch.setattr(rehearsal, "_LEAST_FREQUENCIES", math.inf)
    plain = estimator(y, n_paths)
    torch.testing.assert_close((quick.doa, quick.dod), (plain.doa, plain.dod), atol=1e-6, rtol=0)
