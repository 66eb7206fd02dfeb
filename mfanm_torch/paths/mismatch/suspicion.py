"""Tests of a fit for noise that is not white and for unequal antennas."""

import torch
from scipy.special import gammainccinv
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import power
from ..fit.evidence import Fit
from ..view.view import View
from .conditions import margins, measured
from .update import Residuals, gain_steps, level_span

# How often ideal data fails a test.
_CHANCE = 1e-4
# With over this share of the data's freedom, paths can mimic the antennas' gains.
_ROOMY = 1 / 8
# Among more paths, gains would be fitted to other faults, unless levels span this many nepers.
_MOST_MIMICS, _GROSS_SPAN = 64, 0.35
_SPANNED = 0.45
_FEW_ELEMENTS, _LEAST_SPAN = 8, 0.1


def suspicions(view: View, fit: Fit, counted: bool) -> tuple[Tensor, Tensor]:
    """Whether (B,) the noise differs between frequencies, and whether the antennas may differ.

    A first look at the residual clears most ideal channels. But if the paths were `counted` from
    the data, needless ones may have taken up the antennas' gains.
    """
    fitted = view.fitted(fit.params, fit.gains)
    left = view.y - fitted
    inexact = fit.variance > 10 * view.floor
    share = (fit.spare / view.entries.clamp(min=1))[:, None]
    counts = margins(measured(view))
    noisy, *sides = (
        _uneven(own, count * share) for own, count in zip(margins(power(left)), counts, strict=True)
    )
    pulls, sizes = margins((fitted.conj() * left).real)[1:], margins(power(fitted))[1:]
    pull = (torch.cat(pulls, 1).square() / torch.cat(sizes, 1).clamp(min=1e-300)).sum(1)
    limit = _quantile((torch.cat(counts[1:], 1) > 0).sum(1) - 2)
    mimicked = (fit.count > 1) & (counted | (share[:, 0] < 1 - _ROOMY))
    unequal = sides[0] | sides[1] | (pull / fit.variance > limit) | mimicked
    # Beams mix the antennas, and one look at each cannot tell its gain from more paths.
    unequal &= (view.entries >= 4 * max(view.y.shape[3:])) & (not view.measurement.has_beams)
    if (fit.count > _MOST_MIMICS).any():
        unequal &= (fit.count <= _MOST_MIMICS) | (level_span(view) > _GROSS_SPAN)
    noisy &= inexact
    if len(rows := rows_where(noisy | unequal)):
        part, own = take((view, fit), rows)
        residuals = Residuals.of(part, own)
        frequency, rx, tx = (_uneven(*pair) for pair in zip(*residuals.noise(part), strict=True))
        nothing = torch.zeros_like(counts[1][rows]), torch.zeros_like(counts[2][rows])
        change = gain_steps(part, own, residuals, nothing)[1]
        noisy[rows] &= frequency
        # On few antennas the paths' angles take part in the mimicry, which that step does not see.
        few = (
            mimicked[rows]
            & (view.y.shape[3:].numel() <= _FEW_ELEMENTS)
            & (level_span(part) > _LEAST_SPAN)
        )
        unequal[rows] &= ((rx | tx) & inexact[rows]) | (change > 2 * limit[rows]) | few
    # Paths that span most of each frequency leave no residual to test. Then `y^H R^-1 y` tells.
    if (spanned := inexact & (share[:, 0] < _SPANNED)).any():
        noisy |= spanned & _uneven(margins((view.y.conj() * left).real)[0], counts[0])
    return noisy, unequal


def _uneven(energy: Tensor, freedom: Tensor) -> Tensor:
    """Bartlett's test: whether (B,) energies (B, n) with this much complex freedom differ."""
    live = freedom > 1e-3
    mean = (energy * live).sum(1, keepdim=True) / (freedom * live).sum(1, keepdim=True).clamp(
        min=1e-3
    )
    ratio = torch.where(live, energy / (freedom * mean).clamp(min=1e-300), 1).clamp(min=1e-3)
    each = freedom * (ratio - 1 - ratio.log()) / (1 + 1 / (6 * freedom.clamp(min=1e-3)))
    return each.sum(1) > _quantile(live.sum(1) - 1)


def _quantile(freedom: Tensor) -> Tensor:
    """What half a chi-square of that many degrees of `freedom` (B,) exceeds with `_CHANCE`."""
    values, places = freedom.clamp(min=1).unique(return_inverse=True)
    return torch.tensor(gammainccinv(values.cpu().numpy() / 2, _CHANCE), device=freedom.device)[
        places
    ]
