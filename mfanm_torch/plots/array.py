"""What was learned of an array."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..arrays.elements import Elements
from ..arrays.response import ArrayResponse
from . import new_figure, save_figure

_FLOOR_DB = -45


@torch.no_grad()
def plot_array(path: str, array: ArrayResponse, source: str) -> None:
    """For each side with an array: its chains, its coupling and its elements' offsets."""
    sides = [
        (name, side) for name, side in (("rx", array.rx), ("tx", array.tx)) if side.array.n > 1
    ]
    figure = new_figure(f"The array of {Path(source).name}", 11 * len(sides))
    for (name, side), part in zip(
        sides, figure.subfigures(1, len(sides), squeeze=False)[0], strict=True
    ):
        drawn = part.subplot_mosaic("gpd;coo")
        gains = side.gains.cpu().numpy()
        for key, label, values in (
            ("g", "Gain (dB)", 20 * np.log10(np.abs(gains))),
            ("p", "Phase (degrees)", np.angle(gains, True)),
            ("d", "Cable delay (ns)", 1e9 * side.delays.cpu().numpy()),
        ):
            _by_antenna(drawn[key], name, label, values)
        decibels = 20 * side.coupling.abs().fill_diagonal_(torch.nan).clamp(min=1e-9).log10().cpu()
        image = drawn["c"].imshow(decibels, vmin=_FLOOR_DB, vmax=-5)
        drawn["c"].set(xlabel=f"From {name} antenna", ylabel="To")
        for axis in (drawn["c"].xaxis, drawn["c"].yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        part.colorbar(image, ax=drawn["c"], label="Coupling (dB)")
        _offsets(drawn["o"], name, side)
    save_figure(figure, path)


def _by_antenna(axes: Axes, name: str, label: str, values: np.ndarray) -> None:
    axes.stem(values, basefmt="grey")
    axes.set(xlabel=f"{name} antenna", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)


def _offsets(axes: Axes, name: str, side: Elements) -> None:
    places, moves = 1e3 * side.array.places, 1e3 * side.moves.cpu().numpy()
    if side.array.rank == 1:
        _by_antenna(axes, name, "Offset along the line (mm)", moves[:, 0])
        return
    axes.scatter(*places.T, facecolors="none", edgecolors="grey", label="Nominal")
    axes.plot(*(places + moves).T, ".", label="Learned")
    axes.set(xlabel="In the array's plane (mm)", aspect="equal")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
