"""Arrays in three dimensions, and nearly flat ones."""

import numpy as np
import pytest
import torch

from mfanm_torch import (
    Estimator,
    Geometry,
    cramer_rao_bound,
    estimate_recording,
    load_channels,
    simulate,
)
from mfanm_torch.model.antennas.charts import Faces, Globe, pointing_of
from mfanm_torch.model.antennas.directions import params_of
from mfanm_torch.paths.objective.evidence import PathSet
from mfanm_torch.paths.objective.nuisance import Nuisance
from mfanm_torch.paths.objective.prior import Prior
from mfanm_torch.paths.search.explanation import Task, tuned
from mfanm_torch.paths.search.mirrors import with_mirrors

HERTZ = 500.0 * np.arange(1, 9)
CORNERS = 0.02 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
CLOUD = np.random.default_rng(0).uniform(-0.05, 0.05, (10, 3))
TURN = np.arange(8) * np.pi / 4


def microphones(points, tx=None):
    return Geometry.from_positions(points, tx, HERTZ, 343)


def ring(millimetres, seed=1):
    heights = 1e-3 * millimetres * np.random.default_rng(seed).normal(size=8)
    return microphones(np.c_[0.05 * np.cos(TURN), 0.05 * np.sin(TURN), heights])


def distance(paths, azimuth, elevation):
    true = pointing_of(*torch.tensor(np.broadcast_arrays(azimuth, elevation) * np.ones(1)))
    return (pointing_of(paths.doa[:, 0], paths.doa_elevation[:, 0]) - true).norm(dim=-1)


@pytest.mark.parametrize("kind", [Globe, Faces])
def test_a_chart_is_its_own_inverse(kind):
    basis = torch.linalg.qr(torch.randn(3, 3).double()).Q
    pointing = torch.nn.functional.normalize(torch.cat([torch.randn(200, 3), basis, -basis]), dim=1)
    chart = kind(basis.tolist())
    params = chart.params(pointing)
    torch.testing.assert_close(chart.pointing(params), pointing)
    torch.testing.assert_close(chart.confined(params), params)


@pytest.mark.parametrize("points", [CORNERS, CLOUD, CLOUD * [1, 1, 0.05]])
def test_exact_directions_come_back_from_all_over(received, points):
    geometry = microphones(points)
    azimuth = np.array([0, 0, 0, np.pi, 1, -2, 2.5, -0.3, 3, 1.3])
    elevation = np.r_[np.pi / 2, -np.pi / 2, 0, 0, 1.56, -1.5, 0.02, -0.02, -0.7, 0.9]
    y = np.concatenate(
        [
            received(geometry, [{"rx": own, "delay": 4e-4}])
            for own in zip(azimuth, elevation, strict=True)
        ]
    )
    paths = Estimator(geometry)(y)
    assert paths.count.tolist() == [1] * 10
    assert distance(paths, azimuth, elevation).max() < 1e-5
    np.testing.assert_allclose(paths.delay, 4e-4, rtol=1e-5)
    np.testing.assert_allclose(paths.channel_at(HERTZ), y, atol=1e-5)


def test_a_path_leaves_the_wrong_pole_of_a_cylinder(received, noisy, view_of):
    rings = np.c_[
        np.tile(0.03 * np.c_[np.cos(TURN), np.sin(TURN)], (4, 1)), np.repeat(range(4), 8) * 0.043
    ]
    geometry = Geometry.from_positions(rings, None, [3800.0, 3900.0, 4000.0], 343)
    view = view_of(geometry, torch.tensor(noisy(received(geometry, [{"rx": (1, -1.45)}]), 0.03)))
    wrong = params_of(geometry.arrays[0], *torch.tensor([1, 1.45]).double())[None, None]
    task = Task(torch.arange(1), view, Prior.of(view, 1, 1e-3))
    stuck = tuned(task, PathSet.at(view, wrong, torch.ones(1).long()), Nuisance.none(view))
    before, after = (
        view.atom.reported(own.fit.params)["doa_elevation"] for own in (stuck, with_mirrors(stuck))
    )
    assert before > 1
    assert float(after) == pytest.approx(-1.45, abs=0.01)


