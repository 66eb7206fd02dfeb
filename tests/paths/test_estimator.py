import math

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, SCENARIOS, Estimator, Geometry, UnrolledADMM, simulate
from mfanm_torch.model.simulation.bounds import direction_bound
from mfanm_torch.model.simulation.metrics import FAILURE_ERROR, sine_errors
from mfanm_torch.model.simulation.scenarios import radio_geometry

HARMONIC = Geometry.harmonic(8, 8, 4)
UNEVEN = Geometry.ula(7, 12, [25.1e9, 25.9e9, 27.35e9, 28e9, 29.77e9, 31e9], (4.8e-3, 4.2e-3))
THREE = [(-0.54, 0.62), (0.26, -0.16), (0.7, 0.25)]
CLEAN = {
    "10x5": (Geometry.harmonic(10, 5, 3), THREE, 1),
    "uneven band": (UNEVEN, THREE, 1),
    "one frequency": (Geometry.harmonic(8, 8, 1), THREE, 1),
    "shared DOA": (HARMONIC, [(0.3, -0.5), (0.3, 0.42), (-0.6, 0.1)], 1),
    "68 degrees": (radio_geometry(8, 8, 6), [(math.sin(math.radians(68)), 0.1), (-0.2, -0.93)], 1),
    "near end-fire": (HARMONIC, [(0.995, -0.99), (0.1, 0.3)], 1),
    "tiny": (HARMONIC, THREE, 1e-9),
    "receive only": (Geometry.harmonic(8, 1, 4), [(-0.5, 0), (0.33, 0)], 1),
    "transmit only": (radio_geometry(1, 12, 5), [(0, -0.5), (0, 0.33)], 1),
    "2x2": (Geometry.harmonic(2, 2, 3), THREE[:1], 1),
    "many frequencies": (radio_geometry(6, 6, 100), THREE, 1),
    "many harmonics": (Geometry.harmonic(4, 4, 24), THREE, 1),
}


def errors_of(paths, drawn):
    return sine_errors(paths.doa, paths.dod, drawn.doa, drawn.dod)


@pytest.mark.parametrize(("snr_db", "tolerance"), [(60, 1e-3), (math.inf, 1e-6)])
@pytest.mark.parametrize("case", CLEAN)
def test_clean_channels_give_their_count_and_sines(case, snr_db, tolerance, channel_of):
    geometry, sines, scale = CLEAN[case]
    gains = scale * torch.randn(6, len(sines), geometry.n_freq, dtype=torch.complex128)
    y = torch.stack([channel_of(geometry, sines, own) for own in gains])
    y = y + 10 ** (-snr_db / 20) * y.abs().square().mean((1, 2, 3), True).sqrt() * torch.randn_like(
        y
    )
    paths = Estimator(geometry)(y)
    assert paths.count.tolist() == [len(sines)] * 6
    order = gains.norm(dim=-1).argsort(descending=True)
    expected = torch.tensor(sines, dtype=torch.float64)[order]
    expected[..., [side.n == 1 for side in geometry.sides]] = math.nan
    found = torch.stack([paths.doa, paths.dod], -1).sin()
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0, equal_nan=True)
    ordered = gains[torch.arange(6)[:, None], order]
    torch.testing.assert_close(paths.gains, ordered, atol=30 * tolerance * scale, rtol=0)


@pytest.mark.parametrize("name", ["harmonic", "squint", "crowded", "close"])
def test_scenarios_reach_the_bound(name):
    scenario = SCENARIOS[name]
    drawn = scenario.simulate(96, seed=21, dtype=torch.complex64)
    paths = Estimator(scenario.geometry)(drawn.y, scenario.n_paths)
    errors = errors_of(paths, drawn)
    good = errors <= FAILURE_ERROR
    assert (~good).sum() <= 1
    assert errors[good].norm() < 1.15 * direction_bound(scenario.geometry, drawn)[good].norm()
    assert (paths.noise_std / drawn.noise_std).mean() == pytest.approx(1, abs=0.02)
    assert paths.delay.isnan().all()


@pytest.mark.parametrize("geometry", [HARMONIC, UNEVEN, Geometry.harmonic(8, 1, 4)])
def test_unrefined_angles_of_the_optimum_are_exact(geometry):
    drawn = simulate(geometry, 2, n_paths=2, gap=0.5, snr_db=math.inf, gains="equal")
    paths = Estimator(geometry, ADMM(geometry), refine=False)(drawn.y, noise_std=0)
    assert paths.count.tolist() == [2, 2]
    assert errors_of(paths, drawn).max() < 1e-4


