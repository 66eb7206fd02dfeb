"""The moves on a set of paths, and what each is expected to take off the cost."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.channel import power
from ..fit.evidence import Fit, Guess, estimated_spare, whitener
from ..fit.projection import project
from ..slots import picked, slots_for
from ..view.view import View
from .price import gain_of

_WIDEST_SPLIT, _NARROWEST_SPLIT = 0.4, 0.01


def moved(
    guess: Guess, going: Tensor, coming: Guess | None = None, chosen: Tensor | None = None
) -> Guess:
    """`guess` without the paths `going` (B, L), and with those `chosen` (B, K) of `coming`."""
    params, level, used = guess.params, guess.level, guess.used & ~going
    if coming is not None and chosen is not None:
        params, level = torch.cat([params, coming.params], 1), torch.cat([level, coming.level], 1)
        used = torch.cat([used, chosen], 1)
    count = used.sum(1)
    order = (~used).byte().argsort(dim=1, stable=True)[:, : slots_for(count)]
    return Guess(picked(params, order), picked(level, order), count)


@dataclass(frozen=True)
class Additions:
    """K candidate paths, weighed against a fit of L.

    Attributes:
        paths: the candidates, each at its best level.
        energy, n_gains: (B, K) the noise variances that each would explain, and its gains.
        likeness: (B, K, K) their squared coherence, outside the span of the fit.
        replacing: (B, K, L) the cost's fall if a candidate came once that path had gone.
    """

    paths: Guess
    energy: Tensor
    n_gains: Tensor
    likeness: Tensor
    replacing: Tensor


def additions(view: View, fit: Fit, params: Tensor, valid: Tensor) -> Additions:
    """Weighs the `valid` (B, K) candidates `params` (B, K, D), with all else held in place."""
    slots, looks, variance = fit.params.shape[1], view.looks[:, None], fit.variance[:, None]
    both = torch.cat([fit.params, params], 1), torch.cat([fit.used, valid], 1)
    gram, match = view.normal(*both, slopes=False)
    whiten, _ = whitener(gram[..., :slots, :slots], fit.level)
    parts = project(gram, match, whiten)
    gains, overlap, outside, pull = parts.gains, parts.overlap, parts.outside, parts.pull
    novelty = outside.diagonal(dim1=2, dim2=3).real.clamp(min=0)
    squares = power(pull).sum(-1)

    total, spread = novelty.sum(1).clamp(min=1e-150), novelty.square().sum(1).clamp(min=1e-300)
    ratio = squares.sum(1) / (looks * total * variance).clamp(min=1e-300)
    n_gains = looks * total.square() / spread
    level = ((ratio - 1).clamp(min=0.1) * total / spread).log()
    likeness = power(outside).sum(1) / (spread.sqrt()[:, :, None] * spread.sqrt()[:, None])

    # Axes: channel, group, candidate, path that goes.
    precision = fit.precision.mT[:, :, None]
    freed = (overlap.mH @ whiten) * precision
    shared = (freed.conj() * (pull @ gains.mH)).real
    squares = squares[..., None] + 2 * shared + power(freed) * power(gains).sum(-1)[:, :, None]
    novelty = novelty[..., None] + power(freed) / precision
    ratios = fit.level.exp()[:, None, None]
    explained = (squares / (novelty + 1 / ratios)).sum(1) / variance[..., None]
    replacing = explained - looks[..., None] * (ratios * novelty).log1p().sum(1)
    paths = Guess(params, level, valid.sum(1))
    return Additions(paths, ratio * n_gains * valid, n_gains, likeness, replacing)


def splits(view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    """The cost's fall (B, L) if each path became two, and their offset (B, L, D) to either side.

    Two close paths look like one, plus its derivative along their offset with gains of its own.
    """
    looks, variance = view.looks[:, None], fit.variance[:, None]
    novelty = fit.novelty.sum(-1).clamp(min=1e-300)
    pull = torch.view_as_real(fit.pull.flatten(3) * novelty.rsqrt()[..., None]).flatten(3)
    spread = pull @ pull.mT
    # Two squarings and a product bring out the leading eigenvector.
    trace = spread.diagonal(dim1=2, dim2=3).sum(-1).clamp(min=1e-300)
    sharp = torch.linalg.matrix_power(spread / trace[..., None, None], 4)
    along = sharp.take_along_dim(sharp.diagonal(dim1=2, dim2=3).argmax(-1)[..., None, None], 2)
    along = torch.nn.functional.normalize(along[:, :, 0], dim=-1, eps=1e-300)
    ratio = (along[..., None] * spread * along[..., None, :]).sum((2, 3)) / (looks * variance)
    shares = (along.square()[..., None] * fit.novelty / novelty[..., None]).sum(2)
    groups = 1 / shares.square().sum(-1).clamp(min=1e-3 / shares.shape[-1])
    gain = gain_of(ratio * looks * groups, looks * groups, estimated_spare(view, fit))

    size = ((ratio - 1).clamp(min=0.1) * groups / fit.level.exp()).sqrt()
    offset = size[..., None] * along * novelty.rsqrt()
    width = (offset / view.space.resolution).norm(dim=-1, keepdim=True).clamp(min=1e-150)
    offset = offset * (width.clamp(_NARROWEST_SPLIT, _WIDEST_SPLIT) / width)
    return torch.where(fit.used, gain.nan_to_num(), 0), offset.nan_to_num(0, 0, 0)


def split(guess: Guess, offset: Tensor, chosen: Tensor) -> Guess:
    """`guess` with each `chosen` (B, L) path in two halves."""
    halves = Guess(
        torch.cat([guess.params + offset, guess.params - offset], 1),
        (guess.level - torch.tensor(2.0).log().item()).repeat(1, 2),
        guess.count,
    )
    return moved(guess, chosen, halves, chosen.repeat(1, 2))


def coupling(view: View, fit: Fit) -> Tensor:
    """The squared correlation (B, L, L) of the paths' gains: how far one stands in for another."""
    whiten, _ = whitener(view.normal(fit.params, fit.used, slopes=False)[0], fit.level)
    scale = (fit.precision.mT * (view.group_strength > 0)[..., None]).sqrt()
    shares = power(whiten.mH @ whiten * scale[..., None] * scale[..., None, :]).sum(1)
    return shares / (view.group_strength > 0).sum(1).clamp(min=1)[:, None, None]
