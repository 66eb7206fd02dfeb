"""Snapshots that stand for a sample covariance.

With free gains, the likelihood of N snapshots depends only on N and on their mean `x x^H`. So any
snapshots with that mean serve, and n of them are enough if each is counted N / n times.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...limits import MAX_ANTENNAS, MAX_FILE_ENTRIES
from ..checks import as_array, whole_number
from ..geometry import Geometry
from .inputs import Observation, checked_mask, checked_observation
from .operator import Measurement
from .pilots import Pilots

# Of the largest eigenvalue. It allows for sums in single precision, and for five printed digits.
_ROUNDING = 1e-4
# The count times the eigenvalues' ratio at which the rounding of the cost reaches a hundredth of a
# nat. More would narrow the error bars further, and leave the search comparing rounding errors.
_LARGEST_COST = 1e13
# Up to so many snapshots an antenna, the least eigenvalue is too far below the noise to measure it.
_ALWAYS_COUNTED = 32


def snapshots_from(covariance: Any, count: int) -> Any:
    """Snapshots (..., count, P, n, 1) whose sample covariance is `covariance` (..., P, n, n).

    `covariance[..., i, j]` is the mean of `x[i] * conj(x[j])` over `count` independent snapshots,
    and one matrix (n, n) is one frequency. An array gives an array, and a tensor a tensor.

    With free gains the likelihood depends on nothing else, so the angles, powers and error bars are
    those of the original snapshots. Their phases are gone: estimate with `delays=False`.
    `Estimator` also takes the covariance itself, at a cost that does not grow with the count.
    """
    matrices = _as_matrices(covariance)
    count = whole_number("count", count, 1)
    if count * matrices.numel() // matrices.shape[-1] > MAX_FILE_ENTRIES:
        raise ValueError(
            f"{count:,} snapshots would be over the limit of {MAX_FILE_ENTRIES:,} entries: pass "
            "the covariance itself to the Estimator, with covariance=count, or give a smaller count"
        )
    y = _snapshots(square_root(matrices, count).to(matrices), count)[..., None]
    return y if isinstance(covariance, Tensor) else y.numpy()


def observed_covariance(
    geometry: Geometry,
    covariance: Any,
    count: Any,
    noise_std: Any,
    device: torch.device,
    mask: Any = None,
    pilots: Pilots | None = None,
) -> tuple[Observation, tuple[int, ...]]:
    """As `checked_observation`, for the mean (..., P, n, n) of `x x^H` over `count` snapshots.

    `x` is what is measured at one frequency, row by row. The observation holds at most n snapshots,
    and says how many of the original ones each stands for.
    """
    count = whole_number("covariance, the count of snapshots in y,", count, 1)
    if geometry.motion:
        raise ValueError("a covariance has no phases over time: use a geometry without motion")
    matrices = _as_matrices(covariance)
    matrices = matrices if isinstance(covariance, Tensor) else matrices.to(device)
    measurement = Measurement.of(geometry, pilots, matrices.device, matrices.dtype)
    n_freq, *entries = measurement.shape[: 2 if measurement.paired else 3]
    n = math.prod(entries)
    if matrices.shape[-3:] != (n_freq, n, n):
        raise ValueError(
            f"with covariance=, y must have shape (..., P, n, n) = (..., {n_freq}, {n}, {n}), "
            f"got {tuple(np.shape(covariance))}"
        )
    if mask is not None:
        matrices = _masked(matrices, checked_mask(mask, matrices))
    roots = square_root(matrices, count)
    y = _snapshots(roots, roots.shape[-1]).to(matrices).unflatten(-1, entries)
    live = _powers(matrices) > 0
    mask = None if live.all() else live.unflatten(-1, entries).unsqueeze(-2 - len(entries))
    seen, batch_shape = checked_observation(geometry, y, noise_std, device, True, mask, pilots)
    repeats = _effective_count(matrices, count).flatten() / roots.shape[-1]
    return replace(seen, repeats=repeats), batch_shape


def square_root(matrices: Tensor, count: int) -> Tensor:
    """`F` (..., n, min(count, n)) with `F F^H = matrices`, in complex128, or `ValueError`.

    An antenna without power has a row of exact zeros, which marks it as not measured.
    """
    if not matrices.isfinite().all():
        raise ValueError("a covariance must be finite, got NaN or infinity")
    wide = matrices.to(torch.complex128)
    hermitian = (wide + wide.mH) / 2
    values, vectors = torch.linalg.eigh(hermitian.detach())
    slack = _ROUNDING * values.abs().amax(-1, keepdim=True)
    if ((wide - wide.mH).abs() > slack[..., None]).any():
        raise ValueError("a covariance must be Hermitian, the mean of x x^H: this one is not")
    if (values < -slack).any():
        raise ValueError("a covariance must be positive semidefinite: this has a negative power")
    if ((ranks := (values > slack).sum(-1)) > min(count, values.shape[-1])).any():
        raise ValueError(f"a covariance of rank {ranks.max()} cannot come from {count} snapshots")

    sizes = values.clamp(min=0).sqrt()
    roots = vectors * sizes[..., None, :]
    if hermitian.requires_grad:
        # The derivative is written out, since that of `eigh` is NaN where eigenvalues are equal.
        change = vectors.mH @ (hermitian - hermitian.detach()) @ vectors
        sums = sizes[..., None] + sizes[..., None, :]
        roots = roots + vectors @ (change / sums.where(sums > 0, torch.inf))
    return roots[..., -min(count, values.shape[-1]) :] * (_powers(matrices) > 0)[..., None]


def _snapshots(roots: Tensor, count: int) -> Tensor:
    """`count` snapshots (..., count, P, n) whose mean `x x^H` is `F F^H`, for the `roots` F."""
    # Orthogonal sequences of modulus 1. Unrelated phases keep the frequencies from showing a delay.
    turns = torch.outer(torch.arange(count), torch.arange(roots.shape[-1])).double() / count
    phases = np.random.default_rng(0).uniform(size=(count, roots.shape[-3], 1))
    sequences, scatter = (
        torch.exp(2j * math.pi * cycles).to(roots) for cycles in (turns, torch.from_numpy(phases))
    )
    return torch.einsum("...pnk,sk->...spn", roots, sequences) * scatter


def _effective_count(matrices: Tensor, count: int) -> Tensor:
    """The `count` (...), lowered where the digits of `matrices` cannot carry so many snapshots.

    N snapshots know the noise to one part in sqrt(N). Rounding errors that are larger than that
    would be reported as weak paths.
    """
    powers = _powers(matrices).double()
    level = powers.mean(-1, keepdim=True)
    # A missing antenna gets the mean power, so that it does not set the least eigenvalue.
    filled = matrices.detach().to(torch.complex128) + (level * (powers <= 0)).diag_embed()
    values = torch.linalg.eigvalsh(filled).clamp(min=0)
    noise, rounding = values[..., 0], torch.finfo(matrices.dtype).eps * level[..., 0]
    most = (noise / rounding).square().minimum(_LARGEST_COST * noise / values[..., -1])
    most = most.nan_to_num(torch.inf).amin(-1).clamp(min=_ALWAYS_COUNTED * matrices.shape[-1])
    return most.clamp(max=float(min(count, _LARGEST_COST)))


def _powers(matrices: Tensor) -> Tensor:
    return matrices.detach().diagonal(dim1=-2, dim2=-1).real


def _masked(matrices: Tensor, mask: Tensor) -> Tensor:
    """`matrices` with zeros for the antennas whose own entry of the `mask` is false."""
    mask = mask.expand(matrices.shape)
    measured = mask.diagonal(dim1=-2, dim2=-1)
    pairs = measured[..., None] & measured[..., None, :]
    if (pairs & ~mask).any():
        raise ValueError("a covariance may lack whole antennas or frequencies, but no single entry")
    return matrices.where(pairs, 0)


def _as_matrices(covariance: Any) -> Tensor:
    """As a complex tensor (..., P, n, n)."""
    if not isinstance(covariance, Tensor):
        array = as_array(covariance)
        if array.dtype.kind not in "iufc":
            raise ValueError(f"a covariance must hold numbers, got {str(covariance)[:40]!r}")
        single = array.dtype.char in "fF"
        covariance = torch.from_numpy(array.astype(np.complex64 if single else np.complex128))
    shape = tuple(covariance.shape)
    if len(shape) < 2 or not 0 < shape[-1] == shape[-2] <= MAX_ANTENNAS or 0 in shape[-3:]:
        raise ValueError(
            f"a covariance must have shape (..., P, n, n), with n up to {MAX_ANTENNAS}, got {shape}"
        )
    matrices = covariance.to(torch.promote_types(covariance.dtype, torch.complex64))
    return matrices if matrices.ndim > 2 else matrices[None]
