"""Least squares with a free gain in each block: Gauss-Newton steps, pruning and the last fit."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..model.channel import energy, phasor, power
from ..model.geometry import Geometry
from ..model.inputs import Observation
from ..solvers.relaxation.table import Table

# Shares of an atom's energy. Paths that alias at one frequency make its Gram matrix singular.
_ROUGH_RIDGE, _PRUNING_RIDGE, _LEAST_RIDGE = 3e-2, 1e-2, 1e-5
_DAMPING = 1e-3


class PlaneWaves(nn.Module):
    """Fits paths with the real arrays' parameters (B, L, D) to an observation of unit scale."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        rx, tx = geometry.arrays
        self.antennas = [rx.n, tx.n]
        # Both arrays' elements side by side, each moved only by its own array's parameters.
        places = np.zeros((rx.rank + tx.rank, rx.n + tx.n))
        places[: rx.rank, : rx.n], places[rx.rank :, rx.n :] = rx.places.T, tx.places.T
        slopes = -2 * math.pi * rx.cycles[:, None, None] * places
        own = np.equal.outer(np.arange(len(places)) < rx.rank, np.arange(rx.n + tx.n) < rx.n)
        factors = np.concatenate([np.ones_like(slopes[:, :1]), np.where(own, slopes, 1)], 1)
        self.slopes, self.factors = Table(torch.tensor(slopes)), Table(torch.tensor(factors))
        # Past half a beam the linearisation says nothing.
        self.reach = Table(torch.tensor(np.concatenate([rx.resolution, tx.resolution]) / 2))

    def step(self, seen: Observation, params: Tensor, rough: bool) -> Tensor:
        """The parameters after one step, with the gains projected out.

        A `rough` step keeps the gains small, as suits paths of which some are still wrong.
        """
        slots, axes = params.shape[1:]
        # The atoms, then their derivatives by each parameter over 1j.
        columns = self._responses(params)[:, :, None] * self.factors.at(params.dtype)[:, :, None]
        table = self._normal(seen, columns.flatten(2, 3))
        own, cross = table[..., :slots, :slots], table[..., :slots, slots:]
        solved = _inverse(own, _ROUGH_RIDGE if rough else _LEAST_RIDGE) @ cross
        outside = table[..., slots:, slots:] - table[..., slots:, :slots] @ solved
        gains = solved[..., -1:].repeat(1, 1, axes, 1)
        weighted = gains.conj() * outside
        hessian = (weighted[..., :-1] * gains.mT).real.sum(1)
        descent = weighted[..., -1].imag.sum(1)
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        damping = _DAMPING * diagonal + 1e-6 * (diagonal.amax(1, keepdim=True) + 1)
        move = torch.linalg.solve_ex(hessian + damping.diag_embed(), descent[..., None]).result
        reach = self.reach.at(params.dtype)
        return params + move.reshape(-1, axes, slots).mT.clamp(-reach, reach)

    def pruned(self, seen: Observation, params: Tensor, count: int) -> Tensor:
        """`count` of the paths, after dropping one by one those that the others make up for."""
        table = self._normal(seen, self._responses(params.detach())).detach()
        inverse = _inverse(table[..., :-1], _PRUNING_RIDGE)
        # With the gains as a last column, which one step of elimination updates with the rest.
        table = torch.cat([inverse, inverse @ table[..., -1:]], -1)
        dropped = torch.zeros_like(params[..., 0].detach())
        for _ in range(params.shape[1] - count):
            diagonal = table.diagonal(dim1=2, dim2=3).real + dropped[:, None]
            worth = (power(table[..., -1]) / diagonal).sum(1).masked_fill(dropped > 0, math.inf)
            weakest = worth.argmin(1, keepdim=True)
            dropped = dropped.scatter(1, weakest, 1.0)
            row = table.gather(2, weakest[:, None, None].expand_as(table[:, :, :1]))
            pivot = diagonal.gather(2, weakest[:, None].expand_as(diagonal[..., :1]))
            table = table - row[..., :-1].mH * (row / pivot[..., None])
        kept = dropped.argsort(dim=1, stable=True)[:, :count]
        return params.gather(1, kept[..., None].expand(-1, -1, params.shape[2]))

    def fitted(self, seen: Observation, params: Tensor) -> tuple[Tensor, Tensor]:
        """The gains (B, S, L, P) at the first elements, and the ideal channel (B, S, P, ...)."""
        responses = self._responses(params)
        table = self._normal(seen, responses)
        own, match = table[..., :-1], table[..., -1:]
        # The share of the energy that is left over stands for the noise, over the paths' power.
        explained = (match.conj() * (_inverse(own, _LEAST_RIDGE) @ match)).real.sum((1, 2, 3))
        left = (1 - explained / (energy(seen.y) + 1e-12)).clamp(min=0)
        ridge = _LEAST_RIDGE + left[:, None, None] / (seen.y.shape[3] * seen.y.shape[4])
        gains = (_inverse(own, ridge) @ match).unflatten(1, seen.y.shape[1:3])
        rx, tx = responses[:, None].split(self.antennas, -1)
        return (gains[..., 0] * rx[..., 0] * tx[..., 0]).mT, (gains * rx).mT @ tx

    def entries(self, seen: Observation, slots: int) -> int:
        """About the working size of one block."""
        return 12 * slots * (sum(self.antennas) if _separable(seen) else math.prod(self.antennas))

    def _responses(self, params: Tensor) -> Tensor:
        """Both arrays' (B, P, L, n_rx + n_tx), with phase 0 at their centres."""
        return phasor(params[:, None] @ self.slopes.at(params.dtype))

    def _normal(self, seen: Observation, columns: Tensor) -> Tensor:
        """Each block's `C^H [C, y]` (B, S P, C, C + 1), of what is measured of the `columns`."""
        (rx, tx), measurement = columns.split(self.antennas, -1), seen.measurement
        # Conjugates are resolved first: Inductor gets the strides of a reshaped lazy one wrong.
        if _separable(seen):
            rx = rx if measurement.rx is None else rx @ measurement.rx.mT
            tx = tx if measurement.tx is None else tx @ measurement.tx.mT
            rx_bar, tx_bar = (own.conj().resolve_conj() for own in (rx, tx))
            gram = ((rx_bar @ rx.mT) * (tx_bar @ tx.mT))[:, None]
            match = ((rx_bar[:, None] @ seen.y) * tx_bar[:, None]).sum(-1, keepdim=True)
        else:
            atoms = measurement.forward((rx[..., None] * tx[..., None, :]).transpose(1, 2))[:, None]
            atoms = atoms if seen.mask is None else atoms * seen.mask[:, :, None]
            atoms = atoms.transpose(2, 3).flatten(4)
            atoms_bar = atoms.conj().resolve_conj()
            gram, match = atoms_bar @ atoms.mT, atoms_bar @ seen.y.flatten(3)[..., None]
        return torch.cat([gram.expand(-1, match.shape[1], -1, -1, -1), match], -1).flatten(1, 2)


def _separable(seen: Observation) -> bool:
    """Whether a Gram matrix is the product of the two sides' small ones."""
    measurement = seen.measurement
    return seen.mask is None and measurement.calibration is None and not measurement.paired


def _inverse(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """Of each block's `gram` (B, blocks, L, L), with a `ridge` relative to its diagonal."""
    diagonal = gram.diagonal(dim1=2, dim2=3).real
    return torch.linalg.inv_ex(gram + (ridge * diagonal + 1e-6).diag_embed()).inverse
