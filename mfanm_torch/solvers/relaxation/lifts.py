"""Lifts: linear maps from one side's real moments `t` to the matrices of the problem.

The moments describe a measure `mu` over sines `u`. Each lift gives the lags
`r(x) = integral exp(-2j pi x u) dmu(u)` at `x = nu[p] * k`, which fill `U_p`, and a Toeplitz
matrix `T` that is positive semidefinite exactly when such a measure exists.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy.fft import dct
from scipy.special import jv
from torch import Tensor
from torch.nn.functional import pad

from ...limits import MAX_MOMENTS, MAX_SOLVER_ENTRIES
from ...model.antennas.line import Side
from ...model.channel import phasor
from .arithmetic import packed
from .table import Table, WithConstants
from .toeplitz import diagonal_lengths, lags_of, pool, spread, toeplitz

# The Bessel series is cut where its terms fall below this. A lower limit makes the lift more exact,
# and its matrix larger.
_CHEBYSHEV_TAIL = 1e-7
# Up to this many moments, one product with a table builds a cone faster than indexing does.
_DENSE_MOMENTS = 80


class Lift(WithConstants, ABC):
    """One side's maps. `order` is the size of `T`, and `size` the number of moments."""

    near: Tensor
    far: Tensor

    def __init__(self, side: Side, order: int, size: int) -> None:
        super().__init__()
        self.side, self.order, self.size = side, order, size
        lags = self._lag_table()
        table = packed(torch.cat([lags[..., 1:].flip(-1).conj(), lags], -1))
        self.table = Table(table.flatten(1))
        far = self._hankel_places()
        near = lags_of(far.shape[-1]).abs()[None]
        self.register_constant("near", near)
        self.register_constant("far", far)
        self.cones: Table | None = None
        if size <= _DENSE_MOMENTS:
            self.cones = Table(self.cone(torch.eye(size, dtype=torch.float64)).flatten(1))

        # One simultaneous diagonalisation serves every pair of penalties.
        weighted = (table * diagonal_lengths(side.n)).flatten(1)
        root = self._cone_curvature().rsqrt()
        curvature, basis = torch.linalg.eigh(root[:, None] * (weighted @ table.flatten(1).T) * root)
        self.basis, self.curvature = Table(root[:, None] * basis), Table(curvature.clamp(min=0))

    def lags(self, t: Tensor) -> Tensor:
        """The diagonals (B, P, 2 n - 1) of the packed `U_p`, from lag 1 - n, for `t` (B, size)."""
        return (t @ self.table.at(t.dtype)).unflatten(-1, (-1, 2 * self.side.n - 1))

    def lags_adjoint(self, lags: Tensor) -> Tensor:
        return lags.flatten(1) @ self.table.at(lags.dtype).T

    def solve(self, right: Tensor, block_penalty: Tensor, cone_penalty: Tensor) -> Tensor:
        """`t` such that `(block_penalty H_blocks + cone_penalty H_T) t = right`; both (B, 1)."""
        basis, curvature = self.basis.at(right.dtype), self.curvature.at(right.dtype)
        scales = cone_penalty.addcmul(block_penalty, curvature)
        return (right @ basis / scales) @ basis.T

    def cone(self, t: Tensor) -> Tensor:
        """Real symmetric blocks (..., blocks, m, m), together unitarily similar to `T`.

        Each is a Toeplitz matrix of the first moments plus a Hankel matrix.
        """
        if self.cones is not None:
            return (t @ self.cones.at(t.dtype)).unflatten(-1, self.far.shape)
        signed = pad(torch.cat([t, -t], -1), (0, 1))
        return spread(signed, self.far) + spread(t, self.near)

    def cone_adjoint(self, blocks: Tensor) -> Tensor:
        """The adjoint of `cone`."""
        if self.cones is not None:
            return blocks.flatten(-3) @ self.cones.at(blocks.dtype).T
        signed = pool(blocks, self.far, 2 * self.size + 1)
        together = blocks.sum(-3, keepdim=True) if self.far.shape[0] > 1 else blocks
        plus, minus, _ = signed.split(self.size, -1)
        return pool(together, self.near, self.size) + plus - minus

    def _cone_curvature(self) -> Tensor:
        """The diagonal of `H_T`: how many entries of `T` hold each moment."""
        return self.cone_adjoint(self.cone(torch.ones(1, self.size, dtype=torch.float64)))[0]

    @abstractmethod
    def _lag_table(self) -> Tensor:
        """The lags (size, P, n) of each unit moment vector, in complex128."""

    @abstractmethod
    def moments(self, sines: Tensor, weights: Tensor) -> Tensor:
        """The moments (B, size) of point masses `weights` at `sines`, both (B, L)."""

    @abstractmethod
    def toeplitz(self, t: Tensor) -> Tensor:
        """`T` (B, order, order), complex."""

    @abstractmethod
    def read(self, matrices: Tensor) -> Tensor:
        """The moments of `T`: the inverse of `toeplitz`."""

    @abstractmethod
    def _hankel_places(self) -> Tensor:
        """Where the entries (blocks, m, m) of the cone's Hankel part are in `(t, -t, 0)`."""


