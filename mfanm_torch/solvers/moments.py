"""Moment vectors of a solution and of the true paths, to hold one against the other."""

import math

import torch
from torch import Tensor

from ..model.channel import sines_of
from ..model.simulation.simulate import Channels
from .base import Moments as Moments
from .base import Solution
from .relaxation.problem import Problem


def side_moments(problem: Problem, solution: Solution) -> Moments:
    matrices = (solution.toeplitz_rx, solution.toeplitz_tx)
    return tuple(lift.read(matrices[side]) for side, lift in problem.arrays)


def solved_moments(problem: Problem, solution: Solution) -> Tensor:
    """`side_moments`, end to end."""
    return torch.cat(side_moments(problem, solution), 1)


def true_moments(problem: Problem, channels: Channels) -> Tensor:
    """The same for the true paths, each with the mass `norm(c[l]) / sqrt(P)`."""
    sines = sines_of(channels.doa, channels.dod)
    weights = channels.gains.norm(dim=-1) / math.sqrt(problem.geometry.n_freq)
    return torch.cat([lift.moments(sines[..., side], weights) for side, lift in problem.arrays], 1)
