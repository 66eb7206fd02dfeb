"""One path per distinct arrival: what a cautious beamformer would report."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import put, rows_where, take
from ...model.channel import energy
from ..fit.evidence import Fit, Guess, energies, evaluate, no_paths
from ..fit.refine import refine
from ..search.candidates import peaks
from ..search.moves import additions, moved
from ..slots import rank_of
from ..view.view import View
from .crowding import LEAST_SHARE, crowding, leans

# Paths cancel if their energies add up to this many times that of their sum.
_CANCELLING = 1.25
_MOST_PER_CROWD, _LEVEL_STEPS = 12, 6


def clustered(view: View, guess: Guess) -> Guess:
    """The paths that stand alone, and the peaks of a beamformer on each crowd of the others."""
    fit = evaluate(view, guess)[0]
    least = LEAST_SHARE * energy(view.fitted(fit.params, fit.gains))[:, None]
    crowds = _crowds(view, fit, least)
    paths = moved(guess, crowds.any(-1) | (energies(fit) < least))
    # A crowd is named by its first member.
    owners, first = (crowds.any(-1) & ~crowds.tril(-1).any(-1)).nonzero().unbind(1)
    if not len(owners):
        return paths
    part, own = take((view, fit), owners)
    signal = part.fitted(own.params, own.gains * crowds[owners, first][..., None, None])
    found = _peeled(part, signal, least[owners, 0])
    # Each turn adds one crowd's peaks to every channel that has so many crowds.
    turns = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    nothing = Guess(
        *(field.new_zeros(len(least), *field.shape[1:]) for field in vars(found).values())
    )
    for turn in range(int(turns.max()) + 1):
        coming = put(nothing, *take((owners, found), rows_where(turns == turn)))
        paths = moved(paths, torch.zeros_like(paths.used), coming, coming.used)

    # The levels follow the larger residual, or faint paths would swell to fill it.
    changed = crowds.flatten(1).any(1)[:, None]
    for _ in range(_LEVEL_STEPS):
        paths = replace(paths, level=paths.level + evaluate(view, paths)[0].rise * changed)
    strength = energies(evaluate(view, paths)[0])
    hidden = (crowding(view, paths) & (strength[:, None, :] > strength[:, :, None])).any(-1)
    return moved(paths, (hidden | (strength < least)) & (rank_of(strength) > 0))


def _crowds(view: View, fit: Fit, least: Tensor) -> Tensor:
    """Which paths (B, L, L) share a crowd. One that stands alone is in none, even with itself."""
    own, leaning = energies(fit), leans(view, fit)
    faint = own < least
    # A faint neighbour changes nothing, but many faint ones together may count.
    linked = crowding(view, fit) & (faint[:, :, None] == faint[:, None])
    # Paths that cancel each other mean nothing one by one, however far apart they are.
    together = energy(view.fitted(fit.params, fit.gains * leaning[..., None, None]))
    leaning &= ((own * leaning).sum(1) > _CANCELLING * together)[:, None]
    linked |= leaning[:, :, None] & leaning[:, None]
    # The strongest path leads those linked to it, then the strongest of the rest, and so on.
    crowds, left = torch.zeros_like(linked), linked.any(-1)
    while left.any():
        leader = left & (rank_of(own.masked_fill(~left, -1)) == 0)
        members = left & (linked & leader[:, None]).any(-1)
        crowd = (members | leader) & members.any(1, keepdim=True)
        crowds |= crowd[:, :, None] & crowd[:, None]
        left &= ~members & ~leader
    return crowds


def _peeled(view: View, signal: Tensor, least: Tensor) -> Guess:
    """The strongest path of `signal`, then that of what it leaves, while they have `least` (B,)."""
    view = replace(view, variance=view.variance * torch.nan)
    paths, going = no_paths(view), energy(signal) > least
    for _ in range(_MOST_PER_CROWD):
        if not going.any():
            break
        rest = view.reweighted(signal, view.weights)
        empty = evaluate(rest, no_paths(rest))[0]
        peak = peaks(rest, empty, torch.inf + least)[0][:, :1]
        one = refine(rest, additions(rest, empty, peak, torch.ones_like(empty.used)).paths, 0.01)
        going &= energies(one)[:, 0] > least
        # What is left beside a peak is its shoulder, not another arrival.
        shoulder = (view.space.near(one.params, paths.params, 1.0)[:, 0] & paths.used).any(1)
        paths = moved(paths, torch.zeros_like(paths.used), one, (going & ~shoulder)[:, None])
        signal = signal - rest.fitted(one.params, one.gains)
    return paths
