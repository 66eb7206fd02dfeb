"""Vandermonde decomposition: the sines of the point masses behind a moment matrix."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...slots import slots_in_use
from ..relaxation.lifts import HarmonicLift, Lift
from ..relaxation.toeplitz import pool, spread

# Subspace iteration's error falls as the ratio of the first eigenvalue left out to the wanted one,
# raised to twice the number of sweeps. Guard vectors lower that ratio. More of either is more
# accurate, and slower.
_GUARDS, _SWEEPS = 1, 2


@dataclass(frozen=True)
class Spectrum:
    """A real moment matrix and its eigenpairs, largest first. `weights` are about the masses."""

    matrix: Tensor
    values: Tensor
    vectors: Tensor
    weights: Tensor


def moment_matrix(lift: Lift, t: Tensor) -> Tensor:
    """A real symmetric matrix of moments `t` (..., size). Each point mass adds rank 1."""
    if isinstance(lift, HarmonicLift):
        # The real form has the eigenvalues of T, and is quicker to decompose.
        return lift.cone(t)[..., 0, :, :]
    # The integrals of T_i(u) T_k(u). To T itself each mass adds rank 2.
    return (spread(t, lift.near[0]) + spread(t, _antidiagonals(lift))) / 2


def moment_sums(lift: Lift, matrices: Tensor) -> Tensor:
    """The adjoint of `moment_matrix`."""
    if isinstance(lift, HarmonicLift):
        return lift.cone_adjoint(matrices[..., None, :, :])
    return (
        pool(matrices, lift.near[0], lift.size) + pool(matrices, _antidiagonals(lift), lift.size)
    ) / 2


def _antidiagonals(lift: Lift) -> Tensor:
    index = torch.arange(lift.order // 2, device=lift.near.device)
    return index[:, None] + index


def decompose(lift: Lift, t: Tensor, leading: int | None = None) -> Spectrum:
    """The spectrum of one side's moments `t` (B, size), or at least its `leading` eigenpairs."""
    matrix = moment_matrix(lift, t)
    norm = matrix.shape[-1] / (1 if isinstance(lift, HarmonicLift) else 2)
    # A gradient needs every eigenpair.
    if leading and not matrix.requires_grad and 2 * (leading + _GUARDS) <= matrix.shape[-1]:
        values, vectors = _dominant(matrix, leading + _GUARDS)
    else:
        values, vectors = torch.linalg.eigh(matrix.detach())
    values, vectors = values.flip(-1), vectors.flip(-1)
    return Spectrum(matrix, values, vectors, values / norm)


def _dominant(matrix: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The `width` eigenpairs of largest magnitude, in ascending order, by subspace iteration."""
    # The starting vectors are chirps, because those overlap with every path's response.
    index = torch.arange(1, matrix.shape[-1] + 1, dtype=matrix.dtype, device=matrix.device)
    basis = (index[:, None].square() * index[:width].sqrt()).cos()
    square = matrix @ matrix
    for _ in range(_SWEEPS):
        basis = torch.linalg.qr(square @ basis).Q
    values, turn = torch.linalg.eigh(basis.mT @ matrix @ basis)
    return values, basis @ turn


def sines(lift: Lift, spectrum: Spectrum, rank: Tensor) -> tuple[Tensor, Tensor]:
    """ESPRIT on the leading `rank` (B,) eigenvectors: sines (B, K), and which of them are valid."""
    rank = rank.clamp(max=spectrum.vectors.shape[1] - 1)
    basis = signal_basis(spectrum, rank)
    found, valid = _roots(lift, basis, slots_in_use(rank, basis.shape[-1]))
    return found.double(), valid


def _roots(lift: Lift, basis: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """As `sines`, for the columns of `basis` (B, order, K) that are `used` (B, K)."""
    if isinstance(lift, HarmonicLift):
        basis = torch.complex(basis, basis.flip(1))
        shifted = basis[:, 1:]
    else:
        # u T_i(u) = (T_(i+1)(u) + T_|i-1|(u)) / 2
        shifted = (basis[:, 1:] + torch.cat([basis[:, 1:2], basis[:, :-2]], 1)) / 2
    head = basis[:, :-1]
    ridge = (1e-12 + (~used).to(head.real.dtype)).diag_embed()
    rotation = torch.linalg.solve_ex(head.mH @ head + ridge, head.mH @ shifted).result
    # Unused slots get distinct roots far away, where they are easy to tell and to differentiate.
    parked = (1000 + torch.arange(used.shape[1], device=used.device)) * ~used
    values = torch.linalg.eigvals(
        torch.where(rotation.isfinite(), rotation, 0) + parked.diag_embed()
    )
    valid = values.abs() < 2
    found = (
        -values.angle() / (2 * math.pi * lift.base)
        if isinstance(lift, HarmonicLift)
        else values.real
    )
    return found.clamp(-1, 1), valid & (found.abs() < 1 + lift.side.resolution / 2)


def signal_basis(spectrum: Spectrum, rank: Tensor) -> Tensor:
    """The leading `rank` (B,) eigenvectors, padded with zeros, with the derivative of their span.

    Rotations inside the subspace do not move the roots. Leaving them out avoids the division by
    gaps between equal eigenvalues that makes the derivative of `eigh` NaN.
    """
    values, vectors = spectrum.values, spectrum.vectors
    width = max(int(rank.max()), 1)
    basis = vectors[..., :width] * slots_in_use(rank, width)[:, None]
    if not spectrum.matrix.requires_grad:
        return basis
    change = vectors.mT @ (spectrum.matrix - spectrum.matrix.detach()) @ basis
    gaps = values[:, None, :width] - values[:, :, None]
    outside = ~slots_in_use(rank, values.shape[1])[:, :, None]
    coupled = outside & (gaps > 100 * torch.finfo(gaps.dtype).eps * values[:, :1, None].abs())
    return basis + vectors @ (change * coupled / torch.where(coupled, gaps, 1))
