"""Arrays with errors, and snapshots that break the textbook's assumptions."""

import warnings

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, calibration_from, load_measurement
from mfanm_torch.bench import scenes
from mfanm_torch.bench.parts.tones import SAMPLES, chamfer_errors, draw_tones
from mfanm_torch.bench.peers.spectra import Scanner, description_length_count


@pytest.fixture
def rng():
    return np.random.default_rng(19)


def estimated(drawn, n_paths=None, **options):
    y = torch.from_numpy(drawn.y[..., None]).cfloat()
    return Estimator(drawn.geometry, **options)(y, n_paths, snapshots=True)


def errors_of(paths, drawn):
    """Each true azimuth's distance to the nearest path, and that path's deviation."""
    gaps = (torch.from_numpy(drawn.azimuths)[:, :, None] - paths.doa[:, None]).abs().nan_to_num(9)
    errors, places = gaps.min(2)
    return errors, paths.doa_std.gather(1, places)


def held(paths, drawn):
    errors, deviations = errors_of(paths, drawn)
    return (errors < 1.96 * deviations).double().mean()


def test_one_source_on_a_faulty_array_is_one_path_with_honest_error_bars(rng):
    drawn = scenes.array_errors(rng, 40)
    paths = estimated(drawn)
    assert (paths.count == 1).sum() >= 38
    assert held(paths, drawn) >= 0.85
    assert paths.misfit.median() == pytest.approx(np.radians(10) * 2**0.5, rel=0.2)
    assert paths.noise_std.median() == pytest.approx(0.1, rel=0.05)
    # A ramp fitted to 8 phases that err by 10 degrees.
    ramp = np.radians(10) / np.pi / 42**0.5
    assert (paths.doa_std * paths.doa.cos())[:, 0].median() == pytest.approx(1.1 * ramp, rel=0.3)


def test_an_ideal_array_has_no_misfit(rng):
    drawn = scenes.array_errors(rng, 100, degrees=0)
    assert (estimated(drawn).misfit > 0).sum() <= 1


@pytest.mark.parametrize(("snapshots", "delayed"), [(6, False), (1, True)])
def test_phase_errors_that_all_frequencies_share(rng, snapshots, delayed):
    geometry = Geometry.ula(8, 1, np.linspace(2.2e9, 2.6e9, 16), 0.055)
    azimuths, signals = scenes.spread(rng, 5, 1, 0), scenes.normal(rng, 5, snapshots, 16, 1)
    signals = np.exp(-0.9j * np.arange(16))[:, None] + 0 * signals if delayed else signals
    clean = scenes.arriving(geometry, azimuths, signals) * np.exp(
        0.2j * rng.normal(size=(5, 1, 1, 8))
    )
    drawn = scenes.Scenes(geometry, clean + 0.03 * scenes.normal(rng, *clean.shape), azimuths)
    paths = estimated(drawn)
    assert paths.count.tolist() == [1] * 5
    assert held(paths, drawn) >= 0.8
    assert ((paths.misfit - 0.2).abs() < 0.13).all()
    assert not paths.unequal_antennas.any()
    assert np.mean(np.abs(paths.channel[..., 0].numpy() - clean) ** 2) < 0.03**2 / 4
    if delayed:
        torch.testing.assert_close(
            paths.channel_at(geometry.frequencies), paths.channel, atol=1e-3, rtol=0
        )


def test_two_sources_on_a_coupled_array(rng):
    geometry, azimuths = scenes.line(8), scenes.spread(rng, 6, 2, 20)
    y = scenes.arriving(geometry, azimuths, scenes.normal(rng, 6, 200, 1, 2) * [1, 0.1])
    y = y + 0.15j * (np.roll(y, 1, -1) - 0.5 * np.roll(y, -1, -1)) * rng.normal(size=8)
    drawn = scenes.Scenes(geometry, y + 0.03 * scenes.normal(rng, *y.shape), azimuths)
    paths = estimated(drawn)
    assert paths.count.tolist() == [2] * 6
    assert errors_of(paths, drawn)[0].max() < np.radians(3)


@pytest.mark.parametrize("sources", [2, 3, 4, 5])
def test_coherent_sources_are_no_fault_of_the_array(rng, sources):
    drawn = scenes.coherent(rng, 12, sources)
    paths = estimated(drawn)
    assert not paths.unequal_antennas.any()
    assert paths.count.tolist() == [sources] * 12
    assert held(paths, drawn) >= 0.85
    assert paths.gains.shape == (12, 100, sources, 1)
    assert paths.channel_variance.isfinite().all()
    assert paths.unexplained.max() < 0.02


def test_a_few_readings_of_phases_alone_are_one_path(rng):
    assert (estimated(scenes.phases_alone(rng, 19)).count == 1).sum() >= 17


def test_a_weak_source_in_many_snapshots(rng):
    drawn = scenes.weak_source(rng, 4, 65_536, -18)
    paths = estimated(drawn)
    assert paths.count.tolist() == [1] * 4
    assert errors_of(paths, drawn)[0].max() < np.radians(5)


def test_many_snapshots_of_noise_keep_the_false_alarm_rate(rng):
    paths = estimated(scenes.weak_source(rng, 400, 1000, -300), false_alarm=0.05)
    assert 0.01 < (paths.count > 0).double().mean() < 0.075


def test_three_loud_bins_add_no_path(rng):
    assert estimated(scenes.loud_bins(rng, 5, 256)).count.tolist() == [1] * 5


