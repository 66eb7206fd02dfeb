"""One layer of the unrolled network, which a user's subclass can change."""

from functools import partial

import torch
from torch import Tensor, nn

from ..batching import map_tensors
from . import step
from .data_term import DataTerm
from .relaxation.arithmetic import packed_product
from .relaxation.problem import Problem
from .relaxation.psd import (
    PLAIN_BEND,
    project_packed,
    project_psd,
    project_psd_by_polynomial,
    project_psd_roughly,
)

# The parameters of every layer. Those of two entries are for the blocks and for the `T` cones.
STEP_PARAMETERS = ("log_rho", "log_tau", "alpha", "momentum", "inertia", "carry", "reflection")


class ADMMLayer(nn.Module):
    """One ADMM step. Its parameters are pure numbers, so they carry over between geometries.

    As built, the layer is a plain step. To change the method, override `log_penalties` in a
    subclass, and give that class to `UnrolledADMM` as `layer`. A subclass may add parameters,
    buffers and submodules, and its constructor must pass `sign_steps` on to this one.

    Attributes:
        log_rho: (2,) the penalties. Pairs are for the blocks and for the `T` cones.
        log_tau: a factor on the norm's weight.
        alpha: (2,) the relaxation.
        momentum: extrapolates the variables.
        inertia: (2,) extrapolates the points that are projected.
        carry, reflection: (2,) the multipliers' weights in the projection and in the minimisation.
        bend: (2, 5) the polynomials that stand in for the projections, if `sign_steps` is 1.
    """

    def __init__(self, sign_steps: int | None = None) -> None:
        super().__init__()
        self.sign_steps = sign_steps
        self.log_rho = nn.Parameter(torch.tensor(step.GOOD_RHO).log())
        self.log_tau = nn.Parameter(torch.zeros(()))
        self.alpha = nn.Parameter(torch.tensor(step.GOOD_ALPHA))
        self.momentum = nn.Parameter(torch.zeros(()))
        self.inertia = nn.Parameter(torch.zeros(2))
        self.carry = nn.Parameter(torch.ones(2))
        self.reflection = nn.Parameter(torch.ones(2))
        if sign_steps == 1:
            self.bend = nn.Parameter(torch.tensor([PLAIN_BEND] * 2))

    def log_penalties(self, y: Tensor, tau: Tensor, x: Tensor) -> Tensor:
        """The logarithms of the penalties, for the blocks and for the `T` cones.

        The arguments are real, in the precision of the layer's parameters. Do not write to them.

        Args:
            y: (B, S P, rows, columns, 2) the input, as an ideal channel of unit RMS on the two
                uniform lines of the relaxation. The last axis holds the real and the imaginary
                part. Behind a mask, beams or a calibration it is a regularised least-squares fit.
            tau: (B,) the weight of the norm, which is proportional to the noise's share of the
                RMS. It is 0 for an exact fit.
            x: like `y`; the channel that the layers before this one have reached.

        Returns:
            (B, 2) for each channel, or (2,) for all of them.
        """
        return self.log_rho

    def forward(
        self, problem: Problem, data: DataTerm, tau: Tensor, state: step.State, before: step.State
    ) -> step.State:
        """The state after `state`. `before` is the state one layer earlier."""
        dtype, x = tau.dtype, state.x
        alpha, momentum = self.alpha.to(dtype), self.momentum.to(dtype)
        inertia, carry = self.inertia.to(dtype), self.carry.to(dtype)
        penalties = step.scaled_penalties(problem, data, self._rho(data.guess, tau, x.channel))
        if state.w:
            x = map_tensors(partial(torch.lerp, weight=-momentum), x, before.x)
        else:
            # A first layer has nothing to carry, but DDP wants a gradient for every parameter.
            alpha = alpha + 0 * (carry + inertia + momentum)
        points = step.aim(state, problem.cones(x), penalties, alpha, carry, (inertia, before.w))
        projections = self._projection(0, dtype), self._projection(1, dtype)
        tau, reflection = tau * self.log_tau.to(dtype).exp(), self.reflection.to(dtype)
        return step.advance(problem, data, tau, points, penalties, projections, reflection)

    def _rho(self, y: Tensor, tau: Tensor, x: Tensor) -> Tensor:
        """The checked penalties, in the precision of the data."""
        # The network serves both precisions, but a subclass's `nn.Linear` takes only its weights'.
        precision = self.log_rho.dtype
        log_rho = self.log_penalties(y.to(precision), tau.to(precision), x.to(precision))
        shape = tuple(log_rho.shape) if isinstance(log_rho, Tensor) else type(log_rho).__name__
        # The rank goes first, since an export that compared B with 2 would be tied to that answer.
        if shape != ((2,) if len(shape) == 1 else (tau.shape[0], 2)):
            raise ValueError(
                f"{type(self).__name__}.log_penalties must give a tensor of shape (2,) or "
                f"(B, 2) = ({tau.shape[0]}, 2), got {shape}"
            )
        return log_rho.to(tau.dtype).exp()

    def _projection(self, cone: int, dtype: torch.dtype) -> step.Projection:
        """The projection of the packed blocks (0), or of the symmetric `T` cones (1)."""
        if self.sign_steps is None:
            return project_psd if cone else project_packed
        product = torch.matmul if cone else packed_product
        if self.sign_steps == 1:
            bend = self.bend.to(dtype)[cone]
            return partial(project_psd_by_polynomial, bend=bend, product=product)
        return partial(project_psd_roughly, steps=self.sign_steps, product=product)
