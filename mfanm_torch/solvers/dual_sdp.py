"""The dual problem of Chen and Xu's Proposition I, a lower bound on the atomic norm."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..batching import refuse_tracing, unflatten
from ..model.antennas.line import Side
from ..model.checks import positive_number
from ..model.geometry import Geometry
from ..model.measurement.inputs import checked_inputs, to_unit_rms
from ..model.measurement.operator import Measurement
from . import conic
from .embedding import whole_embedding
from .relaxation.first_order import with_first_derivative_only

# SCS's iteration limit, which bounds the time spent on a problem that does not converge.
_MOST_ITERATIONS = 100_000
# Our check of optimality allows this multiple of the tolerance, since SCS measures its residuals in
# another norm, and after scaling the problem.
_RESIDUAL_SLACK = 100
# The condition number past which a coupling's inverse would be mostly rounding.
_WORST_COUPLING = 1e8


@dataclass(frozen=True)
class DualBound:
    """`value` (...) is `Re <dual, y>`, and `dual` (..., P, n_rx, n_tx) is `Q`.

    `converged` (...) says whether `Q` is feasible, and optimal, to the solver's tolerance.
    """

    value: Tensor
    dual: Tensor
    converged: Tensor


class DualSDP(nn.Module):
    """Maximises `Re <Q, y>` over a set of `Q` for which every `abs(chi[p]) <= 1 / sqrt(P)`.

    That asks more than the atomic norm's dual does, so the value is a lower bound on the norm,
    and often a loose one. It needs frequencies that are whole multiples of one base, and evenly
    spaced elements. `value` carries a gradient to `y`.
    """

    def __init__(self, geometry: Geometry, tol: float = 1e-6) -> None:
        super().__init__()
        self.embedding = whole_embedding(geometry, "DualSDP")
        lines = self.embedding.lines
        if not all(side.base for side in lines.sides):
            raise ValueError(
                "DualSDP needs frequencies that are whole multiples of one base; for others, "
                "the dual of ADMM or ExactSDP gives a bound"
            )
        if any(
            coupling and np.linalg.cond(coupling.values).max() > _WORST_COUPLING
            for coupling in geometry.couplings
        ):
            raise ValueError(
                "DualSDP needs every entry of the channel, but the coupling is singular"
            )
        self.geometry, self.tol = geometry, positive_number("tol", tol)
        order = sum(int(_places(side).max()) + 1 for side in lines.sides)
        conic.check_size(geometry, 4 * geometry.n_freq * order**2)

    def forward(self, y: Any) -> DualBound:
        """The bound for complex, noise-free `y` (..., P, n_rx, n_tx)."""
        refuse_tracing()
        inputs = checked_inputs(self.geometry, y, None, torch.device("cpu"))
        dual, converged = (
            torch.zeros_like(inputs.y),
            inputs.y.new_ones(len(inputs.y), dtype=torch.bool),
        )
        if len(inputs.y):
            lines, y = self.embedding.lines, inputs.y.to(torch.complex128)
            measurement = Measurement.of(self.geometry, None, y.device, y.dtype)
            chains = measurement.uncoupled.calibrated(y.new_ones(()))
            undo = replace(measurement, calibration=None).mapped(torch.linalg.inv)
            embedding = self.embedding.to(y.device)
            unit = to_unit_rms(embedding.adjoint(undo.forward(y / chains)), None)[0]
            parameters = (torch.view_as_real(unit).flatten(1),)
            layer = _compiled(lines)
            (flat, *rest), answered = conic.solve(layer, parameters, self.tol, _MOST_ITERATIONS)
            # The layer's variable is sqrt(P) Q, which puts both corners on one scale.
            q = torch.view_as_complex(flat.reshape(*unit.shape, 2).contiguous())
            dual = undo.adjoint(embedding(q)) / chains.conj() / math.sqrt(lines.n_freq)
            dual = dual.to(inputs.y.dtype)
            converged = answered & _optimal(lines, q, unit, rest, _RESIDUAL_SLACK * self.tol)
        value = _inner(dual, with_first_derivative_only(inputs.y))
        return unflatten(DualBound(value, dual, converged), inputs.batch_shape)


def _optimal(geometry: Geometry, q: Tensor, y: Tensor, rest: list[Tensor], slack: float) -> Tensor:
    """Whether the blocks are semidefinite, and the value meets the multipliers' bound."""
    rx, tx = (torch.complex(packed + packed.mT, packed - packed.mT) / 2 for packed in rest[:2])
    rows, columns = (torch.from_numpy(_places(side)) for side in geometry.sides)
    feasible = torch.ones(len(q), dtype=torch.bool, device=q.device)
    for p in range(geometry.n_freq):
        spread = q.new_zeros(len(q), rx.shape[1], tx.shape[1])
        spread[:, rows[p, :, None], columns[p]] = q[:, p]
        block = torch.cat([torch.cat([rx, spread], 2), torch.cat([spread.mH, tx], 2)], 1)
        feasible &= torch.linalg.eigvalsh(block)[:, 0] > -slack
    value = _inner(q, y)
    gap = (value - (rest[2] + rest[3]).reshape(-1)).abs()
    return feasible & (gap < slack * value.abs().clamp(min=1))


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).real.sum((1, 2, 3))


def _places(side: Side) -> np.ndarray:
    """Where each frequency's elements (P, n) sit on the virtual array."""
    assert side.base is not None
    return np.outer(np.round(np.array(side.nu) / side.base).astype(int), np.arange(side.n))


@lru_cache(maxsize=8)
def _compiled(geometry: Geometry) -> Any:
    import cvxpy as cp

    n_freq, n_rx, n_tx = geometry.shape
    y, q = cp.Parameter(2 * math.prod(geometry.shape)), cp.Variable(2 * math.prod(geometry.shape))
    constraints, traces, grams, corners, spreads = [], [], [], [], []
    for side in geometry.sides:
        places = _places(side)
        order = int(places.max()) + 1
        # A Hermitian matrix is the symmetric part of a real one, plus j times its skew part.
        packed = cp.Variable((order, order))
        grams.append(packed)
        corners.append(((packed + packed.T) / 2, (packed - packed.T) / 2))
        # Unit trace and zero sums on the other diagonals: w^H P w = 1 for every steering vector.
        traces.append(cp.trace(packed) == 1)
        offsets = [k for k in range(1 - order, order) if k]
        constraints += [cp.sum(cp.multiply(np.eye(order, k=k), packed)) == 0 for k in offsets]
        spreads.append([scipy.sparse.csr_array(np.eye(order)[:, row]) for row in places])

    for p in range(n_freq):
        block = q[2 * p * n_rx * n_tx : 2 * (p + 1) * n_rx * n_tx]
        re, im = (
            spreads[0][p] @ cp.reshape(block[part::2], (n_rx, n_tx), order="C") @ spreads[1][p].T
            for part in range(2)
        )
        real = cp.bmat([[corners[0][0], re], [re.T, corners[1][0]]])
        imag = cp.bmat([[corners[0][1], im], [-im.T, corners[1][1]]])
        constraints.append(cp.bmat([[real, -imag], [imag, real]]) >> 0)
    program = cp.Problem(cp.Minimize(-y @ q), [*traces, *constraints])
    return conic.make_layer(program, [y], [q, *grams, *(t.dual_variables[0] for t in traces)])
