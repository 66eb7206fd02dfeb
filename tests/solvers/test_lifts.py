import numpy as np
import pytest
import torch

from mfanm_torch import Geometry, simulate
from mfanm_torch.model.antennas.line import Side
from mfanm_torch.solvers import step
from mfanm_torch.solvers.data_term import whole_channel
from mfanm_torch.solvers.embedding import Embedding
from mfanm_torch.solvers.extraction.vandermonde import moment_matrix, moment_sums
from mfanm_torch.solvers.relaxation.lifts import ChebyshevLift, HarmonicLift, make_lift
from mfanm_torch.solvers.relaxation.problem import Problem, Variables

SIDES = [
    Side(5, (0.5, 1.0, 1.5)),
    Side(4, (0.9, 0.6)),
    Side(6, (0.43, 0.4712, 0.5)),
    Side(2, (0.3,)),
    Side(12, (0.5, 2.0)),
    Side(24, (0.43, 0.4712, 0.5)),
]


def inner(first, second):
    return (first.conj() * second).real.sum()


def hermitian_like(matrices):
    noise = torch.randn_like(matrices)
    return noise + noise.mH


def test_the_cheaper_lift_is_chosen():
    assert [type(make_lift(side)) for side in SIDES[:3]] == [HarmonicLift] * 2 + [ChebyshevLift]
    assert make_lift(SIDES[0]).order == 13
    assert isinstance(make_lift(Side(8, tuple(np.arange(90, 101) / 200))), ChebyshevLift)


@pytest.mark.parametrize("side", SIDES)
def test_moments_give_the_lags_and_a_semidefinite_matrix(side):
    lift = make_lift(side)
    sines, weights = np.array([-0.99, 0.3, 0.8]), np.array([1.0, 0.5, 2.0])
    t = lift.moments(torch.tensor(sines)[None], torch.tensor(weights)[None])
    lags = np.outer(side.nu, np.arange(1 - side.n, side.n))[..., None]
    expected = np.exp(-2j * np.pi * lags * sines) @ weights
    np.testing.assert_allclose(lift.lags(t)[0], expected.real + expected.imag, atol=1e-6)
    assert torch.linalg.eigvalsh(lift.toeplitz(t)).min() > -1e-10
    torch.testing.assert_close(lift.read(lift.toeplitz(t)), t)


@pytest.mark.parametrize("side", SIDES)
def test_the_real_cone_has_the_spectrum_of_t(side):
    lift = make_lift(side)
    t = torch.randn(1, lift.size, dtype=torch.float64)
    found = torch.linalg.eigvalsh(lift.cone(t)).flatten().sort().values
    torch.testing.assert_close(found, torch.linalg.eigvalsh(lift.toeplitz(t))[0])


@pytest.mark.parametrize("side", SIDES)
def test_adjoints(side):
    lift = make_lift(side)
    t = torch.randn(2, lift.size, dtype=torch.float64)
    blocks, lags = hermitian_like(lift.cone(t)), torch.randn_like(lift.lags(t))
    matrices = torch.randn_like(moment_matrix(lift, t))
    assert inner(lift.cone(t), blocks) == pytest.approx(inner(t, lift.cone_adjoint(blocks)))
    assert inner(lift.lags(t), lags) == pytest.approx(inner(t, lift.lags_adjoint(lags)))
    assert inner(moment_matrix(lift, t), matrices) == pytest.approx(
        inner(t, moment_sums(lift, matrices))
    )


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize(
    "geometry", [Geometry.harmonic(4, 3, 2), Geometry.ula(1, 4, [26e9, 29.1e9], 5e-3)]
)
@pytest.mark.parametrize("looks", [1, 3])
def test_the_step_minimises_the_augmented_lagrangian(geometry, norm, looks):
    problem, y = Problem(geometry, norm), simulate(geometry, snapshots=looks).y.flatten(1, 2)
    data = whole_channel(Embedding(geometry), y)
    blocks, *cones = problem.cones(step.start(problem, data).x)
    points = torch.randn_like(blocks), *map(hermitian_like, cones)
    penalties = tuple(torch.rand(1, dtype=torch.float64) + 0.1 for _ in points)
    state = step.advance(problem, data, torch.tensor([0.7], dtype=torch.float64), points, penalties)
    x = state.x
    leaves = [part.clone().requires_grad_() for part in (x.channel, *x.moments, *x.free)]
    sides = len(x.moments)
    x = Variables(leaves[0], tuple(leaves[1 : 1 + sides]), tuple(leaves[1 + sides :]))
    misfit = torch.view_as_real(y) - x.channel
    total = inner(misfit, misfit) / (2 * 0.7) + problem.value(x)
    for m, z, w, rho in zip(problem.cones(x), state.z, points, penalties, strict=True):
        total = total + rho / 2 * inner(m - 2 * z + w, m - 2 * z + w)
    assert max(slope.abs().max() for slope in torch.autograd.grad(total, leaves)) < 1e-9


def test_a_lift_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="moments, over the limit"):
        make_lift(Side(256, (5.01, 5.37)))
