"""One path per distinct arrival: what a cautious beamformer would report."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import choose, put, rows_where, take
from ...model.channel import energy
from ...slots import picked, rank_of
from ..objective.evidence import Fit, PathSet, evaluate, with_fitted_powers
from ..objective.view import View
from ..search.candidates import peaks
from ..search.moves import additions
from ..search.refine import FINE, refine
from .crowding import LEAST_SHARE, crowding, leans

# Paths cancel if their energies add up to this many times that of their sum.
_CANCELLING = 1.25
# A mirror image that holds this share of a peak's energy is as good as the peak.
_AS_GOOD = 0.99
_MOST_PER_CROWD, _POWER_STEPS = 12, 6


def clustered(view: View, whole: PathSet) -> PathSet:
    """The paths that stand alone, and the peaks of a beamformer on each crowd of the others."""
    fit = evaluate(view, whole)[0]
    least = LEAST_SHARE * energy(view.fitted(fit.params, fit.gains))[:, None]
    crowds = _crowds(view, fit, least)
    paths = whole.without(crowds.any(-1) | (fit.energies < least))
    # A crowd is named by its first member.
    owners, first = (crowds.any(-1) & ~crowds.tril(-1).any(-1)).nonzero().unbind(1)
    if not len(owners):
        return paths
    part, own = take((view, fit), owners)
    signal = part.fitted(own.params, own.gains * crowds[owners, first][..., None, None])
    leader = picked(own.params, (own.energies * crowds[owners, first]).argmax(1, keepdim=True))
    found = _peeled(part, signal, least[owners, 0], leader)
    # Each turn adds one crowd's peaks to every channel that has so many crowds.
    turns = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    nothing = PathSet(
        *(field.new_zeros(len(least), *field.shape[1:]) for field in vars(found).values())
    )
    for turn in range(int(turns.max()) + 1):
        coming = put(nothing, *take((owners, found), rows_where(turns == turn)))
        paths = paths.joined(coming, coming.used)

    # The powers follow the larger residual, or faint paths would swell to fill it.
    paths = choose(crowds.flatten(1).any(1), with_fitted_powers(view, paths, _POWER_STEPS), paths)
    strength = evaluate(view, paths)[0].energies
    hidden = (crowding(view, paths) & (strength[:, None, :] > strength[:, :, None])).any(-1)
    return paths.without((hidden | (strength < least)) & (rank_of(strength) > 0))


def _crowds(view: View, fit: Fit, least: Tensor) -> Tensor:
    """Which paths (B, L, L) share a crowd. One that stands alone is in none, even with itself."""
    own, leaning = fit.energies, leans(view, fit)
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


def _peeled(view: View, signal: Tensor, least: Tensor, leader: Tensor) -> PathSet:
    """The strongest path of `signal`, then that of what it leaves, while they have `least` (B,)."""
    view = replace(view, variance=view.variance * torch.nan)
    paths, going = PathSet.empty(view), energy(signal) > least
    for _ in range(_MOST_PER_CROWD):
        if not going.any():
            break
        rest = view.reweighted(signal, view.weights)
        empty = evaluate(rest, PathSet.empty(rest))[0]
        peak = peaks(rest, empty, torch.inf + least)[0][:, :1]
        one: Fit = refine(
            rest, additions(rest, empty, peak, torch.ones_like(empty.used)).paths, FINE
        )
        one = _beside(rest, one, leader)
        going &= one.energies[:, 0] > least
        # What is left beside a peak is its shoulder, not another arrival.
        shoulder = (view.atom.near(one.params, paths.params, 1.0)[:, 0] & paths.used).any(1)
        paths = paths.joined(one, (going & ~shoulder)[:, None])
        signal = signal - rest.fitted(one.params, one.gains)
    return paths


def _beside(view: View, one: Fit, leader: Tensor) -> Fit:
    """`one` path, or a mirror image that is as good and nearer the `leader` (B, 1, D)."""
    atom = view.atom
    for index in range(atom.mirrors(one.params)[0].shape[2]):
        image = atom.confined(atom.mirrors(one.params)[0][:, :, index])
        other = evaluate(view, PathSet(image, one.log_power, one.count))[0]
        theirs, ours = (atom.gaps(own.params, leader).norm(dim=-1)[:, 0, 0] for own in (other, one))
        better = (theirs < ours) & (other.energies[:, 0] > _AS_GOOD * one.energies[:, 0])
        one = evaluate(view, choose(better, other.paths, one.paths))[0]
    return one
