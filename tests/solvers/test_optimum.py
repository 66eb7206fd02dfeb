"""ADMM and the exact SDP, against closed forms, each other and finite differences."""

import copy
import math
import pickle

import pytest
import torch

from mfanm_torch import ADMM, Estimator, ExactSDP, Geometry, UnrolledADMM, simulate
from mfanm_torch.solvers.relaxation.problem import noise_weight

HARMONIC = Geometry.harmonic(6, 5, 3)
RADIO = Geometry.ula(6, 5, [25.3e9, 27.9e9, 30.8e9], (4.8e-3, 4.5e-3))
GEOMETRIES = [HARMONIC, RADIO, Geometry.harmonic(8, 1, 2), Geometry.harmonic(1, 8, 2)]
SINES = [(-0.54, 0.62), (0.26, -0.16)]


@pytest.mark.parametrize("solver", [ADMM, ExactSDP])
@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_value_of_separated_paths_is_the_sum_of_their_norms(geometry, norm, solver, channel_of):
    gains = torch.randn(2, geometry.n_freq, dtype=torch.complex128).sgn() * torch.tensor(
        [[1], [0.7]]
    )
    if norm == "l2":
        gains = gains * (0.7 + 0.6 * torch.rand(gains.shape))
    y = channel_of(geometry, SINES, gains)
    solution = solver(geometry, norm)(y, noise_std=0)
    assert solution.converged
    assert solution.value == pytest.approx(gains.norm(dim=1).sum().item(), rel=1e-5)
    assert (solution.dual.conj() * y).real.sum() == pytest.approx(solution.value.item(), rel=1e-4)
    torch.testing.assert_close(solution.channel, y, atol=1e-5, rtol=0)


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("geometry", GEOMETRIES[:3])
def test_the_solvers_agree_on_noisy_channels(geometry, norm):
    y = simulate(geometry, 2, n_paths=2).y
    fast, exact = ADMM(geometry, norm)(y), ExactSDP(geometry, norm)(y)
    assert fast.converged.all()
    assert exact.converged.all()
    assert (fast.channel - exact.channel).norm() < 1e-4 * exact.channel.norm()
    tau = noise_weight(geometry, exact.noise_std)[:, None, None, None]
    for solution in (fast, exact):
        assert (solution.dual - (y - solution.channel) / tau).norm() < 1e-3 * solution.dual.norm()


def test_one_path_is_shrunk_by_the_stated_weight(channel_of):
    gains = torch.tensor([[1 + 1j, 2, -0.5j]], dtype=torch.complex128)
    y = channel_of(HARMONIC, SINES[:1], gains)
    tau = 0.3 * math.sqrt(30) * (math.sqrt(3) + math.sqrt(math.log(90)))
    expected = y * (1 - tau / (30 * gains.norm()))
    torch.testing.assert_close(ADMM(HARMONIC)(y, 0.3).channel, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("solver", "noise_std", "seed"),
    [
        *((solver, noise_std, 0) for solver in (ADMM, ExactSDP) for noise_std in (None, 0.3)),
        # These two optima are nearly degenerate.
        (ExactSDP, None, 10),
        (ExactSDP, None, 22),
    ],
)
def test_gradients_match_finite_differences(solver, noise_std, seed):
    geometry = Geometry.harmonic(4, 4, 2)
    y = simulate(geometry, n_paths=2, gap=0.4, seed=seed).y[0]
    weights, direction = torch.randn_like(y), torch.randn_like(y)

    def loss(layer, channel):
        solution = layer(channel, noise_std)
        return (solution.channel * weights).real.sum() + solution.value

    tight = solver(geometry, tol=1e-9)
    expected = (loss(tight, y + 1e-4 * direction) - loss(tight, y - 1e-4 * direction)) / 2e-4
    (gradient,) = torch.autograd.grad(loss(solver(geometry), y.requires_grad_()), y)
    assert (gradient.conj() * direction).real.sum() == pytest.approx(expected.item(), rel=1e-3)


@pytest.mark.parametrize("solver", [ADMM, ExactSDP])
def test_without_noise_the_gradient_of_the_value_is_the_dual(solver):
    y = torch.randn(2, 3, 3, dtype=torch.complex128, requires_grad=True)
    solution = solver(Geometry.harmonic(3, 3, 2))(y, 0)
    (gradient,) = torch.autograd.grad(solution.value, y)
    assert (gradient - solution.dual).norm() < 1e-3 * gradient.norm()


@pytest.mark.parametrize("solver", [ADMM, ExactSDP])
def test_stopping_early_shows_in_converged(solver):
    assert not solver(HARMONIC, max_iter=25)(simulate(HARMONIC, 2).y).converged.any()


def test_each_channel_stops_on_its_own():
    y, solver = simulate(HARMONIC, 3, snr_db=[0, 15, 30]).y, ADMM(HARMONIC, tol=1e-2)
    alone = torch.stack([solver(channel).channel for channel in y])
    torch.testing.assert_close(solver(y).channel, alone, atol=1e-5, rtol=0)


@pytest.mark.parametrize("solver", [ADMM, ExactSDP, UnrolledADMM])
def test_shapes_precision_and_degenerate_batches(solver):
    geometry = Geometry.harmonic(3, 2, 2)
    y = simulate(geometry, 4, n_paths=1, dtype=torch.complex64).y.reshape(2, 2, 2, 3, 2)
    y[0, 0] = 0
    solution = solver(geometry)(y.numpy())
    assert solution.channel.shape == solution.dual.shape == y.shape
    assert (solution.toeplitz_rx.shape, solution.toeplitz_tx.shape) == ((2, 2, 5, 5), (2, 2, 3, 3))
    assert (solution.channel.dtype, solution.value.dtype) == (torch.complex64, torch.float32)
    assert solution.converged.shape == (2, 2)
    assert solution.value[0, 0] == 0
    assert solver(geometry)(y[:0]).value.shape == (0, 2)
    solution = solver(geometry)(y.requires_grad_())
    (solution.value.sum() + solution.channel.real.sum()).backward()
    assert y.grad.isfinite().all()


def test_the_exact_layer_survives_copies_and_serves_an_estimator():
    drawn = simulate(HARMONIC, n_paths=2, snr_db=40, gap=0.3)
    estimator = Estimator(HARMONIC, ExactSDP(HARMONIC, tol=1e-4), refine=False)
    first = estimator(drawn.y, 2)
    torch.testing.assert_close(first.dod, drawn.dod, atol=5e-3, rtol=0)
    for twin in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        torch.testing.assert_close(twin(drawn.y, 2).dod, first.dod)


def test_a_problem_too_large_to_compile_points_to_admm():
    with pytest.raises(ValueError, match="use ADMM"):
        ExactSDP(Geometry.harmonic(32, 32, 8))
