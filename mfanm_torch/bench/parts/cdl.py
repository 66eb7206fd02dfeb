"""3GPP's clustered delay lines, drawn by Sionna, against a Wiener filter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...estimator import Estimator
from ...evaluation.wiener import WienerFilter
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ..harness import Columns, Settings, Table, columns, mean_db


@dataclass(frozen=True)
class Link:
    """An uplink between two lines of `antennas` at half a wavelength. Units are Hz and seconds."""

    carrier: float
    spacing: float
    subcarriers: int
    antennas: tuple[int, int]
    spread: float
    slot: float

    @property
    def offsets(self) -> np.ndarray:
        return self.spacing * (np.arange(self.subcarriers) - self.subcarriers // 2)


_LINK = Link(28e9, 960e3, 32, (8, 8), 30e-9, 1 / 960e3)
# The band is a thousandth of the carrier, so the squint that Sionna leaves out does not show.
GEOMETRY = Geometry.ula(8, 8, _LINK.carrier + _LINK.offsets, SPEED_OF_LIGHT / _LINK.carrier / 2)
NOISE_STD = 0.1**0.5
# Sionna's working memory grows with its batch.
_DRAWN_AT_ONCE = 100


def cdl(settings: Settings) -> Iterator[Table]:
    count, n_examples = settings.size((32, 600), (1, 8))
    estimator, rows = Estimator(GEOMETRY).to(settings.device), []
    for model in settings.size("CD", "D"):
        noisy, clean = cdl_channels(model, count + n_examples, settings.seed)
        methods = {
            "Estimator": estimator,
            "separable Wiener": WienerFilter(GEOMETRY, clean[count:], separable=True),
            "joint Wiener": WienerFilter(GEOMETRY, clean[count:]),
        }
        channels = {"y": noisy[:count], "clean": clean[:count], "noise_std": NOISE_STD}
        report = settings.evaluate(methods, GEOMETRY, channels)
        row: Columns = {"profile": f"CDL-{model}"}
        for name, score in report.items():
            row |= mean_db(name, score.channel_errors)
        rows.append(row | columns(report["Estimator"], "median paths", "ms"))
    note = (
        f"Channel error on {count} of Sionna's channels: 8x8, 32 subcarriers of 960 kHz at 28 GHz, "
        f"30 ns spread, 10 dB. `Estimator` is given nothing. The filters know the noise level and "
        f"{n_examples} clean channels of the profile: their whole covariance, or one per axis."
    )
    yield Table("cdl", "Rich channels", note, rows)


def cdl_channels(model: str, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Uplink channels (count, 32, 8, 8) of CDL-`model` with a mean power of 1: noisy, and clean."""
    clean = cdl_slots(_LINK, model, count, seed)[:, 0]
    return clean + NOISE_STD * torch.randn_like(clean), clean


def cdl_slots(
    link: Link, model: str, count: int, seed: int, slots: int = 1, speed: float = 0.0
) -> Tensor:
    """Clean channels (count, slots, P, n_rx, n_tx) of a user who moves at `speed` m/s.

    This sets Sionna's seed, and with it torch's.
    """
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    config.seed = seed
    station, user = (
        AntennaArray(1, n, "single", "V", "omni", link.carrier, device="cpu") for n in link.antennas
    )
    draw = CDL(
        model, link.spread, link.carrier, user, station, "uplink", min_speed=speed, device="cpu"
    )
    offsets = torch.tensor(link.offsets, dtype=torch.float32)
    parts = [
        cir_to_ofdm_channel(
            offsets, *draw(min(_DRAWN_AT_ONCE, count - start), slots, 1 / link.slot)
        )
        for start in range(0, count, _DRAWN_AT_ONCE)
    ]
    # Sionna's lines run along +y, and ours along -y.
    return torch.cat(parts)[:, 0, :, 0].permute(0, 3, 4, 1, 2).flip(3, 4)
