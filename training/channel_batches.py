"""From a loader's batch to a network's input and its target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfanm_torch.batching import per_channel
from mfanm_torch.model.channel import power
from mfanm_torch.model.measurement.inputs import complex_tensor
from mfanm_torch.model.measurement.pilots import Pilots

from .batch import unpacked_pilots

# A capture's input gets this much more noise. Less leaves the input nearer to what the network will
# see, and makes the target, whose added noise is the inverse of this, noisier.
_RECORRUPTION = 0.5


@dataclass(frozen=True)
class Example:
    """B inputs `y`, with the `mask` and the `pilots` that they were measured through.

    Attributes:
        target: the clean channels if `is_clean`, and else noisy measurements like `y`.
        noise_std: (B,) that of `y`, if it is known.
        tell_noise: whether the network should be given it.
    """

    y: Tensor
    target: Tensor
    is_clean: bool
    noise_std: Tensor | None
    tell_noise: bool
    mask: Tensor | None
    pilots: Pilots | None

    @property
    def options(self) -> dict[str, Any]:
        """The keywords, other than the noise level, that a network needs for `y`."""
        return measurement_options(self.y, self.mask, self.pilots)

    def comparable(self, channel: Tensor) -> Tensor:
        """An estimated `channel`, in the form of the target."""
        if self.is_clean:
            return channel
        seen = _beamed(channel, self.pilots)
        return seen if self.mask is None else seen * self.mask


def example_of(
    batch: Any,
    rng: np.random.Generator,
    snr_db: tuple[float, float],
    estimate_noise: Callable[..., Tensor],
) -> Example:
    """The example of a batch with `clean`, `y` or both. `rng` draws any noise that is added.

    `estimate_noise(y, **options)` gives the level (B,) of captures that come without one.
    """
    if not isinstance(batch, Mapping) or (batch.get("y") is None and batch.get("clean") is None):
        found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
        raise ValueError(f"a batch must be a dict with clean, y or both, got {found}")
    y, clean, mask, noise_std = (batch.get(key) for key in ("y", "clean", "mask", "noise_std"))
    pilots = batch.get("pilots") or unpacked_pilots(dict(batch))
    tell_noise = bool(batch.get("tell_noise", noise_std is not None))
    if clean is not None:
        clean = complex_tensor("clean", clean, torch.device("cpu"))
    if y is None:
        seen = _beamed(clean, pilots)
        if noise_std is None:
            ratios = seen.real.new_tensor(10 ** (-rng.uniform(*snr_db, len(seen)) / 20))
            # The network learns to work with the noise level and without it.
            noise_std, tell_noise = (
                power(seen).flatten(1).mean(1).sqrt() * ratios,
                rng.random() < 0.5,
            )
        noise_std = _per_capture(noise_std, seen)
        y = seen + _noise(rng, seen, noise_std)
    elif noise_std is not None:
        noise_std = _per_capture(noise_std, y)
    mask = None if mask is None else _aligned(torch.as_tensor(mask, device=y.device), y)
    if clean is not None:
        return Example(y, clean, True, noise_std, tell_noise, mask, pilots)

    # Pang and co-authors' Recorrupted-to-Recorrupted: the noise in `y + c n` is independent of that
    # in `y - n / c`, so the second is as good a target as the clean channel, on average.
    y = complex_tensor("y", y if mask is None else y.where(mask, 0), y.device)
    if noise_std is None:
        noise_std = estimate_noise(y, **measurement_options(y, mask, pilots))
    # Entries of exactly 0 were not measured, and must stay so.
    noise = _noise(rng, y, noise_std) * (y != 0)
    level = noise_std * (1 + _RECORRUPTION**2) ** 0.5
    noisier, target = y + _RECORRUPTION * noise, y - noise / _RECORRUPTION
    mask = mask if y.all() else y != 0
    return Example(noisier, target, False, level, tell_noise, mask, pilots)


def measurement_options(y: Tensor, mask: Tensor | None, pilots: Pilots | None) -> dict[str, Any]:
    """The keywords for a batch `y` (B, [S,] P, ...), without those that have their defaults."""
    snapshots = y.ndim == 5 - bool(pilots and pilots.paired)
    options = {"snapshots": snapshots or None, "mask": mask, "pilots": pilots}
    return {name: value for name, value in options.items() if value is not None}


def _beamed(channel: Tensor, pilots: Pilots | None) -> Tensor:
    """What the `pilots` measure of channels (..., P, n_rx, n_tx)."""
    if pilots is None:
        return channel
    if pilots.rx is not None:
        channel = pilots.rx.to(channel) @ channel
    if pilots.tx is None:
        return channel.sum(-1) if pilots.paired else channel
    beams = pilots.tx.to(channel)
    return (channel * beams).sum(-1) if pilots.paired else channel @ beams.mT


def _noise(rng: np.random.Generator, like: Tensor, noise_std: Tensor) -> Tensor:
    parts = rng.standard_normal((*like.shape, 2), np.float32) * 0.5**0.5
    return per_channel(noise_std, like) * torch.view_as_complex(torch.from_numpy(parts)).to(like)


def _per_capture(noise_std: Any, y: Tensor) -> Tensor:
    levels = torch.as_tensor(noise_std).to(y.real).flatten()
    if len(levels) not in (1, len(y)):
        raise ValueError(f"noise_std must be one number or {len(y)}, got {len(levels)}")
    return levels.expand(len(y))


def _aligned(mask: Tensor, y: Tensor) -> Tensor:
    if mask.dtype != torch.bool:
        raise ValueError(f"mask must be boolean, true where measured, got {mask.dtype}")
    return mask.reshape((1,) * (y.ndim - mask.ndim) + tuple(mask.shape))
