import math

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, Estimator, Geometry, certify, simulate
from mfanm_torch.bench.parts.soundness import disproved, hard_cases
from mfanm_torch.certificates.polynomial import Polynomial
from mfanm_torch.solvers.relaxation.problem import noise_weight

HARMONIC = Geometry.harmonic(9, 9, 3)
RADIO = Geometry.ula(10, 8, [25.5e9, 28e9, 30.5e9], 4.9e-3)
DOA, DOD = np.arcsin([-0.54, 0.26]), np.arcsin([0.62, -0.16])
GAINS = np.array([[1, 0.8j, -1.1], [0.5 + 0.5j, 0.6, 0.7j]])


@pytest.mark.parametrize("method", ["fejer", "least_squares", "sdp", "auto"])
@pytest.mark.parametrize("geometry", [HARMONIC, RADIO, Geometry.harmonic(17, 1, 3)])
def test_separated_paths_are_certified_by_every_method(geometry, method, channel_of):
    certificate = certify(geometry, DOA, DOD, GAINS, method)
    assert certificate.unique, certificate.reason
    assert certificate.peak < 1
    signs = GAINS.conj() / np.linalg.norm(GAINS, axis=1, keepdims=True)
    np.testing.assert_allclose(certificate.polynomial(DOA, DOD), signs, atol=1e-9)
    y = channel_of(geometry, np.sin([DOA, DOD]).T, GAINS)
    atomic_norm = np.linalg.norm(GAINS, axis=1).sum()
    assert (certificate.dual.conj() * y).real.sum() == pytest.approx(atomic_norm)


def test_no_false_certificate_among_hard_cases():
    outcomes = []
    for index, (geometry, doa, dod, gains) in enumerate(hard_cases(45, seed=5)):
        # Every dual passes the same check. The SDP's is slow to build, so it has the first dozen,
        # which hold each kind of case on each geometry.
        certificate = certify(geometry, doa, dod, gains, "auto" if index < 12 else "least_squares")
        assert not (certificate.unique and disproved(certificate, doa, dod, gains))
        outcomes.append(certificate.unique)
    assert 5 < sum(outcomes) < 40


def test_cancelling_neighbours_and_twins_are_not_certified():
    gains = np.array([[1, 1, 1], [-1, -1, -1]], complex)
    assert "not certified" in certify(HARMONIC, [0.1, 0.11], [0.2, 0.21], gains).reason
    assert "not independent" in certify(HARMONIC, [0.1, 0.1], [0.2, 0.2], gains).reason


@pytest.mark.parametrize("geometry", [HARMONIC, RADIO])
def test_cell_bounds_hold_between_grid_points(geometry):
    polynomial = Polynomial(geometry, torch.randn(geometry.shape, dtype=torch.complex128))
    for size in (0.3, 1, 3):
        centres = 2 * torch.rand(500, 2, dtype=torch.float64) - 1
        half_width = size * polynomial.first_half_width
        bounds = polynomial.upper_bounds(polynomial.jet(centres), half_width)
        for _ in range(8):
            inside = centres + torch.randn(500, 2).clamp(-1, 1) * half_width
            assert (polynomial.jet(inside).value <= bounds).all()


def test_the_supremum_of_one_atom_is_its_closed_form(channel_of):
    atom = channel_of(RADIO, [(0.3137, -0.777)], [[1, 1j, 2]])
    assert Polynomial(RADIO, atom).supremum() == pytest.approx(80 * math.sqrt(6), rel=1e-6)


def test_theorem_two_is_reported():
    gains = np.array([[1, 1j], [-1, 1]])
    geometry = Geometry.harmonic(17, 17, 2)
    conditions = certify(geometry, np.arcsin([-0.4, 0.5]), np.arcsin([0.0, 0.2]), gains).conditions
    assert [c.value for c in conditions] == pytest.approx([0.45, 0.2, 8, 0.5**0.5])
    assert [c.required for c in conditions] == pytest.approx([0.2975, 0.2975, 512, 0.5**0.5])
    assert [c.met for c in conditions] == [True, False, False, True]


