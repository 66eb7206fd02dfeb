"""The Sionna adapter against Sionna's own channel estimators."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...model.channel import energy
from ..harness import Settings, Table, ratio, ratio_db, timed, with_error
from .cdl import axis_covariance

_CARRIER = 3.5e9
# Speeds (m/s) and SNRs (dB).
_CASES: dict[float, tuple[int, ...]] = {1.0: (0, 10), 30.0: (10,)}
_ORDERS = ("t-f-s", "f-t-s", "s-t-f", "t-s-f")


def uplink(settings: Settings) -> Iterator[Table]:
    count = settings.size(48, 1)
    cases = list(_CASES.items())[settings.size(0, -1) :]
    rows = [row for speed, snrs in cases for row in _rows(speed, snrs, count, settings)]
    note = (
        f"Channel error over {count} slots of CDL-C with 300 ns spread at 3.5 GHz: 8 receive "
        "antennas, 64 subcarriers of 30 kHz, pilots in 2 of 14 symbols. Least squares has its best "
        "interpolation, and LMMSE the true covariances and its best order. The last ratio is our "
        "mean `err_var` over our mean squared error."
    )
    yield Table("uplink", "An uplink in Sionna", note, rows)


def _rows(
    speed: float, snrs: tuple[int, ...], count: int, settings: Settings
) -> Iterator[dict[str, Any]]:
    from sionna.phy import channel, config, mapping, ofdm
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    from ...sionna import PathChannelEstimator

    config.seed = settings.seed
    grid = ofdm.ResourceGrid(14, 76, 30e3, 1, 1, 6, (5, 6), True, "kronecker", [2, 11])
    handset, station = (AntennaArray(1, n, "single", "V", "omni", _CARRIER) for n in (1, 8))
    cdl = CDL("C", 300e-9, _CARRIER, handset, station, "uplink", min_speed=speed, max_speed=speed)
    draw, without_nulls = channel.GenerateOFDMChannel(cdl, grid), ofdm.RemoveNulledSubcarriers(grid)
    examples = without_nulls(draw(settings.size(500, 8)))
    covariances = [axis_covariance(examples, axis) for axis in (5, 6, 2)]
    peers = {
        "least squares": [ofdm.LSChannelEstimator(grid, way) for way in ("lin", "lin_time_avg")],
        "LMMSE": [
            ofdm.LMMSEChannelEstimator(grid, *covariances, order)
            for order in _ORDERS[: settings.size(4, 1)]
        ],
    }
    ours: Any = PathChannelEstimator(grid, station, _CARRIER)

    def slots(count: int, no: Tensor) -> tuple[Tensor, Tensor]:
        h, data = draw(count), mapping.QAMSource(2)([count, 1, 1, grid.num_data_symbols])
        return channel.ApplyOFDMChannel()(
            ofdm.ResourceGridMapper(grid)(data), h, no
        ), without_nulls(h)

    for snr in snrs:
        no = torch.tensor(10 ** (-snr / 10))
        (tuning, tuning_h), (y, h) = slots(settings.size(8, 1), no), slots(count, no)
        (h_hat, err_var), seconds = timed(partial(ours, y, no))
        estimates = {}
        for name, variants in peers.items():
            misses = torch.stack([(each(tuning, no)[0] - tuning_h).norm() for each in variants])
            estimates[name] = variants[int(misses.argmin())](y, no)[0].cpu()
        h = h.cpu()
        row: dict[str, Any] = {"speed (m/s)": round(speed), "SNR (dB)": snr}
        for name, estimate in (estimates | {"ours": h_hat}).items():
            row |= with_error(f"{name} (dB)", ratio_db, energy(estimate - h), energy(h))
        stated = err_var.flatten(1).sum(1)
        row |= with_error("stated / true", ratio, stated, energy(h_hat - h))
        yield row | {"our ms per slot": 1e3 * seconds / count}
