"""Projection onto the positive semidefinite cone."""

import math
from typing import Any

import torch
from torch import Tensor

from ...batching import needs_gradient
from ...model.channel import as_real
from .arithmetic import mix
from .first_order import first_order

# The `bend` with which `project_psd_by_polynomial` is closest to exact, by least squares.
PLAIN_BEND = (1.557, -0.868, -0.151, 0.444, 0.747)


def project_psd(matrices: Tensor) -> Tensor:
    """The nearest positive semidefinite matrices to the Hermitian `matrices` (..., n, n)."""
    if needs_gradient(matrices):
        return _Projection.apply((matrices + matrices.mH) / 2)[0]
    return _positive_part(*torch.linalg.eigh(matrices))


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


def project_psd_roughly(matrices: Tensor, steps: int) -> Tensor:
    """`(W + W sign(W)) / 2`, with the sign from `steps` scaled Newton-Schulz steps.

    Products alone are several times faster than `eigh`, and never wait for a device. Three steps
    get the eigenvalues above 15% of the spectrum's bound to within 3%, and only damp the smaller
    ones; each further step reaches 2.3 times lower. That is too rough to converge with, but a
    network can be trained around it.
    """
    flat = matrices.flatten(0, -3)
    square = flat @ flat
    inverse = _fourth_powers(square).pow(-0.25)[:, None]
    low = 0.15 / 2.3 ** (steps - 3)
    sign = flat
    # Each step is `sign (p + q sign^2)`. Adding to diagonals spares whole passes over memory.
    for index in range(steps):
        # The cubic that maps [low, 1] into the narrowest [low', 1].
        a = math.sqrt(3 / (1 + low + low**2))
        p, q, low = 1.5 * a, -0.5 * a**3, 1.5 * a * low - 0.5 * (a * low) ** 3
        if index:
            sign = sign @ _shifted(_product(sign, sign, q), p)
        else:
            sign = sign @ _shifted(mix((q * inverse[..., None] ** 3, square)), p * inverse)
    return _product(flat, _shifted(sign, (1 + low) / 2), 1 / (1 + low)).view_as(matrices)


def project_psd_by_polynomial(matrices: Tensor, bend: Tensor) -> Tensor:
    """`(W + abs(W)) / 2`, with an even polynomial of degree 8 for `abs`: three products in all.

    For `x` in units of the spectrum's bound and `bend = (a, b, c, d, e)`, the polynomial is
    `d v + e - (v^2 + c)^2` with `v = a x^2 + b`. `PLAIN_BEND` gets every projected eigenvalue to
    within 3.5% of the bound. A network learns each layer's own.
    """
    a, b, c, d, e = bend.unbind()
    flat = matrices.flatten(0, -3)
    square = flat @ flat
    size = _fourth_powers(square).sqrt()[:, None, None]
    inner = _shifted(mix((a / size, square)), b)
    outer = _shifted(inner @ inner, c)
    half = size.sqrt() / 2
    projected = mix((-half, outer @ outer), (d * half, inner))
    as_real(projected).add_(as_real(flat), alpha=0.5)
    return _shifted(projected, e * half[:, 0]).view_as(matrices)


def _fourth_powers(square: Tensor) -> Tensor:
    """Their sum (B,) over the eigenvalues of `W`, given `W^2`: a tighter bound than a norm's."""
    return torch.linalg.vector_norm(as_real(square).flatten(1), dim=1).square() + 1e-12


def _product(first: Tensor, second: Tensor, factor: float) -> Tensor:
    return torch.baddbmm(first.new_zeros(()), first, second, beta=0, alpha=factor)


def _shifted(matrices: Tensor, amount: Tensor | float) -> Tensor:
    """Adds `amount` to the diagonals, in place."""
    matrices.diagonal(dim1=-2, dim2=-1).real.add_(amount)
    return matrices
