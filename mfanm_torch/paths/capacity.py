"""How many paths a channel's numbers can hold."""

from typing import Any

import torch
from torch import Tensor

from ..limits import MAX_PATHS
from ..model.checks import whole_number
from ..model.geometry import Geometry
from ..model.inputs import Observation

# Over this ratio of frequencies, the arrays' lags differ enough to tell more paths than antennas.
_WIDE_BAND = 1.5


def check_room(
    geometry: Geometry, seen: Observation, n_paths: Any, delays: bool | str
) -> int | None:
    """`n_paths` as a number, or `ValueError` if the measurements cannot tell so many paths."""
    _, looks, n_freq, *_ = shape = seen.y.shape
    sizes = torch.tensor([shape[1:].numel(), looks * n_freq, looks])
    most = int(room_for(geometry, delays is True, *sizes))
    if seen.measurement.has_beams:
        wanted = 1 if n_paths is None else whole_number("n_paths", n_paths, 1, MAX_PATHS)
        if wanted > (most if n_paths else room_for(geometry, bool(delays) and n_freq > 1, *sizes)):
            raise ValueError(
                f"the pilots make fewer measurements ({int(sizes[0])}) than {wanted} "
                f"path{'s have' if wanted > 1 else ' has'} unknowns: {_cure(delays, n_freq)}"
            )
    if n_paths is None:
        return None
    n_paths = whole_number("n_paths", n_paths, 1, max(most, 1))
    if seen.mask is not None and len(seen.y):
        mask = seen.mask.expand(shape)
        rows = mask.flatten(3).any(3)
        entries = mask.sum((1, 2, 3, 4))
        room = room_for(geometry, delays is True, entries, rows.sum((1, 2)), rows.any(2).sum(1))
        # A channel that was lost whole gives no path, and does not stop the others.
        if (short := (room < n_paths) & ((entries > 0) | ~entries.any())).any():
            index = int(short.nonzero()[0])
            raise ValueError(
                f"the mask leaves too little for {n_paths} paths: the {int(entries[index])} "
                f"measured entries of channel {index} hold at most {int(room[index])}; "
                f"{_cure(delays, n_freq)}"
            )
    return n_paths


def _cure(delays: bool | str, n_freq: int) -> str:
    leaner = ", or set delays=True" if delays is not True and n_freq > 1 else ""
    return f"measure more, or ask for fewer paths{leaner}"


def most_paths(geometry: Geometry, delayed: bool) -> int:
    """The most paths of one whole snapshot."""
    n_freq, n_rx, n_tx = geometry.shape
    return int(room_for(geometry, delayed, *torch.tensor([n_freq * n_rx * n_tx, n_freq, 1])))


def room_for(
    geometry: Geometry, delayed: bool, entries: Tensor, rows: Tensor, looks: Tensor
) -> Tensor:
    """The most paths in so many measured `entries`, frequency-snapshot `rows` and snapshots.

    Their unknowns must be fewer than the data's numbers. But many rows tell each path's power
    without its gains, and a wide band then holds nearly twice as many paths as antennas.
    """
    angles = sum(array.n_params for array in geometry.arrays)
    unknowns = angles + (1 + 2 * looks if delayed else 2 * rows)
    most = (2 * entries - 1) // unknowns.clamp(min=1)
    cycles = geometry.arrays[0].cycles
    if not delayed and cycles.max() > _WIDE_BAND * cycles.min():
        elements = entries // rows.clamp(min=1)
        most = most.maximum((2 * elements - 2).minimum(rows // 2))
    return most.clamp(0, MAX_PATHS)
