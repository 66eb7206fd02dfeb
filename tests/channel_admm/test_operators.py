"""The layers against the written model, dense linear algebra and cvxpy."""

import cvxpy
import numpy as np
import pytest
import torch

from mfanm_torch import ChannelADMM, Geometry, Pilots, simulate
from mfanm_torch.channel_admm.dictionary import DelayTable, tables_of
from mfanm_torch.channel_admm.grid import grid_of
from mfanm_torch.channel_admm.layer import State
from mfanm_torch.channel_admm.problem import pose
from mfanm_torch.channel_admm.sensing import Sensing
from mfanm_torch.channel_admm.weights import Memory
from mfanm_torch.model.measurement.inputs import checked_observation
from mfanm_torch.model.simulation import laplacian

CPU = torch.device("cpu")
PANEL = [[0, y, z] for y in (0, 0.5, 1) for z in (0, 0.7)]
GEOMETRIES = {
    "squint": Geometry.ula(4, 3, np.linspace(0.8, 1.2, 5), 0.5, 1.0),
    "panel": Geometry.from_positions([0, 0.5], PANEL, [0.99, 1, 1.02], 1.0).without_squint(1.0),
    "one frequency": Geometry.harmonic(5, 1, 1),
    "uneven band": Geometry.ula(3, 1, [1, 1.013, 1.0391, 1.0452], 0.4, 1.0),
    "long band": Geometry.ula(2, 1, 1 + 1e-4 * np.r_[0:70, 72:140, 5], 0.5, 1.0),
}


def problem_of(geometry, y, noise_std, mask=None, pilots=None):
    seen, _ = checked_observation(geometry, y, noise_std, CPU, False, mask, pilots)
    grid = grid_of(geometry, 0.0)
    tables = tables_of(grid, CPU, torch.float64)
    sensing = Sensing.of(grid, tables, seen.measurement)
    return grid, pose(grid, tables, sensing, torch.view_as_real(seen.y), seen.mask, seen.noise_std)


def as_numbers(cells):
    return torch.complex(*cells.unbind(3))


def written_atoms(geometry, grid):
    """The dictionary (P, n_rx, n_tx, cells) from the signal model alone."""
    hertz = np.array(geometry.frequencies)
    cycles = (geometry.carrier or hertz) / geometry.speed * np.ones_like(hertz)
    delays = np.exp(-2j * np.pi * np.outer(hertz - hertz.min(), grid.delays.seconds))
    rx, tx = (
        np.exp(-2j * np.pi * cycles[:, None, None] * (array.places @ side.params.numpy().T))
        for array, side in zip(geometry.arrays, (grid.rx, grid.tx), strict=True)
    )
    atoms = np.einsum("pd,pmr,pnt->pmndrt", delays, rx, tx).reshape(*geometry.shape, -1)
    return torch.from_numpy(atoms / atoms.shape[-1] ** 0.5)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_dictionary_is_the_signal_model_and_has_its_adjoint(name):
    geometry = GEOMETRIES[name]
    grid = grid_of(geometry, 0.3)
    dictionary = tables_of(grid, CPU, torch.float64).dictionary
    assert isinstance(dictionary.delays, DelayTable) == (name != "long band")
    cells = torch.randn(2, 3, grid.shape[0], 2, *grid.shape[1:], dtype=torch.float64)
    channel = dictionary.synthesise(cells)
    expected = torch.einsum(
        "pmnc,bsc->bspmn", written_atoms(geometry, grid), as_numbers(cells).flatten(2)
    )
    torch.testing.assert_close(torch.view_as_complex(channel.contiguous()), expected)
    other = torch.randn_like(channel)
    torch.testing.assert_close((channel * other).sum(), (cells * dictionary.analyse(other)).sum())


