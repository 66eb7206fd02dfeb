"""A loss on what ESPRIT reads from the moments: the subspace, and not the masses."""

import torch
from torch import Tensor

from mfanm_torch.model.channel import sines_of
from mfanm_torch.model.simulation.simulate import Channels
from mfanm_torch.solvers.extraction.vandermonde import decompose, moment_matrix, signal_basis
from mfanm_torch.solvers.moments import Moments
from mfanm_torch.solvers.relaxation.problem import Problem

# Extraction looks at spare dimensions too, so a path that is found in one is not lost.
_SPARE = 1
_FLOOR = 1e-5


def leakage_db(problem: Problem, moments: Moments, channels: Channels) -> Tensor:
    """The share of the true paths' responses that the moments' leading eigenvectors miss.

    Weak paths count as much as strong ones. The mean over the channels is of amplitudes and not
    of decibels, so that the few with a lost path weigh most.
    """
    sines, present = sines_of(channels.doa, channels.dod), (channels.gains != 0).any(-1)
    shares = []
    for (side, lift), t in zip(problem.arrays, moments, strict=True):
        truth = moment_matrix(lift, lift.moments(sines[..., side], present.to(t.dtype)))
        rank = (present.sum(1) + _SPARE).clamp(max=truth.shape[-1] - 1)
        basis = signal_basis(decompose(lift, t), rank)
        shares.append(1 - (truth @ basis * basis).sum((1, 2)) / truth.diagonal(0, 1, 2).sum(1))
    return 20 * (torch.stack(shares).mean(0).clamp(min=0) + _FLOOR).sqrt().mean().log10()
