"""How many paths a channel's numbers can hold."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_PATHS
from ..model.antennas.array import Array
from ..model.checks import whole_number
from ..model.factors.atom import Atom, atom_of
from ..model.factors.base import Axis
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation

# Over this ratio of frequencies, the arrays' lags differ enough to tell more paths than antennas.
_WIDE_BAND = 1.5


def check_room(
    atoms: tuple[Atom, ...], seen: Observation, n_paths: Any, delayed: bool
) -> int | None:
    """`n_paths` as a number, or `ValueError` if the measurements cannot tell so many paths.

    They must fit with the first of the `atoms`, or with the last if they are all `delayed`.
    """
    atom, shape = atoms[-delayed], seen.y.shape
    whole = seen.y.new_ones(1, *shape[1:3], 1, 1, dtype=torch.bool).expand(1, *shape[1:])
    repeats = max(seen.multiplicity.tolist(), default=1)
    most = int(_room_in(atom, whole, repeats))
    leaner = ", or set delays=True" if not delayed and shape[2] > 1 else ""
    cure = f"measure more, or ask for fewer paths{leaner}"
    if seen.measurement.has_beams:
        wanted = 1 if n_paths is None else whole_number("n_paths", n_paths, 1, MAX_PATHS)
        if wanted > (most if n_paths else _room_in(atoms[-1], whole, repeats)):
            raise ValueError(
                f"the pilots make fewer measurements ({whole.numel()}) than {wanted} "
                f"path{'s have' if wanted > 1 else ' has'} unknowns: {cure}"
            )
    if n_paths is None:
        return None
    n_paths = whole_number("n_paths", n_paths, 1, max(most, 1))
    if seen.mask is not None and len(seen.y):
        mask = seen.mask.expand(shape)
        entries, room = mask.sum((1, 2, 3, 4)), _room_in(atom, mask, repeats)
        # A channel that was lost whole gives no path, and does not stop the others.
        if (short := (room < n_paths) & ((entries > 0) | ~entries.any())).any():
            index = int(short.nonzero()[0])
            raise ValueError(
                f"the mask leaves too little for {n_paths} paths: the {int(entries[index])} "
                f"measured entries of channel {index} hold at most {int(room[index])}; {cure}"
            )
    return n_paths


def most_paths(geometry: Geometry, delayed: bool) -> int:
    """The most paths of one whole snapshot."""
    # A constructor may ask while the default device is "meta", which has no values.
    with torch.device("cpu") as cpu:
        atom = atom_of(geometry, cpu, 0.0 if delayed else None)
        return int(_room_in(atom, torch.ones(1, 1, *geometry.shape, dtype=torch.bool)))


def room_for(atom: Atom, entries: Tensor, rows: Tensor, n_gains: Tensor) -> Tensor:
    """The most paths of `n_gains` gains in so many `entries` and frequency-snapshot `rows`.

    Their unknowns must be fewer than the data's numbers. But many rows tell each path's power
    without its gains, and then the arrays' distinct lags count, not their elements.
    """
    most = (2 * entries - 1) // (atom.size + 2 * n_gains).clamp(min=1)
    if Axis.FREQUENCY not in atom.pooled:
        arrays, elements = atom.geometry.arrays, entries // rows.clamp(min=1)
        lags = (elements * (elements - 1)).clamp(max=math.prod(map(_lags, arrays)) - 1)
        by_powers = lags // (atom.size + 1)
        if arrays[0].cycles.max() > _WIDE_BAND * arrays[0].cycles.min():
            by_powers = by_powers.maximum(2 * elements - 2)
        most = most.maximum(by_powers.minimum(n_gains // 2))
    return most.clamp(0, MAX_PATHS)


def _room_in(atom: Atom, mask: Tensor, repeats: float = 1) -> Tensor:
    """`room_for` the entries of a `mask`, whose snapshots each count `repeats` times."""
    rows = mask.flatten(3).any(3)
    groups = rows.any(atom.pooled, True) if atom.pooled else rows
    counts = (part.flatten(1).sum(1).double() * repeats for part in (mask, rows, groups))
    return room_for(atom, *(count.round().long() for count in counts))


@lru_cache(maxsize=64)
def _lags(array: Array) -> int:
    """How many offsets between elements differ by a hundredth of a wavelength, 0 included."""
    # Patterns make every pair of elements tell something else.
    if array.table and array.table.tells_direction:
        return array.n * (array.n - 1) + 1
    cells = np.round((array.places[:, None] - array.places) * array.cycles.max() * 100)
    return len(np.unique(cells @ np.array([1, 1j, 2.0**24])[: array.rank]))
