import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, load_channels, load_measurement
from mfanm_torch.bench.harness import Settings
from mfanm_torch.bench.parts.links import score_link, summary


def test_ray_traced_links(real_data):
    settings = Settings(0, True, torch.device("cpu"))
    scores = [score_link(path, settings) for path in sorted(real_data.glob("raytraced/*.npz"))]
    for key, found, ghosts, channel in (("False", 60, 20, -31), ("auto", 95, 5, -37.5)):
        figures = summary([link[key] for link in scores])
        assert figures["strongest path, median (deg)"] <= 0.12
        assert figures["strong paths found (%)"] >= found
        assert figures["ghosts (%)"] <= ghosts
        assert figures["channel error, median (dB)"] <= channel


@pytest.mark.parametrize(("folder", "degrees"), [("ultrasound", 2), ("room", 3)])
def test_measured_sources(real_data, folder, degrees):
    files = sorted((real_data / folder).glob("*.npz"))
    assert files
    for path in files:
        geometry, y = load_channels(path)
        paths, truth = Estimator(geometry)(y, 1), np.load(path)
        assert paths.doa.rad2deg().item() == pytest.approx(truth["true_doa_deg"][0], abs=degrees)
        if geometry.n_tx > 1:
            assert paths.dod.rad2deg().item() == pytest.approx(
                truth["true_dod_deg"][0], abs=degrees
            )


def estimate(path, change=lambda geometry: geometry, snapshots=False, rows=slice(None), **options):
    data = load_measurement(path, axes=None if np.load(path)["y"].ndim > 3 else "freq,rx,tx")
    keywords = data.keywords | {"snapshots": snapshots} | options.pop("keywords", {})
    return Estimator(change(data.geometry), **options)(data.y[rows], **keywords), np.load(path)


def among(found, truth, degrees):
    gaps = np.abs(found.rad2deg().numpy()[:, None] - np.ravel(truth))
    return (np.nan_to_num(gaps, nan=180).min(0) <= degrees).all()


def test_wifi(real_data):
    paths, _ = estimate(real_data / "measured/wifi_cable.npz")
    assert (paths.doa[:, 0].rad2deg().abs() <= 1).sum() >= 18
    paths, _ = estimate(real_data / "measured/wifi_unequal_antennas.npz")
    assert paths.unequal_antennas.all()
    assert ((paths.clusters().doa[:, 0].rad2deg() + 24).abs() <= 6).all()


@pytest.mark.parametrize("name", ["two_talkers", "kinect_speech"])
def test_speech(real_data, name):
    paths, truth = estimate(real_data / f"measured/{name}.npz", snapshots=True)
    assert among(paths.clusters().doa[: truth["true_doa_deg"].size], truth["true_doa_deg"], 3)


@pytest.mark.parametrize(("folder", "degrees"), [("ultrasound", 2.5), ("room", 3)])
def test_the_strongest_cluster_is_the_source(real_data, folder, degrees):
    for path in sorted((real_data / folder).glob("*.npz"))[::3]:
        paths, truth = estimate(path)
        assert among(paths.clusters().doa[:1], truth["true_doa_deg"], degrees)


def test_a_rich_room_gets_delays(real_data):
    paths, truth = estimate(real_data / "measured/lecture_room.npz")
    assert paths.delay[0].isfinite()
    left = np.mean(np.abs(truth["y"] - paths.channel.numpy()) ** 2) / truth["true_noise_std"] ** 2
    assert abs(10 * np.log10(left)) < 1


@pytest.mark.parametrize("elements", [86, 10])
def test_radar(real_data, elements):
    data = np.load(real_data / "measured/radar_two_reflectors.npz")
    geometry = Geometry.ula(elements, 1, data["frequencies"], data["spacing"])
    assert among(Estimator(geometry)(data["y"][:, :elements]).doa[:2], data["true_doa_deg"], 1)


@pytest.mark.parametrize(
    "name",
    [
        "dead_antenna",
        "diffuse_one_source",
        "four_sources_four_mics",
        "junk_on_null_carriers",
        "loud_bin_no_source",
        "loud_bin_one_source",
        "low_band_fan",
        "negative_delay",
        "rfft_4096_without_dc",
        "snapshots_one_frequency",
        "unequal_chain_gains",
        "wifi_50_packets",
    ],
)
def test_cases_that_users_report(real_data, name):
    path = real_data / f"cases/{name}.npz"
    stored = np.load(path)
    keywords = {"mask": stored["true_used"][:, None, None]} if "true_used" in stored else {}
    paths, truth = estimate(path, snapshots=stored["y"].ndim > 3, keywords=keywords)
    assert among(paths.clusters().doa, truth["true_doa_deg"], 2)
    assert (paths.count == 0) == (truth["true_doa_deg"].size == 0)


def test_a_near_source_in_a_room(real_data):
    path = real_data / "measured/room_near_field.npz"
    paths, truth = estimate(path, lambda geometry: geometry.with_near_field(0.5), rows=4)
    assert among(paths.clusters().doa[:1], truth["true_doa_deg"][4], 2)
    assert 0.5 <= paths.rx_range[0] < 0.75
