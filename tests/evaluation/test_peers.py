"""The peers, on geometries of every kind and against their textbook forms."""

import numpy as np
import pytest
import torch

from mfanm_torch import MUSIC, NOMP, SCENARIOS, Geometry, Pilots, WienerFilter, evaluate, simulate
from mfanm_torch.model.simulation.scenarios import radio_geometry

LINES, BAND = radio_geometry(7, 5, 2), [27e9, 29e9]
RING = SCENARIOS["ring"].geometry.at([2000, 3000])
_RNG = np.random.default_rng(0)
_PANEL = _RNG.permutation(np.indices((1, 5, 4)).reshape(3, -1).T) * [0, 5e-3, 4e-3]
_CHAINS = np.exp(_RNG.normal(size=(7, 5, 2)) @ [0.5, 3j])
# Each geometry, with the snapshots that MUSIC needs on it.
CASES = {
    "lines": (LINES, None),
    "calibrated lines": (LINES.with_calibration(_CHAINS), None),
    "a dead antenna": (LINES.with_calibration(np.arange(7)[:, None] * _CHAINS), 8),
    "a panel in any order": (Geometry.from_positions(_PANEL, None, BAND), None),
    "uneven against even": (
        Geometry.from_positions(5e-3 * np.array([0, 1, 2.3, 3.1]), 5e-3 * np.arange(6), BAND),
        None,
    ),
    "a ring": (RING, 8),
    "coupled, faulty lines": (LINES.with_faults(1), 8),
}


@pytest.mark.parametrize("name", CASES)
def test_nomp_and_music_find_clear_paths(name):
    geometry, snapshots = CASES[name]
    options = {"n_paths": 2, "gap": 0.6, "snr_db": 50, "gains": "equal", "snapshots": snapshots}
    methods = {"NOMP": NOMP(geometry), "MUSIC": MUSIC(geometry)}
    report = evaluate(methods, geometry, simulate(geometry, 3, **options), warm_up=False)
    assert max(score.angle_errors.max() for score in report.values()) < 3e-3


def test_nomp_fits_delays():
    geometry = radio_geometry(4, 1, 16, 1e9)
    drawn = simulate(geometry, 3, n_paths=1, snr_db=40, gains="delayed")
    turns = (NOMP(geometry, delays=True)(drawn.y, 1).delay - drawn.delay) / geometry.delay_range
    assert (turns - turns.round()).abs().max() < 1e-3


def test_music_refuses_what_it_cannot_serve():
    y = simulate(RING, n_paths=2).y
    with pytest.raises(ValueError, match="more snapshots"):
        MUSIC(RING)(y, 2)
    with pytest.raises(ValueError, match="more antennas than paths"):
        MUSIC(RING)(y.expand(20, -1, -1, -1), 6, snapshots=True)
    with pytest.raises(ValueError, match="no near field"):
        MUSIC(SCENARIOS["near"].geometry)
    with pytest.raises(ValueError, match="no pilots"):
        evaluate({"MUSIC": MUSIC(LINES)}, LINES, simulate(LINES, pilots=Pilots(np.eye(7))))


@pytest.mark.parametrize("kind", ["whole", "mask", "pilots"])
def test_the_wiener_filter_is_the_textbook_one(kind):
    geometry = Geometry.harmonic(3, 2, 2)
    examples, beams = simulate(geometry, 9).clean, torch.randn(2, 3, dtype=torch.cdouble)
    y = torch.randn(2, 3, 2, 2 if kind == "pilots" else 3, 2, dtype=torch.cdouble)
    mask, noise_std = torch.rand(y.shape) < (0.6 if kind == "mask" else 2), [0.3, 2.0]
    keywords = {"whole": {}, "mask": {"mask": mask}, "pilots": {"pilots": Pilots(beams)}}[kind]
    found = WienerFilter(geometry, examples)(y, noise_std, snapshots=True, **keywords)

    covariance = examples.flatten(1).T @ examples.flatten(1).conj() / 9
    units = torch.eye(12, dtype=y.dtype).view(12, *geometry.shape)
    matrix = (beams @ units if kind == "pilots" else units).flatten(1).T
    for index in np.ndindex(2, 3):
        seen, values = matrix[mask[index].flatten()], y[index][mask[index]]
        total = (
            seen @ covariance @ seen.mH + noise_std[index[0]] ** 2 * torch.eye(len(seen)).double()
        )
        expected = covariance @ seen.mH @ torch.linalg.solve(total, values)
        torch.testing.assert_close(found[index].flatten(), expected)


def test_the_separable_filter_is_the_whole_one_on_a_kronecker_covariance():
    roots = torch.randn(3, 3, 3, dtype=torch.cdouble)
    examples = torch.einsum("pa,mb,nc->abcpmn", *roots)
    geometry, y = Geometry.harmonic(3, 3, 3), torch.randn(2, 3, 3, 3, dtype=torch.cdouble)
    whole, separable = (WienerFilter(geometry, examples, flag)(y, 0.4) for flag in (False, True))
    torch.testing.assert_close(separable, whole)
