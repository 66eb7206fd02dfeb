"""What a result says of itself: the count, the error bars, the noise and the residual."""

import pytest
import torch

from mfanm_torch import SCENARIOS, FixedEstimator, Geometry, Pilots, cramer_rao_bound, simulate
from mfanm_torch.bench.matching import matched_paths

HARMONIC = SCENARIOS["harmonic"].geometry


def test_at_most_finds_the_count_and_pads_the_rest():
    fixed, right = FixedEstimator(HARMONIC, 5, at_most=True), 0
    for count in (1, 2, 3, 4):
        drawn = simulate(HARMONIC, 25, n_paths=count, seed=count, dtype=torch.complex64)
        found = fixed(drawn.y)
        past = torch.arange(5) >= found.count[:, None]
        for field in (found.doa, found.dod, found.doa_std, found.dod_std):
            assert torch.equal(field.isnan(), past)
        assert torch.equal((found.gains == 0).all(-1), past)
        right += ((found.count == count) & (matched_paths(HARMONIC, found, drawn)[1] < 0.02)).sum()
    assert right >= 97


@pytest.mark.parametrize("snr_db", [40, torch.inf])
def test_unfinished_steps_are_not_counted_as_paths(snr_db):
    drawn = simulate(HARMONIC, 40, n_paths=2, snr_db=snr_db, dtype=torch.complex64)
    assert (FixedEstimator(HARMONIC, 4, at_most=True)(drawn.y).count == 2).all()


@pytest.mark.parametrize(
    ("geometry", "shape"),
    [(HARMONIC, (1,)), (Geometry.harmonic(8, 1, 1), (1,)), (Geometry.harmonic(6, 1, 2), (10,))],
)
def test_noise_alone_gives_no_path(geometry, shape):
    y = 3 * torch.randn(200, *shape, *geometry.shape, dtype=torch.complex64)
    found = FixedEstimator(geometry, 2, at_most=True)(y, snapshots=True)
    empty = found.count == 0
    assert empty.sum() >= 198
    assert not found.channel[empty].any()
    torch.testing.assert_close(found.unexplained[empty], torch.ones(int(empty.sum())))
    assert found.noise_std.square().mean().sqrt() == pytest.approx(3, rel=0.05)


def test_the_error_bars_are_the_bound(geometry):
    drawn = simulate(geometry, 8, n_paths=2, gap=0.4, snr_db=40)
    found = FixedEstimator(geometry, 2)(drawn.y)
    bound = cramer_rao_bound(geometry, drawn) * (found.noise_std / drawn.noise_std)[:, None, None]
    places = matched_paths(geometry, found, drawn)[0]
    for side, name in enumerate(("doa", "dod")):
        expected = bound[..., side] / getattr(drawn, name).cos().abs()
        deviation = getattr(found, f"{name}_std").gather(1, places)
        torch.testing.assert_close(deviation, expected, rtol=0.08, atol=0, equal_nan=True)


def test_the_intervals_hold_through_beams_masks_and_snapshots(geometries):
    geometry, pilots = geometries["wideband"], Pilots(torch.randn(7, 8, dtype=torch.cfloat))
    drawn = simulate(geometry, 200, n_paths=2, gap=0.3, pilots=pilots, snapshots=2)
    mask = torch.rand(drawn.y.shape) < 0.7
    found = FixedEstimator(geometry, 2)(drawn.y, snapshots=True, mask=mask, pilots=pilots)
    places = matched_paths(geometry, found, drawn)[0]
    errors = torch.cat(
        [found.doa.gather(1, places) - drawn.doa, found.dod.gather(1, places) - drawn.dod]
    )
    deviations = torch.cat([found.doa_std.gather(1, places), found.dod_std.gather(1, places)])
    assert 0.92 < (errors.abs() < 1.96 * deviations).double().mean() < 0.97
    assert (found.noise_std / drawn.noise_std).square().mean() == pytest.approx(1, abs=0.02)
    residual, whole = ((drawn.y - own) * mask for own in (pilots.rx.cdouble() @ found.channel, 0))
    expected = (residual.flatten(1).norm(dim=1) / whole.flatten(1).norm(dim=1)).square()
    torch.testing.assert_close(found.unexplained, expected)


