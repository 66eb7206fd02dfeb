"""Toeplitz and Hankel matrices from their generating vectors, and the adjoint maps."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def hankel(values: Tensor) -> Tensor:
    """Matrices (..., n, n) with entry (i, k) equal to `values[..., i + k]`, from (..., 2n - 1)."""
    return values.unfold(-1, (values.shape[-1] + 1) // 2, 1)


def antidiagonal_sums(matrices: Tensor) -> Tensor:
    """The adjoint of `hankel`."""
    n = matrices.shape[-1]
    # Rereading padded rows one entry shorter shifts row i by i, so antidiagonals become columns.
    skewed = pad(matrices, (0, n)).flatten(-2)[..., :-n]
    return skewed.unflatten(-1, (n, 2 * n - 1)).sum(-2)


def two_sided(lags: Tensor) -> Tensor:
    """Lags 1 - n to n - 1 of a Hermitian sequence, from its lags 0 to n - 1."""
    return torch.cat([lags[..., 1:].flip(-1).conj(), lags], -1)


def toeplitz(lags: Tensor) -> Tensor:
    """Hermitian Toeplitz matrices (..., n, n) whose first column is `lags` (..., n)."""
    return hankel(two_sided(lags)).flip(-1)


def diagonal_sums(matrices: Tensor) -> Tensor:
    """The adjoint of `toeplitz` on Hermitian matrices, under the real inner product."""
    n = matrices.shape[-1]
    sums = antidiagonal_sums(matrices.flip(-1))[..., n - 1 :]
    return torch.cat([sums[..., :1].real.to(sums.dtype), 2 * sums[..., 1:]], -1)


def diagonal_lengths(n: int, like: Tensor) -> Tensor:
    """How many entries of `toeplitz(lags)` hold each lag or its conjugate."""
    lag = torch.arange(n, dtype=like.real.dtype, device=like.device)
    return (n - lag) * (1 + (lag > 0))
