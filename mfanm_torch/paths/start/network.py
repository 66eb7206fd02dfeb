"""Starting points from a solver of the atomic norm problem, and that solver's own answer."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from ...batching import collect, over_chunks
from ...model.geometry import Geometry
from ...model.measurement.inputs import Observation, to_unit_rms
from ...model.measurement.pilots import Pilots
from ...slots import leading
from ...solvers.base import Solver
from ...solvers.extraction.pairing import OnLines
from ...solvers.extraction.reading import Relaxed, read_solution
from ...solvers.extraction.seeds import principal_snapshots, solver_paths, starting_paths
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
# The noise that the starter assumes behind beams or a calibration, as a share of the RMS. With
# none, it would blow up the noise of weak beams and antennas.
_ASSUMED_NOISE = 0.1


@dataclass(frozen=True)
class Relaxation:
    """A `solver` on some `frequencies` of the geometry's.

    The default solver `is_starter`: the user did not ask for it, so it is left out wherever it
    would not help. The methods take what was `seen` in the user's own units and precision.
    """

    geometry: Geometry
    solver: Solver
    frequencies: slice | list[int]
    is_starter: bool

    def start(self, seen: Observation, view: View, prior: Prior) -> PathSet:
        """The paths that stand out clearly in the solver's moments."""
        whole = math.prod(self.geometry.shape) * view.snapshots * view.strength.shape[1]
        trusted = (view.entries >= _LEAST_MEASURED * whole) | (not self.is_starter)
        if not trusted.any():
            return PathSet.empty(view)
        few = principal_snapshots(seen, _STARTING_SNAPSHOTS)
        given = few.at(self.frequencies)
        if self.is_starter:
            if not self._serves(given):
                return PathSet.empty(view)
            # So few layers hardly denoise, so the noise level is neither used nor estimated.
            share = _ASSUMED_NOISE if given.measurement.tables else 0.0
            given = replace(given, noise_std=share * to_unit_rms(given.y, None)[2])
        relaxed = self._solved(given)
        counted = bool(prior.least.any())
        count = prior.most.clamp(max=_MOST_STARTS if counted else _UNCOUNTED_STARTS)
        lines, peak = self._on_lines(few, relaxed), prior.threshold / view.n_gains.clamp(min=1)
        params, found, snr = starting_paths(self.solver, relaxed, lines, count, peak)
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
        relaxed = self._solved(seen.at(self.frequencies))
        lines = self._on_lines(seen, relaxed)
        paths = PathSet.at(view, *solver_paths(self.solver, relaxed, lines, count))
        return with_fitted_powers(view, paths, 2)

    def _serves(self, given: Observation) -> bool:
        """Whether the problem is within the solver's size limit, and its beams measure anything."""
        try:
            self.solver.entries(given)
        except ValueError:
            return False
        beams = (given.measurement.rx, given.measurement.tx)
        return all(side is None or side.any() for side in beams)

    def _solved(self, given: Observation) -> Relaxed:
        """The solver's answer at its own frequencies, through its `forward` and its hooks."""
        solver = self.solver

        def solve(_: torch.Tensor, part: Observation) -> Relaxed:
            arguments, options = _as_arguments(part)
            solution = solver(*arguments, **options)
            return read_solution(solution, solver.geometry, solver.embedding, solver.problem)

        # A solution's matrices are far larger than its moments, so few are held at a time.
        batch = len(given.y)
        return collect(over_chunks(solve, (given.y, given), solver.entries(given), batch), batch)

    def _on_lines(self, seen: Observation, relaxed: Relaxed) -> OnLines:
        """What pairing works on: all the data if it is a whole channel, or else the solver's."""
        if seen.mask is None and not seen.measurement.tables and not any(self.geometry.positions):
            lines = OnLines(self.geometry, to_unit_rms(seen.y.detach(), None)[0])
        else:
            lines = OnLines(self.solver.problem.geometry, relaxed.channel.detach())
        few = principal_snapshots(replace(seen, y=lines.y, mask=None), _PAIRING_SNAPSHOTS)
        return replace(lines, y=few.y)


def _as_arguments(seen: Observation) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The call with which a user would hand `seen` to a solver.

    Defaults are left out, so a subclass's `forward` need only take what its author uses.
    """
    measurement = seen.measurement
    snapshots = slice(None) if seen.snapshots else 0
    columns = 0 if measurement.paired else slice(None)
    options: dict[str, Any] = {"snapshots": True} if seen.snapshots else {}
    if seen.mask is not None:
        options["mask"] = seen.mask[:, snapshots, ..., columns]
    if measurement.has_beams:
        options["pilots"] = Pilots(measurement.rx, measurement.tx, measurement.paired)
    y = seen.y[:, snapshots, ..., columns]
    return (y,) if seen.noise_std is None else (y, seen.noise_std), options