def test_a_near_source_below(noisy):
    source = 0.4 * pointing_of(torch.tensor(2.0), torch.tensor(-0.6)).numpy()
    metres = np.linalg.norm(CLOUD - CLOUD.mean(0) - source, axis=1)
    y = noisy(0.4 * np.exp(-2j * np.pi * np.outer(HERTZ, metres) / 343) / metres, 1e-3)
    paths = Estimator(microphones(CLOUD).with_near_field(0.2))(y[..., None])
    found = torch.cat([paths.doa, paths.doa_elevation, paths.rx_range])
    assert found.tolist() == pytest.approx([2, -0.6, 0.4], abs=2e-3)


def test_the_bound_is_that_of_the_written_model(received, numeric_bound):
    geometry = microphones(CLOUD)
    drawn = simulate(geometry, n_paths=2, gains="delayed", seed=3)
    delay = drawn.delay[0].numpy()
    gain = drawn.gains[0, :, 0].numpy() * np.exp(2j * np.pi * HERTZ[0] * delay)

    def signal(unknowns):
        rows = unknowns.reshape(2, 5)
        return received(
            geometry, [{"rx": (a, e), "delay": t, "gain": c + 1j * s} for a, t, e, c, s in rows]
        )

    unknowns = np.stack(
        [drawn.doa[0], delay, drawn.doa_elevation[0], gain.real, gain.imag], 1
    ).ravel()
    np.testing.assert_allclose(drawn.clean, signal(unknowns), atol=1e-9)
    expected = numeric_bound(signal, unknowns, np.tile([1e-6, 1e-10, 1e-6, 1e-6, 1e-6], 2)).reshape(
        2, 5
    )
    expected[:, 0] *= drawn.doa[0].cos().abs().numpy()
    bound = cramer_rao_bound(geometry, drawn, True)[0][:, [0, 2, 3]] / drawn.noise_std
    np.testing.assert_allclose(bound, expected[:, :3], rtol=1e-3)


def test_both_sides_reach_their_bound_within_a_sector():
    geometry = microphones(CLOUD, CORNERS).with_sector(doa=(2, -1), dod_elevation=(-1.2, 0.3))
    drawn = simulate(geometry, 48, n_paths=1, snr_db=10)
    assert (drawn.doa_elevation < -0.5).any()
    paths, bound = Estimator(geometry)(drawn.y.cfloat()), cramer_rao_bound(geometry, drawn)
    assert paths.count.tolist() == [1] * 48
    assert ((paths.doa >= 2 - 1e-6) | (paths.doa <= -1 + 1e-6)).all()
    for name, column in (("doa_elevation", 3), ("dod_elevation", 4)):
        errors = (getattr(paths, name) - getattr(drawn, name)) / bound[..., column]
        assert 0.75 < errors.square().mean().sqrt() < 1.3
        assert (getattr(paths, f"{name}_std") / bound[..., column]).median() == pytest.approx(
            1, abs=0.1
        )


def test_a_source_outside_the_sector_is_reported_on_its_edge(received):
    geometry = microphones(CLOUD).with_sector(doa_elevation=(0, 1))
    paths = Estimator(geometry, assume_ideal=True)(received(geometry, [{"rx": (1, -0.1)}]), 1)
    assert float(paths.doa_elevation) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("millimetres", [0.05, 0.3, 1])
def test_a_nearly_flat_ring_reports_above_unless_it_can_tell(received, noisy, millimetres):
    geometry, azimuth = ring(millimetres), np.linspace(-3, 3, 12)
    elevation = 0.5 * (-1.0) ** np.arange(12)
    y = np.concatenate(
        [received(geometry, [{"rx": own}]) for own in zip(azimuth, elevation, strict=True)]
    )
    paths = Estimator(geometry)(noisy(y, 0.3).astype(np.complex64))
    assert distance(paths, azimuth, 0.5).max() < 0.3  # the other side is 1 away
    if millimetres > 0.1:
        paths = Estimator(geometry)(noisy(y, 1e-3).astype(np.complex64))
        assert paths.count.tolist() == [1] * 12
        assert distance(paths, azimuth, elevation).max() < 1e-3


