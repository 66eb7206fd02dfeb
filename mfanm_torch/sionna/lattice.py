"""The even comb on which the network sees a stream, and the delays that such a comb can hold.

Frequencies are in subcarriers, counted from the stream's first pilot. Delays are in cycles per
subcarrier, which is seconds times the subcarriers' spacing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.channel import phasor, power
from ..model.geometry import Geometry
from .slot import Comb, block_means

# Pilots may lie this share of a step off an even comb. Further off, correcting for it is too slow.
_MOST_DISPLACEMENT = 0.3
# The window of delays may start this share of the range before 0. A larger share admits earlier
# timing, and mistakes more late paths for early ones.
_EARLY_SHARE = 0.35
# A path spreads over the grid's cells on both sides of it. So the window may start this many
# resolution cells before a given earliest delay, but no more than this share of the range.
_GUARD_CELLS, _GUARD_SHARE = 2, 0.15
# The starts that are tried, and the share of the range at which power near a start counts half.
_STARTS, _NEARNESS = 15, 0.03
# The pilots around a subcarrier from which the growth of its error is worked out.
_NEIGHBOURS = 8


@dataclass(frozen=True)
class Lattice:
    """One value for each `block` of (symbols, subcarriers) of a stream's pilots.

    Attributes:
        pilots: (K,) the frequencies of the pilots.
        teeth: (M,) those of the values: the even comb nearest to the blocks' middles.
        geometry: the receive array at the `teeth`.
        spacing: of the subcarriers, in Hz.
        earliest: the earliest delay, if the user gave one.
    """

    block: tuple[int, int]
    pilots: Tensor
    teeth: Tensor
    geometry: Geometry
    spacing: float
    earliest: float | None

    @classmethod
    def of(
        cls, comb: Comb, bins: Tensor, array: Geometry, spacing: float, earliest_delay: float | None
    ) -> "Lattice":
        """For a `comb` on the grid's subcarriers `bins` (P,). `earliest_delay` is in seconds."""
        pilots = (bins[comb.subcarriers] - bins[comb.subcarriers[0]]).double()
        block = comb.cover[0], 2 if comb.cover[1] == 1 and _in_pairs(pilots) else comb.cover[1]
        teeth = _evened(block_means(pilots[None], (1, block[1]))[0])
        geometry = array.at(float(array.carrier or 0) + spacing * teeth.cpu().numpy())
        earliest = None if earliest_delay is None else earliest_delay * spacing
        return cls(block, pilots, teeth, geometry, spacing, earliest)

    @property
    def delay_range(self) -> float:
        return self.geometry.delay_range * self.spacing

    def hertz(self, frequencies: Tensor) -> Tensor:
        return float(self.geometry.carrier or 0) + self.spacing * frequencies.double().cpu()

    def despread(self, pilots: Tensor, delay: Tensor) -> Tensor:
        """The values (B, channels, n, S', M) of demodulated `pilots` (B, channels, n, S, K).

        They are exact, and free of the other streams, for still paths at the `delay` (B,).
        """
        displacements = self.pilots - self.teeth.repeat_interleave(self.block[1])
        return block_means(pilots * ramp(-delay, displacements).to(pilots.dtype), self.block)

    @torch.no_grad()
    def window(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Where (B,) the range of delays of `values` starts, and their mean delay (B,) in it.

        On a comb the delays lie on a circle. Power that ends up on the wrong side of the cut fits
        the pilots, and is wrong between them. So the cut is made where the channel is quietest.
        """
        span = self.teeth[-1] - self.teeth[0]
        cells = float(span) * self.delay_range + 1
        count = max(2 * round(cells), 128)
        # These places on the circle are shares of the range.
        places = torch.arange(count).to(span) / count
        taper = (math.pi * (self.teeth - self.teeth[0] + 1) / (span + 2)).sin().square()
        filters = taper * phasor(2 * math.pi * self.delay_range * places[:, None] * self.teeth)
        profile = power(values.flatten(1, 3) @ filters.mT.to(values.dtype)).mean(1).double()

        latest = (self.earliest or 0) / self.delay_range
        reach = _EARLY_SHARE if self.earliest is None else min(_GUARD_CELLS / cells, _GUARD_SHARE)
        starts = latest - reach * torch.linspace(1, 0, _STARTS).to(span)
        distances = (places[:, None] - starts + 0.5) % 1 - 0.5
        start = starts[(profile @ (1 / (1 + (distances / _NEARNESS) ** 2))).argmin(1)]
        # Squares keep the noise in the many empty cells from drawing the mean to the middle.
        weights = (profile / profile.amax(1, True).clamp(min=1e-300)).square()
        later = (weights * ((places - start[:, None]) % 1)).sum(1) / weights.sum(1).clamp(min=1)
        # Rounded, it does not follow small changes of the data, so the gradient may ignore it.
        mean = start + (later * count).round() / count
        return start * self.delay_range, mean * self.delay_range

    @torch.no_grad()
    def error_growth(self, profile: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest tooth (F,) to the `frequencies` (F,), and their errors (B, F) over its error.

        The errors are those of a Wiener filter for the power `profile` (B, D) over the range of
        delays, in unit noise. They grow beyond the outer pilots, and in gaps.
        """
        distances = (frequencies[:, None] - self.teeth).abs()
        nearest = distances.topk(min(_NEIGHBOURS, len(self.teeth)), largest=False).indices
        # Most subcarriers have the same pilots around them, and few lags occur among those.
        offsets = (8 * (self.teeth[nearest] - frequencies[:, None])).round() / 8
        offsets, kinds = offsets.unique(dim=0, return_inverse=True)
        points = torch.nn.functional.pad(offsets, (0, 1))
        lags, places = (points[:, :, None] - points[:, None]).unique(return_inverse=True)
        delays = self.delay_range * torch.arange(profile.shape[1]).to(lags) / profile.shape[1]
        responses = phasor(-2 * math.pi * delays[:, None] * lags)
        prior = (profile.to(responses.dtype) @ responses)[:, places]
        root = torch.linalg.cholesky(prior[..., :-1, :-1] + torch.eye(offsets.shape[1]).to(prior))
        explained = torch.linalg.solve_triangular(root, prior[..., :-1, [0, -1]], upper=False)
        errors = (prior[..., 0, :1].real - power(explained).sum(2)).clamp(min=1e-12)
        return nearest[:, 0], (errors[..., 1] / errors[..., 0])[:, kinds]


def ramp(delay: Tensor, frequencies: Tensor) -> Tensor:
    """The response (B, 1, 1, 1, F) of each `delay` (B,) at the `frequencies` (F,)."""
    return phasor(-2 * math.pi * delay[:, None] * frequencies)[:, None, None, None]


def _in_pairs(pilots: Tensor) -> bool:
    """Whether the pilots come in close pairs, as in 5G's second type of DMRS.

    A pair tells a delay from its aliases, but by too little in noise. So it counts as one value.
    """
    gaps = pilots.diff()
    return len(pilots) > 2 and len(pilots) % 2 == 0 and bool(2 * gaps[::2].max() < gaps[1::2].min())


def _evened(middles: Tensor) -> Tensor:
    """The nearest points (M,) of an even comb, or the `middles` (M,) if no comb is near.

    The null at DC puts half of a comb off its step. Taken as it is, that comb would have a far
    longer range of delays, full of aliases that noisy pilots cannot tell apart.
    """
    gaps = middles.diff()
    steps = (gaps / gaps.median() - 0.5).ceil().clamp(min=1)
    counts = torch.nn.functional.pad(steps.cumsum(0), (1, 0))
    counts = counts - counts.mean()
    step = counts @ middles / (counts @ counts)
    teeth = middles.mean() + step * counts
    return teeth if (teeth - middles).abs().max() <= _MOST_DISPLACEMENT * step else middles