@pytest.mark.parametrize("case", ["mask", "calibration", "beams", "paired", "coupling", "squint"])
def test_the_data_step_solves_its_linear_system(case):
    geometry = Geometry.ula(2, 2, [0.8, 1.0, 1.2], 0.5, 1.0)
    geometry = geometry if case == "squint" else geometry.without_squint(1.0)
    numbers = torch.randn(4, 3, 2, dtype=torch.complex128)
    pilots = {
        "beams": Pilots(numbers[0, :2], numbers[1, :1]),
        "paired": Pilots(numbers[0], numbers[1], True),
    }.get(case)
    if case == "calibration":
        geometry = geometry.with_calibration(torch.randn(3, 2, 2, dtype=torch.complex128))
    if case == "coupling":
        geometry = geometry.with_coupling(numbers[2, :2] + 2 * torch.eye(2))
    y = simulate(geometry, pilots=pilots).y
    mask = torch.arange(12).reshape(3, 2, 2) % 5 > 0 if case == "mask" else None
    grid, problem = problem_of(geometry, y, 0.1, mask, pilots)

    # The whole operator, a column at a time.
    units = torch.eye(np.prod(grid.shape), dtype=torch.float64).unflatten(1, grid.shape)
    columns = [
        problem.y - problem.residual(torch.stack([unit, 0 * unit], 1)[None, None]) for unit in units
    ]
    matrix = torch.view_as_complex(torch.cat(columns)).flatten(1).T
    gram = matrix @ matrix.mH + 0.3 * torch.eye(len(matrix))
    expected = matrix.mH @ torch.linalg.solve(gram, torch.view_as_complex(problem.y).flatten())
    found = problem.correction(problem.y, torch.tensor([0.3]).double(), torch.ones(1).double())
    assert (as_numbers(found).flatten() - expected).norm() < 1e-3 * expected.norm()


def test_equal_weights_converge_to_the_atomic_norms_optimum():
    geometry = Geometry.ula(3, 2, [1.0, 1.001, 1.002], 0.5, 1.0).without_squint(1.0)
    drawn = simulate(geometry, clustered=True, snr_db=15)
    grid, problem = problem_of(geometry, drawn.y, drawn.noise_std)
    layer = ChannelADMM(geometry, 1, weights="equal").requires_grad_(False).layers[0]
    state = State(None, None, Memory.empty(problem.y))
    for _ in range(600):
        state = layer(problem, state)

    atoms, y = (
        written_atoms(geometry, grid).flatten(0, 2),
        torch.view_as_complex(problem.y).flatten(),
    )
    z = cvxpy.Variable(atoms.shape[1], complex=True)
    fit = 0.5 * cvxpy.sum_squares(y.numpy() - atoms.numpy() @ z)
    cvxpy.Problem(cvxpy.Minimize(fit + float(layer.log_threshold.exp()) * cvxpy.norm1(z))).solve(
        "CLARABEL"
    )
    expected = atoms @ torch.from_numpy(z.value)
    assert (atoms @ as_numbers(state.z).flatten() - expected).norm() < 2e-3 * expected.norm()


def test_clustered_channels_are_the_sum_of_their_rays(channel_of):
    geometry = Geometry.ula(4, 3, np.linspace(27e9, 29e9, 6), 5e-3)
    drawn = simulate(geometry, 3, clustered=True, seed=4)
    assert torch.equal(drawn.y, simulate(geometry, 3, clustered=True, seed=4).y)
    for clean, doa, dod, gains, delay in zip(
        drawn.clean, drawn.doa, drawn.dod, drawn.gains, drawn.delay, strict=True
    ):
        live = gains[:, 0] != 0
        assert torch.equal(live, doa.isfinite())
        sines = torch.stack([doa, dod], 1)[live].sin().numpy()
        torch.testing.assert_close(clean, channel_of(geometry, sines, gains[live]))
        turns = (-2j * np.pi * 0.4e9 * delay[live]).exp()
        torch.testing.assert_close(gains[live, 1], gains[live, 0] * turns)
    with pytest.raises(ValueError, match="draw their own paths"):
        simulate(geometry, clustered=True, n_paths=5)


def test_laplacian_channels_have_the_covariance_that_they_state():
    drawn = laplacian.draw_laplacian(np.random.default_rng(0), Geometry.harmonic(6, 4, 1), 300)
    for powers, basis in zip(drawn.powers, drawn.bases, strict=True):
        diagonal = (basis.abs().square() * powers[:, None]).sum(2)
        torch.testing.assert_close(diagonal, torch.ones_like(diagonal))
    modes = drawn.bases[0].mH @ drawn.clean[:, 0] @ drawn.bases[1].conj()
    variances = drawn.powers[0][:, :, None] * drawn.powers[1][:, None]
    assert (modes.abs().square() / variances)[variances > 1e-6].mean() == pytest.approx(1, abs=0.06)
