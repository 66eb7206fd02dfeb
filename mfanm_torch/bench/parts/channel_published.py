"""`ChannelADMM` on two published set-ups, with the networks that are trained for them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...batching import take
from ...channel_admm.network import ChannelADMM
from ...estimator import Estimator
from ...model.channel import energy
from ...model.simulation import laplacian
from ...model.simulation.scenarios import SCENARIOS
from ..harness import Columns, Settings, Table, mean_db, ratio_db, with_error
from .published import SET_UPS, peer_scores, without_paths

# By SNR, from Fesl, Baur, Strasser, Joham and Utschick's paper.
_DIFFUSION_DB = {0: -8.0, 10: -15.7, 20: -24.2}


def channel_published(settings: Settings) -> Iterator[Table]:
    yield _laplacian(settings)
    yield _millimetre(settings)


def _laplacian(settings: Settings) -> Table:
    geometry, count, rows = laplacian.GEOMETRY, settings.size(1000, 2), []
    rng = np.random.default_rng(settings.seed)
    drawn = laplacian.draw_laplacian(rng, geometry, count)
    clean = drawn.clean.to(torch.complex64)
    trained, default = (
        ChannelADMM.pretrained(geometry, name).to(settings.device)
        for name in ("channel-laplacian", "channel")
    )
    methods = {
        "channel-laplacian": trained,
        "the same, told the noise": lambda y, noise_std: trained(y, noise_std),
        "channel": default,
        "known covariance": lambda y, noise_std: _with_known_covariance(drawn, y, noise_std),
    }
    for snr_db, published in _DIFFUSION_DB.items():
        noise_std = 10 ** (-snr_db / 20)
        parts = rng.standard_normal((*clean.shape, 2), np.float32) * (noise_std * 0.5**0.5)
        y = clean + torch.view_as_complex(torch.from_numpy(parts))
        report = settings.evaluate(
            methods, geometry, {"y": y, "clean": clean, "noise_std": noise_std}
        )
        row: Columns = {"SNR (dB)": snr_db, "published (dB)": published}
        for name, score in report.items():
            powers = energy(drawn.clean)
            row |= with_error(f"{name} (dB)", ratio_db, score.channel_errors * powers, powers)
        rows.append(row)
    note = (
        f"Total squared error over total power, on {count} channels of 64x16 antennas at one "
        "frequency. The published diffusion model and the Wiener filter, which knows each "
        "channel's covariance, are told the noise level."
    )
    return Table("channel-laplacian", "Laplacian channels", note, rows)


def _with_known_covariance(
    drawn: laplacian.LaplacianChannels, y: Tensor, noise_std: Tensor
) -> Tensor:
    (rx, tx), (rx_powers, tx_powers) = take((drawn.bases, drawn.powers), slice(len(y)))
    powers = rx_powers[:, :, None] * tx_powers[:, None]
    modes = rx.mH @ y[:, 0].cpu().to(rx.dtype) @ tx.conj()
    shares = powers / (powers + torch.as_tensor(noise_std).cpu().reshape(-1, 1, 1) ** 2)
    return (rx @ (modes * shares) @ tx.mT)[:, None]


def _millimetre(settings: Settings) -> Table:
    scenario, set_up, rows = SCENARIOS["millimetre"], SET_UPS["millimetre"], []
    geometry, (count, peer_count) = scenario.geometry, settings.size((200, 48), (1, 1))
    methods = {
        "channel-millimetre": ChannelADMM.pretrained(geometry, "channel-millimetre"),
        "channel": ChannelADMM.pretrained(geometry),
        "Estimator": Estimator(geometry),
    }
    methods = {name: method.to(settings.device) for name, method in methods.items()}
    for snr_db in settings.size((0, 10, 20), (0,)):
        channels = settings.draw(scenario, count, snr_db=snr_db)
        report = settings.evaluate(methods, geometry, without_paths(channels))
        ours, row = report["channel-millimetre"], {"SNR (dB)": float(snr_db)}
        for name, score in report.items():
            row |= mean_db(name, score.channel_errors)
        few = take(channels, slice(peer_count))
        rivals = {
            "Estimator": report["Estimator"],
            "SBL": peer_scores(geometry, few, set_up, (20, snr_db), settings)["SBL"],
        }
        for name, score in rivals.items():
            theirs = score.channel_errors
            row |= with_error(
                f"lead over {name} (dB)", ratio_db, theirs, ours.channel_errors[: len(theirs)]
            )
            row |= {f"times as fast as {name}": score.ms / ours.ms}
        rows.append(row)
    note = (
        f"Channel error on {count} channels of the `millimetre` scenario, through 20 beams. SBL "
        f"alone knows the noise level. It runs on the first {peer_count}, and the lead of "
        "`channel-millimetre` over it is on those."
    )
    return Table("channel-millimetre", "ChannelADMM behind squint and beams", note, rows)
