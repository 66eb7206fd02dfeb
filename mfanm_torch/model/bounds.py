"""The deterministic Cramer-Rao bound, with the gains unknown."""

import math

import torch
from torch import Tensor

from ..batching import map_tensors
from .array import Array
from .directions import direction_of, params_of
from .geometry import Geometry
from .measurement import Measurement
from .pilots import Pilots
from .responses import respond
from .simulate import Channels


def cramer_rao_bound(
    geometry: Geometry, channels: Channels, delayed: bool = False, *, pilots: Pilots | None = None
) -> Tensor:
    """Least standard deviations (B, L, 3) of `sin(doa)`, `sin(dod)` and the delay (s).

    If an array sees elevations or ranges, four more columns follow: the two elevations (radians)
    and the two ranges (metres). With `delayed`, a path has one unknown gain per snapshot and a
    delay; otherwise it has an unknown gain at each frequency too. `pilots` default to those of the
    `channels`. What the model or the geometry lacks is NaN.
    """
    gains = channels.gains.to(torch.complex128)
    gains = gains if gains.ndim == 4 else gains[:, None]
    measurement = Measurement.of(geometry, pilots or channels.pilots, gains.device, gains.dtype)
    directions = (
        (channels.doa, channels.doa_elevation, channels.rx_range),
        (channels.dod, channels.dod_elevation, channels.tx_range),
    )
    rx, tx = (
        params_of(array, *map_tensors(Tensor.double, direction))
        for array, direction in zip(geometry.arrays, directions, strict=True)
    )
    covariance = torch.stack(
        [
            _covariance(geometry, measurement, *own, delayed)
            for own in zip(rx, tx, gains, strict=True)
        ]
    )
    split, end = rx.shape[-1], rx.shape[-1] + tx.shape[-1]
    arrival = _direction_bound(geometry.arrays[0], rx, covariance[..., :split, :split])
    departure = _direction_bound(geometry.arrays[1], tx, covariance[..., split:end, split:end])
    delay = covariance[..., -1, -1].sqrt() * (geometry.delay_range if delayed else math.nan)
    columns = [arrival[0], departure[0], delay]
    if any(array.sees_elevation or array.nearest for array in geometry.arrays):
        columns += [arrival[1], departure[1], arrival[2], departure[2]]
    return torch.stack(columns, -1) * channels.noise_std[:, None, None]


def _covariance(
    geometry: Geometry,
    measurement: Measurement,
    rx: Tensor,
    tx: Tensor,
    gains: Tensor,
    delayed: bool,
) -> Tensor:
    """Each path's block (L, D, D) of the inverse Fisher matrix, for unit noise."""
    a, b = (respond(*side, slopes=True) for side in zip(geometry.arrays, (rx, tx), strict=True))
    # Responses refer to the first elements, as gains and delays do.
    a, b = ((own - own[:, :1] * _slope_at_first(own)) / own[:, :1, :, :1] for own in (a, b))
    pairs = [(i, 0) for i in range(a.shape[1])] + [(0, j) for j in range(1, b.shape[1])]
    whole = (a[:, i, :, :, None] * b[:, j, :, None] for i, j in pairs)
    atoms, *slopes = (measurement.forward(own.transpose(0, 1)).flatten(2) for own in whole)
    if delayed:
        hertz = rx.new_tensor(geometry.frequencies)[:, None]
        slopes.append(-2j * math.pi * (hertz - hertz.mean()) * geometry.delay_range * atoms)
    fisher: Tensor | float = 0.0
    for look in gains[..., None]:
        # Delayed paths keep their turn across frequency, whatever their gains.
        columns = (atoms * look).flatten(1)[:, None] if delayed else atoms
        jacobian = torch.stack([slope * look for slope in slopes], 1).flatten(0, 1)
        jacobian = (jacobian.flatten(1)[:, None] if delayed else jacobian).permute(1, 2, 0)
        span = torch.linalg.qr(columns.permute(1, 2, 0)).Q
        jacobian = jacobian - span @ (span.mH @ jacobian)
        fisher = fisher + 2 * (jacobian.mH @ jacobian).real.sum(0)
    assert isinstance(fisher, Tensor)
    # A plane wave says nothing of its spreading, which then has no part in the bound.
    fisher = fisher + (fisher.diagonal() == 0).diag_embed()
    blocks = torch.linalg.inv(fisher).unflatten(1, (len(rx), -1)).unflatten(0, (len(rx), -1))
    return blocks.diagonal(dim1=0, dim2=2).permute(2, 0, 1)


def _slope_at_first(responses: Tensor) -> Tensor:
    """The logarithmic derivatives (P, C, L, 1) at the first element; 0 for the response itself."""
    ratios = responses[..., :1] / responses[:, :1, :, :1]
    return torch.cat([0 * ratios[:, :1], ratios[:, 1:]], 1)


def _direction_bound(array: Array, params: Tensor, covariance: Tensor) -> Tensor:
    """The deviations (3, B, L) of the azimuth's sine, the elevation and the range."""
    if not array.rank:
        return params.new_full((3, *params.shape[:-1]), math.nan)

    def seen(point: Tensor) -> Tensor:
        azimuth, elevation, distance = direction_of(array, point).unbind(-1)
        return torch.stack([azimuth.sin(), elevation, distance])

    steps = 1e-6 * torch.eye(array.n_params, dtype=params.dtype, device=params.device)
    slopes = torch.stack([seen(params + step) - seen(params - step) for step in steps], -1) / 2e-6
    return (slopes[..., :, None] * covariance * slopes[..., None, :]).sum((-2, -1)).sqrt()
