"""A channel's power over delay and angle, as `ChannelADMM` estimates it."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from ..channel_admm.result import ChannelEstimate
from ..model.checks import as_array
from . import new_figure, save_figure

_RANGE_DB = 40
# The delays shown hold all the power but this share.
_LEFT_OUT = 1e-3
# Where directions have two angles, the cells are gathered into this many bins of each.
_BINS = 36


def plot_spectrum(path: str, estimate: ChannelEstimate, source: str) -> None:
    """One panel for each angle that the arrays see, for the first channel of a batch."""
    spectrum, delays = as_array(estimate.spectrum)[0].astype(float), as_array(estimate.delays)[0]
    angles = {
        "Azimuth of arrival": (estimate.doa, 2),
        "Elevation of arrival": (estimate.doa_elevation, 2),
        "Azimuth of departure": (estimate.dod, 1),
        "Elevation of departure": (estimate.dod_elevation, 1),
    }
    panels = {
        name: _by_angle(spectrum.sum(other_side), np.degrees(as_array(radians)))
        for name, (radians, other_side) in angles.items()
        if not radians.isnan().all()
    }
    figure = new_figure(
        f"Power over delay and angle in {Path(source).name}", 3.2 + 3.6 * len(panels)
    )
    peak = max(np.finfo(float).tiny, *(powers.max() for _, powers in panels.values()))
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (name, (degrees, powers)) in zip(all_axes, panels.items(), strict=True):
        levels = 10 * np.log10(np.maximum(powers / peak, 10 ** (-_RANGE_DB / 10)))
        axes.set_xlabel(f"{name} (degrees)")
        if len(delays) == 1:
            axes.plot(degrees, levels[0])
        else:
            mesh = axes.pcolormesh(
                degrees, delays, levels, vmin=-_RANGE_DB, vmax=0, rasterized=True
            )
    if len(delays) == 1:
        all_axes[0].set_ylabel("Power (dB)")
    else:
        _label_delays(all_axes[0], delays, spectrum.sum((1, 2)))
        figure.colorbar(mesh, ax=all_axes, label="Power (dB)")
    save_figure(figure, path)


def _by_angle(powers: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising angles (A,), and the `powers` (D, G) summed at each, but for cells of no angle."""
    seen = ~np.isnan(degrees)
    powers, degrees = powers[:, seen], degrees[seen].round(3)
    if np.any(np.diff(degrees) > 0) and np.any(np.diff(degrees) < 0):
        width = max(np.ptp(degrees), 1) / min(_BINS, np.sqrt(len(degrees)) + 2)
        degrees = width * np.round(degrees / width)
    centres, places = np.unique(degrees, return_inverse=True)
    return centres, powers @ (places[:, None] == np.arange(len(centres)))


def _label_delays(axes: Any, delays: np.ndarray, profile: np.ndarray) -> None:
    first, last = np.searchsorted(
        profile.cumsum(), np.array([_LEFT_OUT / 2, 1 - _LEFT_OUT / 2]) * profile.sum()
    )
    margin = 4 + (last - first) // 10
    axes.set_ylim(delays[max(first - margin, 0)], delays[min(last + margin, len(delays) - 1)])
    axes.set_ylabel("Delay")
    axes.yaxis.set_major_formatter(EngFormatter("s"))
