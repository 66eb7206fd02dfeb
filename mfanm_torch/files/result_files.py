"""Result files: .json, .csv, .npz and .mat."""

import csv
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..limits import MAX_FILE_ENTRIES
from .containers import open_container
from .outputs import check_output
from .result_csv import as_csv, from_csv
from .results import (
    ARRAYS,
    CHANNEL_COLUMNS,
    FLAGS,
    FORMAT,
    PATH_COLUMNS,
    PER_CHANNEL,
    PER_PATH,
    Results,
    as_records,
    check_version,
    from_records,
)
from .versions import UPGRADE

ARRAY_SUFFIXES = (".npz", ".mat")
SUFFIXES = (".json", ".csv", *ARRAY_SUFFIXES)
# A file of rebuilt channels has no paths, so it has a format of its own.
_REBUILT_KEY, _REBUILT_FORMAT = "mfanm_rebuilt_format", 1
_DAMAGED = "is damaged or not a result file of mfanm"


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
            stream.write(as_csv(results).encode())
        else:
            _write_arrays(stream, suffix, arrays)


def save_rebuilt(path: str | os.PathLike[str], rebuilt: Results, frequencies: Any) -> None:
    """Write what `mfanm channel` gives to a .npz or a .mat file, atomically."""
    check_output(path, ARRAY_SUFFIXES)
    arrays = {_REBUILT_KEY: _REBUILT_FORMAT, **rebuilt, "frequencies": np.array(frequencies)}
    with atomic_write(path) as stream:
        _write_arrays(stream, Path(path).suffix.lower(), arrays)


def _write_arrays(stream: Any, suffix: str, arrays: dict[str, Any]) -> None:
    if suffix == ".npz":
        np.savez(stream, **arrays)
    else:
        import scipy.io

        scipy.io.savemat(stream, arrays, oned_as="column")


def load_results(path: str | os.PathLike[str]) -> Results:
    """A result file's arrays, for B channels of up to L paths.

    `doa_deg`, `dod_deg`, `delay_s`, `power_db` and the other columns of a path are (B, L), NaN
    where unknown. `count`, `noise_std`, `residual_db` and the flags are (B,). From .npz and .mat
    there are `gains` (B, L, P), `frequencies` (P,) and whatever other arrays were written too.
    Channels and paths that were filtered out of a table keep their places, as NaN. A file of
    `mfanm channel` has `channel`, `channel_variance`, `noise_std` and `frequencies` alone.
    """
    suffix = Path(path).suffix.lower()
    try:
        if suffix not in (".json", ".csv"):
            return _arrays(path)
        with _naming(path):
            return (from_csv if suffix == ".csv" else _from_json)(Path(path).read_bytes())
    except (KeyError, TypeError, csv.Error) as error:
        raise ValueError(f"{path} {_DAMAGED} ({error})") from None


@contextmanager
def _naming(path: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def _from_json(raw: bytes) -> Results:
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{_DAMAGED} ({error})") from None
    check_version(document["format"])
    return from_records(document["channels"])


def _rebuilt(path: Any, entries: Any) -> Results:
    if (version := entries[_REBUILT_KEY].load(1).item()) != _REBUILT_FORMAT:
        raise ValueError(
            f"{path} has format {version}, unlike this release's {_REBUILT_FORMAT}: {UPGRADE}"
        )
    arrays = {
        name: entries[name].load(MAX_FILE_ENTRIES) for name in ("channel", "channel_variance")
    }
    return arrays | {
        name: entries[name].load(MAX_FILE_ENTRIES).ravel() for name in ("noise_std", "frequencies")
    }


def _arrays(path: Any) -> Results:
    with open_container(path) as container:
        entries = container.entries
        if _REBUILT_KEY in entries:
            return _rebuilt(path, entries)
        version = entries["format"].load(1).item()
        with _naming(path):
            check_version(version)
        later = [name for name in PATH_COLUMNS + CHANNEL_COLUMNS + ARRAYS if name in entries]
        names = dict.fromkeys([*PER_PATH, *PER_CHANNEL, "count", "frequencies", *later])
        results = {name: entries[name].load(MAX_FILE_ENTRIES) for name in names}
    for name in results.keys() & {*CHANNEL_COLUMNS, "count", "frequencies"}:
        results[name] = results[name].ravel().astype(bool if name in FLAGS else results[name].dtype)
    return results
