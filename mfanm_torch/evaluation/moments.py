"""The moments that the networks are trained on, for losses and plots of a user's own."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.antennas.directions import params_of
from ..model.simulation.simulate import Channels
from ..solvers import moments
from ..solvers.base import Solution, Solver


def true_moments(solver: Solver, channels: Channels) -> Tensor:
    """The moments (B, size) of the true paths: the distinct entries of both Toeplitz matrices.

    Each path has the mass `norm(gains) / sqrt(P)`. They are what `solved_moments` gives for an
    optimum that is exact, and the default target of `NetworkTraining`.
    """
    _check_solver(solver)
    if not isinstance(channels, Channels):
        raise ValueError(f"moments need the true paths of Channels, got {type(channels).__name__}")
    if channels.clean.shape[1:] != solver.geometry.shape:
        raise ValueError(
            f"the channels must be drawn on the solver's {solver.geometry}, with no snapshots; "
            f"got shape {tuple(channels.clean.shape)}"
        )
    directions = (channels.doa, channels.doa_elevation), (channels.dod, channels.dod_elevation)
    sides = zip(solver.geometry.arrays, directions, strict=True)
    params = torch.cat([params_of(array, *direction) for array, direction in sides], -1)
    doa, dod = solver.embedding.sines(params).clamp(-1, 1).asin().unbind(-1)
    return moments.true_moments(solver.problem, replace(channels, doa=doa, dod=dod))


def solved_moments(solver: Solver, solution: Solution) -> Tensor:
    """The same moments (B, size) of the `solver`'s `solution`, with gradients."""
    _check_solver(solver)
    if not isinstance(solution, Solution) or solution.value.ndim != 1:
        raise ValueError("moments need a solver's Solution, with one batch axis")
    return moments.solved_moments(solver.problem, solution)


def _check_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise ValueError(
            f"moments belong to ADMM, ExactSDP or UnrolledADMM, not to {type(solver).__name__}"
        )
