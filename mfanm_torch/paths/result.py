"""The paths that an estimator returns, in the user's units and conventions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batching import collect, map_tensors, per_channel
from ..model.channel import energy, phasor, power, safe_sqrt, sines_of, synthesize
from ..model.geometry import Geometry
from .fit import Data, Model, atoms, resized, slots_in_use, superpose
from .least_squares import RIDGE, gain_solver

# Delays wrap just below 0, in units of 1 / bandwidth, so that noise cannot send a delay of 0 to
# the far end of the range.
_DELAY_GUARD = 0.01
_PER_PATH = {"doa": math.nan, "dod": math.nan, "delay": math.nan, "gains": 0.0}


@dataclass(frozen=True)
class Paths:
    """Up to L paths per channel, strongest first, in the input's precision and batch shape.

    Attributes:
        doa, dod: (..., L) radians from broadside; NaN past `count` and for a single antenna.
        delay: (..., L) seconds between the arrays' first elements, from 0 to
            `geometry.delay_range`; NaN past `count` and where the delayed model was not used.
        gains: (..., L, P) complex, at the arrays' first elements; 0 past `count`.
        count: (...) the number of paths.
        channel: (..., P, n_rx, n_tx) the channel that these paths make.
        noise_std: (...) as given, or else measured from the residual.
    """

    doa: Tensor
    dod: Tensor
    delay: Tensor
    gains: Tensor
    count: Tensor
    channel: Tensor
    noise_std: Tensor
    geometry: Geometry

    def channel_at(self, frequencies: Any) -> Tensor:
        """The channel (..., F, n_rx, n_tx) of these paths at other `frequencies` (F,), in Hz.

        It is NaN for a channel whose paths have no delays. Between the measured frequencies it
        is right only if the true delays lie within `geometry.delay_range`.
        """
        known = self.geometry
        wanted = known.at(frequencies)
        lacking = (self.count > 0) & self.delay[..., 0].isnan()
        if lacking.numel() and lacking.all():
            raise ValueError("these paths have no delays: estimate them with delays=True")
        delay = self.delay.nan_to_num().double()[..., None]
        # Start from a frequency that was measured, as the gains are 0 at the others.
        anchor = self.gains.abs().argmax(-1, keepdim=True)
        offsets = delay.new_tensor(wanted.frequencies) - delay.new_tensor(known.frequencies)[anchor]
        gains = self.gains.gather(-1, anchor) * phasor(-2 * math.pi * offsets * delay)
        channel = synthesize(wanted, sines_of(self.doa, self.dod).double(), gains)
        return channel.to(self.channel.dtype).masked_fill(per_channel(lacking, channel), math.nan)


def wrapped(model: Model, params: Tensor) -> Tensor:
    """The same paths, with periodic sines and delays brought into their ranges."""
    geometry = model.geometry
    periods = params.new_tensor([side.alias_period or 0 for side in geometry.sides])
    sines = params[..., :2]
    sines = sines - periods * (sines / periods).nan_to_num(0, 0, 0).round()
    if not model.delayed:
        return sines
    delay = params[..., 2] - _centre_lag(model, params[..., :2])
    if geometry.delay_step:
        delay = (delay + _DELAY_GUARD) % (geometry.delay_range * model.bandwidth) - _DELAY_GUARD
    return torch.cat([sines, (delay + _centre_lag(model, sines))[..., None]], -1)


def _centre_lag(model: Model, sines: Tensor) -> Tensor:
    """How much later a path is between the arrays' centres than between their first elements."""
    geometry = model.geometry
    halves = [
        d * (side.n - 1) / 2 for d, side in zip(geometry.spacing, geometry.sides, strict=True)
    ]
    return sines @ sines.new_tensor(halves) / geometry.speed * model.bandwidth


def report(data: Data, params: Tensor, count: Tensor) -> Paths:
    """The `Paths` of unit-RMS channels with these parameters (B, L, D), in double precision."""
    model, geometry = data.model, data.model.geometry
    used = slots_in_use(count, params.shape[1])
    rx, tx = atoms(data, params, used)
    best_gains = gain_solver(data, params, rx, tx)
    variance = energy(data.y - superpose(rx, tx, best_gains(RIDGE))) / data.spare(count)
    # Where paths alias at one frequency, plain least squares gives huge gains that cancel. A
    # prior as wide as the whole channel stops that, and barely touches any other gain.
    ridge = variance * data.n_gains / data.spare(torch.zeros_like(count))
    gains = best_gains(ridge.clamp(min=RIDGE)[:, None, None, None])
    channel = superpose(rx, tx, gains)
    gains = gains * (rx[..., 0] * tx[..., 0]).mT

    # The arcsine's slope is infinite at end-fire.
    sines = params[..., :2]
    inside = sines.abs() < 1
    angles = torch.where(inside, (sines * inside).asin(), sines.detach().sign() * math.pi / 2)
    known = used[..., None] & used.new_tensor([side.n > 1 for side in geometry.sides])
    doa, dod = angles.masked_fill(~known, math.nan).unbind(-1)
    delay = torch.full_like(doa, math.nan)
    if model.delayed:
        delay = (params[..., 2] - _centre_lag(model, sines)) / model.bandwidth
        delay = delay.masked_fill(~used, math.nan)

    order = torch.where(used, power(gains).sum(-1), -1).argsort(dim=1, descending=True, stable=True)
    rows = torch.arange(len(order), device=order.device)[:, None]
    doa, dod, delay, gains = (field[rows, order] for field in (doa, dod, delay, gains))
    return Paths(doa, dod, delay, gains, count, channel, safe_sqrt(variance), geometry)


def _widened(paths: Paths, slots: int) -> Paths:
    """`paths` (B, L) cut or padded to `slots` paths per channel."""
    if paths.doa.shape[1] == slots:
        return paths
    unused = ~slots_in_use(paths.count, slots)
    changes: dict[str, Any] = {}
    for name, filler in _PER_PATH.items():
        field = resized(getattr(paths, name), slots)
        changes[name] = field.masked_fill(per_channel(unused, field), filler)
    return Paths(**(vars(paths) | changes))


def joined(parts: Iterable[Paths], batch: int, least_slots: int = 1) -> Paths:
    """One batch of `parts`, with as many slots as the channel with the most paths needs."""
    slots = least_slots

    def align(whole: Paths, part: Paths) -> tuple[Paths, Paths]:
        nonlocal slots
        slots = max([slots, *part.count.tolist()])
        return _widened(whole, slots), _widened(part, slots)

    return collect(parts, batch, align)


def rescaled(paths: Paths, scale: Tensor, dtype: torch.dtype) -> Paths:
    """`paths` of unit-RMS channels, for channels `scale` (B,) times as large, in `dtype`."""
    changes = {
        name: getattr(paths, name) * per_channel(scale, getattr(paths, name))
        for name in ("gains", "channel", "noise_std")
    }

    def cast(field: Tensor) -> Tensor:
        if field.is_complex():
            return field.to(dtype)
        return field.to(dtype.to_real()) if field.is_floating_point() else field

    return map_tensors(cast, Paths(**(vars(paths) | changes)))
