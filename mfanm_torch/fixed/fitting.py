"""Least squares for the gains, and Gauss-Newton steps on the sines with the gains projected out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..slots import picked
from ..solvers.relaxation.arithmetic import without_product
from . import stages
from .sensing import Sensing
from .sweeps import inverted, ridged, strongest, swept
from .waves import Rows, Waves

# The least ridge, as a share of an atom's energy. Paths that alias at one frequency would otherwise
# make its Gram matrix singular. A larger ridge biases the gains.
LEAST_RIDGE = 1e-5
# A step may move the phases by at most this many radians RMS, since the linearisation fails beyond
# that.
_REACH = 0.7
# The Hessian's inverse is a series whose length is doubled this often, at one matrix product each.
# Close paths make the Hessian ill-conditioned, and a shorter series would damp their steps.
_HESSIAN_DOUBLINGS = 10


@dataclass(frozen=True)
class Step:
    """The outcome of a Gauss-Newton step.

    Attributes:
        sines: (B, L, 2) after it.
        inverse: (B, D L, D L) the inverse of half the misfit's Hessian, per `Rows.units`.
        unexplained: (B,) the share of the energy that the paths left before it.
    """

    sines: Tensor
    inverse: Tensor
    unexplained: Tensor


class Fit:
    """Fits paths with free gains to `y` (B, S, P, K, J, 2), of unit energy.

    Args:
        mask: (B, S or 1, P or 1, K or 1, J or 1, 1) of ones and zeros.
        turned: (B, P, 2 S, rows, columns) `y` on the turned lines, if they are measured whole.
            Responses are then real, and a complex snapshot counts as two real ones.
    """

    def __init__(
        self, waves: Waves, sensing: Sensing, y: Tensor, mask: Tensor | None, turned: Tensor | None
    ) -> None:
        self.sensing, self.mask, self.snapshots = sensing, mask, y.shape[1]
        self.rows: Rows = waves.on_arrays if turned is None else waves.on_lines
        self.separable = mask is None and sensing.sides is not None and not sensing.paired
        # This weight gives a measured atom about unit length, which the sweeps need.
        antennas = waves.on_arrays.widths[0] * waves.on_arrays.widths[1] / 4
        self.weight = (antennas * len(sensing.powers) / sensing.powers.sum()).sqrt()
        self.gain_unit = self.weight / antennas**0.5
        if self.separable:
            self.data = (stages.as_snapshots(y) if turned is None else turned).flatten(2, 3).mT
        elif mask is None or mask.shape[1] == 1:
            self.data = y.transpose(1, 2).flatten(3).mT
        else:
            self.data = y.transpose(1, 2).flatten(3).flatten(1, 2)[..., None]

    def step(
        self,
        sines: Tensor,
        used: Tensor | None = None,
        ridge: Tensor | float = LEAST_RIDGE,
        length: Tensor | float = 1.0,
    ) -> Step:
        """One step from `sines` (B, L, 2). Paths that are not `used` (B, L) take no part."""
        slots, parts, seen = sines.shape[1], self.rows.parts, self.rows.seen
        atoms, normal = parts * slots, self._normal(sines, True, used)
        # On the derivatives, the ridge damps the step, and outweighs the sweeps' rounding.
        table = swept(ridged(normal, ridge), slots, parts)
        gains = table[:, :, :atoms, table.shape[2] :]
        weights = torch.cat([gains] * seen, 2)
        weights = torch.cat([weights @ weights.mT, weights], 3)
        system = (table[:, :, atoms:, atoms:] * weights).sum(1)
        hessian, descent = system.split([seen * atoms, gains.shape[3]], 2)
        descent = descent.sum(2, keepdim=True)
        if parts > 1:
            # The parts of a path share its sines.
            shared = torch.eye(seen * slots, dtype=sines.dtype, device=sines.device)
            shared = shared.unflatten(1, (seen, 1, slots)).repeat(1, 1, parts, 1).flatten(1)
            hessian, descent = shared @ hessian @ shared.T, shared @ descent
        inverse = inverted(hessian, _HESSIAN_DOUBLINGS)
        move = (length * (inverse @ descent)).clamp(-_REACH, _REACH).reshape(-1, seen, slots)
        sines = sines.addcmul(move.mT, self.rows.units.at(sines.dtype))
        return Step(sines, inverse, _unexplained(normal[:, :, :atoms], gains))

    def pruned(self, sines: Tensor, count: int, ridge: float) -> tuple[Tensor, Tensor]:
        """`count` of the paths, without those that the others make up for.

        Also gives the share (B,) of the energy that all of them leave unexplained.
        """
        normal = self._normal(sines.detach(), False, None).detach()
        table = swept(ridged(normal, ridge), sines.shape[1], self.rows.parts)
        kept = picked(sines, strongest(table, self.rows.parts, count)) if count else sines
        return kept, _unexplained(normal, table[..., table.shape[2] :])

    def gains(self, sines: Tensor, used: Tensor | None, ridge: Tensor) -> Tensor:
        """The gains (B, S, L, P, 2) at the arrays' centres, in `gain_unit`s. `ridge` is (B,)."""
        slots, parts = sines.shape[1], self.rows.parts
        table = ridged(self._normal(sines, False, used), ridge[:, None, None, None])
        gains = swept(table, slots, parts)[..., parts * slots :]
        # Axes: frequency, snapshot with a mask of its own, part, path, right-hand side.
        gains = gains.unflatten(2, (parts, slots)).unflatten(1, (len(self.sensing.powers), -1))
        gains = gains.permute(0, 4, 1, 2, 5, 3).flatten(3).unflatten(3, (self.snapshots, 2))
        return gains.permute(0, 3, 1, 2, 4)

    def _normal(self, sines: Tensor, derivatives: bool, used: Tensor | None) -> Tensor:
        """`[B^T B, B^T Y]` (B, G, M, M + R), for each frequency, and snapshot if masks differ."""
        rx, tx = self.rows(sines, derivatives, used)
        if self.rows.parts == 2:
            rx = rx * self.weight
            if self.sensing.sides is not None:
                rx, tx = (
                    stages.forward(side_stages, rows.unflatten(-1, (-1, 2))).flatten(-2)
                    for side_stages, rows in zip(self.sensing.sides, (rx, tx), strict=True)
                )
        if not self.separable:
            atoms = self._whole_atoms(rx, tx)
            return torch.cat([atoms @ atoms.mT, atoms @ self.data], -1)
        gram = (rx @ rx.mT) * (tx @ tx.mT)
        if self.rows.parts == 2:
            gram = gram - (rx @ stages.times_j(rx).mT) * (tx @ stages.times_j(tx).mT)
        beams = (tx @ self.data).unflatten(-1, (-1, rx.shape[-1]))
        return torch.cat([gram, (beams * rx[:, :, :, None]).sum(-1)], -1)

    def _whole_atoms(self, rx: Tensor, tx: Tensor) -> Tensor:
        """What is measured (B, G, M, 2 K J) of the products of the two sides' rows."""
        sensing, rx = self.sensing, rx.unflatten(-1, (-1, 2))
        if sensing.paired and sensing.sides is not None:
            (a, b), (c, d) = rx.unbind(-1), tx.unflatten(-1, (-1, 2)).unbind(-1)
            atoms = torch.stack([(a * c).addcmul(b, d, value=-1), (a * d).addcmul(b, c)], -1)
        else:
            (real, imag), tx = rx.split(1, -1), tx[:, :, :, None]
            atoms = without_product(real * tx, -imag, stages.times_j(tx))
        if sensing.sides is None:
            ideal = atoms.unflatten(-1, (-1, 2)).transpose(1, 2)
            atoms = stages.forward([*sensing.antennas, *sensing.beams], ideal).transpose(1, 2)
        atoms = atoms.flatten(3)
        if self.mask is None:
            return atoms
        mask = self.mask.transpose(1, 2).expand(-1, -1, -1, *sensing.powers.shape[1:], 2)
        return (atoms[:, :, None] * mask.flatten(3)[:, :, :, None]).flatten(1, 2)


def _unexplained(normal: Tensor, gains: Tensor) -> Tensor:
    """The share (B,) of the energy that `gains` leave, given the atoms' rows of their table."""
    return (1 - (normal[..., -gains.shape[3] :] * gains).sum((1, 2, 3))).clamp(min=0)
