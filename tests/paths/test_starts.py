"""The steps before the search, and the light network that starts it."""

import copy
import math

import pytest
import torch

from mfanm_torch import SCENARIOS, Estimator, Geometry, UnrolledADMM, simulate
from mfanm_torch.model.channel import sines_of
from mfanm_torch.model.simulation.metrics import FAILURE_ERROR, sine_errors
from mfanm_torch.model.simulation.scenarios import radio_geometry
from mfanm_torch.paths.objective.evidence import PathSet
from mfanm_torch.paths.objective.prior import Prior
from mfanm_torch.paths.search import loop
from mfanm_torch.solvers.extraction import vandermonde
from mfanm_torch.solvers.relaxation.lifts import make_lift

HARMONIC, RADIO = Geometry.harmonic(8, 8, 4), radio_geometry(8, 7, 12)


def failures(paths, drawn):
    return int((sine_errors(paths.doa, paths.dod, drawn.doa, drawn.dod) > FAILURE_ERROR).sum())


@pytest.mark.parametrize("geometry", [HARMONIC, RADIO])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_subspace_iteration_finds_the_masses(geometry, dtype, tolerance):
    lift = make_lift(geometry.sides[0])
    sines = torch.tensor([-0.7, 0, 0.6], dtype=torch.float64) + 0.2 * torch.rand(50, 3)
    t = lift.moments(sines, 0.02 + torch.rand_like(sines)).to(dtype)
    spectrum = vandermonde.decompose(lift, t, 3)
    found, valid = vandermonde.sines(lift, spectrum, torch.full((50,), 3))
    assert spectrum.values.shape[1] < spectrum.matrix.shape[1]
    assert valid.all()
    torch.testing.assert_close(found.sort().values, sines, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", ["harmonic", "close", "squint"])
def test_the_starter_leads_where_the_deep_network_leads(name):
    geometry, n_paths = SCENARIOS[name].geometry, SCENARIOS[name].n_paths
    y = SCENARIOS[name].simulate(24, seed=8).y
    light = Estimator(geometry)(y, n_paths)
    deep = Estimator(geometry, UnrolledADMM.pretrained(geometry))(y, n_paths)
    torch.testing.assert_close(light.doa, deep.doa, atol=1e-5, rtol=0)


def test_paths_are_found_where_the_starter_sees_nothing():
    drawn = simulate(RADIO, 8, snr_db=30, gap=0.2)
    y = drawn.y.clone()
    y[:, 1::3] = 0
    assert failures(Estimator(RADIO)(y, 3), drawn) == 0


def test_the_starter_is_no_state_of_the_estimator():
    estimator, y = Estimator(RADIO), simulate(RADIO, 2).y
    names = {f"solver.{name}" for name in estimator.solver.state_dict()}
    assert set(estimator.state_dict()) == set(dict(estimator.named_parameters())) == names
    twin = copy.deepcopy(estimator).double()
    torch.testing.assert_close(twin(y, 3).doa, estimator(y, 3).doa)
    assert all(buffer.is_meta for buffer in twin.to("meta").buffers())


@pytest.mark.parametrize("geometry", [Geometry.harmonic(2, 12, 3), Geometry.harmonic(10, 2, 4)])
@pytest.mark.parametrize("snr_db", [40, math.inf])
def test_a_two_antenna_side_does_not_leave_paths_on_its_lobes(geometry, snr_db):
    drawn = simulate(geometry, 100, snr_db=snr_db, gap=0.25, seed=3)
    # About one channel in a hundred does stay on a lobe, so over five is a one in 2,000 chance.
    assert failures(Estimator(geometry)(drawn.y, 3), drawn) <= 5


def test_noise_on_many_frequencies_is_not_tried_as_a_path(monkeypatch):
    geometry, trials = radio_geometry(6, 6, 400), []
    refine = loop.refine
    monkeypatch.setattr(loop, "refine", lambda *a, **k: trials.append(1) or refine(*a, **k))
    drawn = simulate(geometry, 4, n_paths=2, gap=0.5)
    assert failures(Estimator(geometry, delays=False)(drawn.y, 2), drawn) == 0
    assert len(trials) == 1


@pytest.mark.parametrize("geometry", [Geometry.harmonic(10, 1, 3), Geometry.harmonic(2, 12, 3)])
def test_a_start_with_every_path_split_is_merged_back(geometry, view_of):
    drawn = simulate(geometry, 40, snr_db=math.inf, gap=0.3, seed=5)
    view = view_of(geometry, drawn.y)
    sines = sines_of(drawn.doa, drawn.dod).repeat(1, 2, 1)
    sines = sines + 0.01 * torch.randn_like(sines) * (sines != 0)
    start = PathSet.at(view, sines[..., : view.atom.size], torch.full((40,), 6))
    fit = loop.search(view, start, Prior.of(view, None, 1e-3))
    assert fit.count.tolist() == [3] * 40
