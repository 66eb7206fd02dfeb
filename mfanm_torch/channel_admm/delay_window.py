"""Which of its aliases each delay is taken to be.

On a comb of frequencies the delays lie on a circle. The measured channel is the same wherever the
circle is cut, but the channel between the measured frequencies is not. A mask that keeps every k-th
tooth makes the circle k times shorter. Places on the circle are in units of the grid's whole range.
"""

import torch
from torch import Tensor

# Entries whose frequencies agree this well with a sparser comb have that comb's aliases.
_ON_A_COMB = 0.98
_CUTS = 64
# Power this share of a period from a cut counts half. An impulse response starts at once and then
# decays, so a cut keeps further from what comes before it than from what follows.
_CLEAR_BEFORE, _CLEAR_AFTER = 0.05, 0.01
# Most channels start at about 0, and one that fills the circle does not show its start. So a cut
# that is `_FAR` from the usual one must spare this share of the power. More suits long channels,
# and less suits weak paths that come well before 0.
_USUAL_CUT, _FAR, _SHARE_TO_MOVE = -0.04, 0.25, 0.1
# A channel's mean delay is taken to lie no earlier than this share of a period before 0.
_EARLIEST_MEAN = 0.25


def comb_stride(combs: Tensor, measured: Tensor) -> Tensor:
    """The k (B,) for which each antenna's `measured` (B, S, P, K, J) entries are k teeth apart."""
    sums = measured.movedim(2, -1) @ combs.flatten(1)
    agreement = sums.square().sum((1, 2, 3)).unflatten(1, (-1, 2)).sum(2)
    strides = torch.arange(1, combs.shape[1] + 1, dtype=sums.dtype, device=sums.device)
    # All phasors of the first comb are 1, so it shows what full agreement is.
    return (strides * (agreement > _ON_A_COMB * agreement[:, :1])).amax(1).clamp(min=1)


def quiet_start(profile: Tensor, stride: Tensor) -> Tensor:
    """Where (B,) to cut the circle, for a power `profile` (B, D) that repeats `stride` times."""
    profile = profile - profile.amin(1, keepdim=True)
    profile = profile / (profile.sum(1, keepdim=True) + 1e-20)
    places = _fractions(profile.shape[1], profile) * stride[:, None]
    cuts = _fractions(_CUTS, profile)
    after = _wrapped(places[:, :, None] - cuts)
    closeness = 1 / (1 + (after / _CLEAR_AFTER) ** 4) + 1 / (1 + ((1 - after) / _CLEAR_BEFORE) ** 2)
    unusual = ((_wrapped(cuts - _USUAL_CUT + 0.5) - 0.5).abs() / _FAR).clamp(max=1.0)
    cut = cuts[((profile[:, None] @ closeness)[:, 0] + _SHARE_TO_MOVE * unusual).argmin(1)]
    # Squares keep the noise in the many empty cells from drawing the mean to the middle.
    weights = profile.square()
    spread = (weights * _wrapped(places - cut[:, None])).sum(1) / (weights.sum(1) + 1e-30)
    return (cut - (cut + spread + _EARLIEST_MEAN).floor()) / stride


def within_window(start: Tensor, stride: Tensor, n_delays: int) -> Tensor:
    """1 (B, D) for the delays in the period that begins at `start` (B,), and 0 for the others."""
    return (cells_after(start, n_delays) * stride[:, None] < n_delays).to(start.dtype)


def first_cell(start: Tensor, n_delays: int) -> Tensor:
    """The index (B,) of the delay at which a window begins. It may lie outside the grid."""
    return (start * n_delays).round()


def cells_after(start: Tensor, n_delays: int) -> Tensor:
    """How many cells (B, D) each delay lies after the window's first, round the circle."""
    cells = torch.arange(n_delays, dtype=start.dtype, device=start.device)
    cells = cells - first_cell(start, n_delays)[:, None]
    return cells - n_delays * ((cells + 0.5) / n_delays).floor()


def _fractions(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) / count


def _wrapped(turns: Tensor) -> Tensor:
    return turns - turns.floor()
