"""Projection onto the positive semidefinite cone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...batching import needs_gradient
from ...model.channel import as_real
from .arithmetic import mix, packed, shifted, unpacked
from .first_order import first_order

# The `bend` with which `project_psd_by_polynomial` is closest to exact, by least squares.
PLAIN_BEND = (1.557, -0.868, -0.151, 0.444, 0.747)

# `torch.matmul`, or `packed_product` for packed matrices.
Product = Callable[[Tensor, Tensor], Tensor]


def project_psd(matrices: Tensor) -> Tensor:
    """The nearest positive semidefinite matrices to the Hermitian `matrices` (..., n, n)."""
    if needs_gradient(matrices):
        return _Projection.apply((matrices + matrices.mH) / 2)[0]
    return _positive_part(*torch.linalg.eigh(matrices))


def project_packed(matrices: Tensor) -> Tensor:
    """`project_psd` of packed matrices. Only `eigh` needs them complex."""
    return packed(project_psd(unpacked(matrices)))


def _positive_part(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mH


class _Projection(torch.autograd.Function):
    """Autograd through `eigh` divides by eigenvalue gaps, and is NaN on low-rank matrices."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrices)
        return _positive_part(values, vectors), values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs, *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> Tensor:
        matrices, values, vectors = ctx.saved_tensors
        size = values.abs()
        rounding = size.amax(-1, keepdim=True) * values.shape[-1] * torch.finfo(size.dtype).eps
        size = torch.where(size > rounding, size, 0)
        kept = size * (values > 0)
        total = size[..., :, None] + size[..., None, :]
        # Between two zero eigenvalues the map has a kink; 1/2 is the mean of its two slopes.
        slopes = torch.where(total > 0, (kept[..., :, None] + kept[..., None, :]) / total, 0.5)
        turned = slopes * (vectors.mH @ gradient @ vectors)
        return first_order(vectors @ turned @ vectors.mH, matrices)


def project_psd_roughly(matrices: Tensor, steps: int, product: Product = torch.matmul) -> Tensor:
    """`(W + W sign(W)) / 2`, with the sign from `steps` scaled Newton-Schulz steps.

    Products alone are several times faster than `eigh`, and never wait for a device. Three steps
    get the eigenvalues above 15% of the spectrum's bound to within 3%, and only damp the smaller
    ones; each further step reaches 2.3 times lower. That is too rough to converge with, but a
    network can be trained around it.
    """
    square = product(matrices, matrices)
    inverse, one = _size(square).rsqrt(), square.real.new_ones(())
    low = 0.15 / 2.3 ** (steps - 3)
    sign = matrices
    # Each step is `sign (p + q sign^2)`. The first also scales the spectrum into [-1, 1].
    for index in range(steps):
        # The cubic that maps [low, 1] into the narrowest [low', 1].
        a = math.sqrt(3 / (1 + low + low**2))
        p, q, low = 1.5 * a, -0.5 * a**3, 1.5 * a * low - 0.5 * (a * low) ** 3
        square, scale = (product(sign, sign), one) if index else (square, inverse)
        sign = product(sign, shifted(mix((q * scale**3, square)), p * scale))
    return mix((one / (1 + low), product(matrices, shifted(sign, one * (1 + low) / 2))))


def project_psd_by_polynomial(
    matrices: Tensor, bend: Tensor, product: Product = torch.matmul
) -> Tensor:
    """`(W + abs(W)) / 2`, with an even polynomial of degree 8 for `abs`: three products in all.

    For `x` in units of the spectrum's bound and `bend = (a, b, c, d, e)`, the polynomial is
    `d v + e - (v^2 + c)^2` with `v = a x^2 + b`. `PLAIN_BEND` gets every projected eigenvalue to
    within 3.5% of the bound. A network learns each layer's own.
    """
    a, b, c, d, e = bend.unbind()
    square = product(matrices, matrices)
    size = _size(square)
    inner = shifted(mix((a / size, square)), b)
    outer = shifted(product(inner, inner), c)
    half = size.sqrt() / 2
    bent = mix((-half, product(outer, outer)), (d * half, inner), (a.new_full((), 0.5), matrices))
    return shifted(bent, e * half)


def _size(square: Tensor) -> Tensor:
    """A bound (..., 1, 1) on the eigenvalues of `W^2`: its Frobenius norm, and never 0."""
    parts = as_real(square).flatten(-2) if square.is_complex() else square
    return torch.linalg.vector_norm(parts, dim=(-2, -1), keepdim=True).clamp(min=1e-6)
