"""The moves on a set of paths, and what each is expected to take off the cost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...batching import take
from ...model.channel import power
from ...model.measurement.projection import project
from ...slots import rank_of
from ..objective.evidence import Fit, PathSet, noise_dof, whitener
from ..objective.view import View

# Half the gap of a split path, in resolutions.
_WIDEST_SPLIT, _NARROWEST_SPLIT, _BLIND_SPLIT = 0.4, 0.01, 0.1


def gain_of(energy: Tensor, n_gains: Tensor, dof: Tensor) -> Tensor:
    """The cost's fall for a new path whose `n_gains` gains explain `energy` noise variances.

    `dof` are the degrees of freedom behind that variance if it is estimated, and else NaN.
    """
    ratio = (energy / n_gains.clamp(min=1e-300)).clamp(min=1)
    known = n_gains * (ratio - 1 - ratio.log())
    rest = (dof - n_gains).maximum(n_gains).clamp(min=1e-300)
    left = (1 - n_gains * (ratio - 1) / rest).clamp(min=1e-3)
    return known.fmax(-n_gains * ratio.log() - rest * left.log())


@dataclass(frozen=True)
class Additions:
    """K candidate paths, weighed against a fit of L.

    Attributes:
        paths: the candidates, each at its best power.
        energy, n_gains: (B, K) the noise variances that each would explain, and its gains.
        likeness: (B, K, K) their squared coherence, outside the span of the fit.
        replacing: (B, K, L) the cost's fall if a candidate came once that path had gone.
    """

    paths: PathSet
    energy: Tensor
    n_gains: Tensor
    likeness: Tensor
    replacing: Tensor


def additions(view: View, fit: Fit, params: Tensor, valid: Tensor) -> Additions:
    """Weighs the `valid` (B, K) candidates `params` (B, K, D), with all else held in place."""
    slots, snapshots, variance = fit.params.shape[1], view.snapshots[:, None], fit.variance[:, None]
    both = torch.cat([fit.params, params], 1), torch.cat([fit.used, valid], 1)
    gram, match = view.normal(*both)
    whiten, _ = whitener(gram[..., :slots, :slots], fit.log_power)
    parts = project(gram, match, whiten)
    gains, overlap, outside, quality = parts.gains, parts.overlap, parts.outside, parts.correlation
    sparsity = outside.diagonal(dim1=2, dim2=3).real.clamp(min=0)
    squares = power(quality).sum(-1)

    total, spread = sparsity.sum(1).clamp(min=1e-150), sparsity.square().sum(1).clamp(min=1e-300)
    ratio = squares.sum(1) / (snapshots * total * variance).clamp(min=1e-300)
    n_gains = snapshots * total.square() / spread
    log_power = ((ratio - 1).maximum(n_gains.rsqrt() / 10) * total / spread).log()
    likeness = power(outside).sum(1) / (spread.sqrt()[:, :, None] * spread.sqrt()[:, None])

    # Axes: channel, group, candidate, path that goes.
    precision = fit.precision.mT[:, :, None]
    freed = (overlap.mH @ whiten) * precision
    shared = (freed.conj() * (quality @ gains.mH)).real
    squares = squares[..., None] + 2 * shared + power(freed) * power(gains).sum(-1)[:, :, None]
    sparsity = sparsity[..., None] + power(freed) / precision
    ratios = fit.log_power.exp()[:, None, None]
    explained = (squares / (sparsity + 1 / ratios)).sum(1) / variance[..., None]
    replacing = explained - snapshots[..., None] * (ratios * sparsity).log1p().sum(1)
    paths = PathSet(params, log_power, valid.sum(1))
    return Additions(paths, ratio * n_gains * valid, n_gains, likeness, replacing)


def splits(view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    """The cost's fall (B, L) if each path became two, and their offset (B, L, D) to either side.

    Two close paths look like one, plus its derivative along their offset with gains of its own.
    """
    snapshots, variance = view.snapshots[:, None], fit.variance[:, None]
    sparsity = fit.sparsity.sum(-1).clamp(min=1e-300)
    quality = torch.view_as_real(fit.quality.flatten(3) * sparsity.rsqrt()[..., None]).flatten(3)
    spread = quality @ quality.mT
    # Two squarings and a product bring out the leading eigenvector.
    trace = spread.diagonal(dim1=2, dim2=3).sum(-1).clamp(min=1e-300)
    sharp = torch.linalg.matrix_power(spread / trace[..., None, None], 4)
    along = sharp.take_along_dim(sharp.diagonal(dim1=2, dim2=3).argmax(-1)[..., None, None], 2)
    along = torch.nn.functional.normalize(along[:, :, 0], dim=-1, eps=1e-300)
    ratio = (along[..., None] * spread * along[..., None, :]).sum((2, 3)) / (snapshots * variance)
    shares = (along.square()[..., None] * fit.sparsity / sparsity[..., None]).sum(2)
    groups = 1 / shares.square().sum(-1).clamp(min=1e-3 / shares.shape[-1])
    gain = gain_of(ratio * snapshots * groups, snapshots * groups, noise_dof(view, fit))

    size = ((ratio - 1).clamp(min=0.1) * groups / fit.log_power.exp()).sqrt()
    offset = size[..., None] * along * sparsity.rsqrt()
    width = (offset / view.atom.resolution).norm(dim=-1, keepdim=True).clamp(min=1e-150)
    offset = offset * (width.clamp(_NARROWEST_SPLIT, _WIDEST_SPLIT) / width)
    return torch.where(fit.used, gain.nan_to_num(), 0), offset.nan_to_num(0, 0, 0)


def split(paths: PathSet, offset: Tensor, chosen: Tensor, going: Tensor | bool = False) -> PathSet:
    """`paths` with each `chosen` (B, L) path in two halves, and without those `going`."""
    halves = PathSet(
        torch.cat([paths.params + offset, paths.params - offset], 1),
        (paths.log_power - math.log(2)).repeat(1, 2),
        paths.count,
    )
    return paths.without(chosen | going).joined(halves, chosen.repeat(1, 2))


def splits_for_weakest(view: View, fit: Fit) -> tuple[Tensor, PathSet]:
    """For every path: its channel (T,), and the paths with it split and the weakest other gone."""
    owners, slots = fit.used.nonzero().unbind(1)
    paths, offset = take((fit.paths, splits(view, fit)[1]), owners)
    width = (offset / view.atom.resolution).norm(dim=-1, keepdim=True).clamp(min=1e-150)
    chosen = torch.nn.functional.one_hot(slots, fit.used.shape[1]).bool()
    weakest = rank_of(-paths.log_power.masked_fill(chosen | ~paths.used, torch.inf)) == 0
    return owners, split(paths, offset * _BLIND_SPLIT / width, chosen, weakest)


def coupling(view: View, fit: Fit) -> Tensor:
    """The squared correlation (B, L, L) of the paths' gains: how far one stands in for another."""
    whiten, _ = whitener(view.normal(fit.params, fit.used)[0], fit.log_power)
    scale = (fit.precision.mT * (view.group_strength > 0)[..., None]).sqrt()
    shares = power(whiten.mH @ whiten * scale[..., None] * scale[..., None, :]).sum(1)
    return shares / (view.group_strength > 0).sum(1).clamp(min=1)[:, None, None]
