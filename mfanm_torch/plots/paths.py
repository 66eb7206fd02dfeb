"""A channel's paths over its beam power."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files.measured import Measured
from ..paths.objective.view import View
from . import new_figure, save_figure
from .beamformer import beam_power, view_of
from .maps import Map, Records, column, draw_maps, maps_of
from .motion import doppler_power

# The beam power is shown down to this level under its peak.
_FLOOR_DB = -30
# Only this many of the strongest paths get a range label, or a Doppler filter in the background.
_MOST_LABELS = 8


def plot_paths(
    path: str, data: Measured, record: dict[str, Any], source: str, earliest_delay: float = 0.0
) -> None:
    """The paths of one channel's `record`, sized by power and coloured by delay."""
    paths, moving = record["paths"], bool(data.geometry.motion)
    view = view_of(data.geometry, _scaled(data, record["unequal_noise"]), **data.keywords)
    doppler = column(paths[:_MOST_LABELS], "doppler_hz") if paths else (0.0,)
    maps = maps_of(data.geometry, lambda rx, tx: beam_power(view, rx, tx, doppler), paths)
    figure = new_figure(f"Paths of {Path(source).name}", 2.4 + 5 * (len(maps) + moving))
    maps = [replace(angle_map, values=_decibels(angle_map.values)) for angle_map in maps]
    # Speech in a room has only a few dB of contrast.
    floor = min(-3.0, *(angle_map.values.min() for angle_map in maps))
    style: dict[str, Any] = {"cmap": "Greys", "vmin": floor, "vmax": -floor / 5}
    drawn = draw_maps(figure, maps, "Beam power (dB)", 0, moving, **style)
    if moving:
        axes = figure.add_subplot(1, len(maps) + 1, len(maps) + 1)
        _draw_motion(axes, view, paths, earliest_delay)
    if paths:
        dots = [
            _draw_paths(axes, angle_map, paths) for axes, angle_map in zip(drawn, maps, strict=True)
        ]
        if dots[0].get_array() is not None:
            figure.colorbar(dots[0], ax=drawn, label="Delay (ns)")
        for level in (0, -10, -20):
            size = marker_area(level)
            drawn[0].scatter([], [], size, "grey", edgecolors="white", label=f"{level} dB")
        title = "Path power. Bars reach two standard deviations"
        figure.legend(loc="outside lower center", ncols=3, frameon=False, title=title)
    save_figure(figure, path)


def marker_area(decibels: Any) -> Any:
    """Steep enough that a weaker echo in the same direction shows as a disc inside its parent."""
    return 20 + 430 * 10 ** (decibels / 12)


def _scaled(data: Measured, each_frequency: bool) -> torch.Tensor:
    """`y` at unit RMS, at each frequency if asked, so that a few loud ones do not hide the rest."""
    y = np.nan_to_num(data.y).astype(complex)
    frequency = int(data.snapshots)
    others = tuple(axis for axis in range(y.ndim) if axis != frequency or not each_frequency)
    level = np.sqrt(np.square(np.abs(y)).mean(others, keepdims=True))
    return torch.from_numpy(y / np.where(level > 0, level, 1))


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power / (power.max() or 1), 10 ** (_FLOOR_DB / 10)))


def _dots(axes: Any, x: np.ndarray, y: np.ndarray, paths: Records) -> Any:
    delays, powers = column(paths, "delay_s") * 1e9, column(paths, "power_db")
    colours: dict[str, Any] = {"c": "tab:orange"}
    if np.isfinite(delays).all():
        # The same limits in every panel, which a lone delay would not give.
        room = 0 if np.ptp(delays) else 1
        limits = {"vmin": delays.min() - room, "vmax": delays.max() + room}
        colours = {"c": delays, "cmap": "plasma", **limits}
    areas = marker_area(powers - powers.max())
    return axes.scatter(x, y, areas, edgecolors="white", clip_on=False, zorder=3, **colours)


def _draw_motion(axes: Any, view: View, paths: Records, earliest_delay: float) -> None:
    """The Doppler shifts against the delays, or against the power if there are none."""
    delays, powers = column(paths, "delay_s") * 1e9, column(paths, "power_db")
    delayed = len(paths) and np.isfinite(delays).all()
    hertz, seconds, values = doppler_power(view, earliest_delay if delayed else None)
    if seconds is None:
        axes.plot(hertz, _decibels(values), color="dimgrey", zorder=0)
    else:
        style = {"cmap": "Greys", "vmin": _FLOOR_DB, "vmax": -_FLOOR_DB / 5, "rasterized": True}
        axes.pcolormesh(hertz, 1e9 * seconds, _decibels(values).T, shading="gouraud", **style)
    axes.set(xlabel="Doppler shift (Hz)", ylabel="Delay (ns)" if delayed else "Power (dB)")
    if paths:
        x, y = column(paths, "doppler_hz"), delays if delayed else powers - powers.max()
        _dots(axes, x, y, paths)
        bars = 2 * column(paths, "doppler_std_hz")
        axes.hlines(y, x - bars, x + bars, "c", zorder=4)


def _draw_paths(axes: Any, angle_map: Map, paths: Records) -> Any:
    powers = column(paths, "power_db") - column(paths, "power_db").max()
    x, middle = column(paths, f"{angle_map.names[0]}_deg"), angle_map.x.mean()
    x = angle_map.across(middle + (x - middle + 180) % 360 - 180)
    y = powers if angle_map.y is None else column(paths, f"{angle_map.names[1]}_deg")
    bars = [np.minimum(2 * column(paths, f"{name}_std_deg"), 180) for name in angle_map.names]
    dots = _dots(axes, x, y, paths)
    if angle_map.y is None:
        axes.margins(y=0.08)
    else:
        # Past the rim, a polar plot would fold a bar back through its centre.
        axes.vlines(
            x,
            *np.clip([y - bars[1], y + bars[1]], angle_map.y.min(), angle_map.y.max()),
            "c",
            zorder=4,
        )
    reach = angle_map.across(bars[0]) * np.linspace(-1, 1, 31)[:, None]
    axes.plot(x + reach, y + 0 * reach, "c", zorder=4, scalex=False, clip_on=not angle_map.polar)
    for index, path in enumerate(paths[: _MOST_LABELS * bool(angle_map.ranges)]):
        ranges = (path[name] for name in angle_map.ranges)
        axes.annotate(
            ", ".join("far" if metres is None else f"{metres:.3g} m" for metres in ranges),
            (x[index], y[index]),
            (12, -12),
            textcoords="offset points",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
        )
    return dots
