"""Least squares with the gains projected out: the algebra under every Gauss-Newton step.

The first L columns of `B` are the atoms `A`, and `M = (A^H A + ridge)^-1`. Where `B^H B` is real,
the two parts of each snapshot count as two real snapshots, since complex products cost more.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..channel import as_real, power


@dataclass(frozen=True)
class Projection:
    """The data and the other columns `C`, each split into the atoms' share and the rest.

    Attributes:
        white, gains: (B, G, L, S) `W A^H Y` and `M A^H Y`.
        overlap: (B, G, L, K) `W A^H C`.
        outside: (B, G, K, K) the Gram matrix of what the atoms leave of `C`.
        correlation: (B, G, K, S) the inner products of `C` with the residual.
    """

    white: Tensor
    gains: Tensor
    overlap: Tensor
    outside: Tensor
    correlation: Tensor


def inverse_factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """`W` (B, G, L, L) with `W^H W = M`, for `A^H A` and a `ridge` (B, G, L)."""
    factor = torch.linalg.cholesky_ex(gram + ridge.diag_embed()).L
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False)


def in_field_of(gram: Tensor, match: Tensor) -> Tensor:
    """Complex columns (..., S), as (..., 2 S) real ones if `gram` is real."""
    return match if gram.is_complex() == match.is_complex() else as_real(match).flatten(-2)


def as_complex(columns: Tensor) -> Tensor:
    """The inverse of `in_field_of`."""
    if columns.is_complex():
        return columns
    return torch.view_as_complex(columns.unflatten(-1, (-1, 2)).contiguous())


def project(gram: Tensor, match: Tensor, whiten: Tensor) -> Projection:
    """From `B^H B`, `B^H Y` and the `inverse_factor`."""
    slots, match = whiten.shape[-1], in_field_of(gram, match)
    white, overlap = whiten @ match[:, :, :slots], whiten @ gram[..., :slots, slots:]
    outside = gram[..., slots:, slots:] - overlap.mH @ overlap
    correlation = match[:, :, slots:] - overlap.mH @ white
    return Projection(white, whiten.mH @ white, overlap, outside, correlation)


def without_common_phase(gram: Tensor, match: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """`B^H B` and `B^H Y`, with each derivative less the turn that it gives its whole atom.

    A gain's phase is free, so that turn tells nothing. But the ridge keeps some of it out of the
    projection, which would pass for information where a mask leaves one end of an axis.
    """
    if not gram.is_complex():
        return gram, match
    lengths = gram.diagonal(dim1=2, dim2=3)[:, :, None, :slots].real.clamp(min=1e-300)
    overlaps = gram[..., :slots, :].unflatten(3, (-1, slots)).diagonal(dim1=2, dim2=4)
    turns, blocks = (1j * overlaps.imag / lengths).flatten(2).detach(), overlaps.shape[2]
    gram = gram - gram[..., :slots].repeat(1, 1, 1, blocks) * turns[:, :, None]
    gram, match = (
        rows - rows[:, :, :slots].repeat(1, 1, blocks, 1) * turns.conj()[..., None]
        for rows in (gram, match)
    )
    return gram, match


def gauss_newton(fit: Projection, spread: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The descent (B, L, D) and the Hessian (B, D L, D L) of half the squared misfit.

    `C` holds the atoms' derivatives by each parameter in turn. `spread` (B, G, L, L) is added to
    the gains' second moments.
    """
    slots, second = fit.gains.shape[2], fit.gains @ fit.gains.mH
    second = second if spread is None else second + spread
    descent = inner(fit.gains[:, :, None], fit.correlation.unflatten(2, (-1, slots))).sum((1, 4))
    blocks = fit.outside.unflatten(3, (-1, slots)).unflatten(2, (-1, slots))
    hessian = inner(second[:, :, None, :, None], blocks).sum(1)
    return descent.mT, hessian.flatten(3).flatten(1, 2)


def step_along(descent: Tensor, factor: Tensor) -> Tensor:
    """Newton's step (B, L, D), from the Cholesky `factor` of a damped Hessian."""
    step = torch.cholesky_solve(descent.mT.flatten(1)[..., None], factor).nan_to_num(0, 0, 0)
    return step.reshape(descent.mT.shape).mT


def within_reach(step: Tensor, resolution: Tensor) -> Tensor:
    """Each path's step, shortened to half a beam. Past that the linearisation says nothing."""
    return step / (2 * step.abs() / resolution).amax(-1, keepdim=True).clamp(min=1)


def pruned(inverse: Tensor, gains: Tensor, used: Tensor, most: Tensor | int, drops: int) -> Tensor:
    """`used` (B, L) without the atoms that the others best make up for, given `M` and the gains.

    They go one by one, up to `drops` of them, while over `most` (B, 1) are left.
    """
    slots = torch.arange(used.shape[1], device=used.device)
    # With the gains as last columns, which one step of elimination updates with the rest.
    table = torch.cat([inverse, gains], -1)
    for _ in range(drops):
        pivots = table.diagonal(dim1=2, dim2=3).real.where(used[:, None], 1)
        loss = (power(table[..., len(slots) :]).sum(-1) / pivots).sum(1)
        weakest = loss.where(used, torch.inf).argmin(1, keepdim=True)
        used = used & ((slots != weakest) | (used.sum(1, keepdim=True) <= most))
        row = table.gather(2, weakest[:, None, None].expand_as(table[:, :, :1]))
        pivot = pivots.gather(2, weakest[:, None].expand_as(pivots[..., :1]))
        table = table - row[..., : len(slots)].mH * (row / pivot[..., None])
    return used


def inner(first: Tensor, second: Tensor) -> Tensor:
    """`Re(conj(first) * second)`."""
    if not first.is_complex():
        return first * second
    return torch.addcmul(first.real * second.real, first.imag, second.imag)
