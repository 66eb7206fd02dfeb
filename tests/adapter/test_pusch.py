"""The adapter in Sionna's 5G uplink."""

import math

import pytest
import torch

pytest.importorskip("sionna")

from sionna.phy import channel, config, nr, ofdm
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from mfanm_torch.sionna import PathChannelEstimator

CARRIER = 3.5e9


class Uplink:
    """`count` slots of CDL-C from a handset on each set of DMRS `ports`."""

    def __init__(self, count, snr_db, speed=1.0, ports=([0],), antennas=8, blocks=3, **dmrs):
        config.seed, self.blocks = 2, blocks
        self.dmrs = {"config_type": 1, "length": 1, "additional_position": 1} | dmrs
        self.send = nr.PUSCHTransmitter([self.settings(own) for own in ports])
        self.grid, self.no = self.send.resource_grid, torch.tensor(10 ** (-snr_db / 10))
        handset, self.station = (
            AntennaArray(1, n, "single", "V", "omni", CARRIER) for n in (len(ports[0]), antennas)
        )
        speeds = {"min_speed": speed, "max_speed": speed}
        self.cdl = CDL("C", 300e-9, CARRIER, handset, self.station, "uplink", **speeds)
        draw = channel.GenerateOFDMChannel(self.cdl, self.grid, normalize_channel=True)
        x, self.bits = self.send(count)
        self.h = torch.cat([draw(count) for _ in ports], 3)
        self.y = channel.ApplyOFDMChannel()(x, self.h, self.no)

    def settings(self, ports):
        pusch = nr.PUSCHConfig()
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, self.blocks
        pusch.num_antenna_ports = pusch.num_layers = len(ports)
        for name, value in (self.dmrs | {"dmrs_port_set": ports}).items():
            setattr(pusch.dmrs, name, value)
        return pusch

    def ours(self, **options):
        return PathChannelEstimator(self.grid, self.station, CARRIER, **options)

    def least_squares(self):
        layout = self.dmrs["length"], self.dmrs["additional_position"], 2
        ways = [
            nr.PUSCHLSChannelEstimator(self.grid, *layout, way) for way in ("lin", "lin_time_avg")
        ]
        return min(ways, key=lambda own: self.scores(own)[0])

    def scores(self, estimator):
        """The mean squared error, and the stated one over that, in dB."""
        h_hat, err_var = estimator(self.y, self.no)
        error = float((h_hat - self.h).abs().square().mean())
        return 10 * math.log10(error), 10 * math.log10(float(err_var.mean()) / error)

    def blocks_lost(self, estimator):
        decoded = nr.PUSCHReceiver(self.send, channel_estimator=estimator)(self.y, self.no)
        return int((decoded != self.bits).any(-1).sum())


@pytest.mark.parametrize(("layers", "snr_db"), [(1, -1), (2, 2), (4, 5)])
def test_it_beats_least_squares_in_the_receiver(layers, snr_db):
    link = Uplink(8, snr_db, ports=[list(range(layers))])
    error, stated = link.scores(link.ours())
    assert error < link.scores(link.least_squares())[0] - 3
    assert abs(stated) < 3
    assert link.blocks_lost(link.ours()) < link.blocks_lost(link.least_squares())


@pytest.mark.parametrize("speed", [0.0, 30.0])
@pytest.mark.parametrize(
    ("kind", "length", "more"), [(1, 1, 0), (1, 2, 0), (1, 2, 1), (1, 1, 3), (2, 2, 0), (2, 1, 1)]
)
def test_the_error_variance_holds_for_any_layout(kind, length, more, speed):
    link = Uplink(8, 0, speed, config_type=kind, length=length, additional_position=more)
    assert abs(link.scores(link.ours())[1]) < 3


@pytest.mark.parametrize(
    ("ports", "dmrs"),
    [([[0, 1]], {}), ([[0], [1]], {"config_type": 2}), ([[0], [1], [4]], {"length": 2})],
    ids=["layers", "handsets", "in time too"],
)
def test_the_leakage_of_cover_codes_is_cancelled(ports, dmrs):
    """Despreading alone, as least squares does, leaks the other streams."""
    # Type 2's error lies mostly beyond its last pilots, and scatters more from slot to slot.
    link = Uplink(6 if "config_type" in dmrs else 2, 25, 3.0, ports, antennas=4, **dmrs)
    error, stated = link.scores(link.ours())
    assert error < link.scores(link.least_squares())[0] - 6
    assert abs(stated) < 3


def test_adjacent_pilots_decode_as_well_as_with_the_true_variance():
    link = Uplink(16, -1, length=2, additional_position=0)
    h_hat, err_var = link.ours()(link.y, link.no)
    true = (h_hat - link.h).abs().square().mean((1, 2, 3, 4, 5, 6), True).expand(h_hat.shape)
    lost = [link.blocks_lost(lambda *_, own=own: (h_hat, own)) for own in (err_var, true)]
    assert lost[0] <= lost[1] < link.blocks_lost(link.least_squares())


def test_layers_with_their_own_timing():
    """As under cyclic delay diversity."""
    link = Uplink(2, 10, ports=[[0, 1]])
    link.h[:, :, :, :, 1] *= torch.exp(-2j * math.pi * 30e3 * 1e-6 * torch.arange(36))
    link.y = channel.ApplyOFDMChannel()(link.send(2)[0], link.h, link.no)
    error, stated = link.scores(link.ours())
    assert error < link.scores(link.least_squares())[0] - 3
    assert abs(stated) < 3


@pytest.mark.parametrize(
    ("layers", "kind", "early_taps"), [(1, 1, 0), (1, 1, 6), (2, 1, 6), (1, 2, 6), (2, 2, 0)]
)
def test_taps_that_start_before_zero(layers, kind, early_taps):
    """`TimeChannel`'s first tap is 6 samples before 0. A receiver may put it earlier still."""
    link = Uplink(3, 25, ports=[list(range(layers))], antennas=4, blocks=16, config_type=kind)
    grid, prefix = link.grid, link.grid.cyclic_prefix_length
    # These are the steps of `TimeChannel`, which would take long to draw the rays at every sample.
    first, last = channel.time_lag_discrete_time_channel(grid.bandwidth)
    taps = channel.cir_to_time_channel(grid.bandwidth, *link.cdl(3, 1, 1.0), first, last, True)
    taps = taps.expand(-1, -1, -1, -1, -1, grid.num_time_samples + last - first, -1)
    air = channel.ApplyTimeChannel(grid.num_time_samples, last - first + 1)
    samples = air(ofdm.OFDMModulator(prefix)(link.send(3)[0]), taps, link.no)
    first_tap = first - early_taps
    link.y = ofdm.OFDMDemodulator(grid.fft_size, first_tap, prefix)(samples)
    link.h = channel.time_to_ofdm_channel(taps, grid, first_tap)
    ours, least_squares = (
        (estimator(link.y, link.no)[0] - link.h).flatten(1).norm(dim=1)
        for estimator in (link.ours(), link.least_squares())
    )
    assert (ours < least_squares).all()


def test_following_the_motion_pays():
    link = Uplink(4, 10, 30.0)
    best_constant = 10 * math.log10(float(link.h.var(-2, correction=0).mean()))
    assert link.scores(link.ours())[0] < best_constant < link.scores(link.ours(speed=0))[0]


def test_a_known_speed_covers_what_no_symbol_shows():
    """One pilot symbol, and no antenna to spare for watching the data."""
    link = Uplink(6, 10, 30.0, [[0, 1]], antennas=2, additional_position=0)
    assert abs(link.scores(link.ours(speed=30))[1]) < 3
