"""The paths of B channels as a table of arrays, in degrees, seconds, metres, Hz and dB."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import as_array
from .versions import UPGRADE

if TYPE_CHECKING:
    from ..paths.report.result import Paths

FORMAT = 1
# A path's values are (B, L), with NaN past `count`, and a channel's are (B,). New columns go at the
# end, so that programs which read a CSV file by position keep working.
PER_PATH = ("doa_deg", "dod_deg", "delay_s", "power_db")
PER_CHANNEL = ("noise_std", "residual_db")
ERROR_BARS = ("doa_std_deg", "dod_std_deg", "delay_std_s")
FLAGS = ("bunched", "unequal_antennas", "unequal_noise", "undecided")
# Only for an array that sees them.
ELEVATIONS = (
    ("doa_elevation_deg", "doa_elevation_std_deg"),
    ("dod_elevation_deg", "dod_elevation_std_deg"),
)
RANGES = (("rx_range_m", "rx_range_std_m"), ("tx_range_m", "tx_range_std_m"))
# Only with motion.
DOPPLER = ("doppler_hz", "doppler_std_hz")
# Only for the windows of a recording.
TIMES = ("start_s", "stop_s")

PATH_COLUMNS = (
    *PER_PATH,
    *ERROR_BARS,
    *(name for pair in (*ELEVATIONS, *RANGES, DOPPLER) for name in pair),
)
CHANNEL_COLUMNS = (*PER_CHANNEL, *FLAGS[:-1], *TIMES, "misfit", FLAGS[-1])
# What only .npz and .mat files keep.
ARRAYS = ("gains", "rx_gain", "tx_gain", "timing_offset_s", "channel", "channel_variance")

Results = dict[str, np.ndarray]


def tabulate(
    paths: "Paths", *, clusters: bool = False, arrays: bool = True, channel: bool = False
) -> Results:
    """The results of a flat batch.

    Args:
        clusters: list the clusters. What concerns a whole channel stays that of all paths.
        arrays, channel: whether to add the gains and offsets, and the rebuilt channel.
    """
    listed = paths.clusters() if clusters else paths
    names = [*PER_PATH[:3], *ERROR_BARS]
    for side, array in enumerate(paths.geometry.arrays):
        names += ELEVATIONS[side] * array.sees_elevation + RANGES[side] * bool(array.nearest)
    names += DOPPLER * bool(paths.geometry.motion)
    results = {name: _in_unit(listed, name) for name in names}
    results["power_db"] = _decibels(listed.power)
    count = as_array(listed.count)
    used = np.arange(listed.doa.shape[1]) < count[:, None]
    results = {name: np.where(used, values, np.nan) for name, values in results.items()}
    results |= {
        "noise_std": as_array(paths.noise_std).astype(float),
        "residual_db": _decibels(paths.unexplained),
        "count": count,
        "undecided": as_array(paths._undecided),
        "misfit": as_array(paths.misfit).astype(float),
        **{name: as_array(getattr(paths, name)) for name in FLAGS[:-1]},
    }
    if arrays:
        results["gains"] = as_array(listed.gains)
        results |= {name: as_array(getattr(paths, name)) for name in ("rx_gain", "tx_gain")}
        if listed.gains.ndim == 4:
            results["timing_offset_s"] = _in_unit(paths, "timing_offset_s")
    if channel:
        results |= {
            name: as_array(getattr(paths, name)) for name in ("channel", "channel_variance")
        }
    return results


def without_phases(results: Results) -> Results:
    """`results` less what the snapshots that stand for a covariance cannot tell."""
    return {
        name: values for name, values in results.items() if name not in ("gains", "timing_offset_s")
    }


def _in_unit(paths: "Paths", name: str) -> np.ndarray:
    field, unit = name.rsplit("_", 1)
    values = as_array(getattr(paths, field)).astype(float)
    return np.degrees(values) if unit == "deg" else values


def _decibels(ratio: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(as_array(ratio).astype(float), 1e-300))


def join(parts: Iterable[Results], total: int) -> Results:
    """Consecutive batches as one of `total` channels, padded to the most paths.

    No part is kept: its small arrays would stop the heap from reusing the large ones around them.
    """
    whole: Results = {}
    start = 0
    for part in parts:
        whole = whole or {n: np.zeros((total, *v.shape[1:]), v.dtype) for n, v in part.items()}
        slots = max(results["doa_deg"].shape[1] for results in (whole, part))
        whole, stop = _padded(whole, slots), start + len(part["count"])
        for name, values in _padded(part, slots).items():
            whole[name][start:stop] = values
        start = stop
    return whole


def _padded(results: Results, slots: int) -> Results:
    if not (more := slots - results["doa_deg"].shape[1]):
        return results
    padded = dict(results)
    for name in results.keys() & {*PATH_COLUMNS, "gains"}:
        axis, filler = (-2, 0) if name == "gains" else (-1, np.nan)
        widths = [(0, 0)] * results[name].ndim
        widths[axis] = (0, more)
        padded[name] = np.pad(results[name], widths, constant_values=filler)
    return padded


def check_version(version: Any) -> None:
    if version not in (FORMAT, str(FORMAT)):
        shown = f"{version:g}" if isinstance(version, float) else version
        raise ValueError(
            f"has result format {shown}, and this release reads format {FORMAT}: {UPGRADE}"
        )


def number(value: Any) -> float | None:
    """`value` for JSON, which has no NaN or infinity."""
    return None if value is None or not math.isfinite(value) else float(value)


def as_records(results: Results) -> list[dict[str, Any]]:
    """One dictionary per channel, with one per path under "paths"."""
    per_path = [name for name in PATH_COLUMNS if name in results]
    return [
        {"paths": [{name: number(results[name][b, i]) for name in per_path} for i in range(count)]}
        | {
            name: (bool if name in FLAGS else number)(results[name][b])
            for name in CHANNEL_COLUMNS
            if name in results
        }
        for b, count in enumerate(results["count"])
    ]


def from_records(records: list[dict[str, Any]]) -> Results:
    """The inverse of `as_records`. A path's missing range is that of a plane wave."""
    count = np.array([len(record["paths"]) for record in records], dtype=np.int64)
    paths = [path for record in records for path in record["paths"]]
    used = np.arange(count.max(initial=1)) < count[:, None]
    results = {"count": count}
    for name in PATH_COLUMNS:
        if name in PER_PATH or any(name in path for path in paths or [ERROR_BARS]):
            values = _column(paths, name, float)
            results[name] = np.full(used.shape, np.nan)
            far = np.isnan(values) & name.endswith("range_m")
            far &= ~np.isnan(_column(paths, "power_db", float))
            results[name][used] = np.where(far, np.inf, values)
    for name in CHANNEL_COLUMNS:
        if name in PER_CHANNEL or any(name in record for record in records):
            kind = bool if name in FLAGS else float
            results[name] = _column(records, name, kind)
    return results


def _column(records: list[dict[str, Any]], name: str, kind: type) -> np.ndarray:
    values = [record[name] for record in records]
    # NumPy would take any text, and a missing value, for a flag.
    if kind is bool and not all(value in (0, 1) for value in values):
        raise ValueError(f"has a value of {name} that is neither true nor false")
    try:
        return np.array(values, kind).reshape(len(values))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"has a value of {name} that is no number ({error})") from None
