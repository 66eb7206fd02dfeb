"""A value over the directions that a geometry sees, as the background on which paths are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator
from torch import Tensor

from ..model.antennas.array import Array, Domain
from ..model.antennas.directions import direction_of, params_of
from ..model.factors.atom import waves_of
from ..model.geometry import Geometry

_ANGLES, _RANGES = ("doa", "dod"), ("rx_range_m", "tx_range_m")
# The field is evaluated in chunks of about this many points, which trades memory for speed.
_POINTS_AT_ONCE = 2**22
# A map shows the highest value with the other array aimed at this many paths, and focused at this
# many paths' ranges. More show more paths' peaks, and take longer to draw.
_MOST_PARTNERS, _MOST_FOCI = 6, 2

# From each side's parameters (G, n_params) to values (G_rx, G_tx).
Field = Callable[[Tensor, Tensor], Tensor]
Records = list[dict[str, Any]]


@dataclass(frozen=True)
class Map:
    """`values` over the angles `x` and `y` in degrees, or over `x` alone.

    Attributes:
        names: the results that lie along x and y, such as "doa" and "doa_elevation".
        ranges: the results that give the ranges seen from the arrays shown.
    """

    names: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray | None
    values: np.ndarray
    ranges: tuple[str, ...]
    polar: bool = False

    def across(self, degrees: np.ndarray) -> np.ndarray:
        """Angles along x, in the axes' unit."""
        return np.radians(degrees) if self.polar else degrees


def column(paths: Records, name: str) -> np.ndarray:
    return np.array([path.get(name) for path in paths], dtype=float)


