"""The linear map from an ideal channel to what is measured: coupling, calibration and pilots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ...batching import uncompiled
from ...limits import MAX_CHANNEL_ENTRIES
from ..channel import power
from ..geometry import Geometry
from .calibration import Calibration
from .pilots import Pilots


@dataclass(frozen=True, eq=False)
class Measurement:
    """`y[p] = rx[p] @ (calibration[p] * H[p]) @ tx[p].T`, where `None` stands for no change.

    Attributes:
        channel_shape: `(P, n_rx, n_tx)`.
        calibration: broadcasts to that.
        rx, tx: (P or 1, K, n_rx) and (P or 1, J, n_tx).
        paired: only the diagonal of `y[p]` is measured, and is kept as a column. Both sides then
            have beams.
        rx_coupling, tx_coupling: (P or 1, n, n). They make `H` of the ideal channel:
            `H[p] = rx_coupling[p] @ ideal[p] @ tx_coupling[p].T`.
    """

    channel_shape: tuple[int, int, int]
    calibration: Tensor | None = None
    rx: Tensor | None = None
    tx: Tensor | None = None
    paired: bool = False
    rx_coupling: Tensor | None = None
    tx_coupling: Tensor | None = None

    shared_by_batch: ClassVar[bool] = True

    @classmethod
    def of(
        cls, geometry: Geometry, pilots: Pilots | None, device: torch.device, dtype: torch.dtype
    ) -> "Measurement":
        """That of a geometry through `pilots`, in the complex `dtype`, or `ValueError`."""
        if pilots is not None and not isinstance(pilots, Pilots):
            raise ValueError(f"pilots must be Pilots(rx, tx) or None, got {type(pilots).__name__}")
        pilots = pilots or Pilots()
        rx, tx = (
            None if beams is None else _fitted(name, beams, geometry.n_freq, n).to(device, dtype)
            for name, beams, n in zip(
                ("rx", "tx"), (pilots.rx, pilots.tx), geometry.shape[1:], strict=True
            )
        )
        if pilots.paired:
            rx, tx = _paired(rx, tx, geometry, device, dtype)
        calibration, *couplings = (
            None if table is None else _as_tensor(table, device, dtype)
            for table in (geometry.calibration, *geometry.couplings)
        )
        measurement = cls(geometry.shape, calibration, rx, tx, pilots.paired, *couplings)
        if torch.Size(measurement.shape).numel() > MAX_CHANNEL_ENTRIES:
            raise ValueError(f"{pilots} make over {MAX_CHANNEL_ENTRIES:,} measurements, the limit")
        return measurement

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(P, K, J)`, the shape of one measured channel. J is 1 for paired beams."""
        n_freq, n_rx, n_tx = self.channel_shape
        rows = n_rx if self.rx is None else self.rx.shape[1]
        columns = n_tx if self.tx is None else self.tx.shape[1]
        return n_freq, rows, 1 if self.paired else columns

    @property
    def has_beams(self) -> bool:
        return self.rx is not None or self.tx is not None

    @property
    def couplings(self) -> tuple[Tensor | None, Tensor | None]:
        return self.rx_coupling, self.tx_coupling

    @property
    def is_coupled(self) -> bool:
        return self.rx_coupling is not None or self.tx_coupling is not None

    @property
    def mixes(self) -> bool:
        """Whether an entry of `y` hears more than one of the ideal channel."""
        return self.has_beams or self.is_coupled

    @property
    def tables(self) -> dict[str, Tensor]:
        """The fields that hold a tensor, by name. With none, the ideal channel is measured."""
        return {name: own for name, own in vars(self).items() if isinstance(own, Tensor)}

    @property
    def uncoupled(self) -> "Measurement":
        """What follows the coupling."""
        return replace(self, rx_coupling=None, tx_coupling=None)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Measurement":
        """The same, with each of its `tables` changed."""
        changes: dict = {name: change(own) for name, own in self.tables.items()}
        return replace(self, **changes)

    def gains(self, like: Tensor) -> Tensor:
        """Each entry's power (P, K, J) for a path of unit gain, on average over directions."""
        return self.mapped(power).forward(like.real.new_ones(self.channel_shape))

    def calibrated(self, channel: Tensor) -> Tensor:
        """Ideal channels (..., P, n_rx, n_tx) as the antennas and their chains give them."""
        channel = channel if self.rx_coupling is None else self.rx_coupling @ channel
        channel = channel if self.tx_coupling is None else channel @ self.tx_coupling.mT
        return channel if self.calibration is None else channel * self.calibration

    def beamed(self, channel: Tensor) -> Tensor:
        """What the beams measure (..., P, K, J) of calibrated channels (..., P, n_rx, n_tx)."""
        channel = channel if self.rx is None else self.rx @ channel
        if self.tx is None:
            return channel
        return (channel * self.tx).sum(-1, keepdim=True) if self.paired else channel @ self.tx.mT

    def forward(self, channel: Tensor) -> Tensor:
        """What is measured (..., P, K, J) of ideal channels (..., P, n_rx, n_tx)."""
        return self.beamed(self.calibrated(channel))

    def adjoint(self, y: Tensor) -> Tensor:
        """The adjoint of `forward`."""
        if self.tx is not None:
            y = y * self.tx.conj() if self.paired else y @ self.tx.conj()
        y = y if self.rx is None else self.rx.mH @ y
        y = y if self.calibration is None else y * self.calibration.conj()
        y = y if self.tx_coupling is None else y @ self.tx_coupling.conj()
        return y if self.rx_coupling is None else self.rx_coupling.mH @ y

    def at(self, places: slice | list[int]) -> "Measurement":
        """The same at some of its frequencies."""
        n_freq, n_rx, n_tx = self.channel_shape
        kept = len(range(n_freq)[places] if isinstance(places, slice) else places)
        some = self.mapped(lambda table: table if len(table) == 1 else table[places])
        return replace(some, channel_shape=(kept, n_rx, n_tx))

    def to(self, dtype: torch.dtype) -> "Measurement":
        return self.mapped(lambda table: table.to(dtype))


@uncompiled
def _as_tensor(table: Calibration, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(table.values, dtype=dtype, device=device)


def _fitted(name: str, beams: Tensor, n_freq: int, n: int) -> Tensor:
    if beams.shape[-1] != n or beams.shape[:-2] not in ((), (1,), (n_freq,)):
        hint = ": transpose them" if beams.shape[-1] != n == beams.shape[-2] else ""
        raise ValueError(
            f"the {name} beams must have shape (beams, {n}) or ({n_freq}, beams, {n}), "
            f"got {tuple(beams.shape)}{hint}"
        )
    return beams if beams.ndim == 3 else beams[None]


def _paired(
    rx: Tensor | None,
    tx: Tensor | None,
    geometry: Geometry,
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Both sides' beams, equally many. A single antenna takes part in every pair."""
    count = max(1 if beams is None else beams.shape[1] for beams in (rx, tx))
    rx, tx = (
        torch.eye(n, dtype=dtype, device=device).expand(1, count if n == 1 else n, n)
        if beams is None
        else beams
        for beams, n in zip((rx, tx), geometry.shape[1:], strict=True)
    )
    if rx.shape[1] != tx.shape[1]:
        raise ValueError(
            f"paired pilots need as many rx as tx beams, got {rx.shape[1]} and {tx.shape[1]}"
        )
    return rx, tx
