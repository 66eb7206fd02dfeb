"""The deterministic Cramer-Rao bound, with the gains unknown."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batching import map_tensors
from ..antennas.directions import params_of
from ..factors.atom import Atom, atom_of
from ..factors.base import Axis
from ..geometry import Geometry
from ..measurement.normal import whole_atoms
from ..measurement.operator import Measurement
from ..measurement.pilots import Pilots
from .metrics import direction_cosines
from .simulate import Channels

# The fields of `Paths` and of `Channels`, in the order of the bound's columns.
PARAMETERS = (
    "doa",
    "dod",
    "delay",
    "doa_elevation",
    "dod_elevation",
    "rx_range",
    "tx_range",
    "doppler",
)


def cramer_rao_bound(
    geometry: Geometry, channels: Channels, delayed: bool = False, *, pilots: Pilots | None = None
) -> Tensor:
    """Least standard deviations (B, L, 3) of `sin(doa)`, `sin(dod)` and the delay (s).

    If an array sees elevations or ranges, four more columns follow: the two elevations (radians)
    and the two ranges (metres). With motion they do too, and an eighth is the Doppler shift (Hz).

    With `delayed`, a path has one unknown gain per snapshot (with motion, for all) and a
    delay; otherwise it has an unknown gain at each frequency too. `pilots` default to those of the
    `channels`. What the model or the geometry lacks is NaN.
    """
    sees_more = any(array.sees_elevation or array.nearest for array in geometry.arrays)
    names = PARAMETERS[: 8 if geometry.motion else 7 if sees_more else 3]

    def columns(atom: Atom, params: Tensor) -> Tensor:
        fields = atom.reported(params)
        fields |= {name: fields[name].sin() for name in names[:2]}
        return torch.stack([fields.get(name, math.nan * params[..., 0]) for name in names], -1)

    return _bound_on(columns, geometry, channels, delayed, pilots or channels.pilots)


def direction_bound(geometry: Geometry, channels: Channels, mask: Tensor | None = None) -> Tensor:
    """The bound (B,) on the RMS error that `matched_paths` gives for each channel.

    It uses the delays where the channels have them. `mask` (B, S, P, K, J), in which any axis but
    the first may be 1, is true where `y` was measured.
    """

    def cosines(atom: Atom, params: Tensor) -> Tensor:
        sides = zip(geometry.arrays, params.split(atom.sizes, -1), strict=False)
        return torch.cat([direction_cosines(array, side) for array, side in sides], -1)

    delayed = bool(channels.delay.isfinite().all())
    bounds = _bound_on(cosines, geometry, channels, delayed, channels.pilots, mask)
    return bounds.square().mean((1, 2)).sqrt()


def _bound_on(
    quantities: Callable[[Atom, Tensor], Tensor],
    geometry: Geometry,
    channels: Channels,
    delayed: bool,
    pilots: Pilots | None,
    mask: Tensor | None = None,
) -> Tensor:
    """The least standard deviations (B, L, C) of `quantities` (..., C) of a path's parameters."""
    gains = channels.gains.to(torch.complex128)
    gains = gains if gains.ndim == 4 else gains[:, None]
    measurement = Measurement.of(geometry, pilots, gains.device, gains.dtype)
    directions = (
        (channels.doa, channels.doa_elevation, channels.rx_range),
        (channels.dod, channels.dod_elevation, channels.tx_range),
    )
    rx, tx = (
        params_of(array, *map_tensors(Tensor.double, direction))
        for array, direction in zip(geometry.arrays, directions, strict=True)
    )
    atom = atom_of(geometry, gains.device, 0.0 if delayed else None)
    parts = [rx, tx]
    if geometry.motion:
        if channels.doppler is None or gains.shape[1] != len(geometry.motion.times):
            raise ValueError(
                "the geometry has motion, so the channels must be drawn with its times"
            )
        parts.append(channels.doppler.double()[..., None] * geometry.motion.span)
    # The gains hold the delays' own turns, so the bound is the same at any delay.
    params = pad(torch.cat(parts, -1), (0, int(delayed)))
    masks = [None] * len(params) if mask is None else mask
    covariance = torch.stack(
        [
            _covariance(atom, measurement, *channel)
            for channel in zip(params, gains, masks, strict=True)
        ]
    )
    steps = 1e-6 * torch.eye(atom.size, dtype=params.dtype, device=params.device)
    rises = [quantities(atom, params + step) - quantities(atom, params - step) for step in steps]
    jacobian = torch.stack(rises, -1) / 2e-6
    variance = (jacobian @ covariance * jacobian).sum(-1)
    return variance.sqrt() * channels.noise_std[:, None, None]


def _covariance(
    atom: Atom, measurement: Measurement, params: Tensor, gains: Tensor, mask: Tensor | None
) -> Tensor:
    """Each path's block (L, D, D) of the inverse Fisher matrix, for unit noise."""
    sides, profile = atom.columns(atom.sides(params[None], True), atom.profile(params[None], True))
    columns = whole_atoms(atom.geometry, measurement, None, sides, profile)[0]
    columns = columns if mask is None else columns * mask[:, :, None]
    # Axes: snapshot, frequency, block, path, entry.
    columns, slots = atom.summed(columns.flatten(3), 2).unflatten(2, (-1, len(params))), len(params)
    amplitudes = gains.mT / atom.to_gain(params[None])[0]
    amplitudes = amplitudes if profile is None else amplitudes / profile[0, ..., :slots]
    fisher = params.new_zeros(params.numel(), params.numel())
    # Snapshots that share their gains are one group. The others go one at a time, to save memory.
    size = len(gains) if Axis.SNAPSHOT in atom.pooled else 1
    groups = columns.expand(len(gains), -1, -1, -1, -1).split(size), amplitudes.split(size)
    for responses, group_gains in zip(*groups, strict=True):
        signals = (responses * group_gains[:, :, None, :, None]).movedim(0, 3).flatten(3)
        if Axis.FREQUENCY in atom.pooled:
            signals = signals.movedim(0, 2).flatten(2)[None]
        # The gains are unknown, so whatever lies in the span of the paths' atoms tells nothing.
        span = torch.linalg.qr((signals if atom.pooled else responses[0])[:, 0].mT).Q
        jacobian = signals[:, 1:].flatten(1, 2).mT
        jacobian = jacobian - span @ (span.mH @ jacobian)
        fisher += 2 * (jacobian.mH @ jacobian).real.sum(0)
    # A plane wave says nothing of its spreading, which then has no part in the bound.
    fisher = fisher + (fisher.diagonal() == 0).diag_embed()
    blocks = torch.linalg.inv(fisher).unflatten(1, (-1, slots)).unflatten(0, (-1, slots))
    return blocks.diagonal(dim1=1, dim2=3).permute(2, 0, 1)
