"""A start from sparse Bayesian learning on a grid, which weighs all directions at once.

Where paths span most of a small array, several sets of them span nearly the same space, and no
single move leads from one to another. For the sparse line of `real-arrays`.
"""

import torch
from torch import Tensor

from ...model.channel import power
from ...slots import leading, picked, slots_for
from ..objective.evidence import PathSet
from ..objective.view import View

_OVERSAMPLING, _STEPS = 12, 200
_MOST_ENTRIES = 2**11


def has_grid_start(view: View) -> bool:
    """Whether the gains are free, and the grid's atoms few enough."""
    points = (view.atom.spans / view.atom.resolution * _OVERSAMPLING).prod()
    plain = not view.atom.pooled and view.strength.shape[1] == 1
    return plain and bool(points * view.y.shape[2:].numel() <= _MOST_ENTRIES)


def grid_start(view: View, most: Tensor) -> PathSet:
    """The `most` (B,) highest peaks of the learned powers."""
    atom = view.atom
    grids = [factor.grid(factor.resolution / _OVERSAMPLING) for factor in atom.factors]
    places = torch.cartesian_prod(*(torch.arange(len(own)) for own in grids)).T
    grid = torch.cat([own[at] for own, at in zip(grids, places, strict=True)], 1).to(atom.device)
    params = grid.expand(len(most), -1, -1)
    atoms, y = view.atoms(params)[:, 0].flatten(3), view.y.flatten(3).movedim(1, 3)
    live = (view.counts[:, 0].flatten(2) > 0).double()
    y = y / view.snapshots.sqrt()[:, None, None, None]
    variance = (view.energy / view.entries)[:, None] / 10
    powers = (10 * variance / len(grid)).expand(-1, len(grid))
    for _ in range(_STEPS):
        variance = view.variance[:, None].where(~view.variance.isnan()[:, None], variance)
        noise = variance.clamp(min=1e-6)[..., None].expand_as(live).diag_embed()
        inverse = torch.cholesky_inverse(
            torch.linalg.cholesky_ex((atoms.mT * powers[:, None, None]) @ atoms.conj() + noise).L
        )
        # MacKay's update, of the powers and of the noise alike.
        white, rows = inverse @ y, atoms.conj()
        own = (rows @ inverse * atoms).real.sum((1, 3))
        powers = powers * power(rows @ white).sum((1, 3)) / own.clamp(min=1e-300)
        trace = (inverse.diagonal(dim1=2, dim2=3).real * live).sum((1, 2))
        variance = variance * (power(white).sum((1, 2, 3)) / trace)[:, None]
    beside = atom.near(params[:1], params[:1], 1.5 / _OVERSAMPLING)
    heights = (beside * powers[:, None]).sum(2) * leading(powers, beside)
    heights, best = heights.topk(min(slots_for(most), len(grid)))
    log_power = (heights / variance.clamp(min=1e-6)).clamp(min=1e-3).log()
    return PathSet(picked(params, best), log_power, most.minimum((heights > 0).sum(1)))