def test_a_path_is_moved_off_its_grating_lobe(channel_of):
    """Nearly all of the gain is at the even harmonics, where sines 1 apart look the same."""
    gains = torch.randn(32, 3, 4, dtype=torch.complex128)
    gains[:, 0] = gains[:, 0].sgn() * torch.tensor([0.08, 1, 0.08, 1])
    y = torch.stack([channel_of(HARMONIC, THREE, own) for own in gains])
    paths = Estimator(HARMONIC)(y + 0.1 * torch.randn_like(y), 3)
    truth = torch.tensor(THREE).asin().expand(32, 3, 2)
    assert sine_errors(paths.doa, paths.dod, *truth.unbind(-1)).max() < FAILURE_ERROR


@pytest.mark.parametrize(
    "geometry", [HARMONIC, UNEVEN, Geometry.harmonic(8, 1, 1), Geometry.harmonic(3, 3, 1)]
)
@pytest.mark.parametrize("noise_std", [None, 1.0])
def test_noise_has_no_paths(geometry, noise_std):
    noise = torch.randn(150, *geometry.shape, dtype=torch.complex64)
    assert (Estimator(geometry)(noise, noise_std=noise_std).count > 0).sum() <= 3


@pytest.mark.parametrize("n_paths", [None, 2])
@pytest.mark.parametrize("options", [{}, {"refine": False}, {"delays": True}])
def test_an_all_zero_channel_has_no_path_and_no_nan_gradient(options, n_paths):
    y = simulate(HARMONIC, 2, n_paths=2).y * torch.tensor([0, 1])[:, None, None, None]
    for batch in (y, y[:1]):
        batch = batch.clone().requires_grad_()
        paths = Estimator(HARMONIC, **options)(batch, n_paths)
        assert paths.count[0] == 0
        assert paths.doa[0].isnan().all()
        assert (paths.channel[0] == 0).all()
        (paths.doa.nansum() + paths.channel.real.sum() + paths.noise_std.sum()).backward()
        assert batch.grad.isfinite().all()


@pytest.mark.parametrize("n_paths", [None, 3])
@pytest.mark.parametrize("refine", [True, False])
def test_a_result_does_not_depend_on_batch_mates(refine, n_paths):
    geometry = radio_geometry(6, 6, 8)
    kinds = [(1, "fading", 1e6), (4, "delayed", 1), (3, "fading", 1e-6), (2, "delayed", 1)]
    y = torch.cat(
        [scale * simulate(geometry, n_paths=n, gains=g, seed=n).y for n, g, scale in kinds]
    )
    estimator = Estimator(geometry, refine=refine)
    together = estimator(y, n_paths)
    for index, channel in enumerate(y):
        alone = estimator(channel, n_paths)
        assert alone.count == together.count[index]
        for name in ("doa", "dod", "delay"):
            mates = getattr(together, name)[index, : alone.count]
            torch.testing.assert_close(
                getattr(alone, name), mates, atol=0, rtol=1e-6, equal_nan=True
            )


@pytest.mark.parametrize("options", [{"delays": False}, {"delays": True}, {"refine": False}])
def test_gradients_match_finite_differences(options):
    geometry = Geometry.ula(4, 3, [26e9, 27.5e9, 30e9], 5e-3)
    estimator = Estimator(geometry, **options)

    def run(y):
        paths = estimator(y, 2)
        delays = [paths.delay * 1e9] if options.get("delays") else []
        return paths.doa, paths.dod, paths.channel, paths.gains, *delays

    y = simulate(geometry, n_paths=2, gap=0.6, gains="delayed", snr_db=20).y.requires_grad_()
    assert torch.autograd.gradcheck(run, y, eps=1e-5, atol=1e-4, fast_mode=True)


def test_unrefined_angles_train_the_network():
    estimator = Estimator(HARMONIC, refine=False)
    estimator(simulate(HARMONIC, 2).y, 3).doa.square().sum().backward()
    slopes = torch.stack([layer.log_rho.grad for layer in estimator.solver.layers])
    assert slopes.isfinite().all()
    assert (slopes != 0).all()


def test_a_callers_autocast_changes_nothing():
    y = simulate(HARMONIC, dtype=torch.complex64).y
    estimator = Estimator(HARMONIC, refine=False)
    with torch.autocast("cpu"):
        inside = estimator(y, 3)
    assert torch.equal(inside.doa, estimator(y, 3).doa)


def test_no_noise_free_path_is_reported_twice():
    geometry = Geometry.harmonic(10, 5, 3)
    assert (
        Estimator(geometry)(simulate(geometry, 60, snr_db=math.inf, gap=0.15).y).count == 3
    ).all()


