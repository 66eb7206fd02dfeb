"""Result files: .json, .csv, .npz and .mat."""

import csv
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..limits import MAX_FILE_ENTRIES
from .containers import open_container
from .outputs import check_output
from .results import (
    ARRAYS,
    CHANNEL_COLUMNS,
    FLAGS,
    PATH_COLUMNS,
    PER_CHANNEL,
    PER_PATH,
    Results,
    as_records,
    from_records,
)

FORMAT = 1
ARRAY_SUFFIXES = (".npz", ".mat")
SUFFIXES = (".json", ".csv", *ARRAY_SUFFIXES)


def keeps_arrays(path: str | os.PathLike[str] | None) -> bool:
    return path is not None and Path(path).suffix.lower() in ARRAY_SUFFIXES


def as_json(records: list[dict[str, Any]]) -> str:
    return json.dumps({"format": FORMAT, "channels": records}, allow_nan=False)


def save_results(path: str | os.PathLike[str], results: Results, frequencies: Any) -> None:
    """Write atomically. Only .npz and .mat keep the gains, the channel and their `frequencies`."""
    check_output(path, SUFFIXES)
    suffix = Path(path).suffix.lower()
    arrays: dict[str, Any] = {"format": FORMAT, **results, "frequencies": np.array(frequencies)}
    with atomic_write(path) as stream:
        if suffix == ".json":
            stream.write(as_json(as_records(results)).encode() + b"\n")
        elif suffix == ".csv":
            stream.write(_as_csv(results).encode())
        elif suffix == ".npz":
            np.savez(stream, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(stream, arrays, oned_as="column")


def _as_csv(results: Results) -> str:
    """One row per path. A channel without paths has one row whose path is empty."""
    first = ["format", "channel", "path", *PER_PATH, *PER_CHANNEL]
    later = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS if name in results.keys() - first]
    text = io.StringIO()
    writer = csv.DictWriter(text, first + later)
    writer.writeheader()
    for channel, record in enumerate(as_records(results)):
        rows = [path | {"path": index} for index, path in enumerate(record.pop("paths"))]
        shared = {"format": FORMAT, "channel": channel, **record}
        shared |= {name: int(record[name]) for name in FLAGS if name in record}
        writer.writerows(shared | row for row in rows or [{}])
    return text.getvalue()


def load_results(path: str | os.PathLike[str]) -> Results:
    """A result file's arrays, for B channels of up to L paths.

    `doa_deg`, `dod_deg`, `delay_s`, `power_db` and the other columns of a path are (B, L), NaN
    where unknown. `count`, `noise_std`, `residual_db` and the flags are (B,). From .npz and .mat
    there are `gains` (B, L, P), `frequencies` (P,) and whatever other arrays were written too.
    """
    suffix = Path(path).suffix.lower()
    try:
        if suffix == ".json":
            document = json.loads(Path(path).read_bytes())
            _check_version(path, document["format"])
            return from_records(document["channels"])
        return from_records(_csv_records(path)) if suffix == ".csv" else _arrays(path)
    except (KeyError, TypeError, UnicodeError, json.JSONDecodeError, csv.Error) as error:
        raise ValueError(f"{path} is damaged or not a result file of mfanm ({error})") from None


def _check_version(path: Any, version: Any) -> None:
    if str(version) != str(FORMAT):
        raise ValueError(
            f"{path} has result format {version}, and this release reads format {FORMAT}: "
            "upgrade mfanm-torch"
        )


def _arrays(path: Any) -> Results:
    with open_container(path) as container:
        entries = container.entries
        _check_version(path, entries["format"].load(1).item())
        later = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS + ARRAYS if name in entries]
        names = dict.fromkeys([*PER_PATH, *PER_CHANNEL, "count", "frequencies", *later])
        results = {name: entries[name].load(MAX_FILE_ENTRIES) for name in names}
    for name in results.keys() & {*CHANNEL_COLUMNS, "count", "frequencies"}:
        results[name] = results[name].ravel().astype(bool if name in FLAGS else results[name].dtype)
    return results


def _csv_records(path: Any) -> list[dict[str, Any]]:
    records: dict[str, dict[str, Any]] = {}
    with open(path, newline="", encoding="utf-8-sig") as stream:
        for row in csv.DictReader(stream):
            _check_version(path, row["format"])
            names = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS if name in row]
            values = {name: float(row[name] or "nan") for name in names}
            record = records.setdefault(row["channel"], values | {"paths": []})
            record["paths"] += [values] if row["path"] else []
    if not records:
        raise ValueError(f"{path} holds no results")
    return list(records.values())
