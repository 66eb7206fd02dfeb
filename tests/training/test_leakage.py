import math
from dataclasses import replace

import pytest
import torch
from mfanm_torch.training.leakage import leakage_db

from mfanm_torch import Geometry, simulate
from mfanm_torch.solvers.moments import true_moments
from mfanm_torch.solvers.relaxation.problem import Problem

GEOMETRIES = [Geometry.harmonic(8, 6, 2), Geometry.ula(7, 1, [26e9, 27.5e9, 30e9], 4.9e-3)]


def moments_of(problem, channels):
    return true_moments(problem, channels).split([lift.size for _, lift in problem.arrays], 1)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_nothing_leaks_whatever_the_masses(geometry):
    problem, channels = Problem(geometry, "l2"), simulate(geometry, 4)
    others = replace(channels, gains=channels.gains * torch.tensor([[9.0], [1.0], [0.01]]))
    assert float(leakage_db(problem, moments_of(problem, others), channels)) == pytest.approx(-50)


def test_a_lost_path_leaks_its_share():
    """On 8 antennas, sines 0.25 apart are orthogonal."""
    geometry = Geometry.harmonic(8, 1, 1)
    problem, channels = Problem(geometry, "l2"), simulate(geometry, 1, n_paths=2)
    channels = replace(channels, doa=torch.tensor([[0.0, 0.25]], dtype=torch.float64).asin())
    sines = torch.tensor([[0.0, 0.5, -0.25]], dtype=torch.float64)
    t = problem.lifts[0].moments(sines, torch.ones_like(sines))
    assert float(leakage_db(problem, (t,), channels)) == pytest.approx(10 * math.log10(0.5), 1e-4)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_gradient_matches_finite_differences(geometry):
    problem, channels = Problem(geometry, "l2"), simulate(geometry, 2, n_paths=2, gap=0.4)
    noisy = [
        (t + 0.1 * torch.randn_like(t)).requires_grad_() for t in moments_of(problem, channels)
    ]
    assert torch.autograd.gradcheck(lambda *t: leakage_db(problem, t, channels), noisy)
