"""Which network an `Estimator` gets, and on which of its frequencies."""

from dataclasses import replace
from pathlib import Path

from ..model.geometry import Geometry
from . import checkpoint
from .base import Solver
from .embedding import SOLVER_FREQUENCIES
from .embedding import thinned as thinned
from .unrolled import UnrolledADMM, default_network

# The network that only starts the search runs on this many frequencies. More would cost time in
# proportion.
_STARTER_FREQUENCIES = 4


def starter(geometry: Geometry) -> UnrolledADMM:
    """The shipped network of one or two layers, which is enough to start the search.

    It is frozen, since it never gets a gradient, and DDP would wait for one.
    """
    few = thinned(geometry, _STARTER_FREQUENCIES)
    return UnrolledADMM.pretrained(few, f"{default_network(few)}-starter").requires_grad_(False)


def named_network(geometry: Geometry, name: str | None, refine: bool = True) -> UnrolledADMM:
    """The network in the file `name`, or the shipped one so called, set up for an `Estimator`."""
    geometry = thinned(geometry, SOLVER_FREQUENCIES) if refine else geometry
    if not name:
        return UnrolledADMM.pretrained(geometry)
    return UnrolledADMM.load(network_file(name), geometry)


def network_file(name: str) -> str | Path:
    """`name` if it is a file's, or else the file of the shipped network so called."""
    return name if Path(name).suffix or Path(name).is_file() else checkpoint.shipped(name)


def frequencies_of(solver: Solver, geometry: Geometry) -> slice | list[int]:
    """Where the solver's frequencies are among the geometry's."""
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must be ADMM, ExactSDP or UnrolledADMM, got {solver!r}")
    # The relaxation knows no sector.
    served = replace(solver.geometry, sectors=geometry.sectors)
    if served == geometry:
        return slice(None)
    places = {hertz: index for index, hertz in reversed(list(enumerate(geometry.frequencies)))}
    if not places.keys() >= set(served.frequencies) or geometry.at(served.frequencies) != served:
        raise ValueError(f"the solver was built for {served}, expected {geometry}")
    return [places[hertz] for hertz in served.frequencies]
