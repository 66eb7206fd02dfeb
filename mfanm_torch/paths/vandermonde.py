"""Vandermonde decomposition: the sines of the point masses behind a moment matrix."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.lifts import HarmonicLift, Lift
from ..solvers.toeplitz import toeplitz
from .fit import slots_in_use


@dataclass(frozen=True)
class Spectrum:
    """A moment matrix and its eigenpairs, largest first. `weights` are about the masses."""

    matrix: Tensor
    values: Tensor
    vectors: Tensor
    weights: Tensor


def decompose(lift: Lift, moment_matrix: Tensor) -> Spectrum:
    """The spectrum of one side's `T` (B, order, order), or of the part of it that is needed."""
    t = lift.read(moment_matrix).double()
    if isinstance(lift, HarmonicLift):
        matrix, norm = lift.toeplitz(t), float(lift.order)
        # The real form has the same eigenvalues, and is quicker to decompose.
        values, real = torch.linalg.eigh(lift.cone(t.detach())[:, 0])
        vectors = torch.complex(real, real.flip(-2)) / math.sqrt(2)
    else:
        # The integrals of T_i(u) T_k(u). Each mass adds rank 1 to them, and rank 2 to T itself.
        half = lift.order // 2
        matrix, norm = (toeplitz(t[:, :half]) + t[:, :-1].unfold(-1, half, 1)) / 2, half / 2
        values, vectors = torch.linalg.eigh(matrix.detach())
    values, vectors = values.flip(-1), vectors.flip(-1)
    return Spectrum(matrix, values, vectors, values / norm)


def sines(lift: Lift, spectrum: Spectrum, rank: Tensor) -> tuple[Tensor, Tensor]:
    """ESPRIT on the leading `rank` (B,) eigenvectors: sines (B, K), and which of them are valid."""
    rank = rank.clamp(max=spectrum.values.shape[1] - 1)
    width = max(int(rank.max()), 1)
    used = slots_in_use(rank, width)
    basis = _signal_basis(spectrum, rank, width) * used[:, None]
    if isinstance(lift, HarmonicLift):
        shifted = basis[:, 1:]
    else:
        # u T_i(u) = (T_(i+1)(u) + T_|i-1|(u)) / 2
        shifted = (basis[:, 1:] + torch.cat([basis[:, 1:2], basis[:, :-2]], 1)) / 2
    head = basis[:, :-1]
    ridge = torch.where(used, 1e-12, 1.0).diag_embed()
    rotation = torch.linalg.solve_ex(head.mH @ head + ridge, head.mH @ shifted).result
    # Unused slots get distinct roots far away, where they are easy to tell and to differentiate.
    parked = (1e3 + torch.arange(width, device=rank.device)) * ~used
    roots = torch.linalg.eigvals(
        torch.where(rotation.isfinite(), rotation, 0) + parked.diag_embed()
    )
    valid = roots.abs() < 2
    found = (
        -roots.angle() / (2 * math.pi * lift.base) if isinstance(lift, HarmonicLift) else roots.real
    )
    return found.clamp(-1, 1), valid & (found.abs() < 1 + lift.side.resolution / 2)


def _signal_basis(spectrum: Spectrum, rank: Tensor, width: int) -> Tensor:
    """The leading eigenvectors, with the derivative of the subspace that they span.

    Rotations inside the subspace do not move the roots. Leaving them out avoids the division by
    gaps between equal eigenvalues that makes the derivative of `eigh` NaN.
    """
    values, vectors = spectrum.values, spectrum.vectors
    basis = vectors[..., :width]
    if not spectrum.matrix.requires_grad:
        return basis
    change = vectors.mH @ (spectrum.matrix - spectrum.matrix.detach()) @ basis
    gaps = values[:, None, :width] - values[:, :, None]
    outside = ~slots_in_use(rank, values.shape[1])[:, :, None]
    coupled = outside & (gaps > 1e-10 * values[:, :1, None].abs())
    return basis + vectors @ (change * coupled / torch.where(coupled, gaps, 1))
