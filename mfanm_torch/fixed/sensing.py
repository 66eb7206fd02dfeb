"""What is measured, as stages of real tables, and the layers' data term on them."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from ..batching import per_channel
from ..model.channel import as_real, energy
from ..model.geometry import Geometry
from ..model.measurement.operator import Measurement
from ..solvers.data_term import GUESS_DAMPING, DataTerm, entrywise_fit
from ..solvers.embedding import Embedding
from ..solvers.posing import of_unit_gain
from ..solvers.relaxation.arithmetic import as_complex
from ..solvers.relaxation.table import Table, tables_at
from . import stages
from .stages import Product, Selection, Stage, product

# The steps of conjugate gradients in each layer, where beams or uneven lines mix the channel's
# entries. More steps solve the data term more exactly, and each costs a product with `K^H K`.
_GRADIENT_STEPS = 5


@dataclass(frozen=True)
class Sensing:
    """One `Measurement`, all of whose tables are scaled to a peak of 1.

    Attributes:
        lines: from a channel on the solver's two lines to what is measured.
        antennas, beams: from the ideal channel to the calibrated one, and on to what is measured.
        sides: all that happens to each side's response, if the calibration is a product of the two.
        powers: (P, K, J) each entry's, for a path of unit gain.
        antenna_gain, beam_gain: the factors that were taken out of the tables.
        whole: the entries of the lines are measured as they are, in some order.
    """

    lines: list[Stage]
    antennas: list[Stage]
    beams: list[Stage]
    sides: tuple[list[Stage], list[Stage]] | None
    powers: Tensor
    antenna_gain: Tensor | float
    beam_gain: Tensor | float
    paired: bool
    whole: bool

    shared_by_batch: ClassVar[bool] = True


class Antennas(nn.Module):
    """A geometry's calibration and coupling as buffers, which a compiler can read."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        measurement = Measurement.of(geometry, None, torch.device("cpu"), torch.complex128)
        measurement, gain = of_unit_gain(measurement, torch.complex128)
        self.gain, tables = float(gain), measurement.tables
        self.names = list(tables)
        self.separable = not geometry.calibration or geometry.calibration.factors is not None
        if geometry.calibration and geometry.calibration.factors:
            for side, chain in enumerate(map(torch.tensor, geometry.calibration.factors)):
                if (chain != 1).any():
                    chain = chain.expand(-1, geometry.shape[1 + side])
                    tables[f"chain{side}"] = chain / chain.abs().max()
        self.tables = nn.ModuleDict({name: Table(as_real(table)) for name, table in tables.items()})

    def sensing(self, embedding: Embedding, pilots: Measurement, like: Tensor) -> Sensing:
        """The sensing by these antennas and the beams of `pilots`, in the real dtype of `like`."""
        dtype = torch.complex128 if like.dtype == torch.float64 else torch.complex64
        values = map(as_complex, tables_at(self.tables.values(), like.dtype))
        tables: dict = dict(zip(self.tables, values, strict=True))
        pilots, beam_gain = of_unit_gain(pilots, dtype)
        measurement = replace(pilots, **{name: tables[name] for name in self.names})

        n_tx, line_width = embedding.antennas[1], embedding.lines.n_tx
        antennas, beams = stages.of_measurement(measurement)
        matrices = [
            _chained(
                (measurement.rx, measurement.tx)[side],
                tables[f"chain{side}"].diag_embed() if f"chain{side}" in tables else None,
                measurement.couplings[side],
            )
            for side in range(2)
        ]
        mixers = [
            embedding.mixer(i, dtype)[None] if embedding.interpolates else None for i in (0, 1)
        ]
        lines = _selection(embedding)
        if (
            self.separable
            and not measurement.paired
            and (measurement.mixes or embedding.interpolates)
        ):
            width = line_width if embedding.interpolates else n_tx
            lines += product(
                _chained(matrices[0], mixers[0]), _chained(matrices[1], mixers[1]), width
            )
        else:
            lines += product(mixers[0], mixers[1], line_width) + antennas + beams
        sides = product(None, matrices[0], 0), product(None, matrices[1], 0)
        return Sensing(
            lines,
            antennas,
            beams,
            sides if self.separable else None,
            measurement.gains(like),
            self.gain,
            beam_gain,
            measurement.paired,
            embedding.complete and not measurement.tables,
        )


