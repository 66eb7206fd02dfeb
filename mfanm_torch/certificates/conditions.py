"""The sufficient conditions of Chen and Xu's Theorem II, which are reported but never relied on."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..model.geometry import Geometry


@dataclass(frozen=True)
class Condition:
    """One condition: `value` must be `relation` (">", ">=" or "<=") `required`."""

    name: str
    value: float
    relation: str
    required: float
    met: bool


def theorem_two(geometry: Geometry, sines: Tensor, signs: Tensor) -> tuple[Condition, ...]:
    """The separation at each frequency, the array size, and the gains' moduli."""
    arrays = [i for i, side in enumerate(geometry.sides) if side.n > 1]
    sizes = [geometry.sides[i].n for i in arrays]
    quarter = (min(sizes) - 1) // 4
    needed = 1.19 / quarter if quarter else math.inf
    offsets = [sines[i] - sines[k] for i in range(len(sines)) for k in range(i)]
    conditions = []
    for p, hertz in enumerate(geometry.frequencies):
        nu = sines.new_tensor([side.nu[p] for side in geometry.sides])
        cycles = ((nu * offset)[arrays] for offset in offsets)
        separation = min((float((c - c.round()).abs().max()) for c in cycles), default=math.inf)
        met = separation > needed or not offsets
        conditions.append(Condition(f"separation at {hertz:g} Hz", separation, ">", needed, met))
    half = (max(sizes) - 1) // 2
    conditions.append(Condition("array size, (N - 1) // 2", half, ">=", 512, half >= 512))
    largest, even = float(signs.abs().max()), geometry.n_freq**-0.5
    name = "gains' moduli, max abs(c[p]) / norm(c)"
    conditions.append(Condition(name, largest, "<=", even, largest <= even * (1 + 1e-6)))
    return tuple(conditions)
