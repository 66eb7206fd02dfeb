"""Fitting streams that may share their pilots.

Despreading is exact only for a channel that is flat over each block of pilots. Otherwise a stream
leaks into those that share its cover code. So what all fits leave of the pilots is despread, added
to each fit, and fitted again, until that changes little.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..channel_admm.network import ChannelADMM
from ..model.channel import power
from .doppler import Spectra
from .fit import Denoised, SlotFit
from .lattice import Lattice
from .slot import Comb

# Each round runs the network, and leaves of the leakage about the share that leaked at first.
_MOST_ROUNDS = 6
# The rounds end when the correction is under this share of the fit's error variance. The last run
# still gets that correction. A lower share takes more rounds.
_SETTLED = 0.5


@dataclass(frozen=True)
class Group:
    """The `streams` of a transmitter that have the same paths, and the same `lattice`.

    Attributes:
        blocks: (S, 1 or 2) the symbols that each of the lattice's values is a mean over.
        frequencies: (F,) all subcarriers, as each of the streams counts them from its first pilot.
        places: (streams, P) where each stream's subcarriers are among those.
    """

    streams: list[int]
    lattice: Lattice
    blocks: Tensor
    frequencies: Tensor
    places: Tensor

    @classmethod
    def of(cls, streams: list[int], lattice: Lattice, combs: list[Comb], bins: Tensor) -> "Group":
        counted = torch.stack([bins - bins[combs[index].subcarriers[0]] for index in streams])
        blocks = combs[streams[0]].symbols.unflatten(0, (-1, lattice.block[0]))
        return cls(streams, lattice, blocks, *counted.double().unique(return_inverse=True))

    def noise(self, no: Tensor) -> Tensor:
        """The variance of the noise in the despread values."""
        return no / math.prod(self.lattice.block)

    def despread(self, pilots: list[Tensor], combs: list[Comb], delay: Tensor) -> Tensor:
        """The values (B, streams x polarisations, n, S, M) of what lies on each stream's comb."""
        demodulated = [
            pilots[index] * combs[index].phases.conj().to(pilots[index].dtype)
            for index in self.streams
        ]
        return self.lattice.despread(torch.cat(demodulated, 1), delay)

    def split(self, channels: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        """Each stream's index, its part of the second axis of `channels`, and its places."""
        return list(
            zip(self.streams, channels.chunk(len(self.streams), 1), self.places, strict=True)
        )


@dataclass(frozen=True)
class Streams:
    """The streams on `combs`, in their `groups`, and the means to estimate them."""

    combs: list[Comb]
    groups: list[Group]
    network: ChannelADMM
    spectra: Spectra

    def estimated(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From `y` (B, polarisations, n, symbols, P), with noise of variance `no` (B,).

        The channels are (B, polarisations, n, streams, symbols, P), their error variances
        (B, streams, symbols, P), and their covariances across the antennas (B, streams, n, n).
        """
        received = [comb.of(y) for comb in self.combs]
        values = [self._first_values(group, received) for group in self.groups]
        for _ in range(_MOST_ROUNDS):
            fits = [self._fitted(*pair, no) for pair in zip(self.groups, values, strict=True)]
            corrected = self._corrected(fits, received)
            changes = [
                power((new - old).detach()).flatten(1).mean(1)
                for new, old in zip(corrected, values, strict=True)
            ]
            errors = [fit.components.variance.mean(1) for fit in fits]
            unsettled = (torch.stack(changes) > _SETTLED * torch.stack(errors)).any(0)
            if not unsettled.any():
                break
            # A settled slot keeps its values, so that its result does not depend on the others.
            moves = unsettled[:, None, None, None, None]
            values = [new.where(moves, old) for new, old in zip(corrected, values, strict=True)]

        channels, variances, scatters = {}, {}, {}
        for group, fit, latest, change in zip(self.groups, fits, corrected, changes, strict=True):
            strongest = self._denoised(group, fit.course.components(latest)[..., -1:, :], no)
            channel, variance = fit.with_strongest(strongest, group.lattice, group.frequencies)
            # Leakage that the rounds did not settle stays in the estimate.
            variance = variance + (change * unsettled)[:, None, None]
            for index, part, places in group.split(channel):
                modulus = self.combs[index].modulus
                channels[index] = part[..., places] / modulus
                variances[index] = variance[..., places] / modulus.square()
                scatters[index] = fit.components.scatter / modulus.square()
        order = range(len(self.combs))
        return (
            torch.stack([channels[index] for index in order], 3),
            torch.stack([variances[index] for index in order], 1),
            torch.stack([scatters[index] for index in order], 1),
        )

    def _first_values(self, group: Group, received: list[Tensor]) -> Tensor:
        """The pilots, despread about their mean delay, which a first despreading shows."""
        guess = group.frequencies.new_full(received[0].shape[:1], group.lattice.earliest or 0)
        _, mean_delay = group.lattice.window(group.despread(received, self.combs, guess))
        return group.despread(received, self.combs, mean_delay)

    def _denoised(self, group: Group, values: Tensor, no: Tensor) -> Denoised:
        return Denoised.of(values, group.noise(no), self.network, group.lattice, group.frequencies)

    def _fitted(self, group: Group, values: Tensor, no: Tensor) -> SlotFit:
        denoised = self._denoised(group, values, no)
        return SlotFit.of(denoised, values, group.noise(no), self.spectra, group.blocks)

    def _corrected(self, fits: list[SlotFit], received: list[Tensor]) -> list[Tensor]:
        """Each group's values, without what the `fits` say that despreading got wrong."""
        sent = {}
        for group, fit in zip(self.groups, fits, strict=True):
            channels = fit.channels(fit.components.on_grid, group.blocks.flatten())
            for index, part, places in group.split(channels):
                comb = self.combs[index]
                sent[index] = part[..., places[comb.subcarriers]] * comb.phases.to(part.dtype)
        residuals = [
            pilots - sum(sent[index] for index in comb.sharers)
            for pilots, comb in zip(received, self.combs, strict=True)
        ]
        corrected = []
        for group, fit in zip(self.groups, fits, strict=True):
            fitted = fit.channels(fit.components.on_teeth, group.blocks.flatten())
            left = group.despread(residuals, self.combs, fit.components.mean_delay)
            corrected.append(fitted.unflatten(3, group.blocks.shape).mean(4) + left)
        return corrected
