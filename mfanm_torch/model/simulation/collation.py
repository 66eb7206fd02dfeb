"""How a DataLoader joins `Channels` and their `Pilots` into one batch."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch.nn.functional import pad

from ...batching import concatenate, map_tensors
from ..measurement.pilots import Pilots

if TYPE_CHECKING:
    from .simulate import Channels

_NOT_PER_PATH = ("y", "clean", "gains", "noise_std", "pilots")


def joined_channels(items: list["Channels"], **_: Any) -> "Channels":
    """All their channels in turn. An item may also be one channel without its batch axis."""
    batches = [
        item if item.noise_std.ndim else map_tensors(lambda field: field[None], item)
        for item in items
    ]
    shared_pilots([batch.pilots for batch in batches])
    layouts = {
        (batch.clean.shape[1:], *(field is None for field in vars(batch).values()))
        for batch in batches
    }
    if len(layouts) > 1:
        raise ValueError("the channels of one batch must have the same geometry and snapshots")
    slots = max(batch.doa.shape[1] for batch in batches)
    return concatenate([with_path_slots(batch, slots) for batch in batches])


def shared_pilots(items: list[Pilots | None], **_: Any) -> Pilots | None:
    """The one set of beams that all `items` are, since a batch has only one."""
    if not all(_same_beams(items[0], other) for other in items[1:]):
        raise ValueError("the channels of one batch must be measured through the same pilots")
    return items[0]


def with_path_slots(channels: "Channels", slots: int) -> "Channels":
    """The same channels, padded to so many paths with NaN angles and zero gains."""
    missing = slots - channels.doa.shape[1]
    padded: dict[str, Any] = {
        name: pad(field, (0, missing), value=math.nan)
        for name, field in vars(channels).items()
        if name not in _NOT_PER_PATH and field is not None
    }
    return replace(channels, gains=pad(channels.gains, (0, 0, 0, missing)), **padded)


def _same_beams(first: Pilots | None, second: Pilots | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return first.paired == second.paired and all(
        one is other if one is None or other is None else torch.equal(one, other)
        for one, other in ((first.rx, second.rx), (first.tx, second.tx))
    )