@pytest.mark.parametrize(("sources", "statistic", "most"), [(4, "mean", 5e-5), (6, "median", 1e-3)])
def test_a_sparse_line_tells_as_many_sources_as_it_has_lags(rng, sources, statistic, most):
    drawn = scenes.sparse_line(rng, 60, sources)
    squares = (estimated(drawn, sources).doa.sort()[0] - torch.from_numpy(drawn.azimuths)).square()
    assert getattr(squares.mean(1), statistic)() < most
    with pytest.raises(ValueError, match="from 1 to 9"):
        estimated(drawn, 10)


def test_tones_do_not_hide_each_other(rng):
    y, truths = draw_tones(rng, 200)
    assert chamfer_errors(Estimator(scenes.line(SAMPLES))(y).doa, truths).mean() < 0.032


@pytest.mark.parametrize("antennas", [2, 3, 4])
def test_too_little_data_is_said_to_be_so(rng, antennas):
    geometry, azimuth = scenes.line(antennas), np.array([[0.4]])
    y = scenes.arriving(geometry, azimuth, np.ones((1, 1, 1, 1)))[0, 0]
    y = (y * (1 + 0.3 * np.array([1, -1, 0.3, 0.8])[:antennas]))[..., None]
    with pytest.warns(UserWarning, match="too little .* count .* noise level"):
        assert Estimator(geometry)(y).count == 0
    with warnings.catch_warnings(action="error"):
        for cure in ({"n_paths": 1}, {"noise_std": 0.3}):
            assert Estimator(geometry)(y, **cure).doa[0] == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("kind", ["coherent", "inexact", "phases"])
def test_gradients_hold_on_real_arrays(rng, kind):
    drawn = scenes.coherent(rng, 1, 2) if kind == "coherent" else scenes.array_errors(rng, 1)
    geometry, y = drawn.geometry, drawn.y[0, :30]
    if kind == "phases":
        geometry, y = geometry.at(2.4e9 + 1e6 * np.arange(30)), y.swapaxes(0, 1)
    y = torch.from_numpy(y[..., None])
    estimator, weights, direction = Estimator(geometry), torch.randn_like(y), torch.randn_like(y)

    def loss(y):
        paths = estimator(y, drawn.azimuths.shape[1], snapshots=True)
        assert (paths.misfit > 0) == (kind != "coherent")
        return 300 * paths.doa.sum() + (weights * paths.channel).real.sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    with torch.no_grad():
        expected = (loss(y + 1e-4 * direction) - loss(y - 1e-4 * direction)) / 2e-4
    assert float((gradient.conj() * direction).real.sum()) == pytest.approx(
        float(expected), rel=2e-3
    )


def test_models_are_chosen_channel_by_channel(rng):
    parts = (
        scenes.coherent(rng, 1, 2).y,
        scenes.array_errors(rng, 1).y,
        scenes.array_errors(rng, 1, 0).y,
    )
    y = torch.from_numpy(np.concatenate([own[:, :100, ..., None] for own in parts])).cfloat()
    estimator = Estimator(scenes.line(8))
    together = estimator(y, snapshots=True)
    for index, own in enumerate(y):
        alone = estimator(own, snapshots=True)
        for name in ("doa", "doa_std"):
            torch.testing.assert_close(
                getattr(alone, name), getattr(together, name)[index, : alone.count]
            )
        torch.testing.assert_close(alone.channel_variance, together.channel_variance[index])
        torch.testing.assert_close(alone.clusters().doa[0], together.clusters().doa[index, 0])


def test_the_classic_spectra_solve_what_they_should(rng):
    drawn = scenes.array_errors(rng, 4, degrees=0)
    scanner = Scanner.of(drawn.geometry)
    assert description_length_count(drawn.y).tolist() == [1] * 4
    for find in (scanner.music, scanner.beamformer):
        np.testing.assert_allclose(find(drawn.y, 1), drawn.azimuths, atol=2e-3)
    drawn = scenes.coherent(rng, 4, 2)
    np.testing.assert_allclose(np.sort(scanner.music(drawn.y, 2, 6)), drawn.azimuths, atol=5e-3)
    geometry, azimuths = scenes.line((0, 1, 4, 7, 9)), np.linspace(-0.9, 0.9, 6)[None]
    y = scenes.arriving(geometry, azimuths, scenes.normal(rng, 1, 20_000, 1, 6))
    np.testing.assert_allclose(
        np.sort(Scanner.of(geometry).coarray_music(y, 6)), azimuths, atol=0.01
    )


def test_a_measured_line_of_software_radios(real_data):
    data = load_measurement(real_data / "measured/usrp_line.npz")
    assert (Estimator(data.geometry)(data.y, **data.keywords).count == 1).sum() >= 17


@pytest.mark.filterwarnings("ignore:the geometry is ambiguous")
@pytest.mark.parametrize("sector", [None, (-0.3, 0.3)])
def test_a_measured_tag_on_a_rail(real_data, sector):
    data = load_measurement(path := real_data / "measured/rfid_rail.npz")
    chains = calibration_from(data.geometry, data.y[28], 0.0, mask=~np.isnan(data.y[28]))
    y, truth = data.y[::6], np.load(path)["true_doa_deg"][::6, 0]
    estimator = Estimator(data.geometry.with_calibration(chains).with_sector(sector))
    found = estimator(y, snapshots=True, mask=~np.isnan(y)).doa[:, 0].rad2deg().numpy()
    assert np.abs(found).max() < 18
    assert np.median(np.abs(found - truth)) < 3
