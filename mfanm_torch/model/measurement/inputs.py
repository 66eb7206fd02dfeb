"""Checks and scaling of the channels that users hand to a module."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batching import holds_values, map_tensors, needs_gradient, per_channel
from ..channel import energy, safe_sqrt
from ..checks import as_array, one_of, real_array
from ..geometry import Geometry
from .operator import Measurement
from .pilots import Pilots
from .precision import widest_complex

# Sums over a channel's entries need some room below the largest float.
_HEADROOM = 100


@dataclass(frozen=True)
class Inputs:
    """Checked channels `y` (B, P, n_rx, n_tx), `noise_std` (B,) and the user's batch shape."""

    y: Tensor
    noise_std: Tensor | None
    batch_shape: tuple[int, ...]


def checked_inputs(geometry: Geometry, y: Any, noise_std: Any, device: torch.device) -> Inputs:
    """Flatten the batch, or raise `ValueError`. Arrays go to `device`; tensors stay in place."""
    y = complex_tensor("y", y, device)
    if tuple(y.shape[-3:]) != geometry.shape:
        expected = ", ".join(map(str, geometry.shape))
        raise ValueError(
            f"y must have shape (..., P, n_rx, n_tx) = (..., {expected}), got {tuple(y.shape)}"
        )
    batch_shape = tuple(y.shape[:-3])
    if noise_std is not None:
        noise_std = _checked_noise(noise_std, y, batch_shape).reshape(-1)
    return Inputs(y.reshape(-1, *geometry.shape), noise_std, batch_shape)


@dataclass(frozen=True)
class Observation:
    """What was measured of B scenes, each seen in S snapshots.

    Attributes:
        y: (B, S, P, K, J), and 0 where it is not measured. K and J count antennas or beams.
        mask: (B, S or 1, P or 1, K or 1, J or 1), true where measured; `None` if everywhere.
        noise_std: (B,) if it was given.
        snapshots: whether `y` came with the S axis.
        repeats: (B,) if the snapshots are made up from a covariance: how many of the measured ones
            each stands for.
    """

    y: Tensor
    mask: Tensor | None
    noise_std: Tensor | None
    measurement: Measurement
    snapshots: bool
    repeats: Tensor | None = None

    @property
    def is_covariance(self) -> bool:
        return self.repeats is not None

    @property
    def multiplicity(self) -> Tensor:
        """How many (B,) measured snapshots each one of `y` stands for."""
        return self.y.real.new_ones(len(self.y)) if self.repeats is None else self.repeats

    def at(self, places: slice | list[int]) -> "Observation":
        """The same at some of its frequencies."""
        mask = (
            self.mask if self.mask is None or self.mask.shape[2] == 1 else self.mask[:, :, places]
        )
        return replace(
            self, y=self.y[:, :, places], mask=mask, measurement=self.measurement.at(places)
        )

    def copied(self) -> "Observation":
        """A copy that shares neither memory nor a graph with the caller's tensors."""
        tensors = self, self.measurement.rx, self.measurement.tx
        seen, rx, tx = map_tensors(lambda field: field.detach().clone(), tensors)
        return replace(seen, measurement=replace(self.measurement, rx=rx, tx=tx))


def checked_observation(
    geometry: Geometry,
    y: Any,
    noise_std: Any,
    device: torch.device,
    snapshots: bool = False,
    mask: Any = None,
    pilots: Pilots | None = None,
    in_double: bool = True,
) -> tuple[Observation, tuple[int, ...]]:
    """A flat batch, and the user's batch shape, or `ValueError`. Arrays go to `device`.

    The measurement is in the precision of `y`, or if `in_double`, the widest that its device has.
    """
    one_of("snapshots", snapshots, (True, False))
    y = _as_complex("y", y, device)
    dtype = widest_complex(y.device) if in_double else y.dtype
    measurement = Measurement.of(geometry, pilots, y.device, dtype)
    shape = measurement.shape[: 2 if measurement.paired else 3]
    core = len(shape) + snapshots
    if (
        y.ndim < core
        or tuple(y.shape[-len(shape) :]) != shape
        or (snapshots and not y.shape[-core])
    ):
        names = ["P, n_rx, n_tx", "P, K, J", "P, K"][measurement.has_beams + measurement.paired]
        lead = "..., S, " if snapshots else "..., "
        raise ValueError(
            f"y must have shape ({lead}{names}) = ({lead}{', '.join(map(str, shape))}), "
            f"got {tuple(y.shape)}"
        )
    if geometry.motion and (not snapshots or y.shape[-core] != len(geometry.motion.times)):
        raise ValueError(
            f"the geometry has {len(geometry.motion.times)} times, so y needs as many snapshots, "
            f"with snapshots=True: got shape {tuple(y.shape)} with snapshots={snapshots}"
        )
    batch_shape = tuple(y.shape[:-core])

    def flat(values: Tensor) -> Tensor:
        own = values.shape[-core:]
        values = values.expand(*batch_shape, *own).reshape(math.prod(batch_shape), *own)
        values = values if snapshots else values[:, None]
        return values[..., None] if measurement.paired else values

    if mask is not None:
        mask = checked_mask(mask, y)
        y, mask = y.where(mask, 0), flat(mask)
    _check_finite("y", y, ": pass a mask that is false where nothing was measured")
    _check_range(y, measurement)
    if noise_std is not None:
        noise_std = _checked_noise(noise_std, y, batch_shape).reshape(-1)
    return Observation(flat(y), mask, noise_std, measurement, snapshots), batch_shape