def _chained(*matrices: Tensor | None) -> Tensor | None:
    """The product of the `matrices` that are not `None`, or `None` if all are."""
    chain = None
    for matrix in matrices:
        if matrix is not None:
            chain = matrix if chain is None else chain @ matrix
    return chain


def _selection(embedding: Embedding) -> list[Stage]:
    if embedding.places is None:
        return []
    places = 2 * embedding.places.view(*embedding.antennas, 1)
    return [Selection(torch.cat([places, places + 1], -1), (*embedding.lines.shape[1:], 2))]


def data_term(sensing: Sensing, y: Tensor, mask: Tensor | None, mean_weight: Tensor) -> DataTerm:
    """The data term of `y` (B, S, P, K, J, 2), which is 0 where `mask` (B, ..., 1) is.

    `mean_weight` (B,) is the mean of `sensing.powers` over what was measured.
    """
    back = stages.adjoint(sensing.lines, y)
    term: DataTerm
    if sensing.whole and mask is None:
        known = back.flatten(1, 2)
        return _Entrywise(known, known, None)
    if any(isinstance(stage, Product) for stage in sensing.lines):
        term = _Iterative(back, back, sensing, mask)
    else:
        # K^H K is diagonal, so it shows its diagonal on a matrix of ones.
        ones = back.new_tensor([1, 0]).expand(1, *back.shape[1:])
        weights = _normal(sensing, mask, ones)[..., :1].flatten(1, 2)
        known = back.flatten(1, 2) / weights.where(weights > 0, 1)
        term = _Entrywise(known, known, weights)
    rough = term.fit(back.new_zeros(1, *back.shape[1:]).flatten(1, 2), GUESS_DAMPING * mean_weight)
    mean_square = energy(rough) / rough.shape[1:-1].numel()
    return replace(term, guess=rough * per_channel((mean_square + 1e-20).rsqrt(), rough))


def _normal(sensing: Sensing, mask: Tensor | None, x: Tensor) -> Tensor:
    """`K^H K x`."""
    measured = stages.forward(sensing.lines, x)
    return stages.adjoint(sensing.lines, measured if mask is None else measured * mask)


@dataclass(frozen=True)
class _Entrywise(DataTerm):
    known: Tensor
    weights: Tensor | None

    def fit(self, target: Tensor, odds: Tensor) -> Tensor:
        return entrywise_fit(self.known, self.weights, target, odds)


@dataclass(frozen=True)
class _Iterative(DataTerm):
    """Each block takes a few steps of conjugate gradients, which need no decomposition.

    `back` (B, S, P, rows, columns, 2) is `K^H y`.
    """

    back: Tensor
    sensing: Sensing
    mask: Tensor | None

    def fit(self, target: Tensor, odds: Tensor) -> Tensor:
        x = target.unflatten(1, self.back.shape[1:3])
        odds = per_channel(odds, x)
        direction = residual = self.back - _normal(self.sensing, self.mask, x)
        residual_energy = _inner(residual, residual)
        # Once the residual is gone, the steps must fade smoothly rather than divide 0 by 0.
        guard = 1e-6 * residual_energy + 1e-12
        for _ in range(_GRADIENT_STEPS):
            image = _normal(self.sensing, self.mask, direction).addcmul(odds, direction)
            length = residual_energy / (_inner(direction, image) + guard)
            x, residual = x.addcmul(length, direction), residual.addcmul(-length, image)
            previous_energy, residual_energy = residual_energy, _inner(residual, residual)
            direction = residual.addcmul(residual_energy / (previous_energy + guard), direction)
        return x.flatten(1, 2)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-3, -2, -1), keepdim=True)
