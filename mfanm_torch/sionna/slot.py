"""A stream's pilots in a slot, and the channel's course in time between and beyond them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

# A higher degree would swing widely past the outer pilots.
_HIGHEST_DEGREE = 2
_FIRST_ZERO_OF_J0, _DOPPLER_STEPS = 2.405, 256


@dataclass(frozen=True)
class Comb:
    """Pilot `values` (S, K) of one modulus, on the same K `subcarriers` in each of S `symbols`."""

    symbols: Tensor
    subcarriers: Tensor
    values: Tensor


def combs_of(pattern: Any) -> list[Comb]:
    """Each stream's comb in a `PilotPattern`, transmitter by transmitter, or `ValueError`."""
    mask = pattern.mask.flatten(0, 1).bool()
    grids = pattern.pilots.new_zeros(mask.shape).masked_scatter(mask, pattern.pilots)
    sent = grids != 0
    # What a stream does not reserve, it fills with data.
    if (sent & ((sent | ~mask).sum(0) > 1)).any():
        raise ValueError(
            "each pilot needs a resource element of its own, but streams share some, as under "
            "5G's cover codes: use a pattern such as 'kronecker'"
        )
    combs = []
    for index, grid in enumerate(grids):
        symbols, subcarriers = (sent[index].any(axis).nonzero()[:, 0] for axis in (1, 0))
        if len(subcarriers) < 2:
            raise ValueError(f"stream {index} needs pilots on at least 2 subcarriers")
        values = grid[symbols][:, subcarriers]
        if values.abs().min() < 0.999 * values.abs().max():
            raise ValueError(
                f"the pilots of stream {index} must have one modulus, and lie on the same "
                "subcarriers in each OFDM symbol that has any"
            )
        combs.append(Comb(symbols, subcarriers, values))
    return combs


def time_basis(symbols: Tensor, n_symbols: int) -> Tensor:
    """Polynomials (n_symbols, D) in time, which are orthonormal over the pilots' `symbols` (S,)."""
    degree = min(len(symbols) - 1, _HIGHEST_DEGREE)
    monomials = np.vander(np.linspace(-1, 1, n_symbols), degree + 1, increasing=True)
    triangle = np.linalg.qr(monomials[symbols.tolist()], mode="r")
    return torch.from_numpy(monomials @ np.linalg.inv(triangle)).to(symbols.device)


def doppler_error(basis: Tensor, symbols: Tensor, correlation: Tensor) -> Tensor:
    """The share (..., n_symbols) of the channel's power that the polynomials miss.

    It assumes Jakes' spectrum, as wide as the `correlation` (...) between the first and the last
    of the pilots' `symbols` shows. One symbol shows none.
    """
    phases = torch.linspace(0, _FIRST_ZERO_OF_J0, _DOPPLER_STEPS).to(basis)
    rates = phases / (symbols[-1] - symbols[0]).clamp(min=1)
    times = torch.arange(len(basis), device=basis.device)
    covariance = torch.special.bessel_j0(rates[:, None, None] * (times[:, None] - times))
    misses = torch.eye(len(basis)).to(basis)
    misses[:, symbols] -= basis @ basis[symbols].T
    shares = ((misses @ covariance) * misses).sum(-1).clamp(min=0)
    nearest = (torch.special.bessel_j0(phases) - correlation[..., None]).abs().argmin(-1)
    return shares[nearest].to(correlation.dtype)
