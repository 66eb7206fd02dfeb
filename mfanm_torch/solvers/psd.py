"""Projection onto the positive semidefinite cone."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def project_psd(matrices: Tensor) -> Tensor:
    """The nearest positive semidefinite matrices to the Hermitian `matrices` (..., n, n)."""
    if torch.is_grad_enabled() and matrices.requires_grad:
        return _Projection.apply((matrices + matrices.mH) / 2)
    return _positive_part(*torch.linalg.eigh(matrices))


def _positive_part(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mH


class _Projection(torch.autograd.Function):
    """Autograd through `eigh` divides by eigenvalue gaps, and is NaN on low-rank matrices."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        ctx.save_for_backward(values, vectors)
        return _positive_part(values, vectors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        size = values.abs()
        rounding = size.amax(-1, keepdim=True) * values.shape[-1] * torch.finfo(size.dtype).eps
        size = torch.where(size > rounding, size, 0)
        kept = size * (values > 0)
        total = size[..., :, None] + size[..., None, :]
        # Between two zero eigenvalues the map has a kink; 1/2 is the mean of its two slopes.
        slopes = torch.where(total > 0, (kept[..., :, None] + kept[..., None, :]) / total, 0.5)
        return vectors @ (slopes * (vectors.mH @ gradient @ vectors)) @ vectors.mH
