"""Gauss-Jordan elimination on small symmetric tables, unrolled into products.

A table (..., M, M + R) is a Gram matrix beside R right-hand sides. Its entries must be about 1 at
most. With `parts` of 2, rows `k` and `count + k` are a complex column and `j` times it: they are
orthogonal and equally long, and so leave together.
"""

import torch
from torch import Tensor

from ..solvers.relaxation.arithmetic import identity


def ridged(table: Tensor, share: Tensor | float, least: float, rows: int | None = None) -> Tensor:
    """The table with the diagonal of its first `rows` raised by a `share` of it, and by `least`."""
    eye = identity(table)
    if rows is not None:
        eye = eye * (torch.arange(len(eye), device=eye.device) < rows)[:, None]
    return (least * eye).addcmul(table, 1 + share * eye)


def swept(table: Tensor, count: int, parts: int = 1) -> Tensor:
    """`[[A, C, a], [C^T, D, d]]` after eliminating `A`, its first `parts count` rows:

    [[2 I - A^-1, A^-1 C, A^-1 a], [C^T A^-1, D - C^T A^-1 C, d - C^T A^-1 a]]
    """
    eye, size = identity(table), table.shape[-2]
    for k in range(count):
        own = slice(k, k + (parts - 1) * count + 1, count)
        rows = table[..., own, :]
        # Less its unit vector, the pivot's row also writes its own row and column of the result.
        pivot, rows = rows[..., :1, k : k + 1], rows - eye[own]
        table = table - rows[..., :size].mT @ (rows / pivot)
    return table


def inverse_in(table: Tensor) -> Tensor:
    """`[A^-1, -A^-1 a]`, from the rows of `A` in a `swept` table."""
    return 2 * identity(table) - table


def strongest(table: Tensor, parts: int, count: int) -> Tensor:
    """The places (B, count) of the columns that the others make up for least.

    `table` (B, G, M, M + R) is swept whole, and G groups share their columns. These are dropped
    one by one, since two copies of a column make each other needless.
    """
    table, size = inverse_in(table), table.shape[2]
    slots, eye = size // parts, identity(table)
    order = torch.arange(slots, device=table.device)
    gone = torch.zeros_like(table[:1, 0, 0, :slots])
    for left in range(slots, count, -1):
        pivots = (table * eye)[:, :, :slots].sum(-1) + gone[:, None]
        gains = table[..., size:].square().sum(-1).unflatten(2, (parts, slots))
        losses = (gains / pivots[:, :, None]).sum((1, 2)) - gone
        if left == count + 1:
            break
        weakest = (order == losses.argmin(1, keepdim=True)).to(table.dtype)
        rows = (weakest[:, None, None, None] @ table.unflatten(2, (parts, slots)))[:, :, :, 0]
        pivot = (pivots * weakest[:, None]).sum(-1, keepdim=True)[..., None]
        table, gone = table - rows[..., :size].mT @ (rows / pivot), gone + weakest
    return losses.topk(count).indices
