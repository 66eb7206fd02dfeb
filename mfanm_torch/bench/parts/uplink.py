"""The Sionna adapter against Sionna's own channel estimators, on its plain grid and on 5G's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...evaluation.wiener import axis_covariance
from ...model.channel import energy
from ..harness import Settings, Table, percentage, ratio_db, timed, with_error

_CARRIER = 3.5e9
_INTERPOLATIONS = ("lin", "lin_time_avg")
_ORDERS = ("t-f-s", "f-t-s", "s-t-f", "t-s-f")
# Speeds (m/s) and SNRs (dB).
_PLAIN_CASES = [(1, 0), (1, 10), (30, 10)]
# By layers: an SNR (dB) at which perfect knowledge of the channel loses few blocks.
_PUSCH_SNRS = {1: 0, 2: 2, 4: 6}
# Each type, length and count of additional positions.
_LAYOUTS = [
    (kind, length, more) for kind in (1, 2) for length in (1, 2) for more in range(4 // length)
]


def uplink(settings: Settings) -> Iterator[Table]:
    from sionna.phy import config

    config.seed = settings.seed
    count = settings.size(48, 1)
    note = (
        f"Channel error over {count} slots of CDL-C with 300 ns spread at 3.5 GHz: 8 receive "
        "antennas, 64 subcarriers of 30 kHz, pilots in 2 of 14 symbols. Least squares has its best "
        "interpolation, and LMMSE the true covariances and its best order. Stated over true is our "
        "mean `err_var` over our mean squared error."
    )
    cases = settings.size(_PLAIN_CASES, _PLAIN_CASES[:1])
    rows = [_plain_row(speed, snr, count, settings) for speed, snr in cases]
    yield Table("uplink", "An uplink in Sionna", note, rows)

    count = settings.size(64, 1)
    note = (
        f"The same channel and peers in `PUSCHReceiver`, over {count} slots: 4 resource blocks, "
        "16-QAM at rate 0.54, and DMRS in 2 symbols. Held still is ours with `speed=0`."
    )
    rows = [
        _pusch_row(layers, speed, count, settings)
        for layers in settings.size(list(_PUSCH_SNRS), [2])
        for speed in settings.size([30, 1], [30])
    ]
    yield Table("pusch", "5G's uplink", note, rows)

    count = settings.size(16, 1)
    note = f"Our mean `err_var` over our mean squared error, for one layer and {count} slots."
    rows = [_layout_row(own, count, settings) for own in settings.size(_LAYOUTS, _LAYOUTS[-1:])]
    yield Table("dmrs-layouts", "The error variance for each DMRS layout", note, rows)


class _Link:
    """CDL-C from a handset with an antenna for each stream of `grid`, to 8 antennas."""

    def __init__(self, grid: Any, speed: float, snr_db: float) -> None:
        from sionna.phy import channel, ofdm
        from sionna.phy.channel.tr38901 import CDL, AntennaArray

        from ...sionna import PathChannelEstimator

        handset, station = (
            AntennaArray(1, n, "single", "V", "omni", _CARRIER)
            for n in (grid.num_streams_per_tx, 8)
        )
        cdl = CDL(
            "C", 300e-9, _CARRIER, handset, station, "uplink", min_speed=speed, max_speed=speed
        )
        self._draw, self._apply = channel.GenerateOFDMChannel(cdl, grid), channel.ApplyOFDMChannel()
        self._without_nulls = ofdm.RemoveNulledSubcarriers(grid)
        self.no = torch.tensor(10 ** (-snr_db / 10))
        self.ours: Any = partial(PathChannelEstimator, grid, station, _CARRIER)

    def carry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What is received of the slots `x`, and their channels."""
        h = self._draw(len(x))
        return self._apply(x, h, self.no), self._without_nulls(h)

    def in_parts(self, estimator: Any, y: Tensor) -> tuple[Tensor, Tensor]:
        """Sionna's LMMSE takes up to 70 MB for each slot."""
        h_hat, err_var = zip(*(estimator(part, self.no) for part in y.split(2)), strict=True)
        errors = [own.expand(like.shape) for own, like in zip(err_var, h_hat, strict=True)]
        return torch.cat(h_hat), torch.cat(errors)

    def peers(
        self, least_squares: Any, lmmse: Any, x: Tensor, settings: Settings
    ) -> dict[str, Any]:
        """Each of the two, in the setting that does best on the slots `x`."""
        # In parts, since Sionna holds every ray of every slot at once.
        parts = [self._draw(settings.size(50, 8)) for _ in range(settings.size(8, 1))]
        examples = self._without_nulls(torch.cat(parts))
        covariances = [axis_covariance(examples, axis) for axis in (5, 6, 2)]
        variants = {
            "least squares": [least_squares(way) for way in _INTERPOLATIONS],
            "LMMSE": [lmmse(*covariances, order) for order in _ORDERS[: settings.size(4, 1)]],
        }
        y, h = self.carry(x)
        return {
            name: min(own, key=lambda each: float((self.in_parts(each, y)[0] - h).norm()))
            for name, own in variants.items()
        }


