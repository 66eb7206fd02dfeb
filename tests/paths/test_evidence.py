"""The normal equations, the evidence and the scan, against dense matrices."""

import numpy as np
import pytest
import torch

from mfanm_torch import Geometry, Pilots
from mfanm_torch.model.simulation.scenarios import radio_geometry
from mfanm_torch.paths.objective.evidence import PathSet, contribution, evaluate
from mfanm_torch.paths.search.scan import scan

LINES = radio_geometry(5, 3, 4)
NARROW = radio_geometry(4, 3, 40, 20e6)
RING = 0.05 * np.stack([np.cos(np.arange(5) * 1.2), np.sin(np.arange(5) * 1.2)], 1)
SOUND = Geometry.from_positions(RING, [0, 0.05, 0.13], [900, 1500, 2100, 3300], 343)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


CASES = {
    "lines": lambda: (LINES, {}),
    "many frequencies": lambda: (NARROW, {}),
    "much squint": lambda: (radio_geometry(24, 2, 16), {}),
    "no squint": lambda: (NARROW.without_squint(28e9), {"pilots": Pilots(noise(5, 4))}),
    "near ring": lambda: (SOUND.with_near_field(0.2), {}),
    "chains": lambda: (LINES.with_calibration(noise(4, 5, 1) * noise(4, 1, 3)), {}),
    "calibration": lambda: (
        LINES.with_calibration(noise(4, 5, 3)),
        {"pilots": Pilots(noise(3, 5))},
    ),
    "beams": lambda: (LINES, {"pilots": Pilots(noise(4, 3, 5), noise(2, 3))}),
    "paired": lambda: (LINES, {"pilots": Pilots(noise(9, 5), noise(9, 3), paired=True)}),
    "dead antenna": lambda: (NARROW, {"mask": torch.tensor([True, False, True, True])[:, None]}),
    "holes": lambda: (LINES, {"mask": torch.rand(4, 5, 3) < 0.7}),
    "holes per look": lambda: (LINES, {"mask": torch.rand(2, 4, 5, 3) < 0.7}),
    "lost look": lambda: (LINES, {"mask": torch.tensor([False, True])[:, None, None, None]}),
}


@pytest.fixture(params=[False, True], ids=["free", "delayed"])
def delayed(request):
    return request.param


@pytest.fixture(params=CASES)
def case(request, delayed, view_of):
    geometry, measured = CASES[request.param]()
    pilots, shape = measured.get("pilots"), list(geometry.shape)
    for side, beams in enumerate((pilots.rx, pilots.tx) if pilots else ()):
        shape[1 + side] = shape[1 + side] if beams is None else beams.shape[-2]
    y = noise(1, 2, *shape[: 2 if pilots and pilots.paired else 3])
    view = view_of(geometry, y, delayed, 0.7, snapshots=True, **measured)
    params = 0.1 + 0.5 * torch.rand(1, 3, view.atom.size, dtype=torch.float64)
    return view, PathSet(params, torch.randn(1, 3, dtype=torch.float64), torch.tensor([3]))


def dense_cost(view, guess):
    """`logdet R + y^H R^-1 y`, over each snapshot's measured entries."""
    atoms = view.atoms(guess.params)[0].expand(2, -1, -1, -1, -1)[:, :, : int(guess.count)]
    total = 0
    for own, y in zip(atoms, view.y[0], strict=True):
        groups = [(own.transpose(0, 1), y)] if view.atom.pooled else zip(own, y, strict=True)
        for a, values in groups:
            a, values = a.flatten(1).T[values.flatten() != 0], values[values != 0]
            powers = guess.log_power[0, : a.shape[1]].exp()
            covariance = 0.49 * ((a * powers) @ a.mH + torch.eye(len(a)))
            total += torch.linalg.slogdet(covariance)[1]
            total += (values.conj() @ torch.linalg.solve(covariance, values)).real
    return total


def test_the_cost_and_its_slope_are_those_of_the_dense_likelihood(case):
    view, guess = case
    fit, slope = evaluate(view, guess)
    params = guess.params.clone().requires_grad_()
    expected = dense_cost(view, PathSet(params, guess.log_power, guess.count))
    torch.testing.assert_close(fit.cost[0], expected.detach(), atol=1e-7, rtol=0)
    torch.testing.assert_close(slope.descent, -torch.autograd.grad(expected, params)[0])
    without = dense_cost(view, PathSet(guess.params, guess.log_power, guess.count - 1))
    torch.testing.assert_close(
        contribution(view, fit)[0, 2], without - fit.cost[0], atol=1e-7, rtol=0
    )


def test_the_normal_equations_agree_with_the_atoms(case):
    view, guess = case
    fit = evaluate(view, guess)[0]
    fitted = view.fitted(fit.params, fit.gains) * (view.y != 0)
    torch.testing.assert_close((view.y - fitted).abs().square().sum(), fit.rss[0])


def test_the_scan_sees_most_of_a_path(case):
    view, guess = case
    params = guess.params[:, :1]
    signal = view.atoms(params)[:, :, :, 0] * (view.y != 0)
    found, heights = scan(view, signal, torch.zeros(1), 1)
    atom = (view.atoms(found)[:, :, :, 0] * (view.y != 0)).flatten(3)
    axes = (2, 3) if view.atom.pooled else 3
    match = (atom.conj() * signal.flatten(3)).sum(axes).abs().square()
    explained = (match / atom.abs().square().sum(axes).clamp(min=1e-9)).sum()
    assert explained > 0.5 * signal.abs().square().sum()
    # Heights only gate the exact weighing of a peak, so they must not fall short.
    assert heights[0, 0] > 0.5 * explained


def test_compressed_snapshots_have_the_same_evidence(view_of):
    view = view_of(LINES, noise(2, 40, *LINES.shape), snapshots=True)
    guess = PathSet(torch.rand(2, 3, 2).double(), torch.zeros(2, 3).double(), torch.tensor([3, 1]))
    assert view.compressed().y.shape[1] == 15
    torch.testing.assert_close(*(evaluate(own, guess)[0].cost for own in (view, view.compressed())))
