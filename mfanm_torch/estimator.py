"""The main job: from a channel to its paths."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from .model.checks import finite_number, one_of, positive_number
from .model.geometry import Geometry, check_geometry
from .model.inputs import Observation, checked_observation, computing
from .model.lobes import ambiguity
from .model.pilots import Pilots
from .paths.capacity import check_room
from .paths.fit.evidence import Guess, evaluate, first_guess, no_paths
from .paths.job import Job
from .paths.mismatch.conditions import Conditions
from .paths.pipeline import Delays, Found, Request, find
from .paths.result import Paths
from .paths.search.moves import moved
from .paths.slots import leading
from .paths.start.pairing import OnLines
from .paths.start.seeds import principal_looks, solver_paths, starting_paths
from .paths.view.space import make_space
from .paths.view.view import View
from .solvers.base import Relaxed, Solver
from .solvers.choice import frequencies_of, named_network
from .solvers.embedding import unserved
from .solvers.starter import Starter

# A solver that only starts the search needs few snapshots, and its cost grows with each.
_STARTING_LOOKS, _PAIRING_LOOKS = 2, 8
# With less than this share of a channel measured, the relaxation fails where the scan does not.
_LEAST_MEASURED = 0.5
# The solver gives at most this many paths, with and without a count. The scan finds the rest.
_MOST_STARTS, _UNCOUNTED_STARTS = 16, 4
_ROUGHNESS = 0.05
_LEVEL_STEPS = 2


class Estimator(nn.Module):
    """Finds the paths of channels `(..., P, n_rx, n_tx)`.

    Args:
        solver: `ADMM`, `ExactSDP` or `UnrolledADMM`, on this geometry or on some of its
            frequencies, to start the search. `None` is a pretrained network, or the search's own
            scan where no network serves the geometry or under half of the channel is measured.
        refine: whether to search for the paths with the most evidence. Without it the solver's own
            angles are reported, no delays are fitted, and the data is taken as ideal.
        delays: `True` gives each path one gain and a delay, `False` a free gain at each
            frequency, and "auto" takes the model with more evidence, channel by channel.
        false_alarm: the chance that noise alone adds a path to a channel.
        earliest_delay: seconds. Delays are reported from there over `geometry.delay_range`.
        assume_ideal: skip the tests for unequal antennas and for noise that is not white.

    Angles, delays, gains and the channel carry gradients to `y` and to the pilots. The solver's
    parameters get gradients only without `refine`: an optimum does not depend on its start.
    """

    def __init__(
        self,
        geometry: Geometry,
        solver: Solver | None = None,
        refine: bool = True,
        delays: Delays = "auto",
        *,
        false_alarm: float = 1e-3,
        earliest_delay: float = 0.0,
        assume_ideal: bool = False,
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        one_of("refine", refine, (True, False))
        one_of("delays", delays, ("auto", True, False))
        one_of("assume_ideal", assume_ideal, (True, False))
        if delays is True and math.isnan(geometry.delay_range):
            raise ValueError("delays=True needs at least 2 different frequencies")
        self.false_alarm = positive_number("false_alarm", false_alarm)
        if self.false_alarm >= 1:
            raise ValueError(
                f"false_alarm is a probability, and must be below 1, got {false_alarm}"
            )
        self.earliest_delay = finite_number("earliest_delay", earliest_delay)
        if abs(self.earliest_delay) > 1e6 * geometry.delay_range:
            raise ValueError(
                f"earliest_delay = {earliest_delay:g} s is far beyond the delay range of "
                f"{geometry.delay_range:.3g} s: is it in seconds?"
            )
        self._starter = None
        if solver is None and not (refine and unserved(geometry)):
            # With `refine` the starter runs instead, and DDP would wait for this one's gradients.
            # It stays, since stored state dicts hold it.
            solver = named_network(geometry, None, refine).requires_grad_(not refine)
            self._starter = Starter(geometry) if refine else None
        self.geometry, self.solver, self.refine, self.delays = geometry, solver, refine, delays
        self.assume_ideal = assume_ideal
        self._frequencies = slice(None) if solver is None else frequencies_of(solver, geometry)
        self.register_buffer("_anchor", torch.zeros(0), persistent=False)
        _warn_if_ambiguous(geometry)

    def forward(
        self,
        y: Any,
        n_paths: int | None = None,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> Paths:
        """The paths of complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        Args:
            n_paths: the number of paths; `None` takes each channel's from its data.
            noise_std: the standard deviation of one complex entry of `y`, one number or one per
                channel; `None` estimates it.
            snapshots: `y` is (..., S, P, n_rx, n_tx): S looks at one scene, which share their
                angles and delays. Each has its own gains, and may have its own timing offset.
            mask: boolean, and broadcasts to `y`. Where it is false, `y` may hold anything.
            pilots: the beams through which `y` (..., P, K, J) or (..., P, K) was measured.
        """
        device = self.get_buffer("_anchor").device
        seen, batch_shape = checked_observation(
            self.geometry, y, noise_std, device, snapshots, mask, pilots
        )
        delays = self.refine and self.delays
        n_paths = check_room(self.geometry, seen, n_paths, delays)
        ideal = self.assume_ideal or not self.refine
        request = Request(n_paths, delays, self.false_alarm, ideal, seen.y.dtype)
        space = make_space(self.geometry, False, self.earliest_delay, seen.y.device)
        finder = self._searched if self.refine else self._unrefined
        with computing(seen, () if self.refine else self.parameters()):
            return Job(space, seen, request, batch_shape, self.refine).run(partial(finder, request))

    @torch.no_grad()
    def _searched(self, request: Request, seen: Observation, view: View) -> Found:
        return find(view, self._start(request, seen, view), request)

    def _start(self, request: Request, seen: Observation, view: View) -> Guess:
        whole = math.prod(self.geometry.shape) * view.looks * view.strength.shape[1]
        trusted = (view.entries >= _LEAST_MEASURED * whole) | (self._starter is None)
        if self.solver is None or not trusted.any():
            return no_paths(view)
        few = principal_looks(replace(seen, y=seen.y.to(request.precision)), _STARTING_LOOKS)
        if self._starter is None:
            solver, relaxed = self.solver, self._relaxed(few)
        else:
            solver = self._starter.network
            try:
                solver.entries(few.at(self._starter.frequencies))
            except ValueError:  # over the solver's size limit
                return no_paths(view)
            relaxed = self._starter.relax(few)
        budget = request.budget(view)
        count = budget.most.clamp(max=_MOST_STARTS if request.n_paths else _UNCOUNTED_STARTS)
        lines = self._on_lines(solver, few, relaxed)
        peak = budget.peak / view.n_gains.clamp(min=1)
        params, found, snr = starting_paths(solver, relaxed, lines, count, peak)
        start = first_guess(view, params, found * trusted, snr)
        if request.n_paths:
            return start
        # Rough angles leave some of a path behind, and two of them may stand for one path.
        copies = ~leading(snr * start.used, view.space.near(params, params, 0.5))
        return moved(start, copies | (snr < _ROUGHNESS * snr[:, :1]))

    def _unrefined(self, request: Request, seen: Observation, view: View) -> Found:
        assert self.solver is not None
        count = request.budget(view).least
        if request.n_paths is None:
            # What unrefined angles leave in the residual would pass for more paths.
            count = self._searched(request, seen, view).paths.count
        seen = replace(seen, y=seen.y.to(request.precision))
        relaxed = self._relaxed(seen)
        lines = self._on_lines(self.solver, seen, relaxed)
        paths = first_guess(view, *solver_paths(self.solver, relaxed, lines, count))
        for _ in range(_LEVEL_STEPS):
            paths = replace(paths, level=paths.level + evaluate(view, paths)[0].rise)
        return Found.of(view, paths, Conditions.ideal(view, view.y.shape[1]))

    def _relaxed(self, seen: Observation) -> Relaxed:
        assert self.solver is not None
        return self.solver.relax(seen.at(self._frequencies))

    def _on_lines(self, solver: Solver, seen: Observation, relaxed: Relaxed) -> OnLines:
        """What pairing works on: all the data if it is a whole channel, or else the solver's."""
        own, plain = self.geometry, seen.mask is None and not seen.measurement.has_beams
        if plain and own.calibration is None and not any(own.positions):
            lines = OnLines(own, seen.y.detach())
        else:
            lines = OnLines(solver.problem.geometry, relaxed.channel.detach())
        few = principal_looks(replace(seen, y=lines.y, mask=None), _PAIRING_LOOKS)
        return replace(lines, y=few.y)

    def extra_repr(self) -> str:
        return f"refine={self.refine}, delays={self.delays!r}"


def _warn_if_ambiguous(geometry: Geometry) -> None:
    for array in geometry.arrays:
        if shift := ambiguity(array):
            warnings.warn(
                f"the geometry is ambiguous: on the {array.name} array, sines {shift:.2g} apart "
                "look alike at every frequency (its elements are too many wavelengths apart), so "
                "an angle may be a grating lobe",
                stacklevel=3,
            )
            return