def _plain_row(speed: int, snr: int, count: int, settings: Settings) -> dict[str, Any]:
    from sionna.phy import mapping, ofdm

    grid = ofdm.ResourceGrid(14, 76, 30e3, 1, 1, 6, (5, 6), True, "kronecker", [2, 11])
    link, tuning = _Link(grid, speed, snr), settings.size(8, 1)
    data = mapping.QAMSource(2)([tuning + count, 1, 1, grid.num_data_symbols])
    x = ofdm.ResourceGridMapper(grid)(data)
    kinds = partial(ofdm.LSChannelEstimator, grid), partial(ofdm.LMMSEChannelEstimator, grid)
    peers = link.peers(*kinds, x[:tuning], settings)
    return {"speed (m/s)": speed, "SNR (dB)": snr} | _scores(link, peers, x[tuning:])[0]


def _pusch_row(layers: int, speed: int, count: int, settings: Settings) -> dict[str, Any]:
    from sionna.phy import nr

    send = _transmitter(layers, (1, 1, 1))
    link, shared = (
        _Link(send.resource_grid, speed, _PUSCH_SNRS[layers]),
        (send.resource_grid, 1, 1, 2),
    )
    kinds = (
        partial(nr.PUSCHLSChannelEstimator, *shared),
        partial(nr.PUSCHLMMSEChannelEstimator, *shared),
    )
    peers = link.peers(*kinds, send(settings.size(8, 1))[0], settings)
    x, bits = send(count)
    still = {"held still": link.ours(speed=0)} if speed > 1 and not settings.quick else {}
    row, y, estimates = _scores(link, peers, x, **still)
    for name, estimate in estimates.items():
        receive = nr.PUSCHReceiver(send, channel_estimator=lambda *_, own=estimate: own)
        row |= percentage(f"{name}: blocks lost", (receive(y, link.no) != bits).any(-1).cpu())
    return {"layers": layers, "speed (m/s)": speed, "SNR (dB)": _PUSCH_SNRS[layers]} | row


def _layout_row(layout: tuple[int, int, int], count: int, settings: Settings) -> dict[str, Any]:
    send = _transmitter(1, layout)
    row: dict[str, Any] = dict(zip(("type", "length", "additional positions"), layout, strict=True))
    for speed, snr in ((1, -1), (30, -1), (1, 10), (30, 10))[: settings.size(4, 1)]:
        link = _Link(send.resource_grid, speed, snr)
        y, h = link.carry(send(count)[0])
        row |= _stated(f"{speed} m/s at {snr} dB", link.ours()(y, link.no), h)
    return row


def _transmitter(layers: int, layout: tuple[int, int, int]) -> Any:
    from sionna.phy import nr

    pusch = nr.PUSCHConfig()
    pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, 4
    pusch.num_antenna_ports = pusch.num_layers = layers
    pusch.dmrs.config_type, pusch.dmrs.length, pusch.dmrs.additional_position = layout
    return nr.PUSCHTransmitter(pusch)


def _scores(
    link: _Link, peers: dict[str, Any], x: Tensor, **variants: Any
) -> tuple[dict[str, Any], Tensor, dict[str, tuple[Tensor, Tensor]]]:
    """The columns of channel errors, what was received of `x`, and each one's estimate."""
    y, h = link.carry(x)
    ours, seconds = timed(partial(link.ours(), y, link.no))
    estimates = {name: link.in_parts(peer, y) for name, peer in peers.items()}
    estimates |= {name: own(y, link.no) for name, own in variants.items()}
    estimates["ours"] = tuple(own.to(y.device) for own in ours)
    row: dict[str, Any] = {}
    for name, (h_hat, _) in estimates.items():
        row |= with_error(f"{name} (dB)", ratio_db, energy(h_hat - h).cpu(), energy(h).cpu())
    row |= _stated("stated over true", estimates["ours"], h)
    return row | {"our ms per slot": 1e3 * seconds / len(x)}, y, estimates


def _stated(name: str, estimate: tuple[Tensor, Tensor], h: Tensor) -> dict[str, float]:
    h_hat, err_var = estimate
    stated = err_var.flatten(1).sum(1)
    return with_error(f"{name} (dB)", ratio_db, stated.cpu(), energy(h_hat - h).cpu())
