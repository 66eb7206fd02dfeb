"""Reads the user's channels and each method's result, in whatever record they come."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batching import take
from ..model.channel import energy
from ..model.checks import real_array
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation, complex_tensor
from ..model.measurement.pilots import Pilots
from ..model.simulation.bounds import direction_bound
from ..model.simulation.simulate import Channels

_CPU = torch.device("cpu")
_ANGLES = ("doa", "dod", "doa_elevation", "dod_elevation")


def field_of(record: Any, name: str) -> Any:
    """A mapping's entry or an object's attribute; `None` if it has none."""
    return record.get(name) if isinstance(record, Mapping) else getattr(record, name, None)


@dataclass(frozen=True)
class Angles:
    """Checked angles (B, L) in radians, on the CPU. They are NaN in an empty slot."""

    doa: Tensor | None = None
    dod: Tensor | None = None
    doa_elevation: Tensor | None = None
    dod_elevation: Tensor | None = None

    @classmethod
    def of(cls, geometry: Geometry, record: Any, batch: int) -> "Angles | None":
        """Those of a `record` of `batch` channels, or `None` if it has no angles."""
        if all(field_of(record, name) is None for name in _ANGLES):
            return None
        angles: dict[str, Tensor] = {}
        for array, side in zip(geometry.arrays, _ANGLES, strict=False):
            if not array.rank:
                continue
            for name, needed in ((side, True), (f"{side}_elevation", array.sees_elevation)):
                if (values := field_of(record, name)) is not None:
                    angles[name] = _checked_angles(name, values, batch)
                elif needed:
                    level = "" if name == side else " (zeros, for level paths)"
                    raise ValueError(f"the {array.name} array sees {name}, so give it too{level}")
        if len(shapes := {tuple(values.shape) for values in angles.values()}) > 1:
            raise ValueError(f"all angles must have one shape, got {sorted(shapes)}")
        return cls(**angles)

    @property
    def count(self) -> Tensor:
        """The number of paths (B,)."""
        azimuth = self.dod if self.doa is None else self.doa
        assert azimuth is not None
        return azimuth.isfinite().sum(1)


def _checked_angles(name: str, values: Any, batch: int) -> Tensor:
    angles = torch.from_numpy(real_array(name, values))
    if angles.ndim != 2 or len(angles) != batch:
        raise ValueError(f"{name} must have shape (B, L) = ({batch}, L), got {tuple(angles.shape)}")
    if (angles.abs() > 2 * math.pi + 1e-6).any():
        raise ValueError(
            f"{name} must be in radians, but reaches {angles.nan_to_num().abs().max():g}"
        )
    return angles


def estimate_of(result: Any) -> dict[str, Any]:
    """The channel and the angles in a method's `result`, unchecked, with tensors on the CPU."""
    found = {name: field_of(result, name) for name in ("channel", *_ANGLES)}
    if isinstance(result, Tensor | np.ndarray):
        found["channel"] = result
    elif isinstance(result, tuple | list) and all(value is None for value in found.values()):
        found |= dict(zip(("doa", "dod"), result, strict=False))
    # `dir` finds a spectrum without working it out. Angles with no batch axis are then its axes.
    names = result if isinstance(result, Mapping) else dir(result)
    if "spectrum" in names and np.ndim(found["doa"]) == 1:
        found |= dict.fromkeys(_ANGLES)
    if all(value is None for value in found.values()):
        raise ValueError(
            "its result must be a channel, a tuple (doa, dod), or a record with `channel` or "
            f"`doa` and `dod`; got {type(result).__name__}"
        )
    return {
        key: value.cpu() if isinstance(value, Tensor) else value for key, value in found.items()
    }


