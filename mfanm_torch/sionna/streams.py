"""Fitting streams that may share their pilots.

Despreading a cover code is exact only for a flat channel. So each stream is fitted again, to its
own resource elements less the other streams' fits.
"""

import torch
from torch import Tensor

from .doppler import Spectra
from .search import Search, Waves
from .slot import Comb, block_means
from .smoothing import Smoothed

# Each leaves of the leakage about the share that leaked at first.
_ROUNDS = 3
# What is taken to leak from other transmitters in each search, as a share of the pilots' power.
# A search would otherwise fit the leakage, with paths that are wrong between the pilots.
_LEAKAGE = (1e-2, 0.0)

# A fit, and the channels in it that are one stream's.
Part = tuple[Smoothed, slice]


class Streams:
    """The streams on `combs` in `y` (B, polarisations, n, symbols, P), at subcarriers `bins` (P,).

    Each of the `groups` lists streams that have the same paths.
    """

    def __init__(self, y: Tensor, combs: list[Comb], groups: list[list[int]], bins: Tensor) -> None:
        self.combs, self.groups, self.precision = combs, groups, y.dtype
        self.bins = [bins[own.subcarriers] - bins[own.subcarriers[0]] for own in combs]
        self.received = [comb.of(y).to(torch.complex128) for comb in combs]

    def fitted(
        self, search: Search, spectra: Spectra, no: Tensor, level: Tensor
    ) -> tuple[list[Part], list[Tensor]]:
        """Each stream's fit, and what all fits leave on its comb (B, polarisations, n, S, K).

        `no` and `level` (B,) are the powers of the noise and of the received pilots.
        """
        seen = list(map(_despread, self.received, self.combs))
        shared = any(len(comb.sharers) > 1 for comb in self.combs)
        foreign = any({*self.combs[own[0]].sharers} - {*own} for own in self.groups)
        for leakage in _LEAKAGE if foreign else (0.0,):
            noise = no + leakage * level
            found = [
                search(_stacked(seen, own).to(self.precision), *self._layout(own), noise)
                for own in self.groups
            ]
            for _ in range(1 + _ROUNDS * shared):
                parts = self._smoothed(seen, found, spectra, noise)
                seen, residuals = self._cancelled(parts)
        return parts, residuals

    def _layout(self, group: list[int]) -> tuple[Comb, Tensor]:
        return self.combs[group[0]], self.bins[group[0]]

    def _smoothed(
        self, seen: list[Tensor], found: list[Waves], spectra: Spectra, no: Tensor
    ) -> list[Part]:
        parts, width = {}, seen[0].shape[1]
        for group, waves in zip(self.groups, found, strict=True):
            fit = Smoothed.of(waves, _stacked(seen, group), *self._layout(group), no, spectra)
            for place, index in enumerate(group):
                parts[index] = fit, slice(place * width, (place + 1) * width)
        return [parts[index] for index in range(len(seen))]

    def _cancelled(self, parts: list[Part]) -> tuple[list[Tensor], list[Tensor]]:
        """Each stream's channel on its comb without the others, and the residual there."""
        fitted = [
            fit.channels(which, bins, comb.symbols)
            for (fit, which), bins, comb in zip(parts, self.bins, self.combs, strict=True)
        ]
        residuals = [
            own - sum(fitted[index] * self.combs[index].phases for index in comb.sharers)
            for own, comb in zip(self.received, self.combs, strict=True)
        ]
        seen = [
            own + residual * comb.phases.conj()
            for own, residual, comb in zip(fitted, residuals, self.combs, strict=True)
        ]
        return seen, residuals


def _stacked(seen: list[Tensor], group: list[int]) -> Tensor:
    return torch.cat([seen[index] for index in group], 1)


def _despread(received: Tensor, comb: Comb) -> Tensor:
    """A stream's channel (..., S, K), as if it were flat over each block of its cover."""
    means = block_means(received * comb.phases.conj(), comb.cover)
    return means.repeat_interleave(comb.cover[0], -2).repeat_interleave(comb.cover[1], -1)
