"""Pairing: which arrival goes with which departure."""

import torch
from torch import Tensor

from ..model.channel import phasor, power
from .fit import Data
from .least_squares import real_products

# A pair is a near-copy when the chosen paths leave less than this share of it unexplained.
_LEAST_NOVELTY = 0.03

# One side's sines (B, K), and which of them are valid.
Candidates = tuple[Tensor, Tensor]


def pair(
    data: Data,
    candidates: list[Candidates],
    most: Tensor,
    least_energy: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose up to `most` (B,) pairs greedily, by least squares over all frequencies.

    Paths may share a sine, so this is no one-to-one assignment. Returns sines (B, L, 2), their
    count (B,), and the energy (B, L) that each explains beyond the earlier ones.
    """
    (rx_sines, rx_valid), (tx_sines, tx_valid) = candidates
    with torch.no_grad():
        valid = (rx_valid[:, :, None] & tx_valid[:, None, :]).flatten(1)
        rx, tx = (
            phasor((slope * sines[:, None, :, None]).to(data.y.real.dtype))
            for slope, sines in zip(data.model.slopes, (rx_sines, tx_sines), strict=True)
        )
        chosen, count, explained = _choose(data.y, rx, tx, valid, most, least_energy)
    width = tx_sines.shape[1]
    sines = [rx_sines.gather(1, chosen // width), tx_sines.gather(1, chosen % width)]
    return torch.stack(sines, -1), count, explained


def _choose(
    y: Tensor, rx: Tensor, tx: Tensor, valid: Tensor, most: Tensor, least_energy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Orthogonal least squares, by a Cholesky factor of each frequency's Gram matrix."""
    match = (rx.conj() @ y @ tx.mH).flatten(2) * y.shape[2:].numel() ** -0.5
    rx_gram, tx_gram = (real_products(side, side) / side.shape[-1] for side in (rx, tx))
    novelty = torch.ones_like(match.real)
    rows, width = torch.arange(len(y), device=y.device), tx.shape[2]
    count, going = torch.zeros_like(most), most > 0
    chosen: list[Tensor] = []
    explained: list[Tensor] = []
    factor: list[Tensor] = []
    for step in range(max(int(most.max()), 1)):
        # The small constant keeps a pair that aliases at one frequency from dividing by zero.
        gain = (power(match) / (novelty + 1e-3)).sum(1)
        best, index = torch.where(valid & (novelty.mean(1) > _LEAST_NOVELTY), gain, -1).max(1)
        going = going & (best > least_energy) & (step < most)
        count = count + going
        chosen.append(index)
        explained.append(best * going)
        if not (going & (step + 1 < most)).any():
            break
        column = rx_gram[rows, :, index // width, :, None] * tx_gram[rows, :, index % width, None]
        column = column.flatten(2)
        for earlier in factor:
            column = column - earlier * earlier[rows, :, index, None]
        pivot = (novelty[rows, :, index, None] + 1e-6).sqrt()
        factor.append(column / pivot)
        match = match - factor[-1] * (match[rows, :, index, None] / pivot)
        novelty = (novelty - factor[-1].square()).clamp(min=0)
    return torch.stack(chosen, 1), count, torch.stack(explained, 1)
