"""Result files: the paths of B channels as .json, .csv, .npz or .mat."""

import csv
import io
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..atomic import atomic_write
from ..limits import MAX_FILE_ENTRIES
from .containers import open_container
from .outputs import check_output

if TYPE_CHECKING:
    from torch import Tensor

    from ..paths.result import Paths

FORMAT = 1
SUFFIXES = (".json", ".csv", ".npz", ".mat")
PER_PATH = ("doa_deg", "dod_deg", "delay_s", "power_db")
PER_CHANNEL = ("noise_std", "residual_db")

# PER_PATH as (B, L) with NaN past `count`; PER_CHANNEL and `count` as (B,); `gains` (B, L, P).
Results = dict[str, np.ndarray]


def tabulate(paths: "Paths", y: "Tensor") -> Results:
    """The results of a flat batch `y`, in degrees, seconds and dB."""
    found = {
        name: value.detach().cpu().numpy()
        for name, value in vars(paths).items()
        if name != "geometry"
    }
    channels = y.cpu().numpy().astype(np.complex128)
    live = np.maximum(channels.any((2, 3)).sum(1), 1)
    used = np.arange(found["doa"].shape[1]) < found["count"][:, None]
    power = (np.abs(found["gains"].astype(np.complex128)) ** 2).sum(-1) / live[:, None]
    left, total = ((np.abs(x) ** 2).sum((1, 2, 3)) for x in (channels - found["channel"], channels))
    return {
        "doa_deg": np.degrees(found["doa"], dtype=float),
        "dod_deg": np.degrees(found["dod"], dtype=float),
        "delay_s": found["delay"].astype(float),
        "power_db": np.where(used, _decibels(power), np.nan),
        "noise_std": found["noise_std"].astype(float),
        "residual_db": _decibels(left / np.where(total > 0, total, np.nan)),
        "count": found["count"],
        "gains": found["gains"],
    }


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratio, 1e-300))


def join(parts: list[Results]) -> Results:
    """Consecutive batches as one, padded to the most paths."""
    slots = max(part["doa_deg"].shape[1] for part in parts)

    def padded(name: str, values: np.ndarray) -> np.ndarray:
        if values.ndim < 2:
            return values
        widths = [(0, 0), (0, slots - values.shape[1])] + [(0, 0)] * (values.ndim - 2)
        return np.pad(values, widths, constant_values=0 if name == "gains" else np.nan)

    return {name: np.concatenate([padded(name, part[name]) for part in parts]) for name in parts[0]}


def number(value: Any) -> float | None:
    """`value` for JSON, which has no NaN or infinity."""
    return None if value is None or not math.isfinite(value) else float(value)


def as_records(results: Results) -> list[dict[str, Any]]:
    return [
        {"paths": [{name: number(results[name][b, i]) for name in PER_PATH} for i in range(count)]}
        | {name: number(results[name][b]) for name in PER_CHANNEL}
        for b, count in enumerate(results["count"])
    ]


def as_json(records: list[dict[str, Any]]) -> str:
    return json.dumps({"format": FORMAT, "channels": records}, allow_nan=False)


def save_results(path: str | os.PathLike[str], results: Results, frequencies: Any) -> None:
    """Write atomically. Only .npz and .mat keep the gains and their `frequencies`."""
    check_output(path, SUFFIXES)
    suffix = Path(path).suffix.lower()
    arrays: dict[str, Any] = {"format": FORMAT, **results, "frequencies": np.array(frequencies)}
    with atomic_write(path) as stream:
        if suffix == ".json":
            stream.write(as_json(as_records(results)).encode() + b"\n")
        elif suffix == ".csv":
            stream.write(_as_csv(as_records(results)).encode())
        elif suffix == ".npz":
            np.savez(stream, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(stream, arrays, oned_as="column")


def _as_csv(records: list[dict[str, Any]]) -> str:
    """One row per path. A channel without paths has one row whose path is empty."""
    text = io.StringIO()
    writer = csv.DictWriter(text, ["format", "channel", "path", *PER_PATH, *PER_CHANNEL])
    writer.writeheader()
    for channel, record in enumerate(records):
        shared = {"format": FORMAT, "channel": channel} | {
            name: record[name] for name in PER_CHANNEL
        }
        rows = [path | {"path": index} for index, path in enumerate(record["paths"])]
        writer.writerows(shared | row for row in rows or [{}])
    return text.getvalue()


def load_results(path: str | os.PathLike[str]) -> Results:
    """A result file's arrays, for B channels of up to L paths.

    `doa_deg`, `dod_deg`, `delay_s` and `power_db` are (B, L), NaN where unknown; `count`,
    `noise_std` and `residual_db` are (B,). From .npz and .mat there are `gains` (B, L, P) and
    `frequencies` (P,) too.
    """
    suffix = Path(path).suffix.lower()
    try:
        if suffix == ".json":
            document = json.loads(Path(path).read_bytes())
            _check_version(path, document["format"])
            return _from_records(document["channels"])
        if suffix == ".csv":
            return _from_records(_csv_records(path))
        with open_container(path) as container:
            _check_version(path, container.entries["format"].load(1).item())
            results = {
                name: container.entries[name].load(MAX_FILE_ENTRIES)
                for name in (*PER_PATH, *PER_CHANNEL, "count", "gains", "frequencies")
            }
    except (KeyError, TypeError, UnicodeError, json.JSONDecodeError, csv.Error) as error:
        raise ValueError(f"{path} is damaged or not a result file of mfanm ({error})") from None
    return results | {
        name: results[name].ravel() for name in (*PER_CHANNEL, "count", "frequencies")
    }


def _check_version(path: Any, version: Any) -> None:
    if str(version) != str(FORMAT):
        raise ValueError(
            f"{path} has result format {version}, and this release reads format {FORMAT}: "
            "upgrade mfanm-torch"
        )


def _csv_records(path: Any) -> list[dict[str, Any]]:
    records: dict[str, dict[str, Any]] = {}
    with open(path, newline="", encoding="utf-8-sig") as stream:
        for row in csv.DictReader(stream):
            _check_version(path, row["format"])
            values = {name: float(row[name] or "nan") for name in (*PER_PATH, *PER_CHANNEL)}
            record = records.setdefault(row["channel"], values | {"paths": []})
            record["paths"] += [values] if row["path"] else []
    if not records:
        raise ValueError(f"{path} holds no results")
    return list(records.values())


def _from_records(records: list[dict[str, Any]]) -> Results:
    count = np.array([len(record["paths"]) for record in records], dtype=np.int64)
    results = {name: np.full((len(count), count.max(initial=1)), np.nan) for name in PER_PATH}
    for b, record in enumerate(records):
        for name in PER_PATH:
            results[name][b, : count[b]] = np.array([path[name] for path in record["paths"]], float)
    per_channel = {
        name: np.array([record[name] for record in records], float) for name in PER_CHANNEL
    }
    return results | per_channel | {"count": count}
