"""Result records as tables."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .display import figure, print_table
from .loading import counted

# Each column's header, format and scale.
_COLUMNS = {
    "doa_deg": ("DOA (deg)", ".2f", 1.0),
    "doa_elevation_deg": ("elevation (deg)", ".2f", 1.0),
    "rx_range_m": ("rx range (m)", ".4g", 1.0),
    "dod_deg": ("DOD (deg)", ".2f", 1.0),
    "dod_elevation_deg": ("elevation (deg)", ".2f", 1.0),
    "tx_range_m": ("tx range (m)", ".4g", 1.0),
    "delay_s": ("delay (ns)", ".3f", 1e9),
    "doppler_hz": ("Doppler (Hz)", ".6g", 1.0),
    "power_db": ("power (dB)", ".1f", 1.0),
}

Path = dict[str, Any]


def print_channel(
    title: str, record: dict[str, Any], noun: str = "path", truth: list[Path] | None = None
) -> None:
    """One channel's paths, each beside the true path that is nearest to it, if given."""
    paths = record["paths"]
    print(
        f"\n{title}: {counted(len(paths), noun)}, noise std {figure(record['noise_std'], '.3g')}, "
        f"residual {figure(record['residual_db'], '.1f')} dB"
    )
    rows: list[tuple[str, Path, Path | None]] = [(str(i), p, None) for i, p in enumerate(paths)]
    if truth is not None:
        partner = _partners(paths, truth)
        rows = [(str(i), p, truth[partner[i]] if i in partner else {}) for i, p in enumerate(paths)]
        rows += [("missed", {}, true) for i, true in enumerate(truth) if i not in partner.values()]
    _print_rows(noun, rows, _known(paths or truth or []))


def print_windows(records: list[dict[str, Any]]) -> None:
    """All windows of a recording in one table."""
    print()
    rows = [
        (f"{record['start_s']:.2f} to {record['stop_s']:.2f}" * (not index), path, None)
        for record in records
        for index, path in enumerate(record["paths"] or [{}])
    ]
    _print_rows("time (s)", rows, _known([path for _, path, _ in rows]) or ["doa_deg"])


def _known(paths: list[Path]) -> list[str]:
    """The columns that say something. A range that is there but empty is that of a plane wave."""
    return [
        name
        for name in _COLUMNS
        if any(name in path and (path[name] is not None or "range" in name) for path in paths)
    ]


def _print_rows(first: str, rows: list[Any], names: list[str]) -> None:
    if not rows:
        return
    # Sound's delays would be millions of nanoseconds.
    slow = any((path.get("delay_s") or 0) > 1e-4 for _, path, _ in rows)
    columns = _COLUMNS | ({"delay_s": ("delay (ms)", ".4f", 1e3)} if slow else {})
    headers = [first]
    for name in names:
        headers += [columns[name][0], *["std"] * (name != "power_db")]
        headers += ["true"] * (rows[0][2] is not None)
    print_table(
        headers,
        (
            [
                label,
                *(cell for name in names for cell in _cells(name, *columns[name][1:], path, true)),
            ]
            for label, path, true in rows
        ),
    )


def _cells(name: str, spec: str, scale: float, path: Path, true: Path | None) -> list[str]:
    far = "range" in name and path and path.get(name) is None
    cells = ["far" if far else figure(path.get(name), spec, scale)]
    if name != "power_db":
        std = path.get("_std_".join(name.rsplit("_", 1)))
        cells.append(figure(std, ".2g" if std is None or std * scale < 99 else ".0f", scale))
    return cells if true is None else [*cells, figure(true.get(name), spec, scale)]


def _partners(paths: list[Path], truth: list[Path]) -> dict[int, int]:
    names = [name for name in _COLUMNS if name.endswith("_deg")] + ["delay_s", "doppler_hz"]
    found, true = (
        np.array([[path.get(name) for name in names] for path in own], float).reshape(-1, 6)
        for own in (paths, truth)
    )
    # 100 ns count as much as a degree, and the fastest path's Doppler shift as ten.
    fastest = np.nan_to_num(np.abs(true[:, 5])).max(initial=0) or 1
    gaps = (found[:, None] - true) * [1, 1, 1, 1, 1e7, 10 / fastest]
    gaps[..., :4] = (gaps[..., :4] + 180) % 360 - 180
    return dict(zip(*linear_sum_assignment(np.nansum(np.abs(gaps), -1)), strict=True))
