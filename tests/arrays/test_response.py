import numpy as np
import pytest
import torch

from mfanm_torch import ArrayResponse, Geometry, simulate
from mfanm_torch.arrays.captures import Captures
from mfanm_torch.arrays.curvature import curvature, free_parameters
from mfanm_torch.arrays.scenes import find_paths, view_of
from mfanm_torch.paths.objective.evidence import PathSet
from mfanm_torch.paths.search.refine import refine

HERTZ = np.linspace(26e9, 30e9, 3)
LINE = Geometry.ula(6, 1, HERTZ, 5e-3)
PANEL = 5e-3 * np.indices((1, 3, 2)).reshape(3, -1).T
LINK = Geometry.from_positions(PANEL, 5e-3 * np.arange(4), HERTZ)


def shaken(geometry, size=0.05):
    array = ArrayResponse(geometry)
    with torch.no_grad():
        for own in free_parameters(array):
            own += size * torch.randn_like(own)
    return array


def test_it_starts_ideal():
    assert ArrayResponse(LINE.with_calibration(2j)).geometry == LINE


def test_the_response_is_the_documented_one():
    array, azimuth = shaken(LINE, 0.2), 0.4
    gains, delays, coupling, offsets = (
        getattr(array.rx, name).detach().numpy()
        for name in ("gains", "delays", "coupling", "offsets")
    )
    ahead = (LINE.points(0) + offsets) @ [np.cos(azimuth), np.sin(azimuth), 0]
    waves = np.exp(2j * np.pi * np.outer(HERTZ, ahead - ahead[0]) / LINE.speed)
    expected = waves @ coupling.T * gains * np.exp(-2j * np.pi * np.outer(HERTZ - 28e9, delays))
    np.testing.assert_allclose(array(azimuth).detach()[..., 0], expected, atol=1e-12)


def test_its_geometry_simulates_its_response():
    array = shaken(LINK)
    drawn = simulate(array.geometry, 3, n_paths=1)
    unit = array(drawn.doa[:, 0], drawn.dod[:, 0], drawn.doa_elevation[:, 0])
    torch.testing.assert_close(unit * drawn.gains[:, 0, :, None, None], drawn.clean)


def test_only_the_chosen_parts_are_trained_and_the_state_is_kept():
    truth = LINE.with_calibration(np.exp(1j * np.array([0, 0.4, -0.3, 0.3, -0.4, 0]))[:, None])
    y, array = simulate(truth, 16, n_paths=1, snr_db=30).y, ArrayResponse(LINE, ["gains"])
    optimizer, losses = torch.optim.Adam(array.parameters(), 0.05), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(array.loss(y))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.5
    assert not any(array.geometry.couplings + array.geometry.positions)
    copy = ArrayResponse(LINE)
    copy.load_state_dict(array.state_dict())
    assert (copy.learn, copy.geometry) == (("gains",), array.geometry)


@pytest.mark.parametrize("geometry", [LINE, LINK])
def test_gradient_and_curvature_match_finite_differences(geometry):
    array = shaken(geometry)
    y = simulate(array.geometry, 6, n_paths=2, gap=0.6, snr_db=70, snapshots=1).y
    mask = torch.rand(6, 1, *geometry.shape) < 0.95
    captures = Captures.of(geometry, y, True, mask, y.device)

    def fitted(paths):
        view = view_of(array.geometry, captures, 1e-4)
        return view, refine(view, paths, 1e-8)

    view = view_of(array.geometry, captures, 1e-4)
    view, fit = fitted(find_paths(view, PathSet.empty(view), 2))
    free = free_parameters(array)
    gradient = torch.autograd.grad(array.costs(view, fit.paths).sum(), free)
    with torch.no_grad():
        hessian, ways = curvature(array, view, fit)[0], [torch.randn_like(own) for own in free]
        costs = []
        for step in (2e-4, -4e-4):
            for own, way in zip(free, ways, strict=True):
                own += step * way
            costs.append(float(fitted(fit)[1].cost.sum() - fit.cost.sum()))
    way = 2e-4 * torch.cat([own.flatten() for own in ways])
    slope = torch.cat([own.flatten() for own in gradient]) @ way
    assert (costs[0] - costs[1]) / 2 == pytest.approx(float(slope), rel=0.02, abs=1e-3)
    assert sum(costs) == pytest.approx(float(way @ hessian @ way), rel=0.02)


def test_a_turn_changes_nothing_but_the_angles():
    array = shaken(LINE, 0.1)
    before = array(np.arcsin(0.1))
    array.rx.turn(torch.tensor([0.3], dtype=torch.float64))
    ratio = (array(np.arcsin(0.4)) / before)[1, :, 0]
    torch.testing.assert_close(ratio, ratio[:1].expand(6))


def test_unknown_parts_are_refused():
    with pytest.raises(ValueError, match="learn must be"):
        ArrayResponse(LINE, ["phases"])
