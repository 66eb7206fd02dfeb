"""How many paths there are: one model of each size, and the one with the least penalised cost."""

import math
from statistics import NormalDist
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.geometry import Geometry
from .fitting import LEAST_RIDGE, Fit

Number = TypeVar("Number", float, Tensor)

# The chance that noise is counted as a path. A lower one misses more weak paths.
_FALSE_ALARM = 1e-3
# A path must explain about this share of the energy. Below it, the ridge and unfinished steps would
# pass for more paths.
_LEAST_GAIN = 1e-4
# The typical energy, in noise variances, of a peak that is just counted. Higher peaks are narrower,
# so this sets how many independent places the noise has.
_PEAK = 20.0
# The largest model that is fitted only to learn the noise level. Each of its paths costs a step.
_MOST_PROBED = 8


class Counting:
    """Tells paths from noise of an unknown level, on two uniform `lines`.

    Attributes:
        cells: about how many resolution cells the sines cover.
        rarity: the standard deviations that noise exceeds at any of the sines with the chance of a
            false alarm. The independent places are counted as in the Euler characteristic of a
            random field.
    """

    def __init__(self, lines: Geometry) -> None:
        lengths = [
            (side.alias_period or 2) * math.sqrt((side.slopes**2).mean() / math.pi)
            for side in lines.sides
        ]
        self.cells = math.prod(max(length, 1.0) for length in lengths)
        places = math.prod(1 + length * math.sqrt(_PEAK) for length in lengths)
        self.rarity = -NormalDist().inv_cdf(_FALSE_ALARM / places)

    def probed(self, blocks: int, entries: int, masked: bool) -> int:
        """How many paths must be fitted, whatever the bound, lest strong ones pass for noise.

        Each of K equal paths explains `entries / K` times as much as noise of their joint level
        would. Where that is under the penalty, only a model that holds them all shows them.

        Args:
            blocks: the snapshots times the frequencies.
            entries: the measurements in each block. If they are `masked`, half are assumed.
        """
        standing_out = entries / (2 if masked else 1) * blocks / self._penalty(float(blocks))
        if standing_out >= _MOST_PROBED:
            return 0
        # A path takes a gain in each block and half a complex freedom for a sine. One must be left.
        return min(_MOST_PROBED, (2 * blocks * entries - 2) // (2 * blocks + 1))

    def counted(
        self, fit: Fit, sines: Tensor, freedom: Tensor, bound: int
    ) -> tuple[Tensor, Tensor]:
        """The best model that dropping paths from `sines` (B, L, 2) leads to, and its count (B,).

        The model (B, bound, 2) is that of `bound` paths where the best has more. `freedom`
        (B, L + 1) holds the residual's complex degrees of freedom under 0 to L paths.
        """
        slots, models, residuals = sines.shape[1], [], []
        for size in range(slots, 0, -1):
            # A path's twin moves onto it only once the other is gone. The models between the
            # largest and the bound are never reported, and need less precision.
            for _ in range(1 if bound < size < slots else 2):
                sines = fit.step(sines).sines
            if size <= bound:
                models.append(pad(sines, (0, 0, 0, bound - size)))
            sines, unexplained = fit.pruned(sines, size - 1, LEAST_RIDGE)
            residuals.append(unexplained)
        after = torch.stack(residuals[::-1], 1).detach()
        before = pad(after[:, :-1], (1, 0), value=1.0)
        n_gains = (freedom[:, :-1] - freedom[:, 1:] - fit.rows.seen / 2).clamp(min=1.0)
        penalty = self._penalty(n_gains)
        # This is Bartlett's scale for an unknown noise level.
        scale = (freedom[:, 1:] + (n_gains - 1) / 2) * (freedom[:, 1:] > 0)
        floor = _LEAST_GAIN * scale / penalty + 1e-12
        evidence = scale * (before.maximum(floor) / after.maximum(floor)).log()
        count = pad((penalty - evidence).cumsum(1), (1, 0)).argmin(1)
        if slots > bound:
            accepted = count[:, None]
            share = after.maximum(floor) / pad(after, (1, 0), value=1.0).gather(1, accepted)
            margins = self._group_margins(share, freedom, accepted, n_gains[:, :1], fit.rows.seen)
            best = pad(margins, (1, 0)).argmax(1)
            count = count.maximum(best).clamp(max=bound)
        places = (bound - count.clamp(min=1))[:, None, None, None].expand(-1, 1, bound, 2)
        return torch.stack(models, 1).gather(1, places)[:, 0], count

    def _penalty(self, gains: Number) -> Number:
        """The energy, in noise variances, that a path with so many `gains` must explain to count.

        The energy that they explain in pure noise is Gamma distributed, and this is Wilson and
        Hilferty's approximation of its quantile.
        """
        return gains * (1 - 1 / (9 * gains) + self.rarity / (3 * gains**0.5)) ** 3

    def _group_margins(
        self, share: Tensor, freedom: Tensor, accepted: Tensor, gains: Tensor, n_sines: int
    ) -> Tensor:
        """The margins (B, L), in nats, by which models of 1 to L paths beat a false alarm.

        A margin says how unlikely it is that noise lets the paths past the `accepted` count (B, 1)
        explain as much as they do together. Such a group can pass where its paths fail one by one,
        because each of them then sees the others as noise.

        Args:
            share: (B, L) each model's residual energy, over that of the accepted model.
            gains, n_sines: the (B, 1) complex gains of one path, and its sines.
        """
        sizes = torch.arange(1, share.shape[1] + 1, dtype=share.dtype, device=share.device)
        added = sizes - accepted.to(share.dtype)
        total, kept = freedom.gather(1, accepted), freedom[:, 1:]
        possible = (added > 0) & (kept >= 1) & (share * total < kept)
        # In pure noise the share is Beta distributed. This is the saddle-point estimate of its
        # tail.
        kept, taken = kept.clamp(min=1.0), (total - kept).clamp(min=1.0)
        total = kept + taken
        mean, rest = kept / total, (1 - share).clamp(min=1e-12)
        surprise = kept * (mean / share).log() + taken * ((1 - mean) / rest).log()
        surprise = surprise + (2 * math.pi * mean * taken).log() / 2
        # The search tries every choice of cells. A path's cells are finer the more gains it has,
        # and coarser the more of its derivative the other paths explain.
        cells = self.cells * gains ** (n_sines / 2) * mean.sqrt()
        in_group = sizes[None] <= added[..., None]
        choices = ((cells[..., None] / sizes).clamp(min=1.0).log() * in_group).sum(2)
        # The L models share the chance of a false alarm.
        margins = surprise - choices + math.log(_FALSE_ALARM / share.shape[1])
        return margins.where(possible, -1.0)
