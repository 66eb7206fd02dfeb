"""Pictures of paths, dual polynomials and learned schedules."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .atomic import atomic_write
from .certificates.certify import Certificate
from .model.geometry import Geometry
from .paths.beamformer import beam_power

_FLOOR_DB = -30
_LABELS = {"doa_deg": "DOA (degrees)", "dod_deg": "DOD (degrees)"}


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)


def plot_paths(
    path: str, geometry: Geometry, y: np.ndarray, paths: list[dict[str, Any]], source: str
) -> None:
    """The paths over the beam power of `y` (P, n_rx, n_tx), sized by power, coloured by delay."""
    degrees = _degrees(geometry)
    sines = (
        torch.from_numpy(np.sin(np.radians(side)))[:, None][:, : int(len(side) > 1)]
        for side in degrees
    )
    beams = beam_power(geometry, y, *sines).numpy()
    level = 10 * np.log10(np.maximum(beams / max(beams.max(), 1e-30), 10 ** (_FLOOR_DB / 10)))
    figure, axes = _canvas(f"Paths of {Path(source).name}")
    _background(axes, degrees, level, "Beam power (dB)", cmap="Greys", vmin=_FLOOR_DB, vmax=6)
    if paths:
        powers = _column(paths, "power_db") - _column(paths, "power_db").max()
        delays = _column(paths, "delay_s") * 1e9
        delayed = np.isfinite(delays).all()
        colours: dict[str, Any] = (
            {"c": delays, "cmap": "plasma"} if delayed else {"c": "tab:orange"}
        )
        sizes = _marker_area(powers)
        dots = axes.scatter(*_places(geometry, paths, powers), sizes, edgecolors="white", **colours)
        if delayed:
            figure.colorbar(dots, label="Delay (ns)")
        for decibels in (0, -10, -20):
            axes.scatter(
                [], [], _marker_area(decibels), "grey", edgecolors="white", label=f"{decibels} dB"
            )
        figure.legend(loc="outside lower center", ncols=3, frameon=False, title="Path power")
    save_figure(figure, path)


def plot_certificate(
    path: str, certificate: Certificate, paths: list[dict[str, Any]], source: str
) -> None:
    """`norm(chi)` over the angles, with a ring at each path."""
    geometry = certificate.geometry
    degrees = _degrees(geometry)
    doa, dod = map(np.radians, degrees)
    rows = max(1, 2**22 // (len(dod) * geometry.n_freq))
    parts = (certificate.polynomial(doa[i : i + rows, None], dod) for i in range(0, len(doa), rows))
    height = torch.cat([part.norm(dim=-1) for part in parts]).numpy()
    verdict = "certified" if certificate.unique else "not certified"
    figure, axes = _canvas(f"Dual polynomial of {Path(source).name}: {verdict}")
    _background(axes, degrees, height, "norm(chi)", cmap="viridis", vmin=0, vmax=1)
    if 1 in height.shape:
        axes.axhline(1, color="tab:red", linewidth=0.8)
    elif height.max() > 1 + 1e-6:
        axes.contour(*degrees, height.T, [1 + 1e-6], colors="red", linewidths=0.8)
    places = _places(geometry, paths, np.ones(len(paths)))
    axes.scatter(*places, 160, facecolors="none", edgecolors="tab:red", label="Paths")
    figure.legend(loc="outside lower center", frameon=False)
    save_figure(figure, path)


def plot_schedule(path: str, schedule: dict[str, list[float]], source: str) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    figure.suptitle(f"Learned schedule of {Path(source).name}", parse_math=False)
    groups = (("rho",), ("tau",), ("alpha",), ("momentum", "inertia"), ("carry",), ("reflection",))
    for axes, group in zip(figure.subplots(2, 3, sharex=True).flat, groups, strict=True):
        for name in (name for name in schedule if name.startswith(group)):
            axes.plot(range(1, len(schedule[name]) + 1), schedule[name], "o-", label=name)
        axes.set_yscale("log" if group[0] in ("rho", "tau") else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    figure.supxlabel("Layer")
    save_figure(figure, path)


def _marker_area(decibels: Any) -> Any:
    """Steep enough that a weaker echo in the same direction shows as a disc inside its parent."""
    return 20 + 430 * 10 ** (decibels / 12)


def _canvas(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.4, 5.6), layout="constrained")
    # A file's name is text, whatever dollar signs it holds.
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    return figure, figure.subplots()


def _degrees(geometry: Geometry) -> list[np.ndarray]:
    """Angles fine enough to show each side's beams; a single one for a single antenna."""
    counts = (int(np.clip(16 / side.resolution, 241, 721)) for side in geometry.sides)
    return [
        np.linspace(-90, 90, count) if side.n > 1 else np.zeros(1)
        for side, count in zip(geometry.sides, counts, strict=True)
    ]


def _background(
    axes: Axes, degrees: list[np.ndarray], values: np.ndarray, label: str, **style: Any
) -> None:
    """An image over both angles, or a curve over the only one."""
    names = [name for name, side in zip(_LABELS.values(), degrees, strict=True) if len(side) > 1]
    axes.set(
        xlabel=names[0], ylabel=names[1] if len(names) > 1 else label, xticks=range(-90, 91, 30)
    )
    if len(names) == 1:
        axes.plot(max(degrees, key=len), values.ravel(), color="dimgrey", zorder=0)
        return
    image = axes.imshow(values.T, origin="lower", extent=(-90, 90, -90, 90), aspect="auto", **style)
    axes.set_yticks(range(-90, 91, 30))
    bar = axes.figure.colorbar(image, label=label)
    bar.ax.set_ylim(top=min(style["vmax"], 0 if style["vmin"] < 0 else 1))


def _column(paths: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([path[name] for path in paths], dtype=float)


def _places(
    geometry: Geometry, paths: list[dict[str, Any]], heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    angles = [
        _column(paths, name)
        for name, side in zip(_LABELS, geometry.sides, strict=True)
        if side.n > 1
    ]
    return angles[0], angles[1] if len(angles) > 1 else heights