def maps_of(geometry: Geometry, field: Field, paths: Records) -> list[Map]:
    """One map for lines, and otherwise one for each array, with the other aimed at the paths."""
    arrays = geometry.arrays
    found = [_path_params(array, side, paths) for side, array in enumerate(arrays)]
    sides = [side for side, array in enumerate(arrays) if array.rank]
    ranges = [(_RANGES[side],) * bool(array.nearest) for side, array in enumerate(arrays)]

    def peak(grids: list[Tensor]) -> np.ndarray:
        """The field's highest value over plane waves and the strongest paths' ranges."""
        foci = [None, *range(min(len(paths), _MOST_FOCI))] if geometry.nearest else [None]
        layers = (
            _in_parts(
                geometry,
                field,
                *(
                    _focused(*one_side, focus)
                    for one_side in zip(grids, arrays, found, strict=True)
                ),
            )
            for focus in foci
        )
        return torch.stack(list(layers)).amax(0).cpu().numpy()

    if all(array.n_angles == 1 for array in arrays):
        (x, rx), (y, tx) = map(_line_grid, arrays)
        names = tuple(_line_angle(array, side) for side, array in enumerate(arrays))
        return [Map(names, x, y, peak([rx, tx]).T, ranges[0] + ranges[1])]
    maps = []
    for side in sides:
        array, other = arrays[side], 1 - side
        partners = found[other][:_MOST_PARTNERS, : arrays[other].n_angles]
        if not len(paths) or not arrays[other].rank:
            wave = waves_of(geometry)[other]
            coarse = wave.grid(wave.resolution)[:, : arrays[other].n_angles]
            partners = coarse[:: -(-len(coarse) // 64)]
        if array.n_angles == 1:
            (x, grid), names, heights = _line_grid(array), (_line_angle(array, side),), None
        else:
            x, heights, grid = _plane_grid(array)
            names = (_ANGLES[side], f"{_ANGLES[side]}_elevation")
        values = peak([partners, grid] if side else [grid, partners]).max(other)
        values = values if heights is None else values.reshape(len(heights), -1)
        maps.append(Map(names, x, heights, values, ranges[side], _is_level(array)))
    return maps


def draw_maps(
    figure: Figure, maps: list[Map], label: str, top: float, spare: int = 0, **style: Any
) -> list[Any]:
    """Each map's axes, with room for `spare` more. The colour bar shows values up to `top`."""
    drawn, image = [], None
    for index, angle_map in enumerate(maps, 1):
        axes: Any = figure.add_subplot(1, len(maps) + spare, index, polar=angle_map.polar)
        titles = [
            f"{name[:3].upper()}{name[3:].replace('_', ' ')} (degrees)" for name in angle_map.names
        ]
        if angle_map.y is None:
            axes.plot(angle_map.x, angle_map.values, color="dimgrey", zorder=0)
            axes.set(xlabel=titles[0], ylabel=label)
        else:
            image = axes.pcolormesh(
                angle_map.across(angle_map.x),
                angle_map.y,
                angle_map.values,
                shading="gouraud",
                rasterized=True,
                **style,
            )
            axes.set(
                xlabel=titles[0],
                ylabel=titles[1],
                ylim=(angle_map.y.min().round(), angle_map.y.max().round()),
            )
            axes.yaxis.set_major_locator(MultipleLocator(30))
        if angle_map.polar:
            ticks = range(0, 360, 30)
            axes.set_thetagrids(ticks, [str(180 - (180 - tick) % 360) for tick in ticks])
            up = 1 if angle_map.y is not None and angle_map.y.max() > 0 else -1
            axes.set(rlim=(90 * up, 0), rticks=[30 * up, 60 * up], ylabel="")
            axes.set_xlabel(f"{titles[0]}; its elevation rises toward the centre")
            axes.grid(alpha=0.4)
        else:
            axes.set_xlim(angle_map.x.min().round(), angle_map.x.max().round())
            axes.xaxis.set_major_locator(MultipleLocator(30 if np.ptp(angle_map.x) < 200 else 60))
        drawn.append(axes)
    if image is not None:
        figure.colorbar(image, ax=drawn, label=label).ax.set_ylim(top=top)
    return drawn


def _path_params(array: Array, side: int, paths: Records) -> Tensor:
    angles = (
        np.radians(column(paths, f"{_ANGLES[side]}{kind}_deg")) for kind in ("", "_elevation")
    )
    return params_of(array, *map(torch.from_numpy, (*angles, column(paths, _RANGES[side]))))


def _focused(cosines: Tensor, array: Array, found: Tensor, focus: int | None) -> Tensor:
    """Parameters with these `cosines`, at the range of the path `focus`, or else far away."""
    if not array.nearest:
        return cosines
    wavefront = cosines.new_tensor([0, 1]) if focus is None else found[focus, -2:]
    return torch.cat([cosines, wavefront.expand(len(cosines), 2)], 1)


def _in_parts(geometry: Geometry, field: Field, rx: Tensor, tx: Tensor) -> Tensor:
    n_freq, n_rx, n_tx = geometry.shape
    if len(tx) > 1024:
        parts = tx.split(max(1, min(1024, _POINTS_AT_ONCE // (n_freq * n_tx))))
        return torch.cat([_in_parts(geometry, field, rx, part) for part in parts], 1)
    rows = max(1, _POINTS_AT_ONCE // (n_freq * max(n_rx, n_tx, len(tx))))
    return torch.cat([field(part, tx) for part in rx.split(rows)])


def _is_level(array: Array) -> bool:
    return (
        array.domain is Domain.COSINES
        and array.rank == 2
        and not array.orientation.facing[:2].any()
    )


def _line_angle(array: Array, side: int) -> str:
    upright = array.domain is Domain.COSINES and abs(array.axes[0, 2]) > 0.5**0.5
    return _ANGLES[side] + "_elevation" * bool(upright)


def _line_grid(array: Array) -> tuple[np.ndarray, Tensor]:
    """Angles fine enough to show a line's beams, and their parameters (G, 1)."""
    if array.domain is Domain.HORIZON:
        azimuths = np.linspace(*(array.sector and array.sector.azimuth) or (-np.pi, np.pi), 721)
        return np.degrees(azimuths), torch.from_numpy(azimuths)[:, None]
    count = int(np.clip(16 / array.resolution[0], 241, 721))
    low, high = 0.9999 * np.arcsin(array.limits[0].clip(-1, 1) if array.sector else (-1, 1))
    cosines = torch.from_numpy(np.sin(np.linspace(low, high, count)))[:, None]
    upright = _line_angle(array, 0) != _ANGLES[0]
    params = torch.cat([cosines, cosines.new_zeros(count, array.n_params - 1)], 1)
    return np.degrees(np.unwrap(direction_of(array, params)[:, int(upright)].numpy())), cosines


def _plane_grid(array: Array) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The azimuths and elevations that an array reports, and their pairs' parameters (G, 2)."""
    count, normal = int(np.clip(12 / array.resolution[:2].min(), 91, 271)), array.orientation.facing
    azimuths, elevations = np.linspace(-180, 180, 2 * count), np.linspace(-90, 90, count)
    if _is_level(array):
        elevations = np.linspace(0, 90, count // 2)
    elif array.domain is Domain.COSINES and not normal[2]:
        azimuths = np.degrees(np.arctan2(normal[1], normal[0])) + elevations
    if (sector := array.sector) and sector.azimuth and not _is_level(array):
        azimuths = np.degrees(np.linspace(*sector.azimuth, count))
    if (
        sector
        and sector.elevation
        and array.table
        and np.ptp(sector.elevation)
        and not _is_level(array)
    ):
        elevations = np.degrees(np.linspace(*sector.elevation, count))
    if (
        sector
        and sector.elevation
        and sector.elevation[0] < 0 >= sector.elevation[1]
        and _is_level(array)
    ):
        elevations = -elevations
    mesh = (
        torch.from_numpy(np.radians(degrees).ravel())
        for degrees in np.meshgrid(azimuths, elevations)
    )
    return azimuths, elevations, params_of(array, *mesh)[:, :2]
