"""The data term `0.5 norm(y - K(X))^2`, which is all that a solver knows of the measurement.

`K` is the embedding, then the coupling, the calibration, the pilots and the mask. The step needs

    argmin norm(y - K(X))^2 + odds norm(X - target)^2
        = target + K^H (K K^H + odds)^-1 (y - K(target))

and one decomposition of `K K^H` serves every `odds`. Snapshots and frequencies share one axis of
`X`, (B, S P, rows, columns, 2), since each of them is one block of the problem. The last axis holds
the real and the imaginary part.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..batching import needs_gradient, per_channel
from ..limits import MAX_SOLVER_ENTRIES
from ..model.channel import as_real, power
from ..model.measurement.inputs import to_unit_rms
from ..model.measurement.noise import by_side
from ..model.measurement.operator import Measurement
from .embedding import Embedding
from .relaxation.arithmetic import as_complex

# The first guess is a ridge fit, which damps whatever is measured with less than this share of the
# mean weight. A lower share amplifies more noise, and a higher one shrinks more signal.
GUESS_DAMPING = 0.1


@dataclass(frozen=True)
class DataTerm(ABC):
    """What a solver's step needs of the data. `guess` is a first `X`, of unit RMS."""

    guess: Tensor

    @abstractmethod
    def fit(self, target: Tensor, odds: Tensor) -> Tensor:
        """The minimiser above, for `odds` (B,). At 0, the `X` nearest `target` that fits best."""


@dataclass(frozen=True)
class Decomposed(DataTerm):
    """A term whose `K K^H` is diagonalised, so that its `fit` is exact."""

    @abstractmethod
    def on_measurements(self, dual: Tensor) -> Tensor:
        """The least `w` (B, S, P, K, J) with `K^H w = dual`. Both are complex."""

    @abstractmethod
    def equations(self) -> tuple[Tensor, Tensor]:
        """`R` and `v` (B, S P, M), where `norm(v - R x)` is the misfit that a block can reduce.

        `R` is (B, S P, M, rows columns), or has one column if it is that diagonal.
        """

    @abstractmethod
    def weight_range(self) -> tuple[Tensor, Tensor]:
        """The least and the largest eigenvalue (B,) of `K^H K`."""


def data_term(
    embedding: Embedding, measurement: Measurement, y: Tensor, mask: Tensor | None
) -> Decomposed:
    """The data term of `y` (B, S, P, K, J), which is 0 where `mask` is false."""
    mixes = measurement.mixes or embedding.interpolates
    if not mixes and embedding.complete and mask is None and measurement.calibration is None:
        return whole_channel(embedding, embedding.adjoint(y).flatten(1, 2))
    term = (_Mixed if mixes else _Diagonal).of(embedding, measurement, y, mask)
    counts = (
        y.shape[1:].numel() if mask is None else mask.expand(y.shape).flatten(1).sum(1).clamp(min=1)
    )
    mean_weight = path_energies(measurement, y, mask).sum(1) / counts
    rough = as_complex(term.fit(term.guess, GUESS_DAMPING * mean_weight))
    return replace(term, guess=as_real(to_unit_rms(rough, None)[0]))


def whole_channel(embedding: Embedding, channel: Tensor) -> Decomposed:
    """The term of the complex `channel` (B, S P, rows, columns), measured whole on the lines."""
    known = as_real(channel)
    return _Diagonal(known, known, None, embedding, None)


def entrywise_fit(known: Tensor, weights: Tensor | None, target: Tensor, odds: Tensor) -> Tensor:
    """`DataTerm.fit` where `K^H K` is the diagonal `weights`, and `K^H y = weights * known`."""
    odds = per_channel(odds, target)
    if weights is None:
        return known.lerp(target, odds / (1 + odds))
    return target.lerp(known, weights / (weights + odds).where(weights > 0, 1))


def path_energies(measurement: Measurement, y: Tensor, mask: Tensor | None) -> Tensor:
    """The measured energy (B, S P) of a path of unit gain, on average over its directions."""
    energies = measurement.gains(y)
    energies = (energies if mask is None else energies * mask).sum((-2, -1))
    return energies.expand(y.shape[:3]).flatten(1)


