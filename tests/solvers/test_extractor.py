"""`VandermondeExtractor` against the paths that made the channel."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mfanm_torch import (
    ADMM,
    ExactSDP,
    Geometry,
    Pilots,
    Solution,
    UnrolledADMM,
    VandermondeExtractor,
    simulate,
)
from mfanm_torch.model.simulation.metrics import sine_errors

HERTZ, STEP = [26e9, 30e9], 4.9e-3
RADIO = Geometry.ula(6, 5, HERTZ, STEP)
HARMONIC = Geometry.harmonic(8, 8, 4)
COUPLING = np.eye(6) + 0.2j * np.eye(6, k=1) + 0.1 * np.eye(6, k=-1)
GEOMETRIES = {
    "learned": RADIO.with_coupling(COUPLING).with_calibration(np.exp(1j * np.arange(6))[:, None]),
    "uneven": Geometry.from_positions(None, STEP * np.array([2.1, 0, 0.8, 2.9, 4.3, 5.2]), HERTZ),
    "panel": Geometry.from_positions(
        STEP * np.array([[0, y, z] for y in range(5) for z in range(5)])[::-1], None, HERTZ
    ),
}


@pytest.mark.parametrize("solver", [ExactSDP, ADMM])
def test_a_noise_free_optimum_gives_the_paths_exactly(channel_of, solver):
    sines, gains = torch.tensor([[0.5, -0.3], [-0.4, 0.6]]), torch.tensor([[2j, 1], [0.5, -1]])
    y = channel_of(RADIO, sines.numpy(), gains)
    doa, dod, found = VandermondeExtractor(RADIO)(solver(RADIO, tol=1e-5)(y, 0))
    torch.testing.assert_close(torch.stack([doa, dod], 1).sin(), sines.double(), atol=1e-3, rtol=0)
    torch.testing.assert_close(found, gains.cdouble(), atol=1e-2, rtol=0)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_it_reports_on_the_real_arrays(name):
    geometry = GEOMETRIES[name]
    drawn = simulate(geometry, 2, n_paths=1, snr_db=np.inf, snapshots=2)
    solution = ADMM(geometry, tol=1e-4)(drawn.y, 0, snapshots=True)
    found = VandermondeExtractor(geometry)(solution)
    assert found.count.tolist() == [1, 1]
    for field in ("doa", "dod", "doa_elevation", "gains"):
        if (truth := getattr(drawn, field)) is not None:
            torch.testing.assert_close(
                getattr(found, field), truth, atol=0.02, rtol=0, equal_nan=True
            )


@pytest.mark.parametrize("n_paths", [3, None])
def test_a_networks_solution_gives_paths_among_grating_lobes(n_paths):
    drawn = simulate(HARMONIC, 40, dtype=torch.complex64)
    with torch.no_grad():
        solution = UnrolledADMM.pretrained(HARMONIC, "harmonic-5")(
            1e-12 * drawn.y.view(2, 20, 4, 8, 8)
        )
    found = VandermondeExtractor(HARMONIC)(solution, n_paths)
    assert (found.doa.dtype, found.gains.shape[:2]) == (torch.float32, (2, 20))
    errors = sine_errors(found.doa.flatten(0, 1), found.dod.flatten(0, 1), drawn.doa, drawn.dod)
    assert ((errors < 0.02) & (found.count.flatten() == 3)).sum() >= 38


def test_gradients_reach_the_channel_through_the_solver():
    network = UnrolledADMM.pretrained(RADIO, "wideband-3").requires_grad_(False)
    pilots, extract = Pilots(torch.randn(6, 6, dtype=torch.cdouble)), VandermondeExtractor(RADIO)
    y = simulate(RADIO, n_paths=1, pilots=pilots).y.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y: tuple(extract(network(y, 0.1, pilots=pilots), 1)), y, fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize("n_paths", [2, None])
def test_an_empty_channel_or_batch_has_no_path(n_paths):
    network, extract = UnrolledADMM(RADIO, 2), VandermondeExtractor(RADIO)
    y = torch.zeros(2, *RADIO.shape, dtype=torch.complex64)
    found = extract(network(y), n_paths)
    assert found.count.tolist() == [0, 0]
    assert found.doa.isnan().all()
    assert not found.gains.any()
    assert extract(network(y[:0]), n_paths).gains.shape == (0, n_paths or 1, 2)


def test_it_takes_a_solution_built_by_hand_and_refuses_the_rest():
    drawn, extract = simulate(RADIO, n_paths=1, snr_db=40), VandermondeExtractor(RADIO)
    solution = UnrolledADMM.pretrained(RADIO)(drawn.y)
    by_hand = Solution(**{name: own for name, own in vars(solution).items() if name[0] != "_"})
    torch.testing.assert_close(extract(by_hand, 1).doa, drawn.doa, atol=0.01, rtol=0)
    cases = [
        (lambda: extract(drawn.y), "Solution"),
        (lambda: extract(solution, 0), "n_paths"),
        (
            lambda: extract(replace(solution, toeplitz_rx=solution.toeplitz_rx * torch.nan)),
            "finite",
        ),
        (lambda: VandermondeExtractor(HARMONIC)(solution), "no solution"),
        (lambda: VandermondeExtractor(GEOMETRIES["uneven"])(by_hand), "no solution"),
        (lambda: VandermondeExtractor(RADIO.with_sector((0, 1))), "sector"),
    ]
    for call, reason in cases:
        with pytest.raises(ValueError, match=reason):
            call()


def direction_cosines(paths):
    elevation = 0 * paths.doa if paths.doa_elevation is None else paths.doa_elevation.nan_to_num()
    return torch.stack([paths.doa.sin() * elevation.cos(), elevation.sin()], -1).nan_to_num(9)


@pytest.mark.parametrize("kind", ["rough", "uneven", "panel"])
def test_the_default_network_gives_two_paths_as_two(kind):
    scatter = {"rough": 0.06, "uneven": 0.25, "panel": 0}[kind] * torch.randn(12).numpy()
    panel = np.array([[0, y, z] for y in range(4) for z in range(4)])
    positions = STEP * (panel if kind == "panel" else np.arange(12) + scatter)
    hertz = np.linspace(26e9, 30e9, 1 if kind == "uneven" else 4)
    geometry = Geometry.from_positions(positions, None, hertz)
    drawn = simulate(geometry, 20, n_paths=2, snr_db=25, gap=0.3, gains="equal")
    with torch.no_grad():
        found = VandermondeExtractor(geometry)(UnrolledADMM.pretrained(geometry)(drawn.y))
    errors = torch.cdist(direction_cosines(drawn), direction_cosines(found)).amin(2).amax(1)
    assert ((found.count == 2) & (errors < 0.03)).sum() >= 17