@dataclass(frozen=True)
class Truth:
    """B measured channels, and what is known of them.

    Attributes:
        y: as the user gave it, but 0 where it is not measured.
        mask: like `y`, if some entries are not measured.
        clean, angles: the whole channels and their paths' angles. One of them may be `None`.
        observation: the checked batch, which holds any `noise_std`.
        record: the user's own, from which the bound takes the paths' other fields.
    """

    geometry: Geometry
    y: Tensor
    mask: Tensor | None
    pilots: Pilots | None
    clean: Tensor | None
    angles: Angles | None
    observation: Observation
    record: Any

    @classmethod
    def of(cls, geometry: Geometry, channels: Any) -> "Truth":
        """From a mapping or an object with the fields of `Channels`, or `ValueError`."""
        check_geometry(geometry)
        y, clean, mask, pilots, noise_std = (
            field_of(channels, name) for name in ("y", "clean", "mask", "pilots", "noise_std")
        )
        if y is None:
            raise ValueError(
                "channels must have `y` and its truth, as the result of `simulate` or a dict "
                f"with `y` and `clean` does; got {type(channels).__name__} without `y`"
            )
        plain_axes = 3 if getattr(pilots, "paired", False) else 4
        observation, batch_shape = checked_observation(
            geometry, y, noise_std, _CPU, np.ndim(y) > plain_axes, mask, pilots
        )
        if len(batch_shape) != 1 or not batch_shape[0]:
            raise ValueError(
                "y must have one batch axis that is not empty, and then any axis of snapshots; "
                f"got shape {tuple(np.shape(y))}"
            )
        if observation.mask is not None:
            mask = observation.mask.expand(observation.y.shape).reshape(np.shape(y))
        if clean is not None:
            clean = _checked_clean(
                clean, (*np.shape(y)[: 1 + observation.snapshots], *geometry.shape)
            )
        angles = Angles.of(geometry, channels, batch_shape[0])
        if clean is None and angles is None:
            raise ValueError("channels must have a truth to compare with: `clean`, or the angles")
        y = observation.y.reshape(np.shape(y))
        return cls(geometry, y, mask, pilots, clean, angles, observation, channels)

    def how_measured(self, rows: slice) -> dict[str, Any]:
        """The keywords with which the library's modules take `y[rows]`; none for a plain `y`."""
        keywords = {
            "snapshots": self.observation.snapshots or None,
            "mask": take(self.mask, rows),
            "pilots": self.pilots,
        }
        return {name: value for name, value in keywords.items() if value is not None}

    def n_paths(self) -> int:
        """The count that all channels share."""
        counts = [] if self.angles is None else self.angles.count.unique().tolist()
        if len(counts) != 1:
            raise ValueError(
                "it needs n_paths, but the channels have no one true count: give one with "
                "functools.partial(method, n_paths=...)"
            )
        return counts[0]

    def noise_std(self, rows: slice) -> Tensor:
        if self.observation.noise_std is None:
            raise ValueError("it needs noise_std, which the channels do not have")
        return self.observation.noise_std[rows]

    @cached_property
    def bounds(self) -> Tensor:
        """The Cramer-Rao bound (B,) on each channel's angle error; NaN where there is none."""
        bounds = torch.full((len(self.y),), math.nan, dtype=torch.float64)
        if (channels := self._with_gains()) is None:
            return bounds
        mask = self.observation.mask
        try:
            bounds = direction_bound(self.geometry, channels, None if mask is None else mask.cpu())
        except torch.linalg.LinAlgError:
            # The measurements cannot tell these paths apart, so there is no bound.
            return bounds
        return bounds.where(bounds > 0, math.nan)

    def _with_gains(self) -> Channels | None:
        """The true paths on the CPU, if all that the bound needs of them is known."""
        known = {field.name: field_of(self.record, field.name) for field in fields(Channels)}
        noise_std = self.observation.noise_std
        if self.angles is None or noise_std is None or known["gains"] is None:
            return None
        gains = complex_tensor("gains", known["gains"], _CPU).cpu()
        if (self.angles.count != gains.shape[-2]).any():
            return None
        unknown = torch.full((len(gains), gains.shape[-2]), math.nan, dtype=torch.float64)
        paths = dict.fromkeys(("doa", "dod", "delay"), unknown)
        for name in (*_ANGLES, "delay", "rx_range", "tx_range", "doppler"):
            if known[name] is not None:
                paths[name] = torch.from_numpy(real_array(name, known[name]))
        known.update(paths, gains=gains, noise_std=noise_std.cpu())
        return Channels(**known)


def _checked_clean(clean: Any, shape: tuple[int, ...]) -> Tensor:
    clean = complex_tensor("clean", clean, _CPU).cpu()
    if clean.shape != shape:
        raise ValueError(f"clean must be the whole channels, {shape}, got {tuple(clean.shape)}")
    if not energy(clean.to(torch.complex128)).all():
        raise ValueError("a clean channel is all zero, and no error is relative to that")
    return clean
