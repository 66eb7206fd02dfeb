"""The linear map from an ideal channel to what is measured: the calibration, then the pilots."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...limits import MAX_CHANNEL_ENTRIES
from ..geometry import Geometry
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
    """

    channel_shape: tuple[int, int, int]
    calibration: Tensor | None = None
    rx: Tensor | None = None
    tx: Tensor | None = None
    paired: bool = False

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
        calibration = None
        if geometry.calibration:
            calibration = torch.tensor(geometry.calibration.values, dtype=dtype, device=device)
        measurement = cls(geometry.shape, calibration, rx, tx, pilots.paired)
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

    def calibrated(self, channel: Tensor) -> Tensor:
        """Ideal channels (..., P, n_rx, n_tx) as the antennas' chains give them."""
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
        return y if self.calibration is None else y * self.calibration.conj()

    def at(self, places: slice | list[int]) -> "Measurement":
        """The same at some of its frequencies."""
        n_freq, n_rx, n_tx = self.channel_shape
        kept = len(range(n_freq)[places] if isinstance(places, slice) else places)
        calibration, rx, tx = (
            part if part is None or len(part) == 1 else part[places]
            for part in (self.calibration, self.rx, self.tx)
        )
        return Measurement((kept, n_rx, n_tx), calibration, rx, tx, self.paired)

    def to(self, dtype: torch.dtype) -> "Measurement":
        calibration, rx, tx = (
            None if part is None else part.to(dtype)
            for part in (self.calibration, self.rx, self.tx)
        )
        return Measurement(self.channel_shape, calibration, rx, tx, self.paired)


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
