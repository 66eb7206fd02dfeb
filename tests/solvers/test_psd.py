import pytest
import torch

from mfanm_torch.solvers.relaxation.arithmetic import packed_product
from mfanm_torch.solvers.relaxation.psd import (
    PLAIN_BEND,
    project_packed,
    project_psd,
    project_psd_by_polynomial,
    project_psd_roughly,
)

DTYPES = [torch.float64, torch.complex128]


def with_spectrum(values, dtype):
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=dtype)).Q
    return lambda change=lambda v: v: (basis * change(torch.tensor(values).double())) @ basis.mH


@pytest.mark.parametrize("dtype", DTYPES)
def test_negative_eigenvalues_are_removed(dtype):
    matrix = with_spectrum([3, 1, 0, -2], dtype)
    torch.testing.assert_close(project_psd(matrix()), matrix(torch.relu))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "values", [[3, 1, -0.5, -2], [2, 2, -1, -1, -1], [3, 0, 0, 0], [3, 1, 0, 0, -2], [0, 0, 0]]
)
def test_gradcheck_with_repeated_and_zero_eigenvalues(values, dtype):
    assert torch.autograd.gradcheck(project_psd, with_spectrum(values, dtype)().requires_grad_())


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_rough_projection_is_close_on_resolved_eigenvalues(dtype):
    matrix = with_spectrum([10, 4, 1.7, 0, -1.7, -5], dtype)
    error = project_psd_roughly(matrix()[None], 3)[0] - matrix(torch.relu)
    assert torch.linalg.matrix_norm(error, 2) < 0.03 * 10
    assert (project_psd_roughly(0 * matrix()[None], 3) == 0).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_gradcheck_of_the_rough_projection(dtype):
    matrices = with_spectrum([3, 1, 0, -2], dtype)()[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda m: project_psd_roughly(m, 3), matrices)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-2, 1, 1e4])
def test_the_polynomial_projection_meets_its_bound(dtype, scale):
    bend = torch.tensor(PLAIN_BEND, dtype=torch.float64)
    for values in scale * torch.randn(20, 6) ** 3:
        matrix = with_spectrum(values.tolist(), dtype)
        error = project_psd_by_polynomial(matrix()[None], bend)[0] - matrix(torch.relu)
        assert torch.linalg.matrix_norm(error, 2) < 0.035 * values.norm(4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_gradcheck_of_the_polynomial_projection(dtype):
    matrices = with_spectrum([3, 1, 0, -2], dtype)()[None].requires_grad_()
    bend = torch.tensor(PLAIN_BEND, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(project_psd_by_polynomial, (matrices, bend))


def test_packed_matrices_are_projected_as_complex_ones_are():
    matrix, bend = with_spectrum([3, 1, 0, -2], torch.cdouble), torch.tensor(PLAIN_BEND).double()

    def pack(hermitian):
        return hermitian.real + hermitian.imag

    given = matrix()[None]
    torch.testing.assert_close(project_packed(pack(given))[0], pack(matrix(torch.relu)))
    for project, setting in ((project_psd_roughly, 4), (project_psd_by_polynomial, bend)):
        found = project(pack(given), setting, packed_product)
        torch.testing.assert_close(found, pack(project(given, setting)))