def working_entries(embedding: Embedding, measurement: Measurement, mask: Tensor | None) -> int:
    """The size of one channel's decomposition, or `ValueError` if that is over the limit."""
    if not measurement.mixes and not embedding.interpolates:
        return 0
    n_freq, rows, columns = measurement.shape
    blocks = n_freq * (1 if mask is None else mask.shape[1])
    if _separable(measurement, mask):
        entries = blocks * (rows**2 + columns**2)
    else:
        unknowns = math.prod(embedding.lines.shape)
        entries = rows * columns * max(blocks * rows * columns, unknowns)
    if entries > MAX_SOLVER_ENTRIES:
        raise ValueError(
            f"{rows * columns:,} coupled measurements in each of {blocks:,} blocks are over the "
            "solver's limit: use fewer frequencies or beams, or an Estimator with no solver"
        )
    return entries


@dataclass(frozen=True)
class _Diagonal(Decomposed):
    """Each measurement is of one entry of `X`, which it puts at `known` with a weight.

    `weights` (B, S P, rows, columns, 1) are `None` if they are all 1. `factors` (B, ...) are the
    calibration times the mask.
    """

    known: Tensor
    weights: Tensor | None
    embedding: Embedding
    factors: Tensor | None

    @classmethod
    def of(
        cls, embedding: Embedding, measurement: Measurement, y: Tensor, mask: Tensor | None
    ) -> "_Diagonal":
        factors = measurement.calibrated(y.new_ones(()) if mask is None else mask.to(y.dtype))
        factors = factors.expand(y.shape)
        weights = power(factors)
        known = embedding.adjoint(y / factors.where(weights > 0, 1) * (weights > 0)).flatten(1, 2)
        known, weights = as_real(known), embedding.adjoint(weights).flatten(1, 2)[..., None]
        return cls(torch.zeros_like(known), known, weights, embedding, factors)

    def fit(self, target: Tensor, odds: Tensor) -> Tensor:
        return entrywise_fit(self.known, self.weights, target, odds)

    def on_measurements(self, dual: Tensor) -> Tensor:
        dual = self.embedding(dual.unflatten(1, (-1, self.embedding.lines.n_freq)))
        if self.factors is None:
            return dual
        measured = power(self.factors) > 0
        return dual / self.factors.conj().where(measured, 1) * measured

    def equations(self) -> tuple[Tensor, Tensor]:
        known = as_complex(self.known).flatten(2)
        roots = torch.ones_like(known.real) if self.weights is None else self.weights.sqrt()
        return roots.flatten(2)[..., None].to(known.dtype), roots.flatten(2) * known

    def weight_range(self) -> tuple[Tensor, Tensor]:
        weights = torch.ones_like(self.known) if self.weights is None else self.weights
        return weights.flatten(1).amin(1), weights.flatten(1).amax(1)


