"""Between an array's parameters and the azimuth, elevation and range that users see."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .array import Array
from .charts import Chart, angles_of, chart_of, pointing_of
from .sector import Sector


@dataclass(frozen=True)
class Frame:
    """What `direction_of` needs of an array, as plain numbers that a compiler can read."""

    rank: int
    axes: list[list[float]]
    normal: list[float]
    nearest: float | None
    sees_elevation: bool
    sector: Sector | None
    tilted: bool
    chart: Chart | None


@lru_cache(maxsize=64)
def frame_of(array: Array) -> Frame:
    return Frame(
        array.rank,
        array.axes.tolist(),
        array.orientation.basis[2].tolist(),
        array.nearest,
        array.sees_elevation,
        array.sector,
        array.orientation.tilted,
        chart_of(array),
    )


def params_of(
    array: Array,
    azimuth: Tensor,
    elevation: Tensor | None = None,
    distance: Tensor | None = None,
    spreading: Tensor | None = None,
) -> Tensor:
    """The parameters (..., n_params) of directions (...) in radians, and distances in metres.

    Angles that are NaN or missing count as 0, distances as infinite, and the spreading as 1.
    """
    azimuth = azimuth.nan_to_num()
    elevation = torch.zeros_like(azimuth) if elevation is None else elevation.nan_to_num()
    pointing, chart = pointing_of(azimuth, elevation), chart_of(array)
    angles = chart.params(pointing) if chart else -pointing @ pointing.new_tensor(array.axes.T)
    if not array.nearest:
        return angles
    curvature = 0 * azimuth if distance is None else (array.nearest / distance).nan_to_num()
    spreading = torch.ones_like(azimuth) if spreading is None else spreading
    return torch.cat([angles, curvature[..., None], spreading[..., None]], -1)


def direction_of(array: Array | Frame, params: Tensor, clamped: bool = True) -> Tensor:
    """The azimuth, the elevation and the range (..., 3) of `params` (..., n_params).

    Of directions that look the same, it is the one nearest the array's sector, then that on its
    usual side. If `clamped`, it is moved into the sector. What the array cannot see is NaN, and a
    plane wave's range is infinite.
    """
    array = array if isinstance(array, Frame) else frame_of(array)
    unknown = params.new_full(params.shape[:-1], math.nan)
    if not array.rank:
        return torch.stack([unknown, unknown, torch.full_like(unknown, math.inf)], -1)
    azimuth, elevation = (
        _charted(array.chart, params) if array.chart else _of_cosines(array, params)
    )
    if clamped and (sector := array.sector):
        if sector.azimuth:
            azimuth = wrapped_angle(_about(azimuth, sector.azimuth).clamp(*sector.azimuth))
        if sector.elevation:
            elevation = elevation.clamp(*sector.elevation)
    distance = torch.full_like(unknown, math.inf)
    if array.nearest:
        curved = params[..., -2] > 0
        distance = torch.where(curved, array.nearest / params[..., -2].where(curved, 1), distance)
    return torch.stack([azimuth, elevation if array.sees_elevation else unknown, distance], -1)


def _charted(chart: Chart, params: Tensor) -> tuple[Tensor, Tensor]:
    azimuth, elevation = angles_of(chart.pointing(params))
    return wrapped_angle(azimuth), elevation


def _of_cosines(array: Frame, params: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation on the usual face, or on the other if that suits the sector."""
    angles = _on_a_line if array.rank == 1 else _on_a_plane
    ahead = angles(array, params[..., : array.rank], 1)
    if array.sector is None:
        return ahead
    behind = angles(array, params[..., : array.rank], -1)
    ours, theirs = (
        sector_walls(array.sector, *own).clamp(min=0).sum(-1) for own in (ahead, behind)
    )
    front = ours <= theirs + 1e-12
    return ahead[0].where(front, behind[0]), ahead[1].where(front, behind[1])


def sector_walls(sector: Sector, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The radians (..., W) by which directions (...) lie past each edge of the `sector`."""
    walls = []
    if sector.azimuth:
        azimuth = _about(azimuth, sector.azimuth)
        walls += [sector.azimuth[0] - azimuth, azimuth - sector.azimuth[1]]
    if sector.elevation:
        walls += [sector.elevation[0] - elevation, elevation - sector.elevation[1]]
    return torch.stack(walls, -1)


def _about(azimuth: Tensor, interval: tuple[float, float]) -> Tensor:
    """The same angle within half a turn of the middle of the `interval`."""
    middle = sum(interval) / 2
    return middle + wrapped_angle(azimuth - middle)


def wrapped_angle(angle: Tensor) -> Tensor:
    """The same angle in (-pi, pi]."""
    return angle - 2 * math.pi * ((angle.detach() - math.pi) / (2 * math.pi)).ceil()


def _arcsine(sines: Tensor) -> Tensor:
    """With a slope of 0 at and past end-fire, where the true one is infinite."""
    inside = sines.abs() < 1
    return torch.where(inside, (sines * inside).asin(), sines.detach().sign() * math.pi / 2)


def _on_a_line(array: Frame, cosines: Tensor, face: int) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation on the usual `face` (1), or their mirror image (-1)."""
    (x, y, z), along = (-part for part in array.axes[0]), cosines[..., 0]
    level = math.hypot(x, y)
    if not level:
        return 0 * along, _arcsine(along * z)
    # Broadside is the horizontal normal, and the azimuth turns from there toward the axis.
    normal = [face * part for part in array.normal]
    turn = math.copysign(1, normal[0] * y - normal[1] * x)
    azimuth = math.atan2(normal[1], normal[0]) + turn * _arcsine(along / level)
    if not z:
        return wrapped_angle(azimuth), 0 * along
    # A tilted line's cone misses the horizon near end-fire.
    lift = (_arcsine(along.abs()) - math.asin(level)).clamp(min=0)
    return wrapped_angle(azimuth), lift * (along * z).sign()


def _on_a_plane(array: Frame, cosines: Tensor, face: int) -> tuple[Tensor, Tensor]:
    normal = cosines.new_tensor(array.normal)
    within = -cosines @ cosines.new_tensor(array.axes)
    left = 1 - cosines.square().sum(-1, keepdim=True)
    out = left.where(left > 1e-14, 1).sqrt() * (left > 1e-14) * normal * face
    pointing = within + out
    if array.tilted:
        pointing = torch.where(within[..., 2:] * normal[2] > 1e-12, within - out, pointing)
    x, y, z = pointing.unbind(-1)
    overhead = (x == 0) & (y == 0)
    return wrapped_angle(torch.atan2(y, x.where(~overhead, 1))), _arcsine(z)
