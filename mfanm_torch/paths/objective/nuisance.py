"""How a channel departs from the ideal, and the view in which it no longer does.

    y[s, p, m, n] = exp(-2j pi f_p offset_s) (loudness_p chain_m chain_n paths + scale_pmn noise)

The noise's `scale` is a product of one factor per frequency and one per antenna of each side.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model.channel import phasor, power
from ...model.factors.base import Axis
from ...model.factors.delay import Delay
from ...slots import centred
from .components import Components
from .view import View

_QUIETEST = 1e-12


@dataclass(frozen=True)
class Nuisance:
    """Logarithms with means of 0, for each frequency (B, P) or each antenna (B, K + J).

    Attributes:
        unequal_noise: (B,) whether the frequencies have their own `band_noise`, and with free gains
            their own `loudness` of the sources.
        antenna_errors: (B,) whether the antennas have their own `gains` and `antenna_noise`, and if
            `phased` (B,) their own `phases`.
        timed: (B,) whether the snapshots have their own delays, `offsets` (B, S), in one over the
            bandwidth.
        signals, inexact: (B,) the `Components` that the snapshots are reduced to, or 0. No other
            departure goes with them.
    """

    unequal_noise: Tensor
    band_noise: Tensor
    loudness: Tensor
    antenna_errors: Tensor
    gains: Tensor
    antenna_noise: Tensor
    phased: Tensor
    phases: Tensor
    timed: Tensor
    offsets: Tensor
    signals: Tensor
    inexact: Tensor

    @classmethod
    def none(cls, view: View) -> "Nuisance":
        batch, snapshots, n_freq, rows, columns = view.y.shape
        band, antennas, offsets = (
            view.energy.new_zeros(batch, n) for n in (n_freq, rows + columns, snapshots)
        )
        no = torch.zeros_like(view.energy, dtype=torch.bool)
        return cls(no, band, band, no, antennas, antennas, no, antennas, no, offsets, no.long(), no)

    @property
    def any(self) -> Tensor:
        """Whether (B,) there are parameters to fit."""
        return self.unequal_noise | self.antenna_errors | self.timed

    def differs(self, other: "Nuisance") -> Tensor:
        """Whether (B,) the two have other departures switched on."""
        noise, antennas = (
            self.unequal_noise != other.unequal_noise,
            self.antenna_errors != other.antenna_errors,
        )
        return noise | antennas | (self.signals != other.signals)

    def with_antennas_of(self, other: "Nuisance") -> "Nuisance":
        names = ("antenna_errors", "gains", "antenna_noise", "phased", "phases")
        return replace(self, **{name: getattr(other, name) for name in names})

    def view_of(self, data: View) -> View:
        """What the paths are fitted to."""
        view = self.whitened(data)
        if not self.signals.any():
            return view
        return Components.of(view.compressed()).reduced(self.signals, self.inexact)

    def whitened(self, view: View) -> View:
        """The view in which the noise is white, and the antennas and the timing are equal."""
        if not self.any.any():
            return view
        y = view.y * (-spread(view, self.band_noise, self.antenna_noise)).exp()
        if self.timed.any():
            y = y * self.turns(view).conj()[..., None, None]
        rx = tx = None
        if self.antenna_errors.any():
            y = y * phasor(-spread(view, 0 * self.loudness[:, :1], self.phases))
            rx, tx = by_side(view, (self.gains - self.antenna_noise).exp())
        given = view.variance.nan_to_num() / self.mean_variance(view)
        view = replace(view, variance=given.masked_fill(view.variance.isnan(), torch.nan))
        return view.reweighted(
            y, view.weights.scaled((self.loudness - self.band_noise).exp(), rx, tx)
        )

    def turns(self, view: View) -> Tensor:
        """The offsets' phasors (B, S, P), or ones that broadcast to them."""
        if not isinstance(delay := view.atom.on(Axis.FREQUENCY), Delay):
            return torch.ones_like(self.offsets[:, :1, None])
        return delay.respond(self.offsets[..., None])[..., 0].mT

    def mean_variance(self, view: View) -> Tensor:
        """The noise variance (B,) over the ideal `view`'s entries, in units of the whitened one."""
        if not self.any.any():
            return torch.ones_like(view.energy)
        variances = (2 * spread(view, self.band_noise, self.antenna_noise)).exp()
        total = (view.counts * variances).sum((1, 2, 3, 4))
        return torch.where(view.entries > 0, total / view.entries.clamp(min=1), 1)


def by_side(view: View, values: Tensor) -> tuple[Tensor, Tensor]:
    """The receive (B, K) and the transmit (B, J) antennas' `values` (B, K + J)."""
    return values[:, : view.y.shape[3]], values[:, view.y.shape[3] :]


def spread(view: View, band: Tensor, antennas: Tensor) -> Tensor:
    """The sum (B, 1, P, K, J) of each entry's number for its frequency and its two antennas."""
    rx, tx = by_side(view, antennas)
    return (band[:, :, None, None] + rx[:, None, :, None] + tx[:, None, None, :])[:, None]


def by_frequency(values: Tensor) -> Tensor:
    """The sums (B, P) of `values` (B, S, P, K, J)."""
    return values.sum((1, 3, 4))


def by_antenna(values: Tensor) -> Tensor:
    """The sums (B, K + J) of `values` (B, S, P, K, J)."""
    both = values.sum((1, 2))
    return torch.cat([both.sum(2), both.sum(1)], 1)


def centred_by_side(view: View, values: Tensor, weights: Tensor) -> Tensor:
    """`values` (B, K + J) less each side's mean under `weights`."""
    sides = zip(by_side(view, values), by_side(view, weights), strict=True)
    return torch.cat([centred(*side) for side in sides], 1)


def tells_gain(data: View) -> Tensor:
    """1 for each antenna (K + J,) whose level tells its gain, and 0 where a pattern sets it."""
    tables = (array.table for array in data.atom.geometry.arrays)
    sides = zip(tables, data.y.shape[3:], strict=True)
    return data.energy.new_tensor(
        [not (table and table.tells_direction) for table, count in sides for _ in range(count)]
    )


def levels(data: View) -> tuple[Tensor, Tensor]:
    """The logarithm of the data's RMS at each frequency and at each antenna, with means of 0."""
    squares, counts = power(data.y), data.counts
    band, antennas = (
        (total(squares) / total(counts).clamp(min=1) + _QUIETEST).log() / 2
        for total in (by_frequency, by_antenna)
    )
    antennas = antennas * tells_gain(data)
    return centred(band, by_frequency(counts)), centred_by_side(data, antennas, by_antenna(counts))