def checked_mask(mask: Any, y: Tensor) -> Tensor:
    """`mask` with as many axes as `y`."""
    if not isinstance(mask, Tensor):
        array = as_array(mask)
        if array.dtype != bool:
            raise ValueError(f"mask must be boolean, true where measured, got {array.dtype}")
        mask = torch.from_numpy(array.copy())
    if mask.dtype != torch.bool:
        raise ValueError(f"mask must be boolean, true where measured, got {mask.dtype}")
    sizes = zip(mask.shape[::-1], y.shape[::-1], strict=False)
    if mask.ndim > y.ndim or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"mask must broadcast to the shape of y, {tuple(y.shape)}, got {tuple(mask.shape)}; "
            "one value per frequency needs trailing axes, as in mask[:, None, None]"
        )
    return mask.to(y.device).reshape((1,) * (y.ndim - mask.ndim) + tuple(mask.shape))


@contextmanager
def computing(inputs: Inputs | Observation, parameters: Iterable[Tensor]) -> Iterator[None]:
    """Record gradients only if something asks for them, and keep a caller's autocast out."""
    beams = (
        (inputs.measurement.rx, inputs.measurement.tx) if isinstance(inputs, Observation) else ()
    )
    tracked = needs_gradient(inputs.y, inputs.noise_std, *beams, *parameters)
    kind = inputs.y.device.type
    plain = (
        torch.autocast(kind, enabled=False)
        if torch.amp.is_autocast_available(kind)
        else nullcontext()
    )
    with plain, torch.set_grad_enabled(tracked):
        yield


def complex_tensor(name: str, values: Any, device: torch.device) -> Tensor:
    """`values` as a finite complex64 or complex128 tensor."""
    values = _as_complex(name, values, device)
    _check_finite(name, values)
    return values


def _as_complex(name: str, values: Any, device: torch.device) -> Tensor:
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind != "c":
            raise ValueError(f"{name} must be complex (complex64 or complex128), got {array.dtype}")
        native = np.complex64 if array.itemsize == 8 else np.complex128
        values = torch.from_numpy(np.require(array, native, ["C", "W"])).to(device)
    if values.dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"{name} must be complex (complex64 or complex128), got {values.dtype}")
    return values.resolve_conj()


def _check_finite(name: str, values: Tensor, cure: str = "") -> None:
    # The extremes show NaN and infinity, and need no copy of a large batch.
    if holds_values(values) and not all(
        extreme.isfinite() for extreme in torch.view_as_real(values.detach()).aminmax()
    ):
        raise ValueError(f"{name} must be finite, got NaN or infinity{cure}")


def _check_range(y: Tensor, measurement: Measurement) -> None:
    """Refuse tables so large or small that the channel behind `y` would leave its precision."""
    if not measurement.tables or not all(map(holds_values, (y, *measurement.tables.values()))):
        return
    limit = torch.finfo(y.dtype).max / _HEADROOM
    level, gain = float(torch.view_as_real(y.detach()).abs().amax()), 1.0
    # From the beams back to the ideal channel, since each stage on the way is computed too.
    for name in ("rx", "tx", "calibration", "rx_coupling", "tx_coupling"):
        if (table := measurement.tables.get(name)) is None:
            continue
        peak = float(table.detach().abs().amax())
        gain *= peak
        if not all(1 / limit < size < limit for size in (peak, gain)) or (
            level and not 1 / limit < level / gain < limit
        ):
            raise ValueError(
                f"the beams, calibration and coupling scale the channel so far that {y.dtype} "
                f"cannot hold it ({name} has entries of up to {peak:.1g}, and y of up to "
                f"{level:.1g}): give them in units that are nearer to 1"
            )


def _checked_noise(noise_std: Any, y: Tensor, batch_shape: tuple[int, ...]) -> Tensor:
    if isinstance(noise_std, float) and 0 <= noise_std < math.inf:
        # The usual case needs no NumPy, which `torch.compile` could not follow.
        return y.real.new_full(batch_shape, noise_std)
    if not isinstance(noise_std, Tensor) or noise_std.is_complex():
        noise_std = torch.tensor(real_array("noise_std", noise_std))
    if holds_values(noise_std) and not ((noise_std >= 0) & noise_std.isfinite()).all():
        raise ValueError("noise_std must be finite and at least 0")
    try:
        return noise_std.to(y.device, y.real.dtype).broadcast_to(batch_shape)
    except RuntimeError:
        raise ValueError(
            f"noise_std must be one number or have the batch's shape {batch_shape}, "
            f"got shape {tuple(noise_std.shape)}"
        ) from None


def to_unit_rms(y: Tensor, noise_std: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """`y` (B, ...) and `noise_std` over each channel's RMS, and that RMS (1 where it is 0)."""
    # Dividing by the peak first keeps the squares inside the float range.
    parts = torch.view_as_real(y)
    peak = parts.detach().flatten(1).abs().amax(1)
    peak = torch.where(peak > 0, peak, 1)
    parts = parts / per_channel(peak, parts)
    rms = safe_sqrt(energy(parts) / y.shape[1:].numel())
    rms = torch.where(rms > 0, rms, 1)
    y = torch.view_as_complex((parts / per_channel(rms, parts)).contiguous())
    # Any noise far above the channel gives the same answer; the cap only avoids overflow.
    noise_std = None if noise_std is None else (noise_std / (peak * rms)).clamp(max=1e6)
    return y, noise_std, peak * rms