def test_neither_antenna_errors_nor_clusters_choose_a_side_at_random(received, noisy):
    geometry, rng = ring(0.3), np.random.default_rng(2)
    crowds = [
        [{"rx": (own + turn, 0.6), "gain": rng.normal(size=(8, 2)) @ [1, 1j]} for turn in (0, 0.3)]
        for own in range(-3, 3)
    ]
    y = np.concatenate([received(geometry, crowd) for crowd in crowds])
    faulty = y * np.exp(0.1j * rng.normal(size=(6, 1, 8, 1)))
    paths = Estimator(geometry)(noisy(np.concatenate([y, faulty]), 0.05).astype(np.complex64))
    assert (paths.misfit[6:] > 0).all()
    assert not (paths.doa_elevation < 0).any()
    assert not (paths.clusters().doa_elevation < 0).any()


def test_a_long_recording_does_not_let_its_microphones_errors_choose_the_side():
    points, rng = ring(0.3).points(0), np.random.default_rng(3)
    for azimuth in range(4):
        # Delays of about a microsecond, which happen to be those of the mirror image.
        ahead = points @ pointing_of(torch.tensor(1.0 * azimuth), torch.tensor(-0.6)).numpy() / 343
        turns = np.outer(np.arange(8001), ahead)
        source = np.fft.rfft(rng.normal(size=16_000))[:, None]
        sound = np.fft.irfft(source * np.exp(2j * np.pi * turns), axis=0)
        paths = estimate_recording(
            sound + rng.normal(0, 0.3, sound.shape), 16_000, positions=points
        )
        assert paths.doa_elevation.tolist() == pytest.approx([0.6], abs=0.03)


@pytest.mark.parametrize(("axis", "broadside"), [([0, -1, 0], 0), ([1, 0, 0], np.pi / 2)])
def test_a_line_with_rough_positions_reports_as_a_line(received, noisy, axis, broadside):
    rough = np.random.default_rng(4).normal(0, 3e-4, (6, 3))
    geometry, aside = (
        microphones(0.04 * np.outer(np.arange(6), axis) + rough),
        np.linspace(-1, 1, 6),
    )
    behind = broadside + np.pi - aside
    y = np.concatenate([received(geometry, [{"rx": (own, 0)}]) for own in behind])
    paths = Estimator(geometry)(noisy(y, 0.2).astype(np.complex64))
    np.testing.assert_allclose(paths.doa[:, 0], broadside + aside, atol=0.05)
    assert paths.doa_elevation.isnan().all()


def test_a_sector_chooses_a_nearly_flat_rings_side(received, noisy):
    y = noisy(
        received(ring(0.3), [{"rx": (1, -0.5)}, {"rx": (-2, 0), "gain": 0.7, "delay": 1e-3}]), 0.03
    )
    paths = Estimator(ring(0.3).with_sector(doa_elevation=(-1.5, 0)))(y[0])
    assert paths.doa.tolist() == pytest.approx([1, -2], abs=0.02)
    assert paths.doa_elevation.tolist() == pytest.approx([-0.5, -0.05], abs=0.1)


def test_the_gradient_of_an_elevation(received, noisy):
    geometry = microphones(CLOUD)
    y = torch.tensor(noisy(received(geometry, [{"rx": (1, -0.4)}])[0], 0.1), requires_grad=True)
    estimator, change = Estimator(geometry), 1e-4 * torch.randn_like(y)
    estimator(y).doa_elevation[0].backward()
    with torch.no_grad():
        ahead, behind = (estimator(y + own).doa_elevation[0] for own in (change, -change))
    assert (y.grad.conj() * change).real.sum() == pytest.approx(float(ahead - behind) / 2, rel=1e-3)


def test_a_sparse_cube_is_ambiguous():
    cube = Geometry.from_positions(np.indices((2, 2, 2)).reshape(3, -1).T, None, [343.0], 343)
    with pytest.warns(UserWarning, match="ambiguous.*fits best"):
        Estimator(cube)


def test_the_ring_that_is_not_quite_flat(real_data):
    geometry, y = load_channels(real_data / "cases" / "ring_not_quite_flat.npz")
    paths = Estimator(geometry)(y)
    assert torch.cat([paths.doa, paths.doa_elevation]).rad2deg().tolist() == pytest.approx(
        [40, 20], abs=1
    )
