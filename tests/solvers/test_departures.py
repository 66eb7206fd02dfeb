"""Each place where the method departs from the paper and a number changes."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, DualSDP, ExactSDP, Geometry, certify, simulate
from mfanm_torch.bench.peers.full_cones import full_size_steps
from mfanm_torch.certificates.polynomial import Polynomial
from mfanm_torch.model.measurement.inputs import to_unit_rms

SMALL = Geometry.harmonic(4, 3, 2)
SINES = [(-0.54, 0.62), (0.26, -0.16)]


@pytest.fixture
def two_paths(channel_of):
    gains = torch.randn(2, 2, dtype=torch.complex128).sgn() * torch.tensor([[1], [0.7]])
    return channel_of(SMALL, SINES, gains), 1.7 * math.sqrt(2)


def papers_problem(y, zero_filled=False, toeplitz=True):
    """Proposition II on cones of size N_R + N_T, in cvxpy's complex variables."""
    n_freq, n_rx, n_tx = y.shape
    sizes = [n_freq * (n - 1) + 1 for n in (n_rx, n_tx)]
    rx, tx = (cp.Variable((size, size), hermitian=True) for size in sizes)
    constraints = [t[1:, 1:] == t[:-1, :-1] for t in (rx, tx) if toeplitz]
    for p in range(1, n_freq + 1):
        spread = [np.eye(size)[:, : p * n : p] for size, n in zip(sizes, (n_rx, n_tx), strict=True)]
        filled = spread[0] @ y[p - 1].numpy() @ spread[1].T
        if not zero_filled:
            filled = cp.Variable(sizes, complex=True)
            constraints.append(spread[0].T @ filled @ spread[1] == y[p - 1].numpy())
        constraints.append(cp.bmat([[2 * rx, filled], [filled.conj().T, 2 * tx / n_freq]]) >> 0)
    objective = cp.real(cp.trace(rx) / sizes[0] + cp.trace(tx) / sizes[1])
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.SCS, eps=1e-8)


def test_the_reduced_cones_equal_the_full_size_ones():
    y = to_unit_rms(torch.randn(1, *SMALL.shape, dtype=torch.complex128), None)[0]
    expected = papers_problem(y[0])
    assert ExactSDP(SMALL, "linf")(y, 0).value == pytest.approx(expected, rel=1e-5)
    assert ADMM(SMALL, "linf")(y, 0).value == pytest.approx(expected, rel=1e-5)
    assert full_size_steps(SMALL, y, 2000) == pytest.approx(expected, rel=1e-4)


def test_unsampled_entries_must_be_free(two_paths):
    y, atomic_norm = two_paths
    assert papers_problem(y) == pytest.approx(atomic_norm, rel=1e-5)
    assert papers_problem(y, zero_filled=True) > 1.3 * atomic_norm


def test_t_must_be_toeplitz(two_paths):
    y, atomic_norm = two_paths
    assert papers_problem(y, toeplitz=False) < 0.9 * atomic_norm


def test_the_papers_norm_sees_only_the_largest_gain(channel_of):
    y = channel_of(SMALL, SINES[:1], [[3, 4j]])
    assert ADMM(SMALL, "linf")(y, 0).value == pytest.approx(4 * math.sqrt(2), rel=1e-5)
    # Nor is the atomic norm the sum of the moduli, 7.
    assert ADMM(SMALL, "l2")(y, 0).value == pytest.approx(5, rel=1e-5)


def test_proposition_one_is_a_lower_bound(two_paths):
    y, atomic_norm = two_paths
    bound = DualSDP(SMALL)(torch.stack([y, 2 * y]).requires_grad_())
    assert bound.converged.all()
    assert 0.6 * atomic_norm < bound.value[0] < 0.99 * atomic_norm
    assert bound.value[1].item() == pytest.approx(2 * bound.value[0].item(), rel=1e-5)
    assert Polynomial(SMALL, bound.dual[0]).supremum() < 1 + 1e-4


def test_proposition_one_is_tight_for_one_frequency(channel_of):
    geometry = Geometry.harmonic(4, 3, 1)
    y = channel_of(geometry, SINES[:1], [[2j]])
    assert DualSDP(geometry)(y).value == pytest.approx(2, rel=1e-5)


def test_proposition_one_needs_harmonic_frequencies():
    with pytest.raises(ValueError, match="whole multiples"):
        DualSDP(Geometry.ula(4, 4, [26e9, 26e9 * math.sqrt(1.2)], 5e-3))


def test_only_the_l2_dual_is_feasible_for_theorem_one():
    y = simulate(SMALL, n_paths=2).y[0]
    peaks = {
        norm: Polynomial(SMALL, ADMM(SMALL, norm)(y).dual).supremum() for norm in ("l2", "linf")
    }
    assert peaks["l2"] < 1 + 1e-4
    assert peaks["linf"] > 1.1


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_the_transmit_moments_have_the_sign_of_the_dod(norm, channel_of):
    solution = ADMM(SMALL, norm)(channel_of(SMALL, [(0.3, 0.6)], [[1, 1j]]), 0)
    assert solution.toeplitz_rx[1, 0].angle() == pytest.approx(-0.3 * math.pi, abs=1e-4)
    assert solution.toeplitz_tx[1, 0].angle() == pytest.approx(-0.6 * math.pi, abs=1e-4)


def test_uniqueness_needs_a_strict_inequality(channel_of):
    """With gain at the second harmonic alone, sines 1 apart make the very same channel."""
    gains = np.array([[0, 1 + 0j]])
    twins = [channel_of(SMALL, [(sine, 0.2)], gains) for sine in (0.4, -0.6)]
    torch.testing.assert_close(*twins)
    certificate = certify(SMALL, np.arcsin([0.4]), np.arcsin([0.2]), gains)
    assert not certificate.unique
    assert certificate.peak == pytest.approx(1, abs=1e-3)


def test_the_fejer_weights_span_the_array():
    """For one path at broadside, the dual is the weights themselves."""
    dual = certify(Geometry.harmonic(5, 1, 1), [0.0], None, np.array([[1 + 0j]]), "fejer").dual
    np.testing.assert_allclose(dual.flatten(), np.array([1, 4, 6, 4, 1]) / 16, atol=1e-12)
