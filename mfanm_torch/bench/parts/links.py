"""Scores on a folder of channel files that hold their true paths."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...estimator import Estimator
from ...files.channels import load_channels, load_truth
from ...files.containers import open_container
from ...limits import MAX_CHANNEL_ENTRIES
from ...model.simulation.metrics import channel_errors, mean_in_db
from ...paths.report.result import Paths
from ..harness import Settings, Table, race, timed

_STRONG_DB, _FOUND_DEGREES, _GHOST_DEGREES = -15, 1, 3


def links(settings: Settings) -> Iterator[Table]:
    if settings.links is None:
        return
    files = sorted(Path(settings.links).glob("*.npz"))
    scored = [score_link(path, settings) for path in files]
    rows = [{"delays": key} | summary([link[key] for link in scored]) for key in ("False", "auto")]
    ratios = [link["auto"]["seconds"] / link["False"]["seconds"] for link in scored]
    note = (
        f"{len(files)} links, nothing given. A strong path has over {_STRONG_DB} dB of the power, "
        f"and is found within {_FOUND_DEGREES} degree; a ghost is over {_GHOST_DEGREES} degrees "
        f"from every true path. Delays take {np.median(ratios):.2f} times as long on the median "
        f"link, and {max(ratios):.2f} at most."
    )
    yield Table("links", "Links with known paths", note, rows)
    yield _held_out([link["halved"] for link in scored if "halved" in link])


def score_link(path: Path, settings: Settings) -> dict[str, dict[str, float]]:
    """One link's scores without and with delays, and from every second frequency."""
    geometry, y = load_channels(path)
    truth = {name: values[0] for name, values in load_truth(path, 1).items()}
    with open_container(path) as container:
        entry = container.entries.get("true_channel")
        clean = y * np.nan if entry is None else entry.load(MAX_CHANNEL_ENTRIES)
    runs: dict[str, Any] = {
        "False": partial(Estimator(geometry, delays=False).to(settings.device), y),
        "auto": partial(Estimator(geometry).to(settings.device), y),
    }
    seconds = race(runs, settings.size(3, 1))
    scores = {
        key: _scores(timed(run)[0], truth, clean) | {"seconds": seconds[key]}
        for key, run in runs.items()
    }
    if geometry.n_freq >= 4 and entry is not None:
        half = geometry.at(geometry.frequencies[::2])
        paths = Estimator(half, delays=True).to(settings.device)(y[::2])
        rebuilt = paths.channel_at(geometry.frequencies[1::2]).cpu().numpy()
        late = truth["true_delay_s"] % geometry.delay_range > half.delay_range
        scores["halved"] = {
            "kept": _error_db(paths.channel.cpu().numpy(), clean[::2]),
            "left out": _error_db(rebuilt, clean[1::2]),
            "late share": float(truth["true_power"][late].sum() / truth["true_power"].sum()),
        }
    return scores


def _error_db(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(
        mean_in_db(channel_errors(torch.tensor(estimate[None]), torch.tensor(truth[None])))
    )


def _scores(paths: Paths, truth: dict[str, np.ndarray], clean: np.ndarray) -> dict[str, float]:
    found = np.degrees(np.stack([paths.doa, paths.dod], 1)[: int(paths.count)])
    true = np.stack([truth["true_doa_deg"], truth["true_dod_deg"]], 1)
    distance = np.nanmax(np.abs(found[:, None] - true), axis=-1)
    nearest = distance.min(0, initial=180)
    strong = ~(truth["true_power"] <= truth["true_power"].sum() * 10 ** (_STRONG_DB / 10))
    return {
        "strongest": nearest[0],
        "strong": strong.sum(),
        "found": (nearest[strong] <= _FOUND_DEGREES).sum(),
        "reported": len(found),
        "ghosts": (distance.min(1) > _GHOST_DEGREES).sum(),
        "channel": _error_db(paths.channel.numpy(), clean),
    }


def summary(scores: list[dict[str, float]]) -> dict[str, float]:
    columns = {name: np.array([link[name] for link in scores]) for name in scores[0]}
    return {
        "strongest path, median (deg)": float(np.median(columns["strongest"])),
        "strong paths found (%)": float(100 * columns["found"].sum() / columns["strong"].sum()),
        "ghosts (%)": float(100 * columns["ghosts"].sum() / max(columns["reported"].sum(), 1)),
        "channel error, median (dB)": float(np.median(columns["channel"])),
        "median ms": float(1e3 * np.median(columns["seconds"])),
    }


def _held_out(scores: list[dict[str, float]]) -> Table:
    groups = {
        "all": scores,
        "every path in range": [link for link in scores if not link["late share"]],
        "some path out of range": [link for link in scores if link["late share"]],
    }
    rows = [
        {"links": name, "count": len(group)}
        | {
            f"{key} (dB)": float(np.median([link[key] for link in group]))
            for key in ("kept", "left out")
        }
        for name, group in groups.items()
        if group
    ]
    note = (
        "Median channel error at the frequencies kept and left out. Halving the frequencies "
        "halves the delay range; a path is out of range if its delay, wrapped to the full range, "
        "is past that."
    )
    return Table("held-out", "From every second frequency", note, rows)
