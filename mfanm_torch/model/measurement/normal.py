"""`B^H B` and `B^H Y` at each frequency, for columns that are products of the two sides' factors.

`weights` of `None` are all 1.
"""

import math

import torch
from torch import Tensor

from ...batching import concatenate, take
from ..channel import as_real
from ..factors.atom import Sides
from ..geometry import Geometry
from .operator import Measurement
from .weights import Weights

_WHOLE_ENTRIES = 2**20


def matches(sides: Sides, back: Tensor) -> Tensor:
    """`B^H Y` (B, P, M, S), from `back` (B, S, P, n_rx, n_tx): `y` through the adjoint."""
    (rx, tx), back = sides, back.permute(0, 2, 3, 1, 4)
    # Conjugating the data and the result takes fewer passes than conjugating the atoms.
    beams = (rx @ back.flatten(3).conj()).unflatten(3, back.shape[3:])
    match = (beams * tx[:, :, :, None]).sum(-1) if tx.shape[-1] > 1 else beams[..., 0]
    return match.conj().resolve_conj()


def matches_by_antenna(sides: Sides, back: Tensor) -> Tensor:
    """The part (B, P, M, S, n_rx + n_tx) of `matches` that comes from each antenna."""
    rx, tx = (side.conj() for side in sides)
    by_rx = torch.einsum("bpmj,bspkj->bpmsk", tx, back) * rx[:, :, :, None]
    by_tx = torch.einsum("bpmk,bspkj->bpmsj", rx, back) * tx[:, :, :, None]
    return torch.cat([by_rx, by_tx], -1)


def by_snapshot(match: Tensor) -> Tensor:
    """`match` (B, G, M, S, ...) with a group for each snapshot, as differing masks need."""
    return match.movedim(3, 1).flatten(1, 2).unsqueeze(3)


def grams(
    geometry: Geometry, measurement: Measurement, weights: Weights | None, sides: Sides
) -> Tensor:
    """`B^H B` (B, P or S P, M, M). Its dtype is real where the geometry makes it real."""
    if not separable(geometry, measurement, weights):
        return grams_of_whole_atoms(geometry, measurement, weights, sides)
    gram = side_products(geometry, measurement, weights, measured(geometry, measurement, sides))
    return gram if weights is None else gram * weights.frequency.square()[..., None, None]


def separable(geometry: Geometry, measurement: Measurement, weights: Weights | None) -> bool:
    """Whether a Gram matrix is the product of the two sides' small ones."""
    whole = weights is None or weights.holes is None
    return whole and not measurement.paired and _factorable(geometry, measurement)


def superpose(rx: Tensor, tx: Tensor, amplitudes: Tensor) -> Tensor:
    """The channels (B, S, P, n_rx, n_tx) of responses (B, P, L, n) and factors (B, S, P, L)."""
    weighted = amplitudes.permute(0, 2, 3, 1)[..., None] * tx[:, :, :, None]
    return (rx.mT @ weighted.flatten(3)).unflatten(3, weighted.shape[3:]).permute(0, 3, 1, 2, 4)


def whole_atoms(
    geometry: Geometry,
    measurement: Measurement,
    weights: Weights | None,
    sides: Sides,
    profile: Tensor | None = None,
) -> Tensor:
    """What is measured (B, 1 or S, P, M, K, J) of the columns, with any `Atom.columns` profile."""
    factorable = _factorable(geometry, measurement)
    rx, tx = (
        own[:, None] for own in (measured(geometry, measurement, sides) if factorable else sides)
    )
    rx = rx if profile is None else rx * profile[..., None]
    paired = factorable and measurement.paired
    atoms = (rx * tx)[..., None] if paired else rx[..., None] * tx[..., None, :]
    if not factorable:
        atoms = measurement.forward(atoms.transpose(2, 3)).transpose(2, 3)
    return atoms if weights is None else atoms * weights.whole()[:, :, :, None]


def coupled(measurement: Measurement, sides: Sides) -> Sides:
    """The factors (B, P, M, n) after each side's coupling."""
    rx, tx = (_mixed(*pair) for pair in zip(sides, measurement.couplings, strict=True))
    return rx, tx


def measured(geometry: Geometry, measurement: Measurement, sides: Sides) -> Sides:
    """The factors (B, P, M, K or J) after each side's own coupling, calibration and beams."""
    calibration = geometry.calibration
    chains = calibration.factors if calibration and calibration.factors else (None, None)
    each = zip(coupled(measurement, sides), chains, (measurement.rx, measurement.tx), strict=True)
    rx, tx = (
        _mixed(side if chain is None else side * side.new_tensor(chain)[:, None], beams)
        for side, chain, beams in each
    )
    return rx, tx


def _mixed(side: Tensor, matrix: Tensor | None) -> Tensor:
    if matrix is None:
        return side
    return torch.einsum("bpmn,pkn->bpmk", side, matrix.expand(side.shape[1], -1, -1))


def side_products(
    geometry: Geometry, measurement: Measurement, weights: Weights | None, sides: Sides
) -> Tensor:
    """Each frequency's Gram matrix of `measured` sides, without the frequency's own weight."""
    factors = []
    levels = (None, None) if weights is None else (weights.rx, weights.tx)
    each = zip(sides, geometry.arrays, levels, (measurement.rx, measurement.tx), strict=True)
    for side, array, own, beams in each:
        ideal = own is None and beams is None and measurement.calibration is None
        ideal = ideal and not measurement.is_coupled
        if ideal and array.n == 1:
            continue
        side = side if own is None else side * own[:, None, None]
        factors.append(
            real_gram(side) if ideal and array.symmetric and not geometry.motion else _gram(side)
        )
    return factors[0] * factors[1] if len(factors) > 1 else factors[0]


def real_gram(responses: Tensor) -> Tensor:
    """Inner products (..., M, M) of responses (..., M, n) about the centre of a symmetric array."""
    parts = as_real(responses).flatten(-2)
    return parts @ parts.mT


def grams_of_whole_atoms(
    geometry: Geometry,
    measurement: Measurement,
    weights: Weights | None,
    sides: Sides,
    profile: Tensor | None = None,
    pooled: tuple[int, ...] = (),
) -> Tensor:
    """As `grams`, for any measurement and `profile`, summed over the `pooled` axes."""

    def of(weights: Weights | None, sides: Sides, profile: Tensor | None) -> Tensor:
        atoms = whole_atoms(geometry, measurement, weights, sides, profile)
        groups = [axis for axis in (1, 2) if axis not in pooled]
        rows = atoms.permute(0, *groups, 3, *pooled, 4, 5).flatten(2 + len(groups))
        return _gram(rows[:, None].flatten(1, -3))

    batch, _, columns, _ = sides[0].shape
    snapshots = 1 if weights is None or weights.holes is None else weights.holes.shape[1]
    snapshots = max(snapshots, 1 if profile is None else profile.shape[1])
    shape = measurement.shape if _factorable(geometry, measurement) else measurement.channel_shape
    rows = max(1, _WHOLE_ENTRIES // (snapshots * columns * math.prod(shape)))
    parts = (slice(start, start + rows) for start in range(0, max(batch, 1), rows))
    return concatenate([of(*take((weights, sides, profile), part)) for part in parts])


def _gram(rows: Tensor) -> Tensor:
    return rows.conj().resolve_conj() @ rows.mT


def _factorable(geometry: Geometry, measurement: Measurement) -> bool:
    known = geometry.calibration
    return measurement.calibration is None or (known is not None and known.factors is not None)
