"""Parameters for directions that an array's own cosines do not tell: a circle, or the sphere.

No two numbers cover a sphere smoothly. So each half has a disc of its own, and the discs lie side
by side in one plane, far enough apart that no step leads from one to the other.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..channel import safe_sqrt
from .array import Array, Domain

_APART = 32.0


@dataclass(frozen=True)
class Chart(ABC):
    """Between the first `size` of a path's parameters and the unit vector along it.

    Attributes:
        basis: orthonormal rows, of which the last points to the middle of the first disc.
    """

    basis: list[list[float]]
    size: ClassVar[int]

    @abstractmethod
    def pointing(self, params: Tensor) -> Tensor:
        """The unit vectors (..., 3) of `params` (..., size or more)."""

    @abstractmethod
    def params(self, pointing: Tensor) -> Tensor:
        """The parameters (..., size) of unit vectors (..., 3)."""

    def local(self, params: Tensor) -> Tensor:
        """`params` from the middle of their own disc."""
        return params

    def rim(self, params: Tensor) -> Tensor:
        """Smooth functions (..., W) of `params` that may not exceed 0."""
        return params[..., :0]

    def confined(self, params: Tensor) -> Tensor:
        """Parameters (..., size) of the chart's proper part, near these."""
        return params[..., : self.size]

    def grid(self, step: float) -> Tensor:
        """Unit vectors (G, 3), about `step` radians apart, and alike on both halves."""
        rings, count = [], math.ceil(math.pi / 2 / step)
        for index in range(-count, count + 1):
            height = math.pi / 2 * index / count
            ring = _around(step / max(math.cos(height), 1e-9)) * math.cos(height)
            rings.append(pad(ring, (0, 1), value=math.sin(height)))
        return torch.cat(rings) @ torch.tensor(self.basis, dtype=torch.float64)


class Horizon(Chart):
    """The azimuth."""

    size = 1

    def pointing(self, params: Tensor) -> Tensor:
        azimuth = params[..., 0]
        return torch.stack([azimuth.cos(), azimuth.sin(), 0 * azimuth], -1)

    def params(self, pointing: Tensor) -> Tensor:
        return angles_of(pointing)[0][..., None]

    def grid(self, step: float) -> Tensor:
        return pad(_around(step), (0, 1))


class _Discs(Chart):
    size = 2

    @abstractmethod
    def _raised(self, place: Tensor) -> Tensor:
        """Vectors (..., 3) along the `basis`, on the first half, of a disc's `place` (..., 2)."""

    @abstractmethod
    def _flattened(self, along: Tensor, height: Tensor) -> Tensor:
        """The inverse of `_raised`, for a unit vector's two parts."""

    def pointing(self, params: Tensor) -> Tensor:
        raised = normalize(self._raised(self.local(params)[..., :2]), dim=-1)
        height = raised[..., 2:].where(params[..., :1] < _APART / 2, -raised[..., 2:])
        return torch.cat([raised[..., :2], height], -1) @ params.new_tensor(self.basis)

    def params(self, pointing: Tensor) -> Tensor:
        along, height = (pointing @ pointing.new_tensor(self.basis).T).split([2, 1], -1)
        behind = (height < -1e-12).to(pointing.dtype)
        return self._flattened(along, height * (1 - 2 * behind)) + pad(_APART * behind, (0, 1))

    def local(self, params: Tensor) -> Tensor:
        behind = (params[..., :1] >= _APART / 2).to(params.dtype)
        return params - pad(_APART * behind, (0, params.shape[-1] - 1))


class Globe(_Discs):
    """Stereographic discs, which reach over the equator, so that no direction is special."""

    # The equator's radius, at which a unit is about a radian, and how far a path may go past it.
    _EQUATOR, _OVERLAP = 1.5, 1.2

    def _raised(self, place: Tensor) -> Tensor:
        place = place / self._EQUATOR
        return torch.cat([2 * place, 1 - place.square().sum(-1, keepdim=True)], -1)

    def _flattened(self, along: Tensor, height: Tensor) -> Tensor:
        return self._EQUATOR * along / (1 + height)

    def confined(self, params: Tensor) -> Tensor:
        past = (
            self.local(params)[..., :2].norm(dim=-1, keepdim=True) > self._EQUATOR * self._OVERLAP
        )
        return self.params(self.pointing(params)).where(past, params[..., :2])


class Faces(_Discs):
    """About the direction cosines on either face of a flat array, with a wall in its plane.

    The response hardly changes with the angle out of that plane, so steps in it would overshoot.
    """

    # Each half is seen from this far above its centre, which keeps slopes finite on the rim.
    _LIFT = 0.03

    def _raised(self, place: Tensor) -> Tensor:
        height = safe_sqrt(1 + self._LIFT**2 - place.square().sum(-1, keepdim=True)) - self._LIFT
        return torch.cat([place, height], -1)

    def _flattened(self, along: Tensor, height: Tensor) -> Tensor:
        lifted = self._LIFT * height
        return along * ((1 + lifted.square()).sqrt() - lifted)

    def rim(self, params: Tensor) -> Tensor:
        return self.local(params)[..., :2].square().sum(-1, keepdim=True) - 1

    def confined(self, params: Tensor) -> Tensor:
        shrinking = (1 + self.rim(params)).clamp(min=1).rsqrt()
        return params[..., :2] + self.local(params)[..., :2] * (shrinking - 1)


def chart_of(array: Array) -> Chart | None:
    """That of an array whose direction cosines are not its parameters."""
    kinds: dict[Domain, type[Chart]] = {
        Domain.HORIZON: Horizon,
        Domain.FACES: Faces,
        Domain.GLOBE: Globe,
    }
    return kinds[array.domain](array.orientation.basis.tolist()) if array.domain in kinds else None


def pointing_of(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The unit vectors (..., 3) of angles (...) in radians."""
    level = elevation.cos()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1)


def angles_of(pointing: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `pointing_of`, with finite slopes at the poles."""
    x, y, z = pointing.unbind(-1)
    level = safe_sqrt(x.square() + y.square())
    return torch.atan2(y, x.where(level > 0, 1)), torch.atan2(z, level)


def _around(step: float) -> Tensor:
    """Points (G, 2) of the unit circle, at most `step` apart. They are alike across both axes."""
    count = 2 * math.ceil(math.pi / step) if step < 1e3 else 1
    turns = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    return torch.stack([turns.cos(), turns.sin()], 1)
