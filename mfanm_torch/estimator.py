"""The main job: from a channel to its paths."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .batching import over_chunks, unflatten
from .model.checks import one_of, whole_number
from .model.geometry import Geometry, check_geometry
from .model.inputs import checked_inputs, computing, to_unit_rms
from .paths.fit import Data, Fit
from .paths.pipeline import Delays, finish, make_data
from .paths.result import Paths, joined, report, rescaled
from .paths.search import most_paths, search
from .paths.seeds import seed_paths
from .solvers.base import Solution, Solver
from .solvers.unrolled import UnrolledADMM

# The solver only has to start the search, and its cost grows with every frequency.
_SOLVER_FREQUENCIES = 16


class Estimator(nn.Module):
    """Finds the paths of channels `(..., P, n_rx, n_tx)`.

    Args:
        solver: `ADMM`, `ExactSDP` or `UnrolledADMM`, on this geometry or on some of its
            frequencies. `None` is the pretrained network; with `refine` it works on at most 16
            evenly spread frequencies. Pairing and refinement always use all the data.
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
        if solver is None:
            solver = named_network(geometry, None, refine)
        self.geometry, self.solver, self.refine, self.delays = geometry, solver, refine, delays
        self._solver_frequencies = _frequencies_of(solver, geometry)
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
        entries = 4 * self.solver.problem.entries + 8 * math.prod(self.geometry.shape)
        with computing(inputs, () if self.refine else self.parameters()):
            estimate = partial(self._estimate, n_paths=n_paths)
            parts = over_chunks(estimate, (inputs.y, inputs.noise_std), entries)
            return unflatten(joined(parts, len(inputs.y), n_paths or 1), inputs.batch_shape)

    def _estimate(self, given: Tensor, given_std: Tensor | None, n_paths: int | None) -> Paths:
        if not len(given):
            return _no_channels(self.geometry, given)
        y, noise_std, scale = to_unit_rms(given.to(torch.complex128), given_std)
        data = make_data(self.geometry, y, noise_std, given.dtype)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.refine):
            solution = self.solver(y[:, self._solver_frequencies].to(given.dtype), noise_std)
        if self.refine:
            fit = self._search(data, solution, n_paths)
            paths = finish(data, fit, n_paths, self.delays, given.dtype)
        else:
            paths = self._unrefined(data, solution, n_paths)
        if noise_std is not None:
            paths = replace(paths, noise_std=noise_std)
        return rescaled(paths, scale, given.dtype)

    @torch.no_grad()
    def _search(self, data: Data, solution: Solution, n_paths: int | None) -> Fit:
        # The delayed model may hold more paths than the free-gain one that leads up to it.
        if n_paths is not None and n_paths > most_paths(self.geometry, False):
            n_paths = None
        count = None if n_paths is None else n_paths * data.live.any(1)
        return search(data, *seed_paths(data, self.solver.problem, solution, count), n_paths)

    def _unrefined(self, data: Data, solution: Solution, n_paths: int | None) -> Paths:
        if n_paths is None:
            # What unrefined angles leave in the residual would pass for more paths.
            count = self._search(data, solution, None).count
        else:
            count = n_paths * data.live.any(1)
        sines, found = seed_paths(data, self.solver.problem, solution, count)
        return report(data, sines, found)

    def extra_repr(self) -> str:
        return f"refine={self.refine}, delays={self.delays!r}"


def named_network(geometry: Geometry, name: str | None, refine: bool = True) -> UnrolledADMM:
    """The network in the file `name`, or the shipped one so called, set up for an `Estimator`."""
    geometry = _thinned(geometry) if refine else geometry
    if name is not None and (Path(name).suffix or Path(name).is_file()):
        return UnrolledADMM.load(name, geometry)
    return UnrolledADMM.pretrained(geometry, name)


def _thinned(geometry: Geometry) -> Geometry:
    if geometry.n_freq <= _SOLVER_FREQUENCIES:
        return geometry
    hertz = np.sort(geometry.frequencies)
    if hertz[0] * len(hertz) == hertz[-1] and (np.diff(hertz) == hertz[0]).all():
        # The lowest harmonics keep the small lift that a spread over all of them would lose.
        return geometry.at(hertz[:_SOLVER_FREQUENCIES])
    # The middles of equal parts, since the edges of a band are often empty guards.
    middles = (np.arange(_SOLVER_FREQUENCIES) + 0.5) * len(hertz) / _SOLVER_FREQUENCIES
    return geometry.at(hertz[middles.astype(int)])


def _frequencies_of(solver: Solver, geometry: Geometry) -> slice | list[int]:
    """Where the solver's frequencies are among the geometry's."""
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must be ADMM, ExactSDP or UnrolledADMM, got {solver!r}")
    own = solver.geometry
    if own == geometry:
        return slice(None)
    places = {hertz: index for index, hertz in enumerate(geometry.frequencies)}
    same_arrays = replace(own, frequencies=geometry.frequencies) == geometry
    if not same_arrays or not places.keys() >= set(own.frequencies):
        raise ValueError(f"the solver was built for {own}, expected {geometry}")
    return [places[hertz] for hertz in own.frequencies]


def _warn_if_ambiguous(geometry: Geometry) -> None:
    for name, side in zip(("receive", "transmit"), geometry.sides, strict=True):
        if shift := side.ambiguity():
            warnings.warn(
                f"the geometry is ambiguous: on the {name} array, sines {shift:.2g} apart look "
                f"alike at every frequency (its spacing is {min(side.nu):.3g} wavelengths or "
                "more), so an angle may be a grating lobe",
                stacklevel=3,
            )
            return


def _no_channels(geometry: Geometry, y: Tensor) -> Paths:
    angles, gains = y.real.new_zeros(0, 1), y.new_zeros(0, 1, geometry.n_freq)
    count = y.new_zeros(0, dtype=torch.long)
    return Paths(angles, angles, angles, gains, count, y, angles[:, 0], geometry)
