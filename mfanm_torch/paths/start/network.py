"""Starting points from a solver of the atomic norm problem, and that solver's own answer."""

import math
from dataclasses import dataclass, replace

import torch

from ...model.geometry import Geometry
from ...model.measurement.inputs import Observation
from ...slots import leading
from ...solvers.base import Relaxed, Solver
from ...solvers.extraction.pairing import OnLines
from ...solvers.extraction.seeds import principal_snapshots, solver_paths, starting_paths
from ...solvers.starter import Starter
from ..objective.evidence import PathSet, with_fitted_powers
from ..objective.prior import Prior
from ..objective.view import View

# A solver that only starts the search needs few snapshots, and its cost grows with each.
_STARTING_SNAPSHOTS, _PAIRING_SNAPSHOTS = 2, 8
# With less than this share of a channel measured, the relaxation fails where the scan does not.
# For `beams`.
_LEAST_MEASURED = 0.5
# The solver gives at most this many paths, with and without a count. The scan finds the rest.
_MOST_STARTS, _UNCOUNTED_STARTS = 16, 4
# Rough angles leave up to this share of a path behind.
_ROUGHNESS = 0.05


@dataclass(frozen=True)
class Relaxation:
    """A `solver` on some `frequencies` of the geometry's, or the `starter` that runs for it."""

    geometry: Geometry
    solver: Solver
    frequencies: slice | list[int]
    starter: Starter | None

    def start(self, seen: Observation, view: View, prior: Prior) -> PathSet:
        """The paths that stand out clearly in the solver's moments."""
        whole = math.prod(self.geometry.shape) * view.snapshots * view.strength.shape[1]
        trusted = (view.entries >= _LEAST_MEASURED * whole) | (self.starter is None)
        if not trusted.any():
            return PathSet.empty(view)
        few = principal_snapshots(seen, _STARTING_SNAPSHOTS)
        if self.starter is None:
            solver, relaxed = self.solver, self.solver.relax(few.at(self.frequencies))
        else:
            solver = self.starter.network
            try:
                solver.entries(few.at(self.starter.frequencies))
            except ValueError:  # over the solver's size limit
                return PathSet.empty(view)
            relaxed = self.starter.relax(few)
        counted = bool(prior.least.any())
        count = prior.most.clamp(max=_MOST_STARTS if counted else _UNCOUNTED_STARTS)
        lines, peak = (
            self._on_lines(solver, few, relaxed),
            prior.threshold / view.n_gains.clamp(min=1),
        )
        params, found, snr = starting_paths(solver, relaxed, lines, count, peak)
        start, atom = PathSet.at(view, params, found * trusted, snr), view.atom
        if any(self.geometry.sectors):
            start = start.without(
                ((atom.confined(params) - params).abs() > atom.resolution / 2).any(-1)
            )
        if counted:
            return start
        # Two rough angles may stand for one path.
        power = start.log_power.exp() * start.used
        copies = ~leading(power, atom.near(start.params, start.params, 0.5))
        return start.without(copies | (power < _ROUGHNESS * power[:, :1]))

    def answer(self, seen: Observation, view: View, count: torch.Tensor) -> PathSet:
        """The solver's own angles of `count` (B,) paths."""
        relaxed = self.solver.relax(seen.at(self.frequencies))
        lines = self._on_lines(self.solver, seen, relaxed)
        paths = PathSet.at(view, *solver_paths(self.solver, relaxed, lines, count))
        return with_fitted_powers(view, paths, 2)

    def _on_lines(self, solver: Solver, seen: Observation, relaxed: Relaxed) -> OnLines:
        """What pairing works on: all the data if it is a whole channel, or else the solver's."""
        if seen.mask is None and not seen.measurement.tables and not any(self.geometry.positions):
            lines = OnLines(self.geometry, seen.y.detach())
        else:
            lines = OnLines(solver.problem.geometry, relaxed.channel.detach())
        few = principal_snapshots(replace(seen, y=lines.y, mask=None), _PAIRING_SNAPSHOTS)
        return replace(lines, y=few.y)
