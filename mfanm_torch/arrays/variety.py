"""Whether the captures vary enough to determine an array.

Held-out captures cannot reveal a lack of variety, since they show the same scene as the rest.
"""

import torch

from ..paths.objective.evidence import Fit
from ..paths.objective.view import View
from .scenes import prior_of

# At least `_LEAST_CLEAR` captures must hold a clear path. The number of paths compared is limited
# because the comparison's memory grows with its square.
_LEAST_CLEAR, _MOST_PATHS_COMPARED = 3, 2048
# Paths within this many resolution cells count as one direction. A path is strong if it has this
# share of the energy of its capture's strongest.
_SAME_DIRECTION, _STRONG = 0.1, 0.1
# The captures show one scene if a single subspace leaves under this multiple of the noise variance.
# A higher limit catches more such sets, and refuses more that are usable.
_ONE_SUBSPACE = 1.3


def check_variety(view: View, fit: Fit) -> None:
    """`ValueError` if the captures hold no paths, or all show one scene."""
    count = int((fit.explained.amax(1) > prior_of(view).threshold).sum())
    if count < max(_LEAST_CLEAR, len(fit.count) / 10):
        raise ValueError(
            f"only {count} of {len(fit.count)} captures hold a path, too few to learn the array "
            "from: they may be noise, or have the wrong axes, frequencies or positions"
        )
    strong = (fit.energies > _STRONG * fit.energies.amax(1, keepdim=True)).sum(1)
    usual = int(strong.double().quantile(0.9))
    # Weak or close paths scatter further, but then one subspace holds all the captures.
    if (
        _share_beyond(view, fit, usual + 1) < 0.1
        or _subspace_residual(view, fit, usual) < _ONE_SUBSPACE
    ):
        raise ValueError(
            "the captures all show the same scene or two, which cannot be told from the array's "
            "errors: add captures with sources in other directions, or for one source at a known "
            "angle, use calibration_from or --doa"
        )


def _share_beyond(view: View, fit: Fit, directions: int) -> float:
    """The share of the paths' energy that does not come from so many `directions`."""
    params, energies = (
        field[fit.used][:_MOST_PATHS_COMPARED] for field in (fit.params, fit.energies)
    )
    near, remaining = (
        view.atom.near(params[None], params[None], _SAME_DIRECTION)[0].double(),
        energies,
    )
    for _ in range(directions):
        remaining = remaining * (1 - near[(near @ remaining).argmax()])
    return float(remaining.sum() / energies.sum())


def _subspace_residual(view: View, fit: Fit, rank: int) -> float:
    """The variance that one subspace of this `rank` a frequency leaves, over that of the fit."""
    rows = view.y.flatten(3).flatten(0, 1).transpose(0, 1)
    sizes = [(rows != 0).any(axis).sum(1) for axis in (1, 2)]
    rank = min(rank, int(sizes[0].max()) // 2, max(1, int(sizes[1].max()) // 5))
    dof = ((sizes[0] - rank).clamp(min=0) * (sizes[1] - rank).clamp(min=0)).sum()
    variance = torch.linalg.svdvals(rows)[:, rank:].square().sum() / dof
    return float(variance / (fit.rss.sum() / fit.dof.sum()))
