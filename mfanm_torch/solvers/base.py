"""What all solvers share: input checks, batching and the result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..batching import (
    Record,
    collect,
    is_captured,
    map_tensors,
    over_chunks,
    per_channel,
    unflatten,
)
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation, computing
from ..model.measurement.pilots import Pilots
from .data_term import Decomposed, working_entries
from .embedding import Embedding
from .posing import Posed, pose
from .relaxation.arithmetic import as_complex
from .relaxation.problem import Problem, Variables, check_size

# The moments (B, size) of each side with several antennas.
Moments = tuple[Tensor, ...]


@dataclass(frozen=True)
class Solution:
    """A solver's answer, in the input's units, precision and batch shape.

    Attributes:
        channel: (..., P, n_rx, n_tx) the whole fitted channel, through the calibration, which the
            norm shrinks a little. With snapshots it is (..., S, P, n_rx, n_tx).
        value: (...) the norm of the ideal channel `X`; `sum_l norm(c[l])` for separated paths
            under `l2`.
        toeplitz_rx, toeplitz_tx: (..., order, order) each side's complex moment matrix `T`. For a
            panel they are those of its two axes.
        dual: like `y`; with noise it is `y` less what is measured of `X`, over `tau`. It leaves
            out what no channel could explain, such as the disagreement of two equal beams.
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
    # For path extraction: `X`, of which `channel` may show too little, and the
    # `Posed.noise_share`.
    _on_lines: Tensor | None = field(default=None, repr=False)
    _noise_share: Tensor | None = field(default=None, repr=False)


class Solver(nn.Module, ABC):
    """Minimises `0.5 norm(y - K(X))^2 + tau value(X)`, where `K(X)` is what is measured of `X`.

    Without noise it minimises `value(X)` among the `X` that fit.
    """

    # Tight tolerances are out of single precision's reach.
    works_in_double: ClassVar[bool] = True
    # Whether the same operations serve all data, as a trace or a `torch.func` transform needs.
    fixed_work: ClassVar[bool] = False

    def __init__(self, geometry: Geometry, norm: str) -> None:
        super().__init__()
        check_geometry(geometry)
        self.geometry, self.norm = geometry, norm
        self.embedding = Embedding(geometry)
        self.problem = Problem(self.embedding.lines, norm)

    def forward(
        self,
        y: Any,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> Solution:
        """Solve for complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        Args:
            noise_std: the standard deviation of one complex entry of `y`, one number or one per
                channel. `None` estimates it, and 0 asks for an exact fit.
            snapshots: `y` is (..., S, P, n_rx, n_tx), S snapshots that share their angles.
            mask: boolean, and broadcasts to `y`. Where it is false, `y` may hold anything.
            pilots: the beams through which `y` (..., P, K, J) or (..., P, K) was measured.
        """
        observation, batch_shape = self._observed(
            y, noise_std, snapshots=snapshots, mask=mask, pilots=pilots
        )
        return unflatten(self._over_batch(self._solution, observation), batch_shape)

    def _observed(
        self, y: Any, noise_std: Any = None, **measured: Any
    ) -> tuple[Observation, tuple[int, ...]]:
        """The arguments of `forward` as a checked, flat batch, and the user's batch shape."""
        device, in_double = self.problem.device, self.works_in_double
        return checked_observation(
            self.geometry, y, noise_std, device, in_double=in_double, **measured
        )

    def entries(self, observation: Observation) -> int:
        """The working size of one channel, or `ValueError` if that is over a limit."""
        problem, n_snapshots = self.problem, observation.y.shape[1]
        if n_snapshots > 1:
            check_size(problem.geometry, self.norm, n_snapshots)
        cones = problem.entries + (n_snapshots - 1) * problem.block_entries
        return 4 * cones + working_entries(
            self.embedding, observation.measurement, observation.mask
        )

    def _over_batch(
        self, function: Callable[[Observation], Record], observation: Observation
    ) -> Record:
        entries = self.entries(observation)
        with computing(observation, self.parameters()):
            if self.fixed_work and is_captured():
                return function(observation)
            return collect(self._over_chunks(function, observation, entries), len(observation.y))

    def _over_chunks(
        self, function: Callable[[Observation], Record], observation: Observation, entries: int
    ) -> Iterator[Record]:
        return over_chunks(lambda _, part: function(part), (observation.y, observation), entries)

    def _pose(self, observation: Observation) -> Posed:
        dtype = torch.complex128 if self.works_in_double else observation.y.dtype
        return pose(self.geometry, self.embedding, observation, dtype)

    def _solution(self, observation: Observation) -> Solution:
        posed = self._pose(observation)
        return self._reported(observation, posed, *self._solve(posed.data, posed.tau))

    def _reported(
        self, observation: Observation, posed: Posed, x: Variables, dual: Tensor, converged: Tensor
    ) -> Solution:
        """What `_solve` gave, in the user's units."""
        measurement = observation.measurement
        x = map_tensors(lambda part: part * per_channel(posed.scale, part), x)
        value, (rx, tx) = self.problem.value(x), self.problem.toeplitz_pair(x)
        ideal = as_complex(x.channel).unflatten(1, observation.y.shape[1:3])
        channel = measurement.to(ideal.dtype).calibrated(self.embedding(ideal))
        dual = posed.data.on_measurements(as_complex(dual)) / posed.gain
        dual = dual[..., 0] if measurement.paired else dual
        if not observation.snapshots:
            channel, dual = channel[:, 0], dual[:, 0]
        public = channel, value, rx, tx, dual, converged, posed.noise_std
        return _like(observation.y, Solution(*public, ideal, posed.noise_share))

    @abstractmethod
    def _solve(self, data: Decomposed, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        """The variables, the dual `Q` (like `X`) and `converged`, for channels of unit RMS."""

    def extra_repr(self) -> str:
        return f"{self.geometry}, norm={self.norm!r}"


def _like(y: Tensor, record: Record) -> Record:
    """The record in the precision of `y`."""
    real = y.real.dtype
    return map_tensors(
        lambda t: t.to(y.dtype) if t.is_complex() else t.to(real) if t.is_floating_point() else t,
        record,
    )
