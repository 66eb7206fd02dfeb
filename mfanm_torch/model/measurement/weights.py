"""Real factors on the measured entries: masks, and whatever levels antennas and frequencies."""

from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Weights:
    """The product of `frequency` (B, P), `rx` (B, K), `tx` (B, J), `holes` and `snapshot` (B, S).

    `None` is 1. `holes` (B, 1 or S, P, K, J) holds a mask that is no product of the others.
    """

    frequency: Tensor
    rx: Tensor | None = None
    tx: Tensor | None = None
    holes: Tensor | None = None
    snapshot: Tensor | None = None

    @classmethod
    def measured(
        cls, y: Tensor, mask: Tensor | None, by_snapshot: bool = False
    ) -> tuple["Weights", Tensor]:
        """Ones where `y` (B, S, P, K, J) is measured, and which snapshots (B, S) are.

        The weights leave lost snapshots to the caller, unless they are wanted `by_snapshot`.
        """
        filled = y != 0
        if mask is None and not by_snapshot and filled.all():
            return cls(y.real.new_ones(len(y), y.shape[2])), filled[:, :, 0, 0, 0]
        snapshots, frequency, rx, tx = (
            filled.movedim(axis, 1).flatten(2).any(2) for axis in range(1, 5)
        )
        rows, columns = (None if own.all() else own.double() for own in (rx, tx))
        weights = cls(
            frequency.double(), rows, columns, snapshot=snapshots.double() if by_snapshot else None
        )
        if mask is None:
            return weights, snapshots
        outer = (weights.whole() * snapshots[:, :, None, None, None]).expand(y.shape) > 0
        if (holes := outer & mask).equal(outer):
            return weights, snapshots
        common = holes.any(1, keepdim=True)
        return replace(
            weights, holes=holes if (outer & (holes != common)).any() else common
        ), snapshots

    def whole(self) -> Tensor:
        """The product, which broadcasts to (B, S, P, K, J)."""
        whole = self.frequency[:, None, :, None, None]
        if self.rx is not None:
            whole = whole * self.rx[:, None, None, :, None]
        if self.tx is not None:
            whole = whole * self.tx[:, None, None, None, :]
        if self.snapshot is not None:
            whole = whole * self.snapshot[:, :, None, None, None]
        return whole if self.holes is None else whole * self.holes

    @property
    def trivial(self) -> bool:
        others = (self.rx, self.tx, self.holes)
        constant = not self.frequency.requires_grad and all(part is None for part in others)
        ones = (own == 1 for own in (self.frequency, self.snapshot) if own is not None)
        return constant and all(own.all() for own in ones)

    @property
    def telling(self) -> "Weights | None":
        """These weights, or `None` if they change nothing."""
        return None if self.trivial else self

    def applied(self, values: Tensor) -> Tensor:
        return values if self.trivial else values * self.whole()

    def totals(self, shape: tuple[int, ...]) -> Tensor:
        """The sums (B, 1 or S, P) of the squared weights over a `shape` (P, K, J)."""
        squares = self.whole().detach().square()
        return squares.sum((3, 4)) * (shape[1] * shape[2] // squares.shape[3:].numel())

    def scaled(self, frequency: Tensor, rx: Tensor | None, tx: Tensor | None) -> "Weights":
        sides = (
            own if more is None else more if own is None else own * more
            for own, more in ((self.rx, rx), (self.tx, tx))
        )
        return replace(self, frequency=self.frequency * frequency, rx=next(sides), tx=next(sides))
