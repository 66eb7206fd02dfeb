"""Captures of one array, reduced to a few snapshots each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batching import concatenate
from ..model.channel import power
from ..model.checks import real_array
from ..model.geometry import Geometry
from ..model.measurement.inputs import checked_observation, to_unit_rms

# A capture's snapshots are replaced by this many principal components, since the array's errors are
# the same in all of them. Components under this share of the first one's energy are left out.
# Keeping more would cost time, and mostly add noise.
_COMPONENTS, _LEAST_COMPONENT = 3, 0.01
# How often missing entries are filled in from the components. Each round costs an SVD.
_FILLINGS = 20
_ANGLES = ("doa", "doa_elevation", "dod", "dod_elevation")


@dataclass(frozen=True)
class Captures:
    """B scenes of unit RMS.

    Attributes:
        y, mask: (B, S, P, n_rx, n_tx) in complex128, and where (B, 1, ...) it is measured.
        known: (B, 2, 2) each side's azimuth and elevation of the strongest path, or NaN.
    """

    y: Tensor
    mask: Tensor
    known: Tensor

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        captures: Any,
        snapshots: bool,
        mask: Any,
        device: torch.device,
        **angles: Any,
    ) -> "Captures":
        """From a user's batch or list, and the `angles` that are known, or `ValueError`."""
        if isinstance(captures, list | tuple):
            listed = isinstance(mask, list | tuple)
            if not captures or (listed and len(mask) != len(captures)):
                raise ValueError("a list of captures needs at least one, and one mask for each")
            pairs = list(zip(captures, mask if listed else [mask] * len(captures), strict=True))
        else:
            pairs = [(captures, mask)]
        parts = [
            _reduced(geometry, y, snapshots, capture_mask, device) for y, capture_mask in pairs
        ]
        y, measured = concatenate(parts)
        known = torch.stack([_angle(name, angles.get(name), len(y)) for name in _ANGLES], 1)
        y = y[:, : max(1, int(y.flatten(2).ne(0).any(2).any(0).sum()))]
        return cls(y, measured, known.view(-1, 2, 2).to(y.device))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def has_angle(self) -> Tensor:
        return self.known.isfinite().flatten(1).any(1)

    def without_angles(self) -> "Captures":
        return replace(self, known=self.known * math.nan)


def known_angles(given: Iterable[tuple[int, Any]], count: int) -> dict[str, np.ndarray]:
    """The angles of `Captures.of`, from some captures' numbers and their first few angles."""
    angles = np.full((4, count), np.nan)
    for index, radians in given:
        if not 0 <= index < count:
            raise ValueError(
                f"an angle is known for capture {index}, but there are {count}, from 0"
            )
        if not 1 <= len(radians) <= len(angles):
            raise ValueError("a capture's known angles are its DOA, DOD and their two elevations")
        angles[: len(radians), index] = radians
    return dict(zip(("doa", "dod", "doa_elevation", "dod_elevation"), angles, strict=True))


def _reduced(
    geometry: Geometry, y: Any, snapshots: bool, mask: Any, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The captures' principal components in place of their snapshots, and the mask of those."""
    observation, _ = checked_observation(geometry, y, None, device, snapshots, mask)
    if not len(observation.y):
        raise ValueError("there are no captures")
    y = to_unit_rms(observation.y.detach().to(device, torch.complex128), None)[0]
    rows = y.flatten(3).transpose(1, 2)
    # An entry of exactly 0 was not measured either, as in `Estimator`.
    filled = rows != 0
    measured = filled.any(2, keepdim=True)
    holes = measured & ~filled & filled.any(3, keepdim=True)
    rank = min(_COMPONENTS, max(1, rows.shape[3] // 2))
    if rows.shape[2] > 1:
        # Entries that some snapshots lack are filled in from the components themselves.
        for _ in range(_FILLINGS if holes.any() else 1):
            left, values, right = torch.linalg.svd(rows, full_matrices=False)
            components = values[..., :rank, None] * right[:, :, :rank]
            rows = (left[..., :rank] @ components).where(holes, rows)
        energies = power(components).sum((1, 3), True)
        rows = components * (energies > _LEAST_COMPONENT * energies[:, :, :1]) * measured
    rows = torch.nn.functional.pad(rows, (0, 0, 0, _COMPONENTS - rows.shape[2]))
    y, measured = (tensor.transpose(1, 2).unflatten(3, y.shape[3:]) for tensor in (rows, measured))
    return to_unit_rms(y, None)[0], measured


def _angle(name: str, given: Any, count: int) -> Tensor:
    if given is None:
        return torch.full((count,), math.nan, dtype=torch.float64)
    radians = torch.from_numpy(real_array(name, given)).flatten()
    if len(radians) != count:
        raise ValueError(
            f"{name} must have one angle for each of the {count} captures, NaN where it is not "
            f"known, got {len(radians)}"
        )
    if (radians.abs() > (math.pi / 2 if "elevation" in name else 2 * math.pi) + 1e-6).any():
        raise ValueError(f"{name} must be in radians, not degrees")
    return radians
