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


def mirrored(places: Tensor, size: int) -> Tensor:
    """Places in `with_conjugates(values)` that make the lower triangle of `places` Hermitian."""
    return places.tril() + (places.T + size).triu(1)


def with_conjugates(values: Tensor) -> Tensor:
    return torch.cat([values, values.conj()], -1)


def toeplitz(lags: Tensor) -> Tensor:
    """Hermitian Toeplitz matrices (..., n, n) whose first column is `lags` (..., n)."""
    n = lags.shape[-1]
    return spread(with_conjugates(lags), mirrored(lags_of(n, lags.device), n))


def lower_sums(matrices: Tensor) -> Tensor:
    """The sums (..., n) along the main diagonal and along each one below it."""
    n = matrices.shape[-1]
    return pool(matrices, mirrored(lags_of(n, matrices.device), n), 2 * n)[..., :n]


def diagonal_lengths(n: int, like: Tensor) -> Tensor:
    """How many entries of `toeplitz(lags)` hold each lag or its conjugate."""
    lag = torch.arange(n, dtype=like.real.dtype, device=like.device)
    return (n - lag) * (1 + (lag > 0))