@dataclass(frozen=True)
class _Mixed(Decomposed):
    """`K K^H` is `kron(left, right)` of two eigenvector bases, with the eigenvalues `values`.

    Where the sides do not separate, `left` (B, S or 1, P or 1, K J, K J) is the whole basis.
    """

    y: Tensor
    mask: Tensor | None
    left: Tensor
    right: Tensor
    values: Tensor
    embedding: Embedding
    measurement: Measurement

    @classmethod
    def of(
        cls, embedding: Embedding, measurement: Measurement, y: Tensor, mask: Tensor | None
    ) -> "_Mixed":
        with torch.no_grad():
            grams = _grams(embedding, measurement, y, mask)
            (first, left), (second, right) = (torch.linalg.eigh(gram) for gram in grams)
        values = first.clamp(min=0)[..., None] * second.clamp(min=0)[..., None, :]
        left, right, values = (
            part.expand(y.shape[0], -1, -1, -1, -1) for part in (left, right, values)
        )
        n_freq, *sizes = embedding.lines.shape
        zero_guess = y.real.new_zeros(y.shape[0], y.shape[1] * n_freq, *sizes, 2)
        return cls(zero_guess, y, mask, left, right, values, embedding, measurement)

    def fit(self, target: Tensor, odds: Tensor) -> Tensor:
        misfit = self.y - self._forward(as_complex(target).unflatten(1, self.y.shape[1:3]))
        return target + as_real(self._adjoint(self._solve(misfit, odds))).flatten(1, 2)

    def on_measurements(self, dual: Tensor) -> Tensor:
        measured = self._forward(dual.unflatten(1, self.y.shape[1:3]))
        return self._solve(measured, measured.real.new_zeros(measured.shape[0]))

    def equations(self) -> tuple[Tensor, Tensor]:
        n_freq, rows, columns = self.embedding.lines.shape
        units = torch.eye(rows * columns, dtype=self.y.dtype, device=self.y.device)
        units = units.view(-1, 1, 1, 1, rows, columns).expand(-1, -1, -1, n_freq, -1, -1)
        live = self.values > self._rounding
        images = (self._analysed(self._forward(units)) * live).movedim(0, -1)
        values = self._analysed(self.y) * live
        images = images.expand(*values.shape, -1)
        return images.flatten(3, 4).flatten(1, 2), values.flatten(3).flatten(1, 2)

    def weight_range(self) -> tuple[Tensor, Tensor]:
        values, unknowns = self.values.flatten(3), math.prod(self.embedding.lines.shape[1:])
        largest = values.flatten(1).amax(1)
        if values.shape[-1] < unknowns:
            return torch.zeros_like(largest), largest
        return values.sort().values[..., -unknowns].flatten(1).amin(1), largest

    @property
    def _rounding(self) -> Tensor:
        return self.values.amax((1, 2, 3, 4), True) * torch.finfo(self.values.dtype).eps ** 0.7

    def _forward(self, channel: Tensor) -> Tensor:
        return self._masked(self.measurement.forward(self.embedding(channel)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.embedding.adjoint(self.measurement.adjoint(y))

    def _masked(self, y: Tensor) -> Tensor:
        return y if self.mask is None else y * self.mask

    def _analysed(self, y: Tensor) -> Tensor:
        """`y` in the basis of the eigenvectors of `K K^H`."""
        return (
            self.left.mH.resolve_conj()
            @ y.flatten(-2).unflatten(-1, self.values.shape[-2:])
            @ self.right.conj().resolve_conj()
        )

    def _solve(self, misfit: Tensor, odds: Tensor) -> Tensor:
        """`(K K^H + odds)^-1 misfit`, without the directions in which that matrix is singular."""
        odds = per_channel(odds, misfit)
        totals = self.values + odds
        regular = totals > self._rounding
        inverses = regular / totals.where(regular, 1)

        def inverted(y: Tensor) -> Tensor:
            return self._masked(
                (self.left @ (self._analysed(y) * inverses) @ self.right.mT).reshape(y.shape)
            )

        answer = inverted(misfit)
        # Eigenvectors have no derivative where eigenvalues repeat, as with orthonormal beams. So
        # they are held constant, and each round of iterative refinement makes one more order of
        # derivatives right.
        for _ in range(2 * needs_gradient(self.measurement.rx, self.measurement.tx)):
            answer = answer + inverted(
                misfit - self._forward(self._adjoint(answer)) - odds * answer
            )
        return answer


def _separable(measurement: Measurement, mask: Tensor | None) -> bool:
    """Whether `K` is one matrix on each side."""
    return not measurement.paired and all(
        factor is None or 1 in factor.shape[-2:] for factor in (measurement.calibration, mask)
    )


def _grams(
    embedding: Embedding, measurement: Measurement, y: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The two Kronecker factors (B or 1, S or 1, P or 1, m, m) of `K K^H`."""
    n_freq, rows, columns = measurement.shape
    if _separable(measurement, mask):
        matrices = [_side_matrix(embedding, measurement, side, y) for side in range(2)]
        masks = by_side(mask)
    else:
        units = torch.eye(rows * columns, dtype=y.dtype, device=y.device)
        units = units.view(-1, 1, rows, columns).expand(-1, n_freq, -1, -1)
        whole = embedding.adjoint(measurement.adjoint(units)).flatten(2).transpose(0, 1).conj()
        matrices = [whole, y.new_ones(1, 1, 1)]
        masks = (None if mask is None else mask.expand(-1, -1, -1, rows, columns).flatten(3), None)
    grams = [(matrix @ matrix.mH)[None, None] for matrix in matrices]
    left, right = (
        gram if kept is None else gram * (kept[..., None] & kept[..., None, :])
        for gram, kept in zip(grams, masks, strict=True)
    )
    return left, right


def _side_matrix(embedding: Embedding, measurement: Measurement, side: int, like: Tensor) -> Tensor:
    """One side's part (P or 1, beams, n) of `K`, but for an order of its columns."""
    beams, chains = (measurement.rx, measurement.tx)[side], by_side(measurement.calibration)[side]
    if beams is None:
        beams = torch.eye(embedding.antennas[side], dtype=like.dtype, device=like.device)[None]
    beams = beams if chains is None else beams * chains[:, None]
    if (coupling := measurement.couplings[side]) is not None:
        beams = beams @ coupling
    return beams @ embedding.mixer(side, like.dtype) if embedding.interpolates else beams