def test_the_gap_vanishes_at_the_optimum_and_bounds_other_paths(channel_of):
    y = channel_of(HARMONIC, [(np.sin(DOA[0]), np.sin(DOD[0]))], GAINS[:1])
    tau, norm = float(noise_weight(HARMONIC, torch.tensor(0.2))), np.linalg.norm(GAINS[0])
    best = GAINS[:1] * (1 - tau / (81 * norm))
    assert certify(HARMONIC, DOA[:1], DOD[:1], best, y=y, noise_std=0.2).gap == pytest.approx(
        0, abs=1e-5
    )
    unshrunk = certify(HARMONIC, DOA[:1], DOD[:1], GAINS[:1], y=y, noise_std=0.2)
    assert unshrunk.gap == pytest.approx(tau / (2 * 81 * norm), abs=1e-5)
    assert unshrunk.angle_gap == pytest.approx(0, abs=1e-5)
    assert unshrunk.explains_y
    invented = certify(HARMONIC, DOA[1:], DOD[1:], best, y=y, noise_std=0.2)
    assert invented.angle_gap > 0.5
    assert invented.reason.startswith("not certified for y")
    assert f"the duality gap is {100 * invented.gap:.3g}%" in invented.reason


def test_an_estimate_with_padding_is_certified():
    y = torch.cat([simulate(HARMONIC, n_paths=n, snr_db=30, gap=0.3).y for n in (1, 3)])
    paths = Estimator(HARMONIC, ADMM(HARMONIC, tol=1e-2))(y)
    certificate = certify(HARMONIC, paths.doa[0], paths.dod[0], paths.gains[0], y=y[0])
    assert certificate.unique
    assert certificate.explains_y
    assert 0 <= certificate.angle_gap < certificate.gap < 0.05


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((DOA, DOD, GAINS[:, :2]), "gains must have shape"),
        ((DOA[:1], DOD, GAINS), "doa must have shape"),
        ((DOA, np.degrees(DOD), GAINS), "radians"),
        ((DOA, DOD, GAINS, "magic"), "method"),
    ],
)
def test_bad_paths_are_refused(arguments, expected):
    with pytest.raises(ValueError, match=expected):
        certify(HARMONIC, *arguments)


def test_paths_that_do_not_explain_y_are_said_not_to(channel_of):
    y = channel_of(HARMONIC, np.sin([DOA, DOD]).T, GAINS).expand(4, -1, -1, -1)
    # The true paths, invented angles, gains of the wrong sign, and one path left out.
    doa, dod = np.array([DOA, -DOA, DOA, DOA]), np.array([DOD] * 4)
    gains = np.array([GAINS, GAINS, -GAINS, GAINS * [[1], [0]]])
    right, *wrong = batch = certify(HARMONIC, doa, dod, gains, y=y, noise_std=0)
    assert batch.unique.tolist() == [True] * 4
    assert right.explains_y
    assert right.reason.startswith("certified")
    for certificate in wrong:
        assert certificate.explains_y is False
        assert certificate.reason.startswith("not certified for y, which they do not explain")
    assert wrong[1].unexplained == pytest.approx(4)


def test_a_batch_is_certified_as_its_channels_are():
    doa = np.array([DOA, [0.1, 0.11], [0.3, math.nan]])
    dod, gains = np.array([DOD, [0.2, 0.21], DOD]), np.array([GAINS, GAINS, GAINS * [[1], [0]]])
    batch = certify(HARMONIC, doa, dod, gains, "least_squares")
    assert batch.unique.tolist() == [True, False, True]
    for certificate, *paths in zip(batch, doa, dod, gains, strict=True):
        alone = certify(HARMONIC, *paths, "least_squares")
        assert (certificate.reason, certificate.explains_y) == (alone.reason, None)
        torch.testing.assert_close(certificate.dual, alone.dual)
    with pytest.raises(ValueError, match="a batch of 3 channels"):
        certify(HARMONIC, doa, dod, gains, y=simulate(HARMONIC).y[0])
