"""The Wiener filter for the gains of known paths, across a slot's symbols."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..model.channel import power
from .doppler import Spectra
from .search import Waves
from .slot import Comb, block_means

# In resolution cells: the RMS distance of a fitted delay from rays that fill its cell.
_DELAY_DOUBT = 12**-0.5


@dataclass(frozen=True)
class Smoothed:
    """The posterior of some channels on `waves`, over T symbols, in unit noise.

    Attributes:
        gains: (B, channels, L, T) the mean.
        modes: (B, L, L) mixtures of the paths, whose errors are independent.
        variances: (B, L, T) those errors.
        fitted: (B,) the degrees of freedom that each channel takes from its pilots.
    """

    waves: Waves
    gains: Tensor
    modes: Tensor
    variances: Tensor
    fitted: Tensor

    @classmethod
    def of(
        cls, waves: Waves, seen: Tensor, comb: Comb, bins: Tensor, no: Tensor, spectra: Spectra
    ) -> "Smoothed":
        """From `seen` (B, channels, n, S, K) on a `comb` at `bins`, in noise of variance `no`."""
        responses, ramps, noise = waves.responses, waves.ramps(bins), no[:, None, None]
        gram = (responses.conj() @ responses.mT) * (ramps.conj() @ ramps.mT) / noise
        match = torch.einsum("bcnsk,blk->bcnsl", seen, ramps.conj())
        match = torch.einsum("bcnsl,bln->bcls", match, responses.conj() / noise)
        strengths, modes = torch.linalg.eigh(gram.detach())
        strengths = strengths.clamp(min=1e-12)
        components = modes.mH[:, None] @ match.detach() / strengths.sqrt()[:, None, :, None]
        covariance = spectra.likeliest(components, strengths, comb)

        # Along the eigenvectors in time, the gains are fitted apart.
        symbols = comb.symbols
        values, vectors = torch.linalg.eigh(covariance[:, symbols[:, None], symbols])
        values, courses = values.clamp(min=0), covariance[:, :, symbols] @ vectors
        systems = values[..., None, None] * gram[:, None] + torch.eye(gram.shape[1]).to(gram)
        turned = (match @ vectors.conj()[:, None]).transpose(1, 3)
        weights = torch.cholesky_solve(turned, torch.linalg.cholesky(systems))
        gains = weights.transpose(1, 3) @ courses.mT[:, None]

        trust = strengths[..., None] / (1 + strengths[..., None] * values[:, None])
        variances = (1 - trust @ power(courses).mT).clamp(min=0)
        fitted = (trust * values[:, None]).sum((1, 2)) + waves.unknowns / seen.shape[1]
        return cls(waves, gains, modes, variances, fitted)

    def channels(self, which: slice, bins: Tensor, symbols: Tensor | slice) -> Tensor:
        """The mean (B, channels, n, symbols, K) of the channels `which`."""
        gains = self.gains[:, which][..., symbols]
        weighted = torch.einsum("bclt,bln->bcntl", gains, self.waves.responses)
        return weighted @ self.waves.ramps(bins)[:, None, None]

    def errors(self, bins: Tensor) -> Tensor:
        """The variance (B, T, K) that the gains' errors give a channel, averaged over antennas."""
        responses, ramps = self.waves.responses.detach(), self.waves.ramps(bins).detach()
        overlap = responses @ responses.mH / responses.shape[-1]
        covariances = (
            (self.modes * own[:, None]) @ self.modes.mH for own in self.variances.unbind(2)
        )
        errors = [(ramps * ((own * overlap) @ ramps.conj())).real.sum(1) for own in covariances]
        return torch.stack(errors, 1).clamp(min=0)


@torch.no_grad()
def excess_between(waves: Waves, comb: Comb, bins: Tensor, no: Tensor) -> Tensor:
    """By what share (B, P) the error at `bins` exceeds any on the pilots, for uncertain delays.

    It is large only beyond the outer pilots, or between sparse ones, and at a high SNR.
    """
    doubt = _DELAY_DOUBT / bins[comb.subcarriers[-1]]
    delays = torch.cat([waves.delays - doubt, waves.delays + doubt], 1)
    responses, ramps = waves.responses.repeat(1, 2, 1), replace(waves, delays=delays).ramps(bins)
    # The change within a cover code is spent on telling its streams apart.
    seen = block_means(ramps[..., comb.subcarriers], (1, comb.cover[1])) * comb.cover[1] ** 0.5
    overlap = responses @ responses.mH
    gram = (overlap * (seen @ seen.mH)).conj() * len(comb.symbols) / (2 * no[:, None, None])
    root = torch.linalg.cholesky(gram + torch.eye(gram.shape[1]).to(gram))
    errors = (ramps * ((torch.cholesky_inverse(root) * overlap) @ ramps.conj())).real.sum(1)
    worst = errors[:, comb.subcarriers].amax(1, True).clamp(min=1e-300)
    return (errors - worst).clamp(min=0) / errors[:, comb.subcarriers].mean(1, True).clamp(
        min=1e-300
    )
