"""Sectors: no path is drawn or reported outside one, and lobes that fit alike."""

import warnings

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, Estimator, FixedEstimator, Geometry, simulate

HERTZ = np.linspace(1500, 3500, 6)
TURNS = np.arange(7) * 2 * np.pi / 7
RING = Geometry.from_positions(0.08 * np.c_[np.cos(TURNS), np.sin(TURNS)], None, HERTZ, 343)
PANEL = Geometry.from_positions(0.045 * np.indices((1, 4, 3)).reshape(3, -1).T, None, HERTZ, 343)
LINES = Geometry.ula(6, 5, HERTZ, 0.045, 343)
UPRIGHT = Geometry.from_positions(np.outer(0.045 * np.arange(6), [0, 0, 1]), None, HERTZ, 343)
SECTORS = {
    "lines": (LINES, {"doa": (-10, 50), "dod": (-60, -20)}),
    "behind a line": (LINES, {"doa": (110, 170)}),
    "upright line": (UPRIGHT, {"doa_elevation": (-40, 5)}),
    "across pi": (RING, {"doa": (120, -150)}),
    "most of a ring": (RING, {"doa": (20, -20), "doa_elevation": (0, 60)}),
    "under a ring": (RING, {"doa_elevation": (-70, -10)}),
    "level with a ring": (RING, {"doa_elevation": (0, 0)}),
    "behind a panel": (PANEL, {"doa": (130, 220), "doa_elevation": (-30, 45)}),
    "near": (LINES.with_near_field(0.5), {"doa": (0, 40)}),
}


def within(geometry, sector):
    return geometry.with_sector(**{name: np.radians(own) for name, own in sector.items()})


def assert_inside(paths, sector):
    for name, (low, high) in sector.items():
        degrees = getattr(paths, name).rad2deg()
        assert ((degrees[~degrees.isnan()] - low + 1e-4) % 360 <= (high - low) % 360 + 2e-4).all()


@pytest.mark.parametrize("case", SECTORS)
def test_paths_within_a_sector_are_found_there(case):
    geometry = within(*SECTORS[case])
    drawn = simulate(geometry, 6, n_paths=2, gap=0.25, snr_db=40, snapshots=2)
    assert_inside(drawn, SECTORS[case][1])
    paths = Estimator(geometry)(drawn.y.cfloat(), snapshots=True)
    assert paths.count.tolist() == [2] * 6
    assert_inside(paths, SECTORS[case][1])
    for name in SECTORS[case][1]:
        gaps = getattr(drawn, name)[:, :, None] - getattr(paths, name)[:, None]
        assert (gaps / 2).sin().abs().amin(2).max() < 0.015


@pytest.mark.parametrize("case", SECTORS)
def test_no_path_is_reported_outside(case):
    whole, sector = SECTORS[case]
    y = simulate(whole, 4, n_paths=1, snr_db=5, max_sine=1, seed=3).y.cfloat()
    for paths in (
        found := Estimator(within(whole, sector), assume_ideal=True)(y, 2),
        found.clusters(),
    ):
        assert_inside(paths, sector)


@pytest.mark.parametrize("hertz", [[1000], [999, 1000, 1001]])
@pytest.mark.parametrize("delays", [False, "auto"])
def test_of_lobes_that_fit_alike_the_sector_or_else_broadside_chooses(hertz, delays, channel_of):
    geometry = Geometry.ula(3, 1, hertz, 0.68, 340)  # sines repeat every 0.5
    y = channel_of(geometry, [(0.6, 0)], np.ones((1, len(hertz))))
    y = y + 0.03 * torch.randn(12, *y.shape, dtype=y.dtype)
    with pytest.warns(UserWarning, match="ambiguous.*with_sector"):
        estimator = Estimator(geometry, delays=delays)
    np.testing.assert_allclose(estimator(y, 1).doa.sin(), 0.1, atol=0.01)
    with warnings.catch_warnings(action="error"):
        estimator = Estimator(geometry.with_sector(np.arcsin([0.4, 0.85])), delays=delays)
    np.testing.assert_allclose(estimator(y, 1).doa.sin(), 0.6, atol=0.01)


@pytest.mark.filterwarnings("ignore:the geometry is ambiguous")
def test_a_far_lobe_that_fits_clearly_better_stays(channel_of):
    geometry = Geometry.ula(3, 1, [990, 1000.3, 1010], 0.68, 340)
    y = channel_of(geometry, [(0.6, 0)], torch.randn(1, 3, dtype=torch.complex128).sgn())
    assert Estimator(geometry)(y + 1e-3 * torch.randn_like(y), 1).doa.sin() == pytest.approx(
        0.6, abs=1e-3
    )


def test_a_sector_combines_with_the_rest_and_with_a_solver_that_has_none():
    geometry = LINES.with_sector((0, 1)).with_calibration(np.ones((6, 1))).at(HERTZ[:4])
    assert geometry.sectors == LINES.with_sector((0, 1)).sectors
    assert geometry.with_sector().sectors == (None, None)
    drawn = simulate(geometry, 2, n_paths=1, snr_db=40)
    found = Estimator(geometry, ADMM(geometry.with_sector(), tol=1e-2))(drawn.y)
    torch.testing.assert_close(found.doa, drawn.doa, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: LINES.with_sector((-30, 30)), "in radians"),
        (lambda: LINES.with_sector(0.3), r"\(low, high\)"),
        (lambda: LINES.with_sector((0, np.nan)), "in radians"),
        (lambda: LINES.with_sector((0.2, 0.2)), "empty"),
        (lambda: LINES.with_sector((0.5, -0.5)), "low to high"),
        (lambda: LINES.with_sector(doa_elevation=(0, 1)), "azimuth alone"),
        (lambda: UPRIGHT.with_sector((0, 1)), "elevation alone"),
        (lambda: RING.with_sector(dod=(0, 1)), "one antenna"),
        (lambda: RING.with_sector(doa_elevation=(1, 0)), "low to high"),
        (lambda: FixedEstimator(LINES.with_sector((0, 1)), 1), "sector"),
        (lambda: Estimator(LINES.with_sector((0, 1)), refine=False), "sector"),
    ],
)
def test_bad_sectors_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
