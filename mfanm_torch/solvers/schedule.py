"""What the layers have learned, as a table that needs their tensors alone and not their class."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

from torch import Tensor

from .layer import STEP_PARAMETERS

# A subclass's tensor of up to this many entries gets a column for each. A larger one gets one
# column, its RMS.
_MOST_LISTED = 4


def schedule_of(state: Mapping[str, Tensor], layers: int) -> dict[str, list[float]]:
    """Each column's value in every layer, from a network's state dict. NaN where it has none."""
    names = {key.split(".", 2)[-1] for key in state if key.startswith("layers.")}
    added = sorted(names - {*STEP_PARAMETERS, "bend"})
    columns: dict[str, list[float]] = {}
    for name, index in product([*STEP_PARAMETERS, *added], range(layers)):
        for title, value in _cells(name, state.get(f"layers.{index}.{name}")):
            columns.setdefault(title, [math.nan] * layers)[index] = value
    return columns


def _cells(name: str, values: Tensor | None) -> Iterator[tuple[str, float]]:
    """The titles and the numbers that stand for one tensor of one layer."""
    if not isinstance(values, Tensor) or not values.is_floating_point():
        return
    values, title = values.detach().flatten(), name
    if name in STEP_PARAMETERS and name.startswith("log_"):
        values, title = values.exp(), name.removeprefix("log_")
    if len(values) == 1:
        yield title, float(values)
    elif name in STEP_PARAMETERS:
        yield from zip((f"{title} blocks", f"{title} T"), values.tolist(), strict=True)
    elif len(values) <= _MOST_LISTED:
        yield from ((f"{title}[{index}]", value) for index, value in enumerate(values.tolist()))
    else:
        yield f"{title} RMS", float(values.square().mean().sqrt())
