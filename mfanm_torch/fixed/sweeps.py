"""Small symmetric systems, solved by products alone.

A table (..., M, M + R) is a Gram matrix beside R right-hand sides. With `parts` of 2, rows `k` and
`count + k` are a complex column and `j` times it. They are orthogonal and equally long, and so are
eliminated together.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers.relaxation.arithmetic import identity, without_product

# Keeps the pivots of a path or a frequency that is not there from 0.
_LEAST_PIVOT = 1e-9
# A loss so large that a column which is already dropped is never picked again.
_NEVER = 1e9


def ridged(table: Tensor, share: Tensor | float) -> Tensor:
    """The table with its diagonal raised by a `share` of itself."""
    eye = identity(table)
    return (_LEAST_PIVOT * eye).addcmul(table, 1 + share * eye)


def inverted(matrix: Tensor, doublings: int) -> Tensor:
    """The inverse of a positive semidefinite `matrix` (B, n, n), and finite where that is singular.

    It is the sum of the powers of Jacobi's iteration `E`. Each squaring of `[[E, I], [0, I]]`
    doubles the terms, in one call where a sweep takes seven. Directions whose eigenvalue is under
    `2^-doublings` of the rest are damped.
    """
    size, sums = matrix.shape[1], matrix.abs().sum(2, keepdim=True) + _LEAST_PIVOT
    change = pad(matrix / sums, (0, size, 0, size))
    powers = identity(change) + pad(identity(matrix), (size, 0, 0, size)) - change
    for _ in range(doublings):
        powers = powers @ powers
    return powers[:, :size, size:] / sums.mT


def swept(table: Tensor, count: int, parts: int = 1) -> Tensor:
    """`[[A, C, a], [C^T, D, d]]` after Gauss-Jordan sweeps over `A`, of `parts count` rows:

        [[2 I - A^-1, A^-1 C, A^-1 a], [C^T A^-1, D - C^T A^-1 C, d - C^T A^-1 a]]

    The pivots must not be far over 1, or the 2 I is rounded away. It may overwrite the table.
    """
    eye = identity(table)
    for k in range(count):
        pivot_rows = slice(k, k + (parts - 1) * count + 1, count)
        rows = table[..., pivot_rows, :]
        # Less its unit vector, the pivot's row also writes its own row and column of the result.
        table = _eliminated(table, rows - eye[pivot_rows], rows[..., :1, k : k + 1])
    return table


def strongest(table: Tensor, parts: int, count: int) -> Tensor:
    """The indices (B, count) of the columns whose removal would raise the residual most.

    `table` (B, G, M, M + R) is swept whole, and G groups share their columns. This is backward
    elimination: columns are dropped one by one, since two copies of a column make each other look
    needless.
    """
    size, eye = table.shape[2], identity(table)
    table, slots = 2 * eye - table, size // parts
    order = torch.arange(slots, device=table.device)[:, None]
    dropped = torch.zeros_like(table[:1, :1, :slots, :1])
    for remaining in range(slots, count, -1):
        pivots = (table * eye)[:, :, :slots].sum(3, keepdim=True) + dropped
        gains = table[..., size:].square().sum(3, keepdim=True).unflatten(2, (parts, -1)).sum(2)
        losses = (gains / pivots).sum(1, keepdim=True)
        if remaining == count + 1:
            break
        weakest = (order == (losses + _NEVER * dropped).argmin(2, keepdim=True)).to(table.dtype)
        rows = torch.cat([weakest.mT @ part_rows for part_rows in table.split(slots, 2)], 2)
        table, dropped = _eliminated(table, rows, weakest.mT @ pivots), dropped + weakest
    return (losses - _NEVER * dropped).flatten(1).topk(count).indices


def _eliminated(table: Tensor, rows: Tensor, pivot: Tensor) -> Tensor:
    return without_product(table, rows[..., : table.shape[-2]].mT, rows / pivot)
