"""Theorem I, checked for a given dual on the whole square of sines."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..model.channel import steering
from ..model.geometry import Geometry
from .polynomial import Jet, Polynomial

# Equalities must hold to this, and strict inequalities by more than it.
_ROUNDING = 1e-9
# A peak at a path must curve down by more than this, in scaled coordinates, to count as strict.
_LEAST_CURVATURE = 1e-5
# The atoms are independent if their normalised Gram matrix has no eigenvalue under this.
_LEAST_INDEPENDENCE = 1e-8


def independent(geometry: Geometry, sines: Tensor, signs: Tensor) -> bool:
    """Whether the atoms with `sines` (L, 2) and unit gains `signs` (L, P) are independent."""
    rx, tx = (steering(side, sines[:, i]) for i, side in enumerate(geometry.sides))
    rx = rx * signs.T[..., None]
    gram = ((rx @ rx.mH) * (tx @ tx.mH)).sum(0) / (geometry.n_rx * geometry.n_tx)
    return bool(torch.linalg.eigvalsh(gram)[0] > _LEAST_INDEPENDENCE)


def check(
    geometry: Geometry, dual: Tensor, sines: Tensor, signs: Tensor
) -> tuple[str | None, float]:
    """Why `dual` is no certificate (`None` if it is one), and its highest peak off the paths."""
    polynomial = Polynomial(geometry, dual)
    peak = _highest_side_lobe(polynomial, sines)
    rx, tx = (steering(side, sines[:, i]) for i, side in enumerate(geometry.sides))
    values = ((rx @ dual.conj()) * tx).sum(-1).T
    moving = polynomial.first_half_width > 0
    scale = polynomial.rates.amax(0)[moving]
    jet = polynomial.jet(sines)
    miss = max((values - signs.conj()).abs().max(), (jet.gradient[:, moving] / scale).abs().max())
    if not miss < _ROUNDING:
        return "the polynomial cannot match the gains at every path", peak
    if peak >= 1 - _ROUNDING:
        return f"norm(chi) reaches {peak:.4f} away from the paths", peak

    # In coordinates z = scale * step, f <= 1 - curvature |z|^2 / 2 + third |z|^3 / 6.
    hessians = jet.hessian[:, moving][:, :, moving] / (scale[:, None] * scale)
    curvature = -torch.linalg.eigvalsh(hessians)[:, -1]
    if not curvature.min() > _LEAST_CURVATURE:
        return "norm(chi) is not concave at every path", max(peak, 1.0)
    third = polynomial.third_derivative((polynomial.rates[:, moving] / scale).norm(dim=1))
    radii = 2.5 * curvature / third
    reached = 0.0

    def open_cells(jet: Jet, half_width: Tensor) -> Tensor:
        nonlocal reached
        suspect = polynomial.upper_bounds(jet, half_width) >= 1 - _ROUNDING
        offsets = (jet.points[suspect][:, None] - sines).abs()
        farthest = ((offsets + half_width)[..., moving] * scale).norm(dim=-1)
        outside = ((offsets[..., moving] * scale).norm(dim=-1) > radii).all(1)
        reached = max([reached, *jet.value[suspect][outside].tolist()])
        still_open = suspect.masked_scatter(suspect, (farthest > radii).all(1))
        return still_open & (reached < 1)

    closed = polynomial.subdivide(open_cells)
    if reached >= 1:
        return f"norm(chi) reaches {math.sqrt(reached):.4f} away from the paths", math.sqrt(reached)
    return (None if closed else "norm(chi) comes too close to 1 to decide"), peak


def _highest_side_lobe(polynomial: Polynomial, sines: Tensor) -> float:
    """The highest local maximum of `norm(chi)` that is not a path's own."""
    grid, half_width = polynomial.grid, polynomial.first_half_width
    image = grid.value.reshape(1, *polynomial.grid_shape)
    summits = (max_pool2d(image, 3, 1, 1) == image).flatten()
    points, heights = grid.points[summits], grid.value[summits]
    foreign = ((points[:, None] - sines).abs() > 6 * half_width).any(-1).all(1)
    if not foreign.any():
        return 0.0
    points = points[foreign][heights[foreign].argsort(descending=True)[:8]]
    steps = torch.cartesian_prod(*[torch.linspace(-1, 1, 9, dtype=torch.float64)] * 2)
    for reach in (2.0, 0.5, 0.125):
        around = (points[:, None] + reach * steps * half_width).clamp(-1, 1)
        heights, best = polynomial.jet(around.flatten(0, 1)).value.reshape(len(points), -1).max(1)
        points = around[torch.arange(len(points)), best]
    return math.sqrt(heights.max())
