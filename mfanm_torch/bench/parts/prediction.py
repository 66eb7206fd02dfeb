"""A moving user's channel one slot ahead, on Sionna's clustered delay lines."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimator import Estimator
from ...evaluation.wiener import axis_covariance
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ..harness import Settings, Table, error_db, timed
from .cdl import NOISE_STD, Link, cdl_slots

_SLOTS = 8
_LINK = Link(3.5e9, 360e3, 32, (8, 2), 100e-9, 0.5e-3)


def prediction(settings: Settings) -> Iterator[Table]:
    count, n_examples = settings.size((24, 600), (1, 8))
    hertz, times = _LINK.carrier + _LINK.offsets, _LINK.slot * np.arange(_SLOTS + 1)
    still = Geometry.ula(*_LINK.antennas, hertz, SPEED_OF_LIGHT / _LINK.carrier / 2)
    still = still.without_squint(_LINK.carrier)
    moving, holding = (
        Estimator(geometry, delays=True).to(settings.device)
        for geometry in (still.with_motion(times[:-1]), still)
    )
    rows = []
    for model, speed in settings.size([(m, v) for m in "CD" for v in (3, 10, 30)], [("D", 10)]):
        clean = cdl_slots(_LINK, model, count + n_examples, settings.seed, _SLOTS + 1, speed)
        past, truth, examples = clean[:count, :-1], clean[:count, -1], clean[count:]
        y = past + NOISE_STD * torch.randn_like(past)
        paths, seconds = timed(partial(moving, settings.place(y), snapshots=True))
        estimates = {
            "Estimator": paths.channel_at(hertz, times[-1:])[:, 0],
            "hold ours": holding(settings.place(y[:, -1])).channel,
            "hold Wiener's": wiener_predictor(examples, y, NOISE_STD, -2),
            "Wiener, time alone": wiener_predictor(examples, y, NOISE_STD, -1, by_mode=False),
            "Wiener, joint": wiener_predictor(examples, y, NOISE_STD, -1),
        }
        row: dict[str, Any] = {"profile": f"CDL-{model}", "m/s": speed}
        for name, estimate in estimates.items():
            row |= error_db(name, estimate, truth)
        rows.append(
            row | {"median paths": int(paths.count.median()), "s per channel": seconds / count}
        )
    note = (
        f"The error of the slot after {_SLOTS} of 0.5 ms, on {count} of Sionna's channels: 8x2, 32 "
        "subcarriers of 360 kHz at 3.5 GHz, 100 ns spread, 10 dB. `Estimator` is told only to fit "
        f"delays. The filters know the noise level and {n_examples} clean channels of the profile "
        "and speed. The joint one filters each of their space-frequency modes over time."
    )
    yield Table("prediction", "One slot ahead", note, rows)


def wiener_predictor(
    examples: Tensor, y: Tensor, noise_std: float, slot: int, by_mode: bool = True
) -> Tensor:
    """The linear estimate of one `slot` of clean `examples` (N, S + 1, ...), from `y` (B, S, ...).

    Each principal mode of a slot has its own covariance over time, or else all entries share one.
    """
    known, seen = (slots.flatten(2).to(torch.complex128) for slots in (examples, y))
    basis = torch.eye(known.shape[2], dtype=known.dtype)
    covariance = axis_covariance(known, 1)[None]
    if by_mode:
        basis = torch.linalg.eigh(axis_covariance(known, 2)).eigenvectors
        modes = (known @ basis.conj()).permute(2, 1, 0)
        covariance = modes @ modes.mH / len(known)
    past = covariance[:, :-1, :-1] + noise_std**2 * torch.eye(y.shape[1])
    weights = (covariance[:, slot, None, :-1] @ torch.linalg.inv(past))[:, 0]
    estimate = ((seen @ basis.conj()) * weights.T).sum(1) @ basis.T
    return estimate.view(y[:, 0].shape).to(y.dtype)
