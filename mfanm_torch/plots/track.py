"""A recording's sources against time."""

from pathlib import Path

import numpy as np

from ..files.results import Results
from . import new_figure, save_figure

_LABELS = {"doa": "DOA (degrees)", "doa_elevation": "Elevation (degrees)"}
_FLOOR_DB = -25


def plot_track(path: str, results: Results, source: str) -> None:
    """Each window's directions at its middle, sized and coloured by power, with error bars."""
    figure = new_figure(f"Sources of {Path(source).name}", 9)
    names = [name for name in _LABELS if f"{name}_deg" in results]
    windows, slots = np.nonzero(np.isfinite(results["power_db"]))
    # The strongest are drawn last, on top.
    order = results["power_db"][windows, slots].argsort()
    found = windows[order], slots[order]
    times = (results["start_s"] + results["stop_s"])[found[0]] / 2
    power = results["power_db"][found]
    level = np.maximum(power - power.max(initial=-np.inf), _FLOOR_DB)
    sizes = 4 + 50 * 10 ** (level / 10)
    drawn = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(drawn, names, strict=True):
        degrees, bars = results[f"{name}_deg"][found], 2 * results[f"{name}_std_deg"][found]
        axes.vlines(times, degrees - bars, degrees + bars, "grey", linewidth=0.8)
        dots = axes.scatter(
            times, degrees, sizes, level, cmap="viridis_r", vmin=_FLOOR_DB, vmax=0, zorder=3
        )
        reach = 90 if np.abs(degrees).max(initial=0) <= 90 else 180
        axes.set(ylabel=_LABELS[name], ylim=(-1.03 * reach, 1.03 * reach))
        axes.set_yticks(range(-reach, reach + 1, reach // 3))
        axes.grid(alpha=0.3)
    drawn[-1].set(xlabel="Time (s)", xlim=(results["start_s"][0], results["stop_s"][-1]))
    figure.colorbar(dots, ax=drawn, label="Power (dB). Bars reach two standard deviations")
    save_figure(figure, path)
