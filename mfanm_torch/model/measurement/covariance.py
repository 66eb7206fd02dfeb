"""Snapshots that stand for a sample covariance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...limits import MAX_ANTENNAS, MAX_FILE_ENTRIES
from ..checks import as_array, whole_number

# Of the largest eigenvalue. It allows for sums in single precision, and for five printed digits.
_ROUNDING = 1e-4


def snapshots_from(covariance: Any, count: int) -> Any:
    """Snapshots (..., count, P, n, 1) whose sample covariance is `covariance` (..., P, n, n).

    `covariance[..., i, j]` is the mean of `x[i] * conj(x[j])` over `count` independent snapshots,
    and one matrix (n, n) is one frequency. An array gives an array, and a tensor a tensor.

    With free gains the likelihood depends on nothing else, so the angles, powers and error bars are
    those of the original snapshots. Their phases are gone: estimate with `delays=False`.
    """
    matrices = _checked(covariance)
    n = matrices.shape[-1]
    count = whole_number("count", count, 1)
    if count * matrices.numel() // n > MAX_FILE_ENTRIES:
        raise ValueError(
            f"{count:,} snapshots would be over the limit of {MAX_FILE_ENTRIES:,} entries: give a "
            "smaller count, which widens the error bars, or fewer covariances at once"
        )
    wide = matrices.to(torch.complex128)
    values, vectors = torch.linalg.eigh((wide + wide.mH) / 2)
    slack = _ROUNDING * values.detach().abs().amax(-1, keepdim=True)
    if ((wide - wide.mH).abs() > slack[..., None]).any():
        raise ValueError("a covariance must be Hermitian, the mean of x x^H: this one is not")
    if (values < -slack).any():
        raise ValueError("a covariance must be positive semidefinite: this has a negative power")
    if (rank := int((values > slack).sum(-1).max())) > count:
        raise ValueError(f"a covariance of rank {rank} cannot come from {count} snapshots")

    kept = min(count, n)
    roots = vectors[..., -kept:] * values[..., None, -kept:].clamp(min=1e-300).sqrt()
    # Orthogonal sequences of modulus 1. Unrelated phases keep the frequencies from showing a delay.
    turns = torch.outer(torch.arange(count), torch.arange(kept)).double() / count
    phases = np.random.default_rng(0).uniform(size=(count, matrices.shape[-3], 1))
    sequences, scatter = (
        torch.exp(2j * math.pi * own).to(matrices) for own in (turns, torch.from_numpy(phases))
    )
    y = (torch.einsum("...pnk,sk->...spn", roots.to(matrices), sequences) * scatter)[..., None]
    return y if isinstance(covariance, Tensor) else y.numpy()


def _checked(covariance: Any) -> Tensor:
    """As a finite, complex tensor (..., P, n, n)."""
    if not isinstance(covariance, Tensor):
        array = as_array(covariance)
        if array.dtype.kind not in "iufc":
            raise ValueError(f"a covariance must hold numbers, got {str(covariance)[:40]!r}")
        single = array.dtype.char in "fF"
        covariance = torch.from_numpy(array.astype(np.complex64 if single else np.complex128))
    shape = tuple(covariance.shape)
    if len(shape) < 2 or not 0 < shape[-1] == shape[-2] <= MAX_ANTENNAS or 0 in shape:
        raise ValueError(
            f"a covariance must have shape (..., P, n, n), with n up to {MAX_ANTENNAS}, got {shape}"
        )
    if not covariance.isfinite().all():
        raise ValueError("a covariance must be finite, got NaN or infinity")
    matrices = covariance.to(torch.promote_types(covariance.dtype, torch.complex64))
    return matrices if matrices.ndim > 2 else matrices[None]
