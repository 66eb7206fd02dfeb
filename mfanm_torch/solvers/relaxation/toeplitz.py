"""Matrices that repeat the entries of a vector, such as Toeplitz ones, and the adjoint maps.

A table of places builds a whole matrix in one pass, where flips and joins would take several.
"""

import torch
from torch import Tensor


def spread(values: Tensor, places: Tensor) -> Tensor:
    """`values[..., places]`, which `gather` does several times faster than indexing."""
    index = places.flatten().expand(*values.shape[:-1], -1)
    return values.gather(-1, index).unflatten(-1, places.shape)


def pool(matrices: Tensor, places: Tensor, size: int) -> Tensor:
    """The adjoint of `spread`: the sums (..., size) of the entries that share a place."""
    flat = matrices.flatten(-places.ndim)
    sums = flat.new_zeros(*flat.shape[:-1], size)
    return sums.scatter_add_(-1, places.flatten().expand_as(flat), flat)


def lags_of(n: int, device: torch.device | None = None) -> Tensor:
    """`i - k` for each entry (i, k) of an n x n matrix."""
    index = torch.arange(n, device=device)
    return index[:, None] - index


def _mirrored(n: int, device: torch.device) -> Tensor:
    """Where a Hermitian Toeplitz matrix's entries are in its first column, then its conjugate."""
    lags = lags_of(n, device)
    return lags.abs() + n * (lags < 0)


def toeplitz(lags: Tensor) -> Tensor:
    """Hermitian Toeplitz matrices (..., n, n) whose first column is `lags` (..., n)."""
    return spread(torch.cat([lags, lags.conj()], -1), _mirrored(lags.shape[-1], lags.device))


def lower_sums(matrices: Tensor) -> Tensor:
    """The sums (..., n) along the main diagonal and along each one below it."""
    n = matrices.shape[-1]
    return pool(matrices, _mirrored(n, matrices.device), 2 * n)[..., :n]


def diagonal_lengths(n: int) -> Tensor:
    """The lengths (2 n - 1,) of the diagonals of an n x n matrix, from lag 1 - n to n - 1."""
    return n - torch.arange(1 - n, n, dtype=torch.float64).abs()
