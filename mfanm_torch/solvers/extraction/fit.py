"""Least squares of a solution's channel on a set of paths, as the real elements see it.

The lines of the relaxation may reach past the real elements, or have gaps. What a solver puts there
is a guess that need not look like any path, so it plays no part here.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.channel import energy, power, steering
from ...model.measurement.projection import (
    Projection,
    gauss_newton,
    inverse_factor,
    project,
    step_along,
    within_reach,
)
from ...slots import picked, slots_in_use
from ..embedding import Embedding

# The ridge, as a share of an atom's energy. Paths that alias at one frequency would otherwise make
# its Gram matrix singular. A larger ridge biases the gains.
_RIDGE = 1e-6
# Gauss-Newton steps, and Marquardt's damping of each. More steps seldom change a count.
_STEPS, _DAMPING = 4, 1e-3


@dataclass(frozen=True)
class PathFit:
    """An ideal `channel` (B, S, P, rows, columns) on the lines of `embedding`, in complex128.

    The methods take the float64 `sines` (B, L, 2) of `count` (B,) paths.
    """

    embedding: Embedding
    channel: Tensor

    def gains(self, sines: Tensor, count: Tensor) -> Tensor:
        """The gains (B, S, P, L)."""
        return self._projected(sines, count)[0].gains.movedim(3, 1)

    def weakest_share(self, sines: Tensor, count: Tensor) -> Tensor:
        """The share (B,) of the channel's energy that only the weakest path can explain.

        The paths are `settled` with it and without it, since what rough sines leave of one path
        would otherwise pass for another.
        """
        sines = self.settled(sines, count)
        fit, whiten = self._projected(sines, count)
        # What the fit would lose with each path, if the others only changed their gains.
        losses = (power(fit.gains).sum(3) / power(whiten).sum(2)).sum(1)
        losses = losses.where(slots_in_use(count, sines.shape[1]), -torch.inf)
        losses, order = losses.sort(dim=1, descending=True)
        fewer = (count - 1).clamp(min=0)
        without = self._projected(self.settled(picked(sines, order), fewer), fewer)[0]
        loss = picked(losses, fewer[:, None])[:, 0].minimum(
            energy(fit.white) - energy(without.white)
        )
        return loss / energy(self.embedding(self.channel))

    def settled(self, sines: Tensor, count: Tensor) -> Tensor:
        """The sines near these that fit the channel best."""
        sides = self.embedding.lines.sides
        beamwidths = sines.new_tensor([side.resolution if side.n > 1 else 1 for side in sides])
        for _ in range(_STEPS):
            descent, hessian = gauss_newton(self._projected(sines, count, derivatives=True)[0])
            # Unused slots and single antennas have no curvature at all.
            damping = _DAMPING * hessian.diagonal(dim1=1, dim2=2) + _RIDGE
            factor = torch.linalg.cholesky_ex(hessian + damping.diag_embed()).L
            sines = (sines + within_reach(step_along(descent, factor), beamwidths)).clamp(-1, 1)
        return sines

    def _projected(
        self, sines: Tensor, count: Tensor, derivatives: bool = False
    ) -> tuple[Projection, Tensor]:
        """The channel's projection on the atoms, and the `inverse_factor` of their Gram matrix."""
        gram, match = self._normal_equations(sines, count, derivatives)
        slots = sines.shape[1]
        ridge = sines.new_full((slots,), _RIDGE * math.prod(self.embedding.antennas))
        whiten = inverse_factor(gram[..., :slots, :slots], ridge)
        return project(gram, match, whiten), whiten

    def _normal_equations(
        self, sines: Tensor, count: Tensor, derivatives: bool
    ) -> tuple[Tensor, Tensor]:
        """`B^H B` (B, P, C L, C L) and `B^H Y` (B, P, C L, S), side by side.

        `B` holds the atoms, and then any `derivatives` by each line's sine in turn.
        """
        grams, weighted = [], []
        for index, side in enumerate(self.embedding.lines.sides):
            columns = steering(side, sines[..., index])
            columns = columns * slots_in_use(count, sines.shape[1])[:, None, :, None]
            if derivatives:
                # These derivatives keep the phase at the line's centre still. They differ from the
                # atom's own by a multiple of the atom, which the projection takes out.
                slopes = 1j * sines.new_tensor(side.slopes)[:, None]
                blocks = [columns * slopes if block == 1 + index else columns for block in range(3)]
                columns = torch.cat(blocks, 2)
            weighted.append(columns.conj() @ self.embedding.overlap(index, columns))
            grams.append(weighted[-1] @ columns.mT)
        match = (weighted[0][:, None] @ self.channel * weighted[1][:, None]).sum(-1)
        return grams[0] * grams[1], match.movedim(1, 3)
