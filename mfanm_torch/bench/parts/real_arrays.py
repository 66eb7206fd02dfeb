"""Faulty arrays, coherent and weak sources, loud bins and sparse lines, beside classic spectra."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...files.channels import load_measurement, load_truth
from .. import scenes
from ..harness import Settings, Table, covered, percentage, timed, with_error
from ..matching import matched_azimuths
from ..peers.spectra import Scanner, description_length_count
from ..scenes import Scenes

# The sub-array with which MUSIC does best on 2 to 5 coherent sources, on other channels.
_SMOOTHING = {2: 7, 3: 6, 4: 6, 5: 6}


@dataclass(frozen=True)
class _Case:
    draw: Callable[[np.random.Generator, int], Scenes]
    count: int
    counted: bool = False
    music: Callable[[Scanner, np.ndarray, int], np.ndarray] = Scanner.music


def real_arrays(settings: Settings) -> Iterator[Table]:
    snapshots, bins = settings.size((65_536, 1024), (64, 32))
    weak = partial(scenes.weak_source, snapshots=snapshots, snr_db=settings.size(-18, 0))
    cases = {"Array errors": _Case(scenes.array_errors, 300)}
    for sources, size in settings.size(_SMOOTHING, {2: 7}).items():
        smoothed = partial(Scanner.music, smoothing=size)
        cases[f"{sources} coherent"] = _Case(
            partial(scenes.coherent, sources=sources), 150, music=smoothed
        )
    cases["Phases alone"] = _Case(scenes.phases_alone, 100)
    if settings.captures is not None:
        cases[Path(settings.captures).name] = _Case(lambda *_: measured_case(settings.captures), 0)
    cases["Weak source"] = _Case(weak, 40)
    cases["Loud bins"] = _Case(partial(scenes.loud_bins, bins=bins), 20)
    cases["Sparse, 4"] = _Case(partial(scenes.sparse_line, sources=4), 2000, True)
    cases["Sparse, 6"] = _Case(
        partial(scenes.sparse_line, sources=6), 400, True, Scanner.coarray_music
    )
    rows = []
    for index, (name, case) in enumerate(cases.items()):
        drawn = case.draw(
            np.random.default_rng([settings.seed, index]), settings.size(case.count, 1)
        )
        rows += [
            {"case": name, "channels": len(drawn.y)} | row for row in _rows(drawn, case, settings)
        ]
    note = (
        "`Estimator` is given nothing but the sparse line's count. The peers' angles are for the "
        "true count, and MUSIC's own count is by minimum description length. A missing path is 90 "
        "degrees off, and its interval does not hold."
    )
    yield Table("real-arrays", "Real arrays and hard snapshots", note, rows)


def measured_case(path: Any) -> Scenes:
    """A file's batch of snapshots on one array, with its `true_doa_deg`."""
    data = load_measurement(path).flat()
    if not data.snapshots or data.pilots or data.geometry.n_tx > 1 or data.mask is not None:
        raise ValueError(f"--captures needs whole snapshots of one array, unlike {path}")
    truth = load_truth(path, len(data.y))["true_doa_deg"]
    return Scenes(data.geometry, data.y[..., 0], np.radians(truth))


def _rows(drawn: Scenes, case: _Case, settings: Settings) -> Iterator[dict[str, Any]]:
    sources, y = drawn.azimuths.shape[1], torch.from_numpy(drawn.y[..., None]).to(torch.complex64)
    estimator = Estimator(drawn.geometry).to(settings.device)
    given = sources if case.counted else None
    paths, seconds = timed(partial(estimator, settings.place(y), given, snapshots=True))
    truth = torch.from_numpy(drawn.azimuths)
    errors, places = matched_azimuths(paths.doa, truth)
    deviations = torch.nn.functional.pad(paths.doa_std, (0, sources)).gather(1, places)
    yield (
        {"method": "Estimator"}
        | ({} if case.counted else percentage("right count", paths.count == sources))
        | _accuracy(errors, seconds)
        | percentage("held", covered(errors, deviations))
        | percentage("unequal antennas", paths.unequal_antennas)
        | {"median misfit": float(paths.misfit.median())}
    )
    scanner = Scanner.of(drawn.geometry)
    for name, find in (("MUSIC", case.music), ("Beamformer", Scanner.beamformer)):
        found, seconds = timed(partial(find, scanner, drawn.y, sources))
        row: dict[str, Any] = {"method": name}
        if name == "MUSIC" and not case.counted and drawn.geometry.n_freq == 1:
            row |= percentage(
                "right count", torch.from_numpy(description_length_count(drawn.y)) == sources
            )
        yield row | _accuracy(matched_azimuths(torch.from_numpy(found), truth)[0], seconds)


def _accuracy(errors: torch.Tensor, seconds: float) -> dict[str, float]:
    squares = errors.square().mean(1)
    return (
        {"median (deg)": float(errors.median().rad2deg())}
        | with_error("mean square (1e-6 rad^2)", torch.mean, 1e6 * squares)
        | {"median square (1e-6 rad^2)": 1e6 * float(squares.median())}
        | {"ms per channel": 1e3 * seconds / len(errors)}
    )
