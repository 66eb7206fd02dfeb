"""How a channel departs from the ideal, and the view in which it no longer does.

    y[s, p, m, n] = exp(-2j pi f_p offset_s) (response[p, m, n] paths + scale[p, m, n] noise)

Both `response` and `scale` are products of one positive factor per frequency, per receive antenna
and per transmit antenna. A frequency's response is the sources' loudness, for free gains only.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model.channel import phasor
from ..view.view import View

# One number per frequency (B, P), per receive antenna (B, K) and per transmit antenna (B, J).
Margins = tuple[Tensor, Tensor, Tensor]

# The spread, in nepers, that antenna gains are expected to have.
GAIN_SPREAD = 1.0
# Unequal antennas must lower the cost by this much beyond the price of their parameters.
_ANTENNA_PRICE = 9.0


@dataclass(frozen=True)
class Conditions:
    """The logarithms of the `response` and of the noise's `scale`, with means of 0.

    Attributes:
        offsets: (B, S) each snapshot's own delay, in one over the bandwidth.
        levelled, unequal, timed: (B,) whether the frequencies, the antennas and the snapshots'
            timing differ.
    """

    response: Margins
    scale: Margins
    offsets: Tensor
    levelled: Tensor
    unequal: Tensor
    timed: Tensor

    @classmethod
    def ideal(cls, view: View, snapshots: int) -> "Conditions":
        batch, _, *shape = view.y.shape
        frequency, rx, tx, offsets = (view.energy.new_zeros(batch, n) for n in (*shape, snapshots))
        no = torch.zeros_like(view.energy, dtype=torch.bool)
        return cls((frequency, rx, tx), (frequency, rx, tx), offsets, no, no, no)

    @property
    def any(self) -> Tensor:
        return self.levelled | self.unequal | self.timed

    def applied(self, view: View) -> View:
        """The view in which the noise is white, and the antennas and the timing are equal."""
        if not self.any.any():
            return view
        y = view.y * (-spread(self.scale)).exp()
        if self.timed.any():
            y = y * self.turns(view).conj()[..., None, None]
        frequency, rx, tx = ((a - b).exp() for a, b in zip(self.response, self.scale, strict=True))
        sides = (rx, tx) if self.unequal.any() else (None, None)
        given = view.variance.nan_to_num() / self.mean_variance(view)
        view = replace(view, variance=given.masked_fill(view.variance.isnan(), torch.nan))
        return view.reweighted(y, view.weights.scaled(frequency, *sides))

    def turns(self, view: View) -> Tensor:
        """The offsets' phasors (B, S, P)."""
        return phasor(view.space.delay_rates * self.offsets[..., None])

    def mean_variance(self, view: View) -> Tensor:
        """The noise variance (B,) over the ideal `view`'s entries, in units of the whitened one."""
        if not self.any.any():
            return torch.ones_like(view.energy)
        total = (measured(view) * (2 * spread(self.scale)).exp()).sum((1, 2, 3, 4))
        return torch.where(view.entries > 0, total / view.entries.clamp(min=1), 1)

    def price(self, view: View, count: Tensor, variance: Tensor) -> Tensor:
        """What (B,) the conditions' parameters cost, by Laplace's approximation."""
        if not self.any.any():
            return torch.zeros_like(variance)
        frequency, *sides = margins(measured(view))
        levels = frequency.log1p().sum(1) / 2
        if not view.space.delayed:
            levels = levels + ((frequency > 0) * (view.looks * count).log1p()[:, None]).sum(1) / 2
        antennas = torch.full_like(variance, _ANTENNA_PRICE)
        for entries, gains in zip(sides, self.response[1:], strict=True):
            snr = (view.energy / view.entries.clamp(min=1) / variance - 1).clamp(min=0)[:, None]
            each = (2 * GAIN_SPREAD**2 * snr * entries).log1p() + entries.log1p()
            free = 1 - 1 / (entries > 0).sum(1).clamp(min=1)
            antennas = antennas + (each.sum(1) * free + (gains / GAIN_SPREAD).square().sum(1)) / 2
        timing = (view.y != 0).flatten(2).any(2).sum(1) * view.space.spans[-1].log1p()
        return levels * self.levelled + antennas * self.unequal + timing * self.timed


def spread(parts: Margins) -> Tensor:
    """The sum (B, 1, P, K, J) of each entry's three numbers."""
    frequency, rx, tx = parts
    return (frequency[:, :, None, None] + rx[:, None, :, None] + tx[:, None, None, :])[:, None]


def margins(values: Tensor) -> Margins:
    """The sums of real `values` (B, S, P, K, J) at each frequency and at each antenna."""
    by_antenna = values.sum((1, 2))
    return values.sum((1, 3, 4)), by_antenna.sum(2), by_antenna.sum(1)


def measured(view: View) -> Tensor:
    """How often (B, 1 or S, P, K, J) each entry is measured."""
    counts = (view.weights.whole() > 0) * view.looks[:, None, None, None, None]
    return counts.expand(-1, -1, *view.y.shape[2:])