def test_a_missed_path_shows_in_the_residual():
    drawn = simulate(HARMONIC, 20, n_paths=3, gains="equal", snr_db=30, dtype=torch.complex64)
    assert FixedEstimator(HARMONIC, 3)(drawn.y).unexplained.max() < 0.002
    assert FixedEstimator(HARMONIC, 2)(drawn.y).unexplained.min() > 0.15


def test_with_no_freedom_left_nothing_is_claimed():
    geometry = Geometry.harmonic(4, 1, 1)
    y = simulate(geometry, 3, n_paths=2).y
    found = FixedEstimator(geometry, 2)(y, mask=torch.arange(4)[:, None] > 0)
    assert found.doa.isfinite().all()
    assert found.noise_std.isinf().all()
    assert not found.doa_std.isfinite().any()


@pytest.mark.parametrize("bound", [1, 2, 3])
@pytest.mark.parametrize(
    ("shape", "snapshots"), [((8, 1, 1), 1), ((8, 1, 1), 10), ((8, 1, 4), 1), ((4, 4, 1), 1)]
)
def test_more_strong_paths_than_the_bound_give_the_bound(shape, snapshots, bound):
    geometry = Geometry.harmonic(*shape)
    scene = {"n_paths": 4, "gains": "equal", "gap": 0.25, "snr_db": 40, "snapshots": snapshots}
    y = simulate(geometry, 30, dtype=torch.complex64, **scene).y
    found = FixedEstimator(geometry, bound, at_most=True)(y, snapshots=True)
    assert (found.count == bound).sum() >= 23
    assert found.unexplained.median() < 1.1 - bound / 4


@pytest.mark.parametrize("name", ["harmonic", "learned lines", "panel"])
@pytest.mark.parametrize("masked", [False, True])
def test_an_all_zero_antenna_counts_as_not_measured(geometries, name, masked):
    geometry = geometries[name]
    drawn = simulate(geometry, 4, n_paths=2, gap=0.4, snr_db=40)
    live = torch.ones(drawn.y.shape, dtype=torch.bool)
    live[0, :, 1], live[2, :, 0] = False, False
    if geometry.n_tx > 1:
        live[2, :, :, -1] = False
    fixed, mask = FixedEstimator(geometry, 3, at_most=True), torch.tensor(True) if masked else None
    found = fixed(drawn.y * live, mask=mask)
    assert found.count.tolist() == [2] * 4
    assert (found.channel - drawn.clean).norm() < 0.01 * drawn.clean.norm()
    assert (found.noise_std / drawn.noise_std - 1).abs().max() < 0.3
    torch.testing.assert_close(
        found.doa, fixed(drawn.y, mask=live).doa, atol=1e-4, rtol=0, equal_nan=True
    )


def test_an_all_zero_frequency_does_not_lower_the_noise():
    drawn = simulate(HARMONIC, 20, n_paths=2, snr_db=30)
    drawn.y[:, 2:] = 0
    found = FixedEstimator(HARMONIC, 2)(drawn.y)
    assert (found.noise_std / drawn.noise_std).median() == pytest.approx(1, abs=0.07)


def test_a_graph_without_a_mask_claims_nothing_past_an_all_zero_antenna():
    fixed, y = FixedEstimator(HARMONIC, 2), simulate(HARMONIC, 2, n_paths=2).y
    y[0, :, 3] = 0
    found = torch.vmap(fixed)(y)
    assert found.count.tolist() == [0, 2]
    assert found.unexplained.isnan().tolist() == [True, False]
    found = torch.vmap(lambda y: fixed(y, mask=torch.tensor(True)))(y)
    torch.testing.assert_close(found.doa[0], fixed(y).doa[0])
