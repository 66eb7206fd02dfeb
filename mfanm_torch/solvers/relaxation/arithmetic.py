"""The step's arithmetic, all of it real.

A Hermitian `H` is held packed, as the real `C = Re H + Im H`. The two parts are the symmetric and
the skew part of `C`, so nothing is lost, and inner products stay as they were.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ...batching import is_captured, needs_gradient


def as_complex(parts: Tensor) -> Tensor:
    """The complex numbers whose real and imaginary `parts` are along the last axis."""
    values = torch.view_as_complex(parts.contiguous())
    # After a graph break, `torch.compile` rebuilds a view of another dtype with the wrong strides.
    return values.clone() if torch.compiler.is_compiling() else values


def packed(hermitian: Tensor) -> Tensor:
    return hermitian.real + hermitian.imag


def unpacked(matrices: Tensor) -> Tensor:
    return torch.complex(matrices + matrices.mT, matrices - matrices.mT) / 2


def packed_product(first: Tensor, second: Tensor) -> Tensor:
    """The product of packed matrices that commute, in two real products where complex take four."""
    skew = first - first.mT
    other = skew if second is first else second - second.mT
    return without_product(first @ second, skew, other, 0.5)


def mix(first: tuple[Tensor, Tensor], *others: tuple[Tensor, Tensor]) -> Tensor:
    """A sum of (weight, values), which may overwrite the `first` values."""
    weight, total = first
    if _may_overwrite(*first, *(part for other in others for part in other)):
        total, add = total.mul_(weight), Tensor.addcmul_
    else:
        total, add = total * weight, Tensor.addcmul
    for weight, values in others:
        total = add(total, weight, values)
    return total


def without_product(total: Tensor, first: Tensor, second: Tensor, share: float = 1) -> Tensor:
    """`total - share first @ second`, for equal batch axes. It may overwrite `total`."""
    in_place = _may_overwrite(total, first, second) and total.is_contiguous()
    if first.shape[-1] == 1:
        # A product over one term is far slower than its entrywise twin.
        return (total.addcmul_ if in_place else total.addcmul)(first, second, value=-share)
    if not in_place:
        return total.sub(first @ second, alpha=share)
    total.flatten(0, -3).baddbmm_(first.flatten(0, -3), second.flatten(0, -3), alpha=-share)
    return total


def shifted(matrices: Tensor, amount: Tensor) -> Tensor:
    """`matrices + amount I`, which may overwrite them. `amount` is a number, or (..., 1, 1)."""
    if _may_overwrite(matrices, amount):
        matrices.diagonal(dim1=-2, dim2=-1).add_(amount[..., 0] if amount.ndim else amount)
        return matrices
    return matrices + amount * identity(matrices)


def identity(like: Tensor) -> Tensor:
    """The rows of an identity matrix, in the shape of the last two axes of `like`."""
    return torch.eye(*like.shape[-2:], dtype=like.dtype, device=like.device)


def unit_vector(place: int, like: Tensor) -> Tensor:
    """As long as the last axis of `like`."""
    return pad(like.new_ones(1), (place, like.shape[-1] - 1 - place))


def _may_overwrite(*operands: Tensor) -> bool:
    """Whether the operands may be updated in place.

    That saves memory traffic, which costs a layer as much as its products do. But autograd, tracers
    and dispatch modes need every result in a tensor of its own.
    """
    return not (is_captured() or is_in_torch_dispatch_mode() or needs_gradient(*operands))
