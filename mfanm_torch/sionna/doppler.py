"""The channel's course in time: the Doppler spectrum that the pilots show, and what they miss."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model.channel import phasor, power

# The largest Doppler shifts, in radians a symbol, and where a spectrum's middle lies within them.
# Scattering from all sides centres it, and a direct path or a carrier's offset does not.
_SHIFTS = 1e-3 * 2 ** (torch.arange(19, dtype=torch.float64) / 2)
_MIDDLES = torch.tensor([0, -0.5, 0.5, -0.85, 0.85], dtype=torch.float64)
# In nats, for each e-fold of the shift and for a spectrum that is not centred. Where the pilots
# cannot tell, the channel stands still. Higher costs follow less noise, and miss more motion.
_PENALTY, _OFF_CENTRE = 1.0, 0.5
# In standard deviations: how much of a drift may be chance.
_CHANCE = 1.0


@dataclass(frozen=True)
class Course:
    """How a channel of unit power runs over T symbols, from its S values at the pilots.

    Attributes:
        vectors: (B, S, S) the eigenvectors of the values' covariance, which give their components.
        variances: (B, S) the components', rising.
        covariances: (B, T, S) between each symbol's channel and each component.
    """

    vectors: Tensor
    variances: Tensor
    covariances: Tensor

    def components(self, values: Tensor) -> Tensor:
        """Those (B, channels, n, S, F) of `values` of that shape."""
        return self.vectors.mH[:, None, None].to(values.dtype) @ values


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

    def likeliest(self, gains: Tensor, strengths: Tensor, blocks: Tensor) -> Course:
        """The course that best explains independent `gains` (B, channels, L, S) in unit noise.

        Their powers are `strengths` (B, L). Each is a mean over the symbols `blocks` (S, 1 or 2).
        """
        with_values = self.correlations[:, :, blocks].mean(3)
        values, vectors = torch.linalg.eigh(with_values[:, blocks].mean(2))
        values = values.clamp(min=0)
        sample = torch.einsum("bcls,bclt->blst", gains, gains.conj())
        projectors = torch.einsum("hsd,htd->hdst", vectors.conj(), vectors)
        energies = torch.einsum("hdst,blst->blhd", projectors, sample).real
        variances = 1 + strengths[:, :, None, None] * values
        costs = (energies / variances + gains.shape[1] * variances.log()).sum(1).sum(2)
        best = (costs + self.costs).argmin(1)
        return Course(vectors[best], values[best], with_values[best] @ vectors[best])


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
        y: (B, n, symbols, P) what was received.
        h_hat: (B, n, streams, symbols, P).
        err_var: (B, symbols, streams).
        scatter: (B, streams, n, n) each stream's covariance across the antennas.
        pilots: (symbols,) whether each holds any.
    """
    times = torch.arange(len(pilots)).to(err_var)
    n, streams = h_hat.shape[1:3]
    if n <= streams or (~pilots).sum() < 3:
        return torch.zeros_like(err_var[..., 0])
    distances = (times[:, None] - times[pilots]).abs().amin(1)
    y, h_hat, err_var = y[:, :, ~pilots], h_hat[:, :, :, ~pilots], err_var[:, ~pilots]
    span = _orthonormal(h_hat.unbind(2))
    outside = power(_without(y, span)).sum(1).mean(2).double()
    whole = scatter.diagonal(dim1=2, dim2=3).real.sum(-1)
    columns = torch.stack(span, 2).flatten(2)
    within = (columns @ columns.mH).to(scatter.dtype) / y[0, 0].numel()
    visible = (whole - torch.einsum("bjnm,bmn->bj", scatter, within).real).clamp(min=0)
    stated = (err_var * (n * visible / whole.clamp(min=1e-300))[:, None]).sum(-1)

    # A constant takes up the noise, and any interference.
    growth = (distances.square() - distances[~pilots].square().mean())[~pilots]
    length = growth.square().sum().clamp(min=1e-300)
    doubt = outside.mean(1) / (length * y.shape[3] * (n - streams)).sqrt()
    rate = ((outside - stated) @ growth / length - _CHANCE * doubt).clamp(min=0)
    # A lone path drifts only in phase, which the data cannot show.
    rate = rate / visible.sum(1).maximum(0.05 * whole.sum(1)).clamp(min=1e-300)
    return (rate[:, None] * distances.square()).clamp(max=2)


def _orthonormal(vectors: tuple[Tensor, ...]) -> list[Tensor]:
    """The Gram-Schmidt basis of `vectors` (B, n, ...). A QR of each matrix is far slower."""
    basis: list[Tensor] = []
    for vector in vectors:
        rest = _without(vector, basis)
        basis.append(
            rest * power(rest).sum(1, True).clamp(min=torch.finfo(rest.dtype).tiny).rsqrt()
        )
    return basis


def _without(vector: Tensor, basis: list[Tensor]) -> Tensor:
    """What is left of a `vector` (B, n, ...) outside an orthonormal `basis`."""
    for unit in basis:
        vector = vector - unit * (unit.conj() * vector).sum(1, True)
    return vector
