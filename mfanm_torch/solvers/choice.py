"""Which network an `Estimator` gets, and on which of its frequencies."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..model.geometry import Geometry, evenly_spread
from .base import Solver
from .unrolled import UnrolledADMM

# A solver that only starts the search needs few frequencies, and its cost grows with each.
_SOLVER_FREQUENCIES = 16


def named_network(geometry: Geometry, name: str | None, refine: bool = True) -> UnrolledADMM:
    """The network in the file `name`, or the shipped one so called, set up for an `Estimator`."""
    geometry = thinned(geometry, _SOLVER_FREQUENCIES) if refine else geometry
    if name is not None and (Path(name).suffix or Path(name).is_file()):
        return UnrolledADMM.load(name, geometry)
    return UnrolledADMM.pretrained(geometry, name)


def thinned(geometry: Geometry, most: int) -> Geometry:
    """The geometry at no more than `most` of its frequencies."""
    if geometry.n_freq <= most:
        return geometry
    hertz = np.sort(geometry.frequencies)
    if hertz[0] * len(hertz) == hertz[-1] and (np.diff(hertz) == hertz[0]).all():
        # The lowest harmonics keep the small lift that a spread over all of them would lose.
        return geometry.at(hertz[:most])
    return geometry.at(hertz[evenly_spread(hertz, most)])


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
