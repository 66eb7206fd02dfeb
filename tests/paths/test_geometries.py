"""Any array, and pilots: the answer changes only as the geometry says."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mfanm_torch import Estimator, Geometry, Pilots, UnrolledADMM, simulate
from mfanm_torch.model.simulation.scenarios import radio_geometry

HERTZ = np.linspace(2000, 4000, 9)
RING = 0.08 * np.stack([np.cos(np.arange(7) * 0.9), np.sin(np.arange(7) * 0.9), np.zeros(7)], 1)
PANEL = 0.04 * np.array([(0, y, z) for y in range(4) for z in range(3)], float)
BAR = np.outer([0, 0.149, 0.189, 0.226, 0.3, 0.33], [0, -1, 0])
SIDES = {"ring": (RING, None), "panel": (None, PANEL), "bar": (BAR, BAR[:3]), "both": (PANEL, RING)}
FIELDS = ("doa", "dod", "doa_elevation", "dod_elevation", "rx_range", "tx_range")


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def sound(rx, tx=None):
    return Geometry.from_positions(rx, tx, HERTZ, 343)


def assert_truth(paths, drawn):
    assert paths.count.tolist() == [drawn.doa.shape[1]] * len(drawn.y)
    for name in FIELDS:
        found, truth = getattr(paths, name), getattr(drawn, name)
        if truth is None or truth.isnan().all():
            assert not found.isfinite().any()
        else:
            assert ((found - truth).abs() < 5 * getattr(paths, f"{name}_std")).all(), name
    errors = (paths.channel - drawn.clean).abs().square().mean()
    assert errors < 2.5 * paths.channel_variance.mean() < 1e-3 * drawn.clean.abs().square().mean()


def draw(geometry, **options):
    """Two paths whose order of strength is beyond doubt."""
    drawn = simulate(geometry, 12, n_paths=2, gap=0.5, snr_db=45, spread_db=10, **options)
    powers = drawn.gains.abs().square().mean(-1)
    powers = powers.mean(1) if powers.ndim > 2 else powers
    rows = (powers[:, 0] > 1.2 * powers[:, 1]).nonzero()[:3, 0]
    own = {k: v[rows] if isinstance(v, torch.Tensor) else v for k, v in vars(drawn).items()}
    return type(drawn)(**own)


@pytest.mark.parametrize("gains", ["fading", "delayed"])
@pytest.mark.parametrize("extra", ["plain", "near", "everything"])
@pytest.mark.parametrize("name", SIDES)
def test_paths_lie_within_their_error_bars(name, extra, gains):
    geometry, options = sound(*SIDES[name]), {}
    if extra != "plain":
        geometry = geometry.with_near_field(0.3)
    if extra == "everything":
        geometry = geometry.without_squint(3000).with_calibration(1 + 0.4 * noise(*geometry.shape))
        options = {"snapshots": True, "mask": torch.rand(geometry.shape) < 0.9}
    drawn = draw(geometry, gains=gains, snapshots=3 if options else None)
    paths = Estimator(geometry)(drawn.y.cfloat(), **options)
    assert_truth(paths, drawn)
    if gains == "delayed":
        assert ((paths.delay - drawn.delay).abs() < 5 * paths.delay_std).all()
        torch.testing.assert_close(paths.channel_at(HERTZ), paths.channel, atol=1e-3, rtol=0)


def test_a_wave_that_curves_only_in_phase_is_one_path():
    geometry = radio_geometry(64, 1, 4).with_near_field(0.3)
    places = geometry.points(0) - geometry.points(0).mean(0)
    metres = np.linalg.norm(0.5 * np.array([np.cos(0.6), np.sin(0.6), 0]) - places, axis=1)
    y = np.exp(-2j * np.pi * np.outer(geometry.frequencies, metres) / geometry.speed)[..., None]
    paths = Estimator(geometry)(torch.from_numpy(y) + 0.01 * noise(*y.shape))
    assert (paths.count, paths.unequal_antennas) == (1, False)
    assert (paths.doa[0], paths.rx_range[0]) == pytest.approx((0.6, 0.5), rel=2e-3)


def test_a_plane_wave_is_far_away():
    geometry = sound(BAR)
    paths = Estimator(geometry.with_near_field(0.3))(draw(geometry).y)
    assert (paths.rx_range > 20).all()


@pytest.mark.parametrize("points", [RING, PANEL, BAR], ids=["ring", "panel", "bar"])
def test_moving_turning_and_reordering_an_array(points):
    y = draw(sound(points), max_sine=0.7, gains="delayed").y
    paths = Estimator(sound(points))(y)
    moved = Estimator(sound(points + np.array([3, -1, 2])))(y)
    torch.testing.assert_close(
        (moved.doa, moved.gains), (paths.doa, paths.gains), atol=1e-5, rtol=0
    )
    order = [0, *(1 + torch.randperm(len(points) - 1)).tolist()]
    mixed = Estimator(sound(points[order]))(y[:, :, order])
    torch.testing.assert_close(
        (mixed.doa, mixed.gains), (paths.doa, paths.gains), atol=1e-5, rtol=0
    )
    turned = Estimator(sound(Rotation.from_euler("z", 0.3).apply(points)))(y)
    torch.testing.assert_close(
        (turned.doa - paths.doa).sin(), 0 * paths.doa + np.sin(0.3), atol=1e-5, rtol=0
    )
    torch.testing.assert_close(
        turned.doa_elevation, paths.doa_elevation, atol=1e-5, rtol=0, equal_nan=True
    )


def test_a_source_in_a_rings_plane():
    pointing = np.array([np.cos(3.5), np.sin(3.5), 0])
    waves = torch.from_numpy(np.exp(2j * np.pi * np.outer(HERTZ, RING @ pointing) / 343))
    y = (noise(8, 9, 1) * waves + 0.02 * noise(8, 9, 7))[..., None].requires_grad_()
    paths = Estimator(sound(RING))(y)
    assert (paths.count == 1).all()
    assert ((paths.doa - (3.5 - 2 * np.pi)).abs() < 0.005).all()
    assert (paths.doa_elevation < 0.08).all()
    paths.doa.sum().backward()
    assert y.grad.isfinite().all()


def test_no_solver_serves_a_ring_and_the_reason_is_given():
    assert Estimator(sound(RING)).solver is None
    with pytest.raises(ValueError, match="without a solver"):
        Estimator(sound(RING), refine=False)


BEAMS = {
    "both": lambda: Pilots(noise(4, 8), noise(4, 6)),
    "per frequency": lambda: Pilots(noise(6, 3, 8), noise(6, 3, 6)),
    "one side": lambda: Pilots(tx=torch.randn(3, 6).sign()),
    "paired": lambda: Pilots(noise(20, 8), noise(20, 6), paired=True),
}


@pytest.mark.parametrize("gains", ["fading", "delayed"])
@pytest.mark.parametrize("kind", BEAMS)
def test_the_whole_channel_is_rebuilt_from_pilots(kind, gains):
    geometry, pilots = radio_geometry(8, 6, 6), BEAMS[kind]()
    drawn = draw(geometry, gains=gains, pilots=pilots)
    assert_truth(Estimator(geometry)(drawn.y.cfloat(), pilots=pilots), drawn)


@pytest.mark.parametrize("refine", [True, False])
def test_a_network_starts_from_pilots(refine):
    geometry, pilots = radio_geometry(8, 6, 6), Pilots(torch.linalg.qr(noise(8, 7)).Q.T)
    drawn = draw(geometry, pilots=pilots)
    estimator = Estimator(geometry, UnrolledADMM.pretrained(geometry, "wideband-masked"), refine)
    found = estimator(drawn.y, 2, pilots=pilots).doa
    torch.testing.assert_close(found.sort()[0], drawn.doa.sort()[0], atol=0.03, rtol=0)


def test_gradients_reach_the_beams():
    geometry, beams = radio_geometry(6, 1, 4), noise(4, 6).requires_grad_()
    y = simulate(geometry, n_paths=1, snr_db=20, pilots=Pilots(beams.detach())).y

    def run(y, beams):
        paths = Estimator(geometry)(y, 1, pilots=Pilots(beams))
        return paths.doa, paths.channel

    assert torch.autograd.gradcheck(
        run, (y.requires_grad_(), beams), eps=1e-5, atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize(
    ("build", "n_paths", "cause"),
    [
        (lambda: Pilots(noise(8, 4)), None, "transpose"),
        (lambda: Pilots(noise(3, 8)), None, r"\(\.\.\., P, K, J\)"),
        (lambda: Pilots(0 * noise(4, 8)), None, "all zero"),
        (lambda: Pilots(noise(4, 8), noise(3, 6), paired=True), None, "as many"),
        (lambda: Pilots(noise(4, 8), noise(1, 6)), 5, "fewer measurements"),
    ],
)
def test_bad_pilots_name_the_cause(build, n_paths, cause):
    with pytest.raises(ValueError, match=cause):
        Estimator(radio_geometry(8, 6, 6))(noise(6, 4, 1), n_paths, pilots=build())
