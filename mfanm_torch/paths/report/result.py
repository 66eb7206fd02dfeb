"""The paths that an estimator returns, in the user's units and conventions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ...batching import collect, per_channel
from ...model.antennas.directions import params_of
from ...model.channel import phasor
from ...model.factors.synthesis import ideal_channel
from ...model.geometry import Geometry
from ...model.measurement.operator import Measurement
from ...model.motion import checked_times
from ...slots import resized, slots_in_use

_REPORTED = (
    "doa",
    "doa_elevation",
    "rx_range",
    "dod",
    "dod_elevation",
    "tx_range",
    "delay",
    "doppler",
)
# The fields (..., L), and the value of each where no factor of the atom reports it.
PER_PATH = (
    dict.fromkeys((*_REPORTED, *(f"{name}_std" for name in _REPORTED), "power"), math.nan)
    | dict.fromkeys(("rx_range", "tx_range"), math.inf)
    | dict.fromkeys(("_rx_spreading", "_tx_spreading"), 0.0)
)


class Origin(Protocol):
    """The data behind some paths, for what is worked out only on request."""

    def channel_variance(self) -> Tensor: ...

    def clusters(self) -> "Paths": ...


# For the fields that a caller who builds `Paths` by hand may leave out.
_ABSENT: Any = None


@dataclass(frozen=True)
class Paths:
    """Up to L paths per channel, strongest first, in the input's precision and batch shape.

    Per-path fields are NaN past `count` and where the geometry or the model cannot tell them. Each
    angle, range, delay and Doppler shift has a standard deviation in its unit, such as `doa_std`.

    Attributes:
        doa, dod: (..., L) azimuths in radians; from broadside on a line along y.
        delay: (..., L) seconds between the arrays' first elements, from `earliest_delay` over
            `geometry.delay_range`. With timing offsets it is the mean over the snapshots.
        gains: (..., L, P) complex, at the arrays' first elements; 0 past `count`. With snapshots
            they are (..., S, L, P). From a covariance they are the RMS amplitudes, with no phase.
        count: (...) the number of paths.
        channel: (..., P, n_rx, n_tx) the whole channel that these paths make, through the
            calibration and the antennas' errors. With snapshots it is (..., S, P, n_rx, n_tx).
            From a covariance it is NaN.
        noise_std: (...) as given, or else the RMS over the entries, measured from the residual.
        doa_elevation, dod_elevation: (..., L) radians above the x-y plane.
        rx_range, tx_range: (..., L) metres from the arrays' centres; infinite for a plane wave.
        power: (..., L) the mean `abs(gains) ** 2` over what was measured.
        unexplained: (...) the residual's energy over that of `y`.
        bunched: (...) whether the fit leans on paths that crowd or cancel each other.
        unequal_noise: (...) whether the noise differs between frequencies. "Strongest" then
            weighs each frequency by its noise.
        unequal_antennas: (...) whether the antennas' gains differ.
        rx_gain, tx_gain: (..., n) those gains, with a geometric mean of 1.
        timing_offset: (..., S) each snapshot's own delay in seconds; (...) zeros without snapshots.
        misfit: (...) the relative RMS error of the arrays' responses that the fit implies, from
            their antennas' gains and phases; 0 where the data shows none.
        doppler: (..., L) Hz at the mean frequency, within half of `geometry.doppler_range`;
            positive for a path that shortens. Gains and delays are then those at time 0.
    """

    doa: Tensor
    dod: Tensor
    delay: Tensor
    gains: Tensor
    count: Tensor
    channel: Tensor
    noise_std: Tensor
    geometry: Geometry
    doa_std: Tensor = _ABSENT
    dod_std: Tensor = _ABSENT
    delay_std: Tensor = _ABSENT
    doa_elevation: Tensor = _ABSENT
    dod_elevation: Tensor = _ABSENT
    doa_elevation_std: Tensor = _ABSENT
    dod_elevation_std: Tensor = _ABSENT
    rx_range: Tensor = _ABSENT
    tx_range: Tensor = _ABSENT
    rx_range_std: Tensor = _ABSENT
    tx_range_std: Tensor = _ABSENT
    power: Tensor = _ABSENT
    unexplained: Tensor = _ABSENT
    bunched: Tensor = _ABSENT
    unequal_noise: Tensor = _ABSENT
    unequal_antennas: Tensor = _ABSENT
    rx_gain: Tensor = _ABSENT
    tx_gain: Tensor = _ABSENT
    timing_offset: Tensor = _ABSENT
    misfit: Tensor = _ABSENT
    _rx_spreading: Tensor = _ABSENT
    _tx_spreading: Tensor = _ABSENT
    _rx_phase: Tensor = _ABSENT
    _tx_phase: Tensor = _ABSENT
    _undecided: Tensor = _ABSENT
    _origin: Origin | None = field(default=None, repr=False, compare=False)
    doppler: Tensor = _ABSENT
    doppler_std: Tensor = _ABSENT

    @cached_property
    def channel_variance(self) -> Tensor:
        """Like `channel`: each entry's expected squared error."""
        return self._source().channel_variance()

    def clusters(self) -> "Paths":
        """What a cautious beamformer would report: one entry per distinct arrival, strongest first.

        Paths within about a beamwidth become one, and those under 1% of the fitted energy go. Other
        paths stay where they are. The result carries no gradient.
        """
        return self._source().clusters()

    def channel_at(self, frequencies: Any, times: Any = None) -> Tensor:
        """The channel (..., [S,] F, n_rx, n_tx) of these paths at other `frequencies` (F,), in Hz.

        It is NaN for a channel whose paths have no delays. Between the measured frequencies it is
        right only if the true delays lie within the range in which they are reported.

        With motion it predicts: `times` (T,) in seconds take the place of the geometry's, and the
        antennas keep their turns. The measured frequencies then need no delays.
        """
        known = self.geometry
        wanted = known.at(frequencies)
        if times is not None and not known.motion:
            raise ValueError("other times need paths with Doppler shifts: use geometry.with_motion")
        lacking = free = (self.count > 0) & self.delay[..., 0].isnan()
        if known.motion:
            nearest = np.abs(np.subtract.outer(wanted.frequencies, known.frequencies)).argmin(1)
            if np.allclose(np.array(known.frequencies)[nearest], wanted.frequencies, 1e-12, 0):
                lacking = free.new_zeros(free.shape)
        if lacking.numel() and lacking.all():
            raise ValueError("these paths have no delays: estimate them with delays=True")
        snapshots = self.gains.ndim > self.doa.ndim + 1

        def by_snapshot(values: Tensor | None, axis: int) -> Any:
            return (
                None
                if values is None
                else (values.unsqueeze(axis) if snapshots else values).double()
            )

        # With motion, every snapshot has the same gains and no timing of its own.
        some = slice(1 if known.motion else None)
        delay, own = by_snapshot(self.delay.nan_to_num(), -2)[..., None], self.gains
        if snapshots:
            own = own[..., some, :, :]
        if self.timing_offset is not None and snapshots:
            delay = delay + self.timing_offset[..., some, None, None]
        anchor = own.abs().argmax(-1, keepdim=True)
        offsets = delay.new_tensor(wanted.frequencies) - delay.new_tensor(known.frequencies)[anchor]
        gains = own.gather(-1, anchor) * phasor(-2 * math.pi * offsets * delay)
        doppler = None
        if known.motion:
            gains = gains.where(~per_channel(free, gains), own[..., nearest])
            # A shift is that at the mean frequency, which has changed.
            ratio = 1 if known.carrier else np.mean(wanted.frequencies) / np.mean(known.frequencies)
            doppler = by_snapshot(self.doppler.nan_to_num(), -2) * ratio
            times = None if times is None else checked_times("times", times)
        spreading = [
            own if own is None else own.nan_to_num()
            for own in (self._rx_spreading, self._tx_spreading)
        ]
        directions = (
            (self.doa, self.doa_elevation, self.rx_range, spreading[0]),
            (self.dod, self.dod_elevation, self.tx_range, spreading[1]),
        )
        rx, tx = (
            params_of(array, *(by_snapshot(part, -2) for part in direction))
            for array, direction in zip(wanted.arrays, directions, strict=True)
        )
        channel = ideal_channel(wanted, (rx, tx), gains, doppler, times)
        channel = Measurement.of(wanted, None, channel.device, channel.dtype).calibrated(channel)
        if self.rx_gain is not None:
            chains = self.rx_gain[..., None, :, None] * self.tx_gain[..., None, None, :]
            channel = channel * by_snapshot(chains, -4)
        if self._rx_phase is not None:
            phases = self._rx_phase[..., None, :, None] + self._tx_phase[..., None, None, :]
            channel = channel * phasor(by_snapshot(phases, -4))
        return channel.to(self.channel.dtype).masked_fill(per_channel(lacking, channel), math.nan)

    def _source(self) -> Origin:
        if self._origin is None:
            raise ValueError("only the paths that an Estimator returns know their data")
        return self._origin


def _widened(paths: Paths, slots: int) -> Paths:
    """`paths` (B, L), with gains (B, S, L, P), cut or padded to `slots` paths per channel."""
    if paths.doa.shape[1] == slots:
        return paths
    unused = ~slots_in_use(paths.count, slots)
    changes: dict[str, Any] = {"gains": resized(paths.gains.transpose(1, 2), slots).transpose(1, 2)}
    for name in PER_PATH:
        values = resized(getattr(paths, name), slots)
        changes[name] = values.masked_fill(per_channel(unused, values), math.nan)
    return replace(paths, **changes)


def joined(parts: Iterable[Paths], batch: int, least_slots: int = 1) -> Paths:
    """One batch of `parts`, with as many slots as the channel with the most paths needs."""
    slots = least_slots

    def align(whole: Paths, part: Paths) -> tuple[Paths, Paths]:
        nonlocal slots
        slots = max([slots, *part.count.tolist()])
        return _widened(whole, slots), _widened(part, slots)

    return collect(parts, batch, align)
