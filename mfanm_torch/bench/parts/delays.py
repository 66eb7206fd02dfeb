"""The delayed model: its accuracy, and what choosing it automatically costs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch.nn.functional import pad

from ...estimator import Estimator
from ...model.channel import phasor, power, sines_of, synthesize
from ...model.geometry import Geometry
from ...model.simulation.bounds import cramer_rao_bound
from ...model.simulation.metrics import best_matches
from ...model.simulation.scenarios import Scenario, radio_geometry
from ...model.simulation.simulate import Channels
from ...paths.report.result import Paths
from ..harness import Settings, Table, percentage


def with_echo(geometry: Geometry, channels: Channels, seed: int) -> Channels:
    """Delayed `channels` in which the second path takes the first one's angles, at the same SNR.

    Its delay differs by at least one over the bandwidth.
    """
    doa, dod, delay = (
        field.double().clone() for field in (channels.doa, channels.dod, channels.delay)
    )
    cell, span = 1 / (max(geometry.frequencies) - min(geometry.frequencies)), geometry.delay_range
    draw = torch.rand(len(doa), generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    doa[:, 1], dod[:, 1] = doa[:, 0], dod[:, 0]
    delay[:, 1] = (delay[:, 0] + cell + draw * (span - 2 * cell)) % span
    offsets = delay.new_tensor(geometry.frequencies) - geometry.frequencies[0]
    gains = channels.gains[..., :1] * phasor(-2 * math.pi * offsets * delay[..., None])
    clean = synthesize(geometry, sines_of(doa, dod), gains).to(channels.y.dtype)
    ratio = (power(clean).mean((1, 2, 3)) / power(channels.clean).mean((1, 2, 3))).sqrt()
    y = clean + (channels.y - channels.clean) * ratio[:, None, None, None]
    return Channels(y, clean, doa, dod, delay, gains, channels.noise_std * ratio)


def delayed_errors(geometry: Geometry, paths: Paths, channels: Channels) -> torch.Tensor:
    """Errors (B, L, 3) of the matched sines and delays; NaN for a path that has no match."""
    found, truth = (
        torch.cat([sines_of(p.doa, p.dod), p.delay[..., None]], -1).double().cpu()
        for p in (paths, channels)
    )
    span = geometry.delay_range
    offsets = pad(found, (0, 0, 0, truth.shape[1]), value=math.nan)[:, None] - truth[:, :, None]
    offsets[..., 2] = (offsets[..., 2] + span / 2) % span - span / 2
    costs = (offsets / offsets.new_tensor([1, 1, span])).square().sum(-1).nan_to_num(100)
    return offsets.take_along_dim(best_matches(costs)[..., None, None], 2)[:, :, 0]


def delays(settings: Settings) -> Iterator[Table]:
    even = radio_geometry(8, 8, 16, 4.2e9)
    offsets = torch.rand(
        16, generator=torch.Generator().manual_seed(settings.seed), dtype=torch.float64
    )
    uneven = even.at(25.9e9 + 4.2e9 * offsets)
    count, rows = settings.size(256, 2), []
    for name, geometry in (("even", even), ("uneven", uneven)):
        scenario = replace(Scenario(geometry), n_paths=4, snr_db=20)
        channels = with_echo(
            geometry, settings.draw(scenario, count, gains="delayed"), settings.seed
        )
        bound = cramer_rao_bound(geometry, channels, delayed=True)
        for n_paths in (None, 4):
            paths = Estimator(geometry).to(settings.device)(settings.place(channels.y), n_paths)
            errors = delayed_errors(geometry, paths, channels)
            good = ((errors.abs() < 10 * bound).all((1, 2))) & (paths.count.cpu() == 4)
            doa, dod, delay = (
                errors[good].norm(dim=(0, 1)) / bound[good].norm(dim=(0, 1))
            ).tolist()
            rows.append(
                {"frequencies": name, "count": "given" if n_paths else "from the data"}
                | percentage("failures", ~good)
                | {"DOA / bound": doa, "DOD / bound": dod, "delay / bound": delay}
            )
    note = (
        "8x8, 16 frequencies over 4.2 GHz, 20 dB, 4 paths of which two share their angles, "
        f"{count} channels. A failure is a wrong count, or any error over 10 times its bound."
    )
    yield Table("delays", "Delayed paths", note, rows)
