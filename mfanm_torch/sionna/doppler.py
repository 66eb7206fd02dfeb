"""The channel's course in time: the Doppler spectrum that the pilots show, and what they miss."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model.channel import phasor, power
from .slot import Comb, block_means

# The largest Doppler shifts, in radians a symbol, and where a spectrum's middle lies within them.
# Scattering from all sides centres it, and a direct path or a carrier's offset does not.
_SHIFTS = 1e-3 * 2 ** (torch.arange(19, dtype=torch.float64) / 2)
_MIDDLES = torch.tensor([0, -0.5, 0.5, -0.85, 0.85], dtype=torch.float64)
# In nats, for each e-fold of the shift and for a spectrum that is not centred. Where the pilots
# cannot tell, the channel stands still. For `dmrs-layouts`.
_PENALTY, _OFF_CENTRE = 1.0, 0.5
# In standard deviations: how much of a drift may be chance.
_CHANCE = 1.0


@dataclass(frozen=True)
class Spectra:
    """Jakes' spectra, some shifted: `correlations` (H, symbols, symbols) and prior `costs` (H,)."""

    correlations: Tensor
    costs: Tensor

    @classmethod
    def of(cls, n_symbols: int, shift: float | None, device: Any) -> "Spectra":
        """Those whose largest Doppler shift is `shift` radians a symbol, or anything if `None`."""
        shifts = _SHIFTS if shift is None else _SHIFTS.new_tensor([shift])
        shifts, middles = torch.cartesian_prod(shifts, _MIDDLES).T[..., None, None]
        times = torch.arange(n_symbols)
        turns = shifts * (times[:, None] - times)
        correlations = phasor(middles * turns) * _bessel((1 - middles.abs()) * turns)
        costs = _PENALTY * shifts.clamp(min=_SHIFTS[0]).log() + _OFF_CENTRE * (middles != 0)
        return cls(correlations.to(device), costs.flatten().to(device))

    def likeliest(self, components: Tensor, strengths: Tensor, comb: Comb) -> Tensor:
        """The correlation (B, symbols, symbols) that best explains the paths' gains.

        `components` (B, channels, L, S) are independent gains at the `comb`'s S symbols, in unit
        noise, whose powers are `strengths` (B, L).
        """
        # Within a cover code, a change from one symbol to the next may be another stream.
        symbols, pair = comb.symbols, comb.cover[0]
        components = block_means(components, (1, pair)) * math.sqrt(pair)
        despread = block_means(self.correlations[:, symbols[:, None], symbols], (pair, pair)) * pair
        values, vectors = torch.linalg.eigh(despread)
        sample = torch.einsum("bcls,bclt->blst", components, components.conj())
        energies = torch.einsum("hsd,blst,htd->bhld", vectors.conj(), sample, vectors).real
        variances = 1 + strengths[:, None, :, None] * values[:, None].clamp(min=0)
        costs = (energies / variances + components.shape[1] * variances.log()).sum((2, 3))
        return self.correlations[(costs + self.costs).argmin(1)]


def _bessel(turns: Tensor) -> Tensor:
    """J0 as a mean over arrivals, which keeps a correlation positive at any SNR."""
    arrivals = (torch.arange(16).to(turns) + 0.5) * math.pi / 32
    return (turns[..., None] * arrivals.cos()).cos().mean(-1)


def unseen_drift(
    y: Tensor, h_hat: Tensor, err_var: Tensor, scatter: Tensor, pilots: Tensor
) -> Tensor:
    """The share (B, symbols) of the channel's power that drifts away beyond `err_var`.

    One pilot symbol, or two adjacent ones, show little of it, but the data do: they leave the span
    of the estimated channels by more, the further they are from a pilot.

    Args:
        y: (B, symbols, P, n) what was received.
        h_hat: (B, symbols, P, n, streams).
        err_var: (B, symbols, streams).
        scatter: (B, streams, n, n) each stream's covariance across the antennas.
        pilots: (symbols,) whether each holds any.
    """
    times = torch.arange(len(pilots)).to(err_var)
    n, streams = h_hat.shape[-2:]
    if n <= streams or (~pilots).sum() < 3:
        return torch.zeros_like(err_var[..., 0])
    distances = (times[:, None] - times[pilots]).abs().amin(1)
    y, h_hat, err_var = y[:, ~pilots], h_hat[:, ~pilots], err_var[:, ~pilots]
    span = torch.linalg.qr(h_hat).Q
    outside = (power(y).sum(-1) - power(span.mH @ y[..., None]).sum((-2, -1))).mean(-1)
    whole = scatter.diagonal(dim1=2, dim2=3).real.sum(-1)
    within = torch.einsum("btpnj,btpmj->bnm", span, span.conj()) / y[0, ..., 0].numel()
    visible = (whole - torch.einsum("bjnm,bmn->bj", scatter, within).real).clamp(min=0)
    stated = (err_var * (n * visible / whole.clamp(min=1e-300))[:, None]).sum(-1)

    # A constant takes up the noise, and any interference.
    growth = (distances.square() - distances[~pilots].square().mean())[~pilots]
    length = growth.square().sum().clamp(min=1e-300)
    doubt = outside.mean(1) / (length * y.shape[2] * (n - streams)).sqrt()
    rate = ((outside - stated) @ growth / length - _CHANCE * doubt).clamp(min=0)
    # A lone path drifts only in phase, which the data cannot show.
    rate = rate / visible.sum(1).maximum(0.05 * whole.sum(1)).clamp(min=1e-300)
    return (rate[:, None] * distances.square()).clamp(max=2)
