"""The main job: from a channel to its paths."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .batching import over_chunks, unflatten
from .model.checks import one_of, whole_number
from .model.geometry import Geometry, check_geometry
from .model.inputs import checked_inputs, computing, to_unit_rms
from .model.lobes import ambiguity
from .paths.fit import Data, Fit
from .paths.pipeline import Delays, finish, make_data, rows_for_a_thread
from .paths.result import Paths, joined, report, rescaled
from .paths.search import most_paths, search
from .paths.seeds import solver_paths, starting_paths
from .solvers.base import Solution, Solver
from .solvers.choice import frequencies_of, named_network
from .solvers.moments import side_moments
from .solvers.starter import LEAST_ANTENNAS, Starter

# The least that the search of one channel works on: scans, hops and Hessians.
_SEARCH_ENTRIES = 2**14


class Estimator(nn.Module):
    """Finds the paths of channels `(..., P, n_rx, n_tx)`.

    Args:
        solver: `ADMM`, `ExactSDP` or `UnrolledADMM`, on this geometry or on some of its
            frequencies. Pairing and refinement always use all the data. `None` is the pretrained
            network. With `refine` that works on at most 16 evenly spread frequencies, and calls
            that give `n_paths` start from a lighter one if each array has 5 antennas or more.
        refine: whether to move the solver's angles to the least-squares optimum, repair grating
            lobes and add what the residual holds. Without it no delays are fitted.
        delays: `True` gives each path one gain and a delay, `False` a free gain at each
            frequency, and "auto" takes the delayed model for the channels that it fits.

    Angles, delays, gains and the channel carry gradients to `y`. The solver's parameters get
    gradients only without `refine`: a refined optimum does not depend on where it started.
    """

    def __init__(
        self,
        geometry: Geometry,
        solver: Solver | None = None,
        refine: bool = True,
        delays: Delays = "auto",
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        one_of("refine", refine, (True, False))
        one_of("delays", delays, ("auto", True, False))
        if delays is True and math.isnan(geometry.delay_range):
            raise ValueError("delays=True needs at least 2 different frequencies")
        light = solver is None and refine and min(geometry.shape[1:]) >= LEAST_ANTENNAS
        self._starter = Starter(geometry) if light else None
        if solver is None:
            solver = named_network(geometry, None, refine)
        self.geometry, self.solver, self.refine, self.delays = geometry, solver, refine, delays
        self._solver_frequencies = frequencies_of(solver, geometry)
        _warn_if_ambiguous(geometry)

    def forward(self, y: Any, n_paths: int | None = None, noise_std: Any = None) -> Paths:
        """The paths of complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        Args:
            n_paths: the number of paths; `None` takes each channel's from its data.
            noise_std: the standard deviation of one complex entry, one number or one per
                channel; `None` estimates it.
        """
        inputs = checked_inputs(self.geometry, y, noise_std, self.solver.problem.device)
        if n_paths is not None:
            limit = most_paths(self.geometry, self.refine and self.delays is True)
            n_paths = whole_number("n_paths", n_paths, 1, limit)
        # The solver cuts its own, smaller chunks. The search gains from large ones, up to a point.
        moment_entries = sum(lift.order**2 for lift in self.solver.problem.lifts)
        entries = max(8 * math.prod(self.geometry.shape), 2 * moment_entries, _SEARCH_ENTRIES)
        with computing(inputs, () if self.refine else self.parameters()):
            estimate = partial(self._estimate, n_paths=n_paths)
            least_rows = rows_for_a_thread(self.geometry) if self.refine else None
            parts = over_chunks(estimate, (inputs.y, inputs.noise_std), entries, least_rows)
            return unflatten(joined(parts, len(inputs.y), n_paths or 1), inputs.batch_shape)

    def _estimate(self, given: Tensor, given_std: Tensor | None, n_paths: int | None) -> Paths:
        if not len(given):
            return _no_channels(self.geometry, given)
        y, noise_std, scale = to_unit_rms(given.to(torch.complex128), given_std)
        data = make_data(self.geometry, y, noise_std, given.dtype)
        if self.refine:
            fit = self._search(data, noise_std, given.dtype, n_paths)
            paths = finish(data, fit, n_paths, self.delays, given.dtype)
        else:
            paths = self._unrefined(data, self._solve(data, noise_std, given.dtype), n_paths)
        if noise_std is not None:
            paths = replace(paths, noise_std=noise_std)
        return rescaled(paths, scale, given.dtype)

    def _solve(self, data: Data, noise_std: Tensor | None, dtype: torch.dtype) -> Solution:
        return self.solver(data.y[:, self._solver_frequencies].to(dtype), noise_std)

    @torch.no_grad()
    def _search(
        self, data: Data, noise_std: Tensor | None, dtype: torch.dtype, n_paths: int | None
    ) -> Fit:
        # The delayed model may hold more paths than the free-gain one that leads up to it.
        if n_paths is None or n_paths > most_paths(self.geometry, False):
            return self._search_uncounted(data, self._solve(data, noise_std, dtype))
        # Counting paths takes the sharp moments of a deep network. Finding a known number does not.
        if self._starter is None:
            problem = self.solver.problem
            moments = side_moments(problem, self._solve(data, noise_std, dtype))
        else:
            problem, moments = self._starter.network.problem, self._starter(data.y, dtype)
        count = n_paths * data.live.any(1)
        return search(data, *starting_paths(data, problem, moments, count), n_paths)

    @torch.no_grad()
    def _search_uncounted(self, data: Data, solution: Solution) -> Fit:
        return search(data, *solver_paths(data, self.solver.problem, solution, None), None)

    def _unrefined(self, data: Data, solution: Solution, n_paths: int | None) -> Paths:
        if n_paths is None:
            # What unrefined angles leave in the residual would pass for more paths.
            count = self._search_uncounted(data, solution).count
        else:
            count = n_paths * data.live.any(1)
        return report(data, *solver_paths(data, self.solver.problem, solution, count))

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


def _no_channels(geometry: Geometry, y: Tensor) -> Paths:
    angles, gains = y.real.new_zeros(0, 1), y.new_zeros(0, 1, geometry.n_freq)
    count = y.new_zeros(0, dtype=torch.long)
    return Paths(angles, angles, angles, gains, count, y, angles[:, 0], geometry)
