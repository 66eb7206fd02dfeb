"""Which network an `Estimator` gets, and on which of its frequencies."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..model.geometry import Geometry
from .base import Solver
from .unrolled import UnrolledADMM, default_network

# A solver that only starts the search needs few frequencies, and its cost grows with each.
_SOLVER_FREQUENCIES, _STARTER_FREQUENCIES = 16, 4
_STARTER_ANTENNAS = 5


def named_network(geometry: Geometry, name: str | None, refine: bool = True) -> UnrolledADMM:
    """The network in the file `name`, or the shipped one so called, set up for an `Estimator`."""
    geometry = _thinned(geometry, _SOLVER_FREQUENCIES) if refine else geometry
    if name is not None and (Path(name).suffix or Path(name).is_file()):
        return UnrolledADMM.load(name, geometry)
    return UnrolledADMM.pretrained(geometry, name)


def starter_network(geometry: Geometry) -> UnrolledADMM | None:
    """A shipped network of one or two layers, as a constant: no optimiser or state dict sees it.

    There is none for a side of few antennas, where its starts fail more often than deep ones.
    """
    if min(geometry.n_rx, geometry.n_tx) < _STARTER_ANTENNAS:
        return None
    geometry = _thinned(geometry, _STARTER_FREQUENCIES)
    network = UnrolledADMM.pretrained(geometry, f"{default_network(geometry)}-starter")
    for module in network.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach(), persistent=False)
    return network


def _thinned(geometry: Geometry, most: int) -> Geometry:
    if geometry.n_freq <= most:
        return geometry
    hertz = np.sort(geometry.frequencies)
    if hertz[0] * len(hertz) == hertz[-1] and (np.diff(hertz) == hertz[0]).all():
        # The lowest harmonics keep the small lift that a spread over all of them would lose.
        return geometry.at(hertz[:most])
    # The middles of equal parts, since the edges of a band are often empty guards.
    middles = (np.arange(most) + 0.5) * len(hertz) / most
    return geometry.at(hertz[middles.astype(int)])


def frequencies_of(solver: Solver, geometry: Geometry) -> slice | list[int]:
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