class HarmonicLift(Lift):
    """For `nu[p] = k_p * base`: `t` holds the real, then the imaginary parts of `r(m * base)`."""

    def __init__(self, side: Side, base: float) -> None:
        self.base = base
        order = _harmonic_order(side, base)
        super().__init__(side, order, 2 * order - 1)

    def _column(self, t: Tensor) -> Tensor:
        return torch.complex(t[..., : self.order], pad(t[..., self.order :], (1, 0)))

    def _pack(self, column: Tensor) -> Tensor:
        return torch.cat([column.real, column.imag[..., 1:]], -1)

    def _lag_table(self) -> Tensor:
        multiples = torch.tensor([round(nu / self.base) for nu in self.side.nu])
        columns = self._column(torch.eye(self.size, dtype=torch.float64))
        return columns[:, multiples[:, None] * torch.arange(self.side.n)]

    def moments(self, sines: Tensor, weights: Tensor) -> Tensor:
        lags = torch.arange(self.order, dtype=sines.dtype, device=sines.device)
        atoms = phasor(-2 * math.pi * self.base * sines[..., None] * lags)
        return self._pack((weights[..., None] * atoms).sum(-2))

    def toeplitz(self, t: Tensor) -> Tensor:
        return toeplitz(self._column(t))

    def read(self, matrices: Tensor) -> Tensor:
        return self._pack(matrices[..., 0])

    def _hankel_places(self) -> Tensor:
        # With J the reversal, (I + jJ) / sqrt(2) turns T = A + jB into the real A - BJ.
        lags = lags_of(self.order).flip(-1)
        places = self.order - 1 + lags.abs() + self.size * (lags > 0)
        return places.masked_fill(lags == 0, 2 * self.size)[None]


class ChebyshevLift(Lift):
    """For any frequencies: `t[m] = integral cos(m arccos u) dmu`, and `r` is a Bessel series."""

    def __init__(self, side: Side) -> None:
        order = _chebyshev_order(side)
        super().__init__(side, order, order)

    def _lag_table(self) -> Tensor:
        # The series' coefficients 2 (-j)^m J_m(2 pi x) are a cosine transform of exp(-2j pi x u).
        nodes = np.cos(np.pi * (np.arange(2 * self.order) + 0.5) / (2 * self.order))
        series = []
        for nu in self.side.nu:
            samples = np.exp(-2j * np.pi * nu * np.outer(nodes, np.arange(self.side.n)))
            series.append(dct(samples, axis=0)[: self.order] / len(nodes))
        table = np.stack(series, axis=1)
        table[0] /= 2
        return torch.from_numpy(table)

    def moments(self, sines: Tensor, weights: Tensor) -> Tensor:
        degrees = torch.arange(self.order, dtype=sines.dtype, device=sines.device)
        return (weights[..., None] * (sines.acos()[..., None] * degrees).cos()).sum(-2)

    def toeplitz(self, t: Tensor) -> Tensor:
        return toeplitz(t + 0j)

    def read(self, matrices: Tensor) -> Tensor:
        return matrices[..., 0].real

    def _hankel_places(self) -> Tensor:
        # A real symmetric Toeplitz matrix splits over the even and the odd vectors.
        half = self.order // 2
        places = lags_of(half).flip(-1) + half
        return torch.stack([places, places + self.size])


def make_lift(side: Side) -> Lift:
    """The lift with the smaller `T`. A single antenna has one moment, the total weight."""
    check_lift(side)
    if side.n == 1:
        return HarmonicLift(side, min(side.nu))
    base = harmonic_base(side)
    return HarmonicLift(side, base) if base else ChebyshevLift(side)


def check_lift(side: Side) -> None:
    """Raise `ValueError` if the side's lift would be over a size limit."""
    base = min(side.nu) if side.n == 1 else harmonic_base(side)
    size = 2 * _harmonic_order(side, base) - 1 if base else _chebyshev_order(side)
    if size > MAX_MOMENTS:
        raise ValueError(
            f"an array {max(side.nu) * (side.n - 1):.0f} wavelengths long needs {size} "
            f"moments, over the limit of {MAX_MOMENTS}: is the spacing in metres?"
        )
    if size * len(side.nu) * side.n > MAX_SOLVER_ENTRIES:
        raise ValueError(
            f"{len(side.nu)} frequencies on {side.n} antennas are over the solver's limit: "
            "build it on geometry.at(fewer), as Estimator does by default"
        )


def harmonic_base(side: Side) -> float | None:
    """The side's base, if it has one and the harmonic lift on it is the smaller lift."""
    if side.base and _harmonic_order(side, side.base) <= _chebyshev_order(side):
        return side.base
    return None


def _harmonic_order(side: Side, base: float) -> int:
    return round(max(side.nu) / base) * (side.n - 1) + 1


def _chebyshev_order(side: Side) -> int:
    """The first even degree at which the Bessel series of the longest lag has died out."""
    kappa = 2 * math.pi * max(side.nu) * (side.n - 1)
    order = 2 * math.ceil(kappa / 2) + 2
    while jv(order, kappa) > _CHEBYSHEV_TAIL:
        order += 2
    return order
