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
from mfanm_torch.model.simulation.simulate import Channels

from .batch import unpacked_pilots

# A capture's input gets this much more noise. Less leaves the input nearer to what the network will
# see, and makes the target, whose added noise is the inverse of this, noisier.
RECORRUPTION = 0.5
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Example:
    """B inputs `y`, with the `mask` and the `pilots` that they were measured through.

    Attributes:
        y: 0 where it was not measured.
        target: the clean channels, or for captures noisy measurements like `y`.
        noise_std: (B,) that of `y`: given, drawn or estimated.
        added_noise: for captures, what `y` has beyond the capture; else `None`.
    """

    y: Tensor
    target: Tensor
    noise_std: Tensor
    mask: Tensor | None
    pilots: Pilots | None
    added_noise: Tensor | None = None

    @property
    def is_clean(self) -> bool:
        """Whether the target is the truth."""
        return self.added_noise is None

    @property
    def options(self) -> dict[str, Any]:
        """The keywords, other than the noise level, that a network needs for `y`."""
        return _measurement_options(self.y, self.mask, self.pilots)

    def comparable(self, channel: Tensor) -> Tensor:
        """An estimated `channel`, in the form of the target."""
        if not self.is_clean:
            channel = _masked(_beamed(channel, self.pilots), self.mask)
        if channel.shape != self.target.shape or not channel.is_complex():
            raise ValueError(
                f"the network's channel must be complex with shape {tuple(self.target.shape)}, got "
                f"{channel.dtype} with shape {tuple(channel.shape)}"
            )
        return channel


def fields_of(batch: Any) -> dict[str, Any]:
    """A batch's entries, without those that are `None`."""
    entries = vars(batch) if isinstance(batch, Channels) else batch
    if not isinstance(entries, Mapping) or all(entries.get(key) is None for key in ("y", "clean")):
        found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
        raise ValueError(f"a batch must be Channels, or a dict with clean, y or both, got {found}")
    return {name: entry for name, entry in entries.items() if entry is not None}


def example_of(
    batch: dict[str, Any],
    rng: np.random.Generator,
    snr_db: tuple[float, float],
    estimate_noise: Callable[..., Tensor],
) -> Example:
    """The example of a batch with `clean`, `y` or both. `rng` draws any noise that is added.

    `estimate_noise(y, **options)` gives the level (B,) of captures that come without one.
    """
    pilots = batch.get("pilots") or unpacked_pilots(batch)
    if not isinstance(pilots, Pilots | None):
        raise ValueError(f"pilots must be Pilots(rx, tx), got {type(pilots).__name__}")
    clean = _channels("clean", batch["clean"], 3) if "clean" in batch else None
    seen = None if clean is None else _beamed(clean, pilots)
    y = torch.as_tensor(batch.get("y", seen))
    core = 2 if pilots and pilots.paired else 3
    mask = _aligned(batch["mask"], y, core) if "mask" in batch else None
    y = _channels("y", _masked(y, mask), core)
    noise_std = _per_capture(batch["noise_std"], y) if "noise_std" in batch else None
    if clean is None or seen is None:
        if noise_std is None:
            noise_std = estimate_noise(y, **_measurement_options(y, mask, pilots))
        return _recorrupted(rng, y, noise_std, pilots)
    if y.shape != seen.shape:
        raise ValueError(f"for this clean, y must be {tuple(seen.shape)}, got {tuple(y.shape)}")
    if "y" not in batch:
        if noise_std is None:
            ratios = 10 ** (-rng.uniform(*snr_db, len(seen)) / 20)
            noise_std = _measured_rms(seen, mask) * seen.real.new_tensor(ratios)
        y = _masked(seen + _noise(rng, seen, noise_std), mask)
    elif noise_std is None:
        noise_std = _measured_rms(y - seen, mask)
    return Example(y, clean, noise_std, mask, pilots)


def _recorrupted(
    rng: np.random.Generator, y: Tensor, noise_std: Tensor, pilots: Pilots | None
) -> Example:
    """Pang and co-authors' Recorrupted-to-Recorrupted, for captures with no truth.

    With fresh noise `n` of the captures' level, the noise in `y + c n` is independent of that in
    `y - n / c`. So the second is as good a target as the clean channel, on average.
    """
    # Entries of exactly 0 were not measured, and must stay so.
    mask = None if y.all() else y != 0
    added = _masked(RECORRUPTION * _noise(rng, y, noise_std), mask)
    level = noise_std * (1 + RECORRUPTION**2) ** 0.5
    return Example(y + added, y - added / RECORRUPTION**2, level, mask, pilots, added)


def _measurement_options(y: Tensor, mask: Tensor | None, pilots: Pilots | None) -> dict[str, Any]:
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
    if pilots.tx is None and pilots.paired and channel.shape[-1] == 1:
        # A single antenna takes part in every pair.
        return channel[..., 0]
    if pilots.tx is None:
        return channel.diagonal(0, -2, -1) if pilots.paired else channel
    beams = pilots.tx.to(channel)
    return (channel * beams).sum(-1) if pilots.paired else channel @ beams.mT


def _masked(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values.where(mask, 0)


def _measured_rms(values: Tensor, mask: Tensor | None) -> Tensor:
    """That (B,) of each channel's measured entries."""
    mean = power(_masked(values, mask)).flatten(1).mean(1)
    if mask is not None:
        mean = mean / mask.to(mean.dtype).flatten(1).mean(1).clamp(min=1e-9)
    return mean.sqrt()


def _noise(rng: np.random.Generator, like: Tensor, noise_std: Tensor) -> Tensor:
    parts = rng.standard_normal((*like.shape, 2), np.float32) * 0.5**0.5
    return per_channel(noise_std, like) * torch.view_as_complex(torch.from_numpy(parts)).to(like)


def _channels(name: str, values: Any, core: int) -> Tensor:
    """Checked `values`, with a batch axis and perhaps snapshots before the `core` axes."""
    channels = complex_tensor(name, values, _CPU)
    if channels.ndim - core not in (1, 2):
        axes = "P, n_rx, n_tx" if core == 3 else "P, K"
        raise ValueError(
            f"{name} must have shape (B, {axes}), or with snapshots (B, S, {axes}), got "
            f"{tuple(channels.shape)}"
        )
    return channels


def _per_capture(noise_std: Any, y: Tensor) -> Tensor:
    levels = torch.as_tensor(noise_std).to(y.real).flatten()
    if len(levels) not in (1, len(y)):
        raise ValueError(f"noise_std must be one number or {len(y)}, got {len(levels)}")
    if not (levels.isfinite() & (levels >= 0)).all():
        raise ValueError("noise_std must be finite and at least 0")
    return levels.expand(len(y))


def _aligned(given: Any, y: Tensor, core: int) -> Tensor:
    """The mask with as many axes as `y`."""
    mask = torch.as_tensor(given, device=y.device)
    if mask.dtype != torch.bool:
        raise ValueError(f"mask must be boolean, true where measured, got {mask.dtype}")
    # With any other number of axes, a loader's batch axis would be taken for one of the channel's.
    sizes = zip(mask.shape[::-1], y.shape[::-1], strict=False)
    if mask.ndim not in (core, y.ndim) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"mask must broadcast to y, {tuple(y.shape)}, with all its axes or the last {core}, "
            f"got {tuple(mask.shape)}"
        )
    return mask.reshape((1,) * (y.ndim - mask.ndim) + tuple(mask.shape))
