"""What path extraction needs of a `Solution`, which a user's own code may have made or changed."""

from dataclasses import dataclass

from torch import Tensor

from ...batching import choose, per_channel
from ...model.channel import as_real
from ...model.geometry import Geometry
from ...model.measurement.operator import Measurement
from ..base import Moments, Solution
from ..data_term import data_term
from ..embedding import Embedding
from ..posing import of_unit_gain
from ..relaxation.arithmetic import as_complex
from ..relaxation.problem import Problem

# A `channel` that differs from the solver's own by over this share of its peak has been changed.
# Single precision's rounding stays below it.
_CHANGED = 1e-4


@dataclass(frozen=True)
class Relaxed:
    """The `moments` of a flat batch, and its ideal `channel` (B, S, P, rows, columns) on the lines.

    Each has a peak of 1, so that no square leaves the float range. `scale` (B,) was the channel's.
    """

    moments: Moments
    channel: Tensor
    scale: Tensor


def read_solution(
    solution: Solution, geometry: Geometry, embedding: Embedding, problem: Problem
) -> Relaxed:
    """The moments and the ideal channel of a `solution` on this geometry, or `ValueError`."""
    if not isinstance(solution, Solution):
        raise ValueError(f"expected a solver's Solution, got {type(solution).__name__}")
    matrices, ideal = (solution.toeplitz_rx, solution.toeplitz_tx), solution._on_lines
    if (
        any(matrices[side].shape[-1] != lift.order for side, lift in problem.arrays)
        or solution.channel.shape[-3:] != geometry.shape
        or (ideal is not None and ideal.shape[-3:] != embedding.lines.shape)
    ):
        raise ValueError(f"this is no solution that a solver gave on {geometry}")
    batch = solution.value.numel()
    snapshots = solution.channel.shape[solution.value.ndim : -3].numel()
    moments = tuple(
        lift.read(matrices[side].reshape(batch, lift.order, lift.order))
        for side, lift in problem.arrays
    )
    channel = solution.channel.reshape(batch, snapshots, *geometry.shape)
    if not all(part.isfinite().all() for part in (channel, *moments)):
        raise ValueError("the solution must be finite, got NaN or infinity")
    shape = (batch, snapshots, *embedding.lines.shape)
    ideal = channel.new_zeros(shape) if ideal is None else ideal.reshape(shape).to(channel.dtype)
    ideal = _behind(channel, ideal, geometry, embedding)
    return Relaxed(tuple(map(_of_unit_peak, moments)), _of_unit_peak(ideal), _peak(ideal))


def _behind(channel: Tensor, ideal: Tensor, geometry: Geometry, embedding: Embedding) -> Tensor:
    """The ideal channel nearest to the solver's own, `ideal`, that gives the public `channel`."""
    measurement = Measurement.of(geometry, None, channel.device, channel.dtype)
    if embedding.complete and not measurement.tables:
        return embedding.adjoint(channel)
    changed = _peak(measurement.calibrated(embedding(ideal)) - channel) > _CHANGED * _peak(channel)
    if not changed.any():
        return ideal
    measurement, gain = of_unit_gain(measurement, channel.dtype)
    data = data_term(embedding, measurement, channel / gain, None)
    fitted = data.fit(as_real(ideal).flatten(1, 2), channel.real.new_zeros(len(channel)))
    return choose(changed, as_complex(fitted).view_as(ideal), ideal)


def _peak(values: Tensor) -> Tensor:
    return as_real(values.detach()).flatten(1).abs().amax(1)


def _of_unit_peak(values: Tensor) -> Tensor:
    parts, peak = as_real(values), _peak(values)
    parts = parts / per_channel(peak.where(peak > 0, 1), parts)
    return as_complex(parts) if values.is_complex() else parts