def test_gradients_work_after_inference_mode():
    geometry = Geometry.harmonic(5, 3, 2)
    estimator, y = Estimator(geometry, delays=True), simulate(geometry, n_paths=1).y
    with torch.inference_mode():
        estimator(y)
    estimator(y.requires_grad_(), 1).doa.sum().backward()
    assert y.grad.abs().sum() > 0


@pytest.mark.parametrize("n_paths", [None, 4])
def test_no_two_paths_are_cancelling_copies(n_paths, channel_of):
    """A curved wavefront is no sum of a few plane waves, and tempts a fit to build a dipole."""
    geometry = radio_geometry(8, 8, 4)
    ramp = torch.linspace(-1, 1, 8, dtype=torch.float64)[:, None]
    y = (
        channel_of(geometry, [(0.2, -0.3)], [[1, 1j, -1, 1]])
        * (1 + ramp)
        * torch.exp(0.3j * ramp**2)
    )
    paths = Estimator(geometry, delays=False)(y + 1e-2 * torch.randn_like(y), n_paths)
    assert paths.gains.abs().square().mean(-1).max() < 10 * y.abs().square().mean()


def test_shapes_and_precision():
    y = simulate(HARMONIC, 6, dtype=torch.complex64).y.reshape(2, 3, 4, 8, 8)
    estimator = Estimator(HARMONIC)
    paths = estimator(y.numpy().astype(">c8"), 3, noise_std=np.full((2, 3), 0.3))
    assert paths.doa.shape == paths.delay.shape == (2, 3, 3)
    assert (paths.gains.shape, paths.channel.shape) == ((2, 3, 3, 4), y.shape)
    assert (paths.doa.dtype, paths.gains.dtype) == (torch.float32, torch.complex64)
    torch.testing.assert_close(paths.noise_std, torch.full((2, 3), 0.3))
    assert estimator(y[0, 0]).count.shape == ()
    assert estimator(y[:0], 3).doa.shape == (0, 3, 3)
    assert estimator.double()(y.conj()).doa.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "options", "expected"),
    [
        (lambda y: y[..., :7], {}, r"\(\.\.\., 4, 8, 8\)"),
        (lambda y: y[0, 0], {}, "shape"),
        (lambda y: y.real, {}, "complex"),
        (lambda y: y.real.numpy(), {}, "complex"),
        (lambda y: y / 0, {}, "finite"),
        (lambda y: y.index_fill(-1, torch.tensor(3), math.nan), {}, "finite"),
        (lambda y: y, {"n_paths": 0}, "from 1 to 51"),
        (lambda y: y, {"n_paths": 64}, "from 1 to 51"),
        (lambda y: y, {"n_paths": 2.5}, "whole number"),
        (lambda y: y, {"noise_std": -1}, "at least 0"),
        (lambda y: y, {"noise_std": math.nan}, "finite"),
        (lambda y: y, {"noise_std": [1, 2, 3]}, "shape"),
    ],
)
def test_bad_input_says_what_was_expected(change, options, expected):
    with pytest.raises(ValueError, match=expected):
        Estimator(HARMONIC)(change(simulate(HARMONIC, 2).y), **options)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="built for"):
        Estimator(HARMONIC, UnrolledADMM(UNEVEN))
    with pytest.raises(ValueError, match="'auto', True, False"):
        Estimator(HARMONIC, delays="yes")
    with pytest.raises(ValueError, match="2 different frequencies"):
        Estimator(Geometry.harmonic(4, 4, 1), delays=True)


def test_an_ambiguous_geometry_warns():
    with pytest.warns(UserWarning, match="ambiguous"):
        Estimator(Geometry.ula(8, 1, [1000], 0.34, 340))


@pytest.mark.parametrize(
    ("geometry", "n_paths", "gains"),
    [
        (Geometry.ula(10, 2, [25.3e9, 26.1e9, 28.9e9, 29.6e9], 5e-3), 3, "fading"),
        (Geometry.harmonic(2, 12, 3), 3, "fading"),
        (Geometry.harmonic(6, 1, 3), 3, "equal"),
        (radio_geometry(4, 2, 4), 2, "equal"),
        (Geometry.ula(8, 8, [25.2e9, 26.0e9, 29.9e9], 5e-3), 2, "delayed"),
    ],
)
@pytest.mark.parametrize("snr_db", [60, math.inf])
def test_the_count_is_right_where_paths_can_mimic_each_other(geometry, n_paths, gains, snr_db):
    drawn = simulate(geometry, 24, n_paths=n_paths, gains=gains, snr_db=snr_db, gap=0.25)
    paths = Estimator(geometry)(drawn.y)
    assert paths.count.tolist() == [n_paths] * 24
    assert errors_of(paths, drawn).max() < 1e-2
