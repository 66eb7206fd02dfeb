"""The analogue beams of a channel file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..limits import MAX_CHANNEL_ENTRIES
from ..model.checks import as_array
from .keys import Keys, load_numbers
from .measured import Signs

if TYPE_CHECKING:
    from ..model.measurement.pilots import Pilots


@dataclass(frozen=True)
class Beams:
    """Each side's, (beams, n) or (P, beams, n), or `None` where the antennas are measured."""

    rx: np.ndarray | None
    tx: np.ndarray | None
    paired: bool

    @classmethod
    def read(cls, keys: Keys) -> "Beams":
        entries = keys.find("rx_beams"), keys.find("tx_beams")
        rx, tx = (load_numbers(entry, MAX_CHANNEL_ENTRIES) if entry else None for entry in entries)
        paired = keys.find("paired") if any(entries) else None
        flag = paired.load(1).item() if paired else False
        if flag not in (0, 1):
            raise ValueError(f"{keys.path}: 'paired' must be true or false, got {flag!r:.40}")
        return cls(rx, tx, bool(flag))

    def antennas(self, n_freq: int, rows: int, columns: int) -> tuple[int, int]:
        """`(n_rx, n_tx)` behind a measurement of shape `(n_freq, rows, columns)`."""
        if self.paired and columns > 1:
            raise ValueError("paired beams share one axis, but the channel has both rx and tx")
        counts = (rows, rows if self.paired else columns)
        sizes = []
        for name, beams, count in zip(("rx", "tx"), (self.rx, self.tx), counts, strict=True):
            if beams is None:
                sizes.append(1 if self.paired else count)
                continue
            if beams.shape[:-1] not in ((count,), (1, count), (n_freq, count)):
                hint = ": transpose them" if beams.shape[-1:] == (count,) else ""
                raise ValueError(
                    f"the channel was measured through {count} {name} beams, so {name}_beams must "
                    f"have shape ({count}, n_{name}) or ({n_freq}, {count}, n_{name}), got "
                    f"{beams.shape}{hint}"
                )
            sizes.append(beams.shape[-1])
        return sizes[0], sizes[1]

    def pilots(self, kept: np.ndarray, signs: Signs) -> "Pilots | None":
        """The pilots at the frequencies `kept` (P,), in the project's signs."""
        if self.rx is None and self.tx is None:
            return None
        from ..model.measurement.pilots import Pilots

        def converted(beams: np.ndarray | None, axes: tuple[int | None, int | None]) -> Any:
            if beams is None:
                return None
            by_frequency = beams.ndim == 3 and len(beams) > 1
            return signs.applied(beams[kept] if by_frequency else beams, *axes) * 1.0

        return Pilots(converted(self.rx, (-1, None)), converted(self.tx, (None, -1)), self.paired)


def beam_keys(pilots: "Pilots | None") -> dict[str, Any]:
    """The keys from which `pilots` are read back."""
    if pilots is None:
        return {}
    sides = {"rx_beams": pilots.rx, "tx_beams": pilots.tx}
    keys = {name: as_array(beams) for name, beams in sides.items() if beams is not None}
    return keys | {"paired": pilots.paired}
