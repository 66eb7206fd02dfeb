"""One ADMM step over the grid's cells.

With the split `x = z`, the scaled multiplier `u` and the penalty `rho`:

    t = z - u
    x = t + A^H K^H (K A A^H K^H + rho)^-1 (y - K A t)
    w = z + alpha (x - z) + carry u
    z = gate * w
    u = w - z

With `carry = 1` and the gate of a soft threshold, this is over-relaxed ADMM for the atomic norm on
the grid (Boyd and co-authors, "Distributed optimization and statistical learning via ADMM", 3.4.3).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..batching import per_channel
from .problem import CONTEXT_SIZE, Problem, cell_power
from .weights import SUMMARY_SIZE, LearnedWeights, Memory

# Where every layer starts. With these, the untrained steps converge and take out some noise.
GOOD_RHO, GOOD_THRESHOLD, GOOD_ALPHA = 0.5, 1.0, 1.5


@dataclass
class Cells:
    """What a layer's `gate` decides from.

    Attributes:
        power: (B, D, G_rx, G_tx) that of the point `w` to shrink, as a mean over the snapshots.
            In these units, noise gives each cell of the matched filter `A^H y` a power of 1.
        rho: (B,) the layer's penalty.
        residual_power: (B,) what `t` leaves of each measured entry, over the noise's power.
        problem: the data and the operators.
        memory: what the learned weights pass from layer to layer.
    """

    power: Tensor
    rho: Tensor
    residual_power: Tensor
    problem: Problem
    memory: Memory


@dataclass(frozen=True)
class State:
    """The point `w` (B, S, D, 2, G_rx, G_tx) and its `gate` (B, D, G_rx, G_tx), which fix z and u.

    Both are `None` before the first layer, where z and u are 0.
    """

    w: Tensor | None
    gate: Tensor | None
    memory: Memory

    @property
    def z(self) -> Tensor:
        assert self.w is not None
        assert self.gate is not None
        return self.w * _on_cells(self.gate)


class ChannelLayer(nn.Module):
    """One step of `ChannelADMM`. Override `gate` to change the atoms' weights, or `penalty`.

    Args:
        weights: "equal" or "learned".
        first: whether this is the first layer, which has no multiplier to carry.

    Attributes:
        log_rho, alpha: the penalty's logarithm, and the relaxation.
        log_threshold: with equal weights, that of the norm's weight, in standard deviations of a
            cell's noise.
        carry: with learned weights, the multiplier's share in `w`.
        adaptation: with learned weights, how the three follow the problem and the earlier layers.
    """

    def __init__(self, weights: str, first: bool) -> None:
        super().__init__()
        self.log_rho = nn.Parameter(torch.tensor(math.log(GOOD_RHO)))
        self.alpha = nn.Parameter(torch.tensor(GOOD_ALPHA))
        self.weights: LearnedWeights | None = None
        if weights == "equal":
            self.log_threshold = nn.Parameter(torch.tensor(math.log(GOOD_THRESHOLD)))
            return
        self.weights = LearnedWeights(first)
        self.carry = nn.Parameter(torch.ones(()))
        self.adaptation = nn.Parameter(torch.zeros(CONTEXT_SIZE + SUMMARY_SIZE, 3))

    def penalty(self, problem: Problem, memory: Memory) -> Tensor:
        """The penalty (B,), which is positive. A smaller one follows the data more closely."""
        return (self.log_rho + self._adapted(problem, memory)[:, 0]).exp()

    def gate(self, cells: Cells) -> Tensor:
        """The share (B, D, G_rx, G_tx) of each cell of `w` to keep, from 0 to 1.

        An atom of weight `tau` in the norm has the gate `max(0, 1 - tau / (rho abs(w)))`.
        """
        if self.weights is not None:
            return self.weights(cells.power, cells.residual_power, cells.problem, cells.memory)
        threshold = per_channel(self.log_threshold.exp() / cells.rho, cells.power)
        return (1 - threshold * (cells.power + 1e-12).rsqrt()).relu()

    def forward(self, problem: Problem, state: State) -> State:
        memory = Memory(**vars(state.memory))
        rho, adapted = self.penalty(problem, memory), self._adapted(problem, memory)
        alpha = self.alpha + adapted[:, 1]
        carry = 1.0 if self.weights is None else self.carry + adapted[:, 2]
        if state.w is None or state.gate is None:
            residual = problem.y
            # DDP wants a gradient for every parameter, also for a `carry` that has no work yet.
            w = problem.correction(residual, rho, alpha + 0 * carry)
        else:
            # Since z and u are shares of the last `w`, so are all their sums. That saves passes.
            residual = problem.residual(state.w * _on_cells(2 * state.gate - 1))
            share_of_u = per_channel(carry - alpha, state.gate)
            kept = torch.addcmul(share_of_u, state.gate, 1 - share_of_u)
            w = problem.correction(residual, rho, alpha).addcmul(state.w, _on_cells(kept))
        gate = self.gate(Cells(cell_power(w), rho, problem.power_of(residual), problem, memory))
        return State(w, gate, memory)

    def _adapted(self, problem: Problem, memory: Memory) -> Tensor:
        """What (B, 3) is added to `log_rho`, `alpha` and `carry`."""
        if self.weights is None:
            return torch.zeros_like(problem.context[:, :3])
        inputs = torch.cat([problem.context, memory.summary], 1)
        return 0.3 * inputs @ self.adaptation.to(inputs.dtype)


def _on_cells(gate: Tensor) -> Tensor:
    """A gate (B, D, G_rx, G_tx), shaped to multiply the cells' snapshots and parts."""
    return gate[:, None, :, None]
