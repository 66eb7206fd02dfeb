"""What the shipped networks make of channels whose truth is known."""

import numpy as np
import pytest
import torch
import yaml

from mfanm_torch import SCENARIOS, ChannelADMM, Geometry, Pilots, simulate
from mfanm_torch.channel_admm import network as network_module
from mfanm_torch.model.simulation import laplacian
from mfanm_torch.model.simulation.metrics import channel_errors, mean_in_db

HERTZ = 5e9 + 1e6 * np.arange(24)
LINES = Geometry.ula(8, 4, HERTZ, 0.03)
PANEL = [[0, 0.03 * y, 0.03 * z] for y in range(4) for z in range(2)]
RING = [[0.03 * np.cos(turn), 0.03 * np.sin(turn)] for turn in np.arange(6) * np.pi / 3]


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def error_db(estimate, truth):
    return float(mean_in_db(channel_errors(estimate, truth)))


def draw(geometry, count=12, snr_db=10, **options):
    return simulate(
        geometry, count, clustered=True, snr_db=snr_db, dtype=torch.complex64, **options
    )


def one_path(geometry, delay, doa=0.4, dod=-0.2):
    hertz, (m, n) = np.array(geometry.frequencies)[:, None, None], np.indices(geometry.shape[1:])
    m, n = m - m.mean(), n - n.mean()
    metres = geometry.spacing[0] * m * np.sin(doa) + geometry.spacing[1] * n * np.sin(dod)
    return torch.from_numpy(np.exp(-2j * np.pi * hertz * (delay + metres / geometry.speed)))


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (LINES, {}),
        (LINES, {"snapshots": 3}),
        (Geometry.ula(8, 4, np.linspace(4.5e9, 5.5e9, 16), 0.03), {}),
        (Geometry.from_positions([0, 0.03], PANEL, HERTZ), {}),
        (Geometry.from_positions(RING, None, HERTZ), {}),
        (Geometry.harmonic(32, 8, 1), {}),
        (Geometry.ula(4, 1, 5e9 + 3e4 * np.arange(400), 0.03), {}),
        (LINES.with_faults(2), {}),
        (LINES.with_calibration(1e-9 * np.linspace(0.3, 1, 8)[:, None]), {}),
    ],
    ids=[
        "lines",
        "snapshots",
        "squint",
        "panel",
        "ring",
        "one frequency",
        "long band",
        "coupled",
        "calibrated",
    ],
)
def test_it_takes_out_noise_and_knows_its_own_error(geometry, options):
    drawn = draw(geometry, **options)
    estimate = ChannelADMM.pretrained(geometry)(drawn.y, snapshots="snapshots" in options)
    assert error_db(estimate.channel, drawn.clean) < -13
    errors = (estimate.channel - drawn.clean).abs().square().flatten(1).sum(1)
    stated_db = 10 * (estimate.channel_variance.flatten(1).sum(1) / errors).log10()
    assert abs(stated_db.median()) < 2
    assert (estimate.noise_std / drawn.noise_std).median() == pytest.approx(1, abs=0.15)


def test_it_fills_in_what_a_mask_or_few_beams_leave_out():
    network, drawn = ChannelADMM.pretrained(LINES), draw(LINES, snr_db=20)
    mask = torch.rand(drawn.y.shape) < 0.5
    estimate = network(drawn.y.where(mask, torch.nan), mask=mask)
    assert error_db(estimate.channel * ~mask, drawn.clean * ~mask) < -10
    assert estimate.channel_variance[~mask].mean() > estimate.channel_variance[mask].mean()

    beams = torch.linalg.qr(torch.randn(24, 8, 5, dtype=torch.complex64)).Q.mT
    drawn = draw(LINES, snr_db=20, pilots=Pilots(beams))
    assert error_db(network(drawn.y, pilots=drawn.pilots).channel, drawn.clean) < -10


def test_frequencies_and_antennas_of_all_zeros_count_as_not_measured():
    network, y = ChannelADMM.pretrained(LINES), draw(LINES, 2).y
    mask = torch.ones(LINES.shape, dtype=torch.bool)
    mask[[0, 12]], mask[:, 3] = False, False
    assert torch.equal(network(y * mask).channel, network(y, mask=mask).channel)
    empty = network(0 * y)
    for field in (empty.channel, empty.channel_variance, empty.noise_std, empty.spectrum):
        assert not field.any()


@pytest.mark.parametrize("given", [False, True])
def test_a_clean_channel_comes_out_no_worse_than_it_went_in(given):
    drawn = draw(LINES, snr_db=50)
    estimate = ChannelADMM.pretrained(LINES)(drawn.y, drawn.noise_std if given else None)
    assert error_db(estimate.channel, drawn.clean) < (-49.5 if given else -46)


