"""Moving paths: against their bounds, and in a radar frame against the FFT chain."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...estimator import Estimator
from ...model.antennas.directions import params_of
from ...model.channel import phasor
from ...model.factors.synthesis import ideal_channel
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ...model.simulation.metrics import best_matches
from ...model.simulation.scenarios import Scenario, radio_geometry
from ...model.simulation.simulate import Channels
from ..harness import Settings, Table, percentage, race, rms_of_kept, timed, with_error
from ..peers.fft_chain import fft_chain
from .arrays import bound_rows

_STEP, _TIMES = 1e-4, 8
_LINK = radio_geometry(8, 4, 16, 400e6)
_EVEN = _LINK.with_motion(_STEP * np.arange(_TIMES))
_CHIRP, _CARRIER = 60e-6, 77e9


def motion(settings: Settings) -> Iterator[Table]:
    count = settings.size(1024, 2)
    jitter = np.random.default_rng(settings.seed).uniform(-0.4, 0.4, _TIMES)
    geometries = {
        "even times": _EVEN,
        "uneven times": _LINK.with_motion(_STEP * (np.arange(_TIMES) + jitter)),
        "tx in turn": _LINK.with_motion(_STEP * np.arange(_TIMES), None, _STEP * np.arange(4) / 4),
    }
    rows = [
        row
        for name, geometry in geometries.items()
        for row in bound_rows(name, Scenario(geometry, 3, 10.0, gains="delayed"), count, settings)
    ]
    note = (
        f"{count} channels each: 8x4, 16 frequencies, {_TIMES} times, 3 paths at 10 dB. The "
        "columns are those of the `arrays` part. A delay or Doppler shift that is a quarter of a "
        "cell off fails too."
    )
    yield Table("motion", "Moving paths", note, rows)
    count = settings.size(256, 2)
    note = (
        f"{count} channels each at 20 dB, with nothing given: two equal paths with one direction "
        "and delay and random phases. They are told apart if both, and no more, are found within a "
        "quarter of their gap."
    )
    rows = [_twins(share, count, settings) for share in settings.size((0.5, 0.25, 0.1), (0.5,))]
    yield Table("doppler-pairs", "Two paths that differ in Doppler alone", note, rows)


def _twins(cells: float, count: int, settings: Settings) -> dict[str, Any]:
    drawn = settings.draw(Scenario(_EVEN, 1, math.inf, gains="delayed"), count)
    assert drawn.doppler is not None
    gap, rng = cells / (_TIMES * _STEP), np.random.default_rng(settings.seed)
    doppler = 0.8 * drawn.doppler + torch.tensor([-gap / 2, gap / 2])
    turns = phasor(torch.from_numpy(rng.uniform(0, 2 * np.pi, (count, 1, 2, 1))))
    twins = {name: getattr(drawn, name).expand(-1, 2) for name in ("doa", "dod")}
    pair = replace(drawn, **twins, gains=drawn.gains * turns, doppler=doppler)
    paths = Estimator(_EVEN)(settings.place(_measured(_EVEN, pair, 20.0, rng)), snapshots=True)
    found = pad(paths.doppler.cpu(), (0, 1), value=math.nan)[:, :2].sort().values
    apart = (paths.count.cpu() == 2) & ((found - doppler).abs() < gap / 4).all(1)
    return {"gap (cells)": cells} | percentage("told apart", apart)


def _measured(
    geometry: Geometry, truth: Channels, snr_db: float, rng: np.random.Generator
) -> Tensor:
    """`y` of the paths of `truth`, in complex64."""
    assert truth.doppler is not None
    rx, tx = (
        params_of(array, angle.double())[:, None]
        for array, angle in zip(geometry.arrays, (truth.doa, truth.dod), strict=True)
    )
    clean = ideal_channel(
        geometry, (rx, tx), truth.gains.to(torch.cdouble), truth.doppler.double()[:, None]
    )
    level = clean.abs().square().mean((1, 2, 3, 4), True).sqrt() * 10 ** (-snr_db / 20)
    noise = torch.view_as_complex(torch.from_numpy(rng.normal(0, 0.5**0.5, (*clean.shape, 2))))
    return (clean + level * noise).to(torch.complex64)


def radar_geometry(chirps: int) -> Geometry:
    """Two transmitters in turn and four receivers, as a line of 8, with 64 samples of 10 MHz."""
    line = Geometry.ula(8, 1, _CARRIER + 10e6 * np.arange(64), SPEED_OF_LIGHT / _CARRIER / 2)
    return line.with_motion(2 * _CHIRP * np.arange(chirps), np.repeat([0, _CHIRP], 4))


def radar(settings: Settings) -> Iterator[Table]:
    count, geometry = settings.size(256, 2), radar_geometry(16)
    scenes = {
        "1 target, -20 dB": (1, -20.0, 0.0, False),
        "1 target, 10 dB": (1, 10.0, 0.0, False),
        "5 targets over 25 dB, 10 dB": (5, 10.0, 25.0, False),
        "2 targets in one cell, 10 dB": (2, 10.0, 6.0, True),
    }
    rows = [
        {"scene": name} | row
        for name, scene in list(scenes.items())[settings.size(0, -1) :]
        for row in _radar_rows(geometry, count, settings, *scene)
    ]
    note = (
        f"{count} frames each, with the count given and speeds that the chain can tell. The SNR is "
        "that of a sample. A target is missed if no estimate lies within half a cell in range and "
        "speed, and 0.05 in its sine. Errors are RMS over the others. The chain pads by 2 and "
        "interpolates, with or without a Hann window."
    )
    yield Table(
        "radar", "A radar frame of 8 virtual antennas, 64 samples and 16 chirps", note, rows
    )
    yield _growth(settings)


def _radar_rows(
    geometry: Geometry,
    count: int,
    settings: Settings,
    targets: int,
    snr_db: float,
    spread_db: float,
    together: bool,
) -> Iterator[dict[str, Any]]:
    scenario = Scenario(geometry, targets, math.inf, 0.25 * together, gains="delayed")
    truth = settings.draw(scenario, count, spread_db=spread_db, dtype=torch.complex128)
    assert truth.doppler is not None
    truth = replace(truth, doppler=truth.doppler / 2)
    if together:
        assert truth.doppler is not None
        nearer = (truth.delay - truth.delay[:, :1])[:, None, :, None]
        gains = truth.gains * phasor(2 * np.pi * nearer * nearer.new_tensor(geometry.frequencies))
        shared = (values[:, :1].expand_as(values) for values in (truth.delay, truth.doppler))
        truth = replace(truth, gains=gains, delay=next(shared), doppler=next(shared))
    y = settings.place(_measured(geometry, truth, snr_db, np.random.default_rng(settings.seed)))
    estimator = Estimator(geometry, delays=True).to(settings.device)

    def ours() -> tuple[Tensor, Tensor, Tensor]:
        paths = estimator(y, targets, snapshots=True)
        return paths.doa, paths.delay, paths.doppler

    methods: dict[str, Callable[[], Any]] = {
        "Estimator": ours,
        "FFT chain": partial(fft_chain, geometry, y, targets, False),
        "FFT chain, Hann": partial(fft_chain, geometry, y, targets, True),
    }
    seconds = race(methods, settings.size(2, 1))
    for name, method in methods.items():
        errors, found = _target_errors(geometry, timed(method)[0], truth)
        row: dict[str, Any] = {"method": name} | percentage("missed", ~found)
        for label, values in zip(
            ("angle (deg)", "range (mm)", "speed (mm/s)"), errors, strict=True
        ):
            row |= with_error(label, rms_of_kept, values, found)
        yield row | {"ms per frame": 1e3 * seconds[name] / count}


def _target_errors(
    geometry: Geometry, found: tuple[Tensor, ...], truth: Channels
) -> tuple[Tensor, Tensor]:
    """Each target's errors (3, B, L) in degrees, mm and mm/s, and whether (B, L) it was found."""
    assert geometry.motion
    assert truth.doppler is not None
    pairs = zip(found, (truth.doa, truth.delay, truth.doppler), strict=True)
    angle, delay, doppler = (ours.double()[:, None] - true[..., None] for ours, true in pairs)
    span, band = geometry.delay_range, np.ptp(geometry.frequencies)
    delay = (delay + span / 2) % span - span / 2
    sine = (truth.doa[..., None] + angle).sin() - truth.doa[..., None].sin()
    cells = torch.stack([sine / 0.05, 2 * delay * band, 2 * doppler * geometry.motion.span])
    cells = cells.abs().amax(0).nan_to_num(2).clamp(max=2)
    best = best_matches(cells)[..., None]
    millimetres = 1e3 * SPEED_OF_LIGHT / 2
    errors = (
        angle.rad2deg(),
        delay * millimetres,
        doppler * millimetres / fmean(geometry.frequencies),
    )
    matched = torch.stack([values.gather(2, best)[..., 0] for values in errors])
    return matched, cells.gather(2, best)[..., 0] < 1


def _growth(settings: Settings) -> Table:
    count, runs = settings.size(8, 1), {}
    for chirps in settings.size((16, 32, 64, 128, 256, 512), (4, 8)):
        geometry = radar_geometry(chirps)
        y = settings.place(settings.draw(Scenario(geometry, 3, 0.0, gains="delayed"), count).y)
        runs[str(chirps)] = partial(_doppler, Estimator(geometry).to(settings.device), y)
    seconds = race(runs, settings.size(3, 1))
    first = next(iter(seconds.values())) / int(next(iter(seconds)))
    rows = [
        {"chirps": int(n), "ms per frame": 1e3 * lap / count, "over linear": lap / int(n) / first}
        for n, lap in seconds.items()
    ]
    note = f"{count} frames of 3 targets at 0 dB, with nothing given."
    return Table("radar-growth", "The cost of more times", note, rows)


def _doppler(estimator: Estimator, y: Tensor) -> Tensor:
    return estimator(y, snapshots=True).doppler
