"""Weighted sums that spare passes over memory."""

import torch
from torch import Tensor

from ...batching import is_captured, needs_gradient
from ...model.channel import as_real


def mix(first: tuple[Tensor, Tensor], *others: tuple[Tensor, Tensor]) -> Tensor:
    """A sum of (real weight, values), which may overwrite the `first` values.

    It works in real arithmetic, since complex products cost several times more.
    """
    is_complex, in_place = first[1].is_complex(), not is_captured()
    (weight, total), *rest = (
        (weight[..., None], as_real(values)) if is_complex else (weight, values)
        for weight, values in (first, *others)
    )
    total = total.mul_(weight) if in_place and not needs_gradient(total, weight) else total * weight
    for weight, values in rest:
        total = total.addcmul_(weight, values) if in_place else total.addcmul(weight, values)
    return torch.view_as_complex(total) if is_complex else total