def test_a_channel_with_no_structure_loses_little_if_the_noise_is_given():
    clean = torch.randn(4, *LINES.shape, dtype=torch.complex64)
    estimate = ChannelADMM.pretrained(LINES)(clean + 0.1 * torch.randn_like(clean), 0.1)
    assert error_db(estimate.channel, clean) < -19


@pytest.mark.parametrize("delay", [-60e-9, 0.0, 130e-9, 330e-9])
def test_every_second_subcarrier_gives_the_others(delay):
    clean = one_path(LINES, delay) + 0.5 * one_path(LINES, delay + 55e-9, -0.7, 0.5)
    y, comb = clean + 0.05 * torch.randn_like(clean), LINES.at(HERTZ[::2])
    rebuilt = ChannelADMM.pretrained(comb)(y[::2]).channel_at(HERTZ)
    masked = ChannelADMM.pretrained(LINES)(y, mask=(torch.arange(24) % 2 == 0)[:, None, None])
    assert error_db(rebuilt[None], clean[None]) < -22
    assert error_db(masked.channel[None], clean[None]) < -22


def test_the_earliest_delay_chooses_the_alias():
    comb, clean = LINES.at(HERTZ[::2]), one_path(LINES, 1.2e-6)
    estimate = ChannelADMM.pretrained(comb, earliest_delay=1e-6)(clean[::2])
    assert estimate.delays[0] == pytest.approx(1e-6)
    assert error_db(estimate.channel_at(HERTZ)[None], clean[None]) < -22
    with pytest.warns(UserWarning, match="beyond the measured band"):
        estimate.channel_at([5.1e9])


def test_the_spectrum_peaks_at_the_path():
    clean = one_path(LINES, 210e-9)
    estimate = ChannelADMM.pretrained(LINES)(clean + 0.1 * torch.randn_like(clean))
    delay, rx, tx = np.unravel_index(int(estimate.spectrum.argmax()), estimate.spectrum.shape)
    assert estimate.delays[delay] == pytest.approx(210e-9, abs=15e-9)
    assert estimate.doa[rx].sin() == pytest.approx(np.sin(0.4), abs=0.1)
    assert estimate.dod[tx].sin() == pytest.approx(np.sin(-0.2), abs=0.2)
    assert estimate.spectrum.sum() == pytest.approx(1, abs=0.05)


def test_a_large_batch_works_out_the_same_spectrum_on_request(monkeypatch):
    geometry = LINES.with_faults(0)
    network, y = ChannelADMM.pretrained(geometry), draw(geometry, 2, snapshots=2).y
    kept = network(y, snapshots=True)
    monkeypatch.setattr(network_module, "_KEPT_CELLS", 0)
    anew = network(y, snapshots=True)
    y.zero_()
    network.layers[0].log_rho.add_(1)
    torch.testing.assert_close(anew.spectrum, kept.spectrum)
    torch.testing.assert_close(anew.channel_at(HERTZ), kept.channel, atol=1e-4, rtol=0)


def test_the_networks_of_the_published_set_ups_beat_the_default_there():
    clean = laplacian.draw_laplacian(
        np.random.default_rng(1), laplacian.GEOMETRY, 16
    ).clean.cfloat()
    millimetre = SCENARIOS["millimetre"].simulate(12, 1, dtype=torch.complex64)
    cases = {
        "channel-laplacian": (
            laplacian.GEOMETRY,
            clean + 0.316 * torch.randn_like(clean),
            None,
            clean,
        ),
        "channel-millimetre": (
            SCENARIOS["millimetre"].geometry,
            millimetre.y,
            millimetre.pilots,
            millimetre.clean,
        ),
    }
    for name, (geometry, y, pilots, truth) in cases.items():
        special, default = (
            error_db(ChannelADMM.pretrained(geometry, each)(y, pilots=pilots).channel, truth)
            for each in (name, "channel")
        )
        assert special < min(default, -14)


def test_learned_weights_beat_equal_ones_and_those_beat_untrained_steps():
    drawn = draw(LINES, 16)
    networks = (
        ChannelADMM.pretrained(LINES),
        ChannelADMM.pretrained(LINES, "channel-equal"),
        ChannelADMM(LINES, weights="equal"),
    )
    learned, equal, untrained = (error_db(each(drawn.y).channel, drawn.clean) for each in networks)
    assert learned < equal < untrained < -10


def test_each_shipped_network_was_made_by_its_config(root):
    for path in root.glob("configs/channel*.yaml"):
        stored = ChannelADMM.pretrained(LINES, path.stem).training_config
        config = yaml.safe_load(path.read_text())
        for section in ("model", "data", "trainer"):
            assert config[section].items() <= stored[section].items()
