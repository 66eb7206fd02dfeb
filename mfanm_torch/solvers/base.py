"""What all solvers share: input checks, scaling, batching and the result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..batching import collect, over_chunks, per_channel, unflatten
from ..model.geometry import Geometry, check_geometry
from ..model.inputs import checked_inputs, computing, to_unit_rms
from ..model.noise import estimate_noise
from .relaxation.problem import Problem, Variables, noise_weight


@dataclass(frozen=True)
class Solution:
    """A solver's answer, in the input's units, precision and batch shape.

    Attributes:
        channel: (..., P, n_rx, n_tx) the fitted channel `X`, which the norm shrinks a little.
        value: (...) the norm of `X`; `sum_l norm(c[l])` for separated paths under `l2`.
        toeplitz_rx, toeplitz_tx: (..., order, order) each side's complex moment matrix `T`.
        dual: (..., P, n_rx, n_tx) `Q`, which is `(y - X) / tau` with noise.
        converged: (...) whether the solver's tolerance was met. A network never claims so.
        noise_std: (...) the noise level that set `tau`, given or estimated.
    """

    channel: Tensor
    value: Tensor
    toeplitz_rx: Tensor
    toeplitz_tx: Tensor
    dual: Tensor
    converged: Tensor
    noise_std: Tensor


class Solver(nn.Module, ABC):
    """Minimises `0.5 norm(y - X)^2 + tau value(X)`, or `value(y)` when there is no noise."""

    # Tight tolerances are out of single precision's reach.
    works_in_double: ClassVar[bool] = True

    def __init__(self, geometry: Geometry, norm: str) -> None:
        super().__init__()
        check_geometry(geometry)
        self.geometry, self.norm = geometry, norm
        self.problem = Problem(geometry, norm)

    def forward(self, y: Any, noise_std: Any = None) -> Solution:
        """Solve for complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        `noise_std`, one number or one per channel, is the standard deviation of one complex
        entry. `None` estimates it from `y`, and 0 asks for `X = y`.
        """
        inputs = checked_inputs(self.geometry, y, noise_std, self.problem.device)
        with computing(inputs, self.parameters()):
            parts = self._solve_chunks(inputs.y, inputs.noise_std)
            return unflatten(collect(parts, len(inputs.y)), inputs.batch_shape)

    def _solve_chunks(self, y: Tensor, noise_std: Tensor | None) -> Iterator[Solution]:
        return over_chunks(self._solve_scaled, (y, noise_std), 4 * self.problem.entries)

    def _solve_scaled(self, y: Tensor, noise_std: Tensor | None) -> Solution:
        dtype, real = y.dtype, y.real.dtype
        if self.works_in_double:
            y = y.to(torch.complex128)
        y, noise_std, scale = to_unit_rms(y, noise_std)
        if noise_std is None:
            noise_std = estimate_noise(y)
        x, dual, converged = self._solve(y, noise_weight(self.geometry, noise_std))
        # An all-zero channel has the optimum 0, wherever the iteration has got to.
        scale = scale * (y != 0).flatten(1).any(1)
        channel, rx, tx = (
            (field * per_channel(scale, field)).to(dtype)
            for field in (x.channel, *self.problem.toeplitz_pair(x))
        )
        value = (self.problem.value(x) * scale).to(real)
        return Solution(
            channel, value, rx, tx, dual.to(dtype), converged, (noise_std * scale).to(real)
        )

    @abstractmethod
    def _solve(self, y: Tensor, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        """The variables, the dual and `converged` for unit-RMS channels (B, P, n_rx, n_tx)."""

    def extra_repr(self) -> str:
        return f"{self.geometry}, norm={self.norm!r}"
