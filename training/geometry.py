"""A geometry as a config file describes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfanm_torch.files.positions import read_positions
from mfanm_torch.model.geometry import SPEED_OF_LIGHT, Geometry

Positions = str | list[float] | list[list[float]] | None


@dataclass
class GeometryConfig:
    """The arrays and frequencies to train on.

    Args:
        n_rx: Receive antennas, unless there are positions.
        n_tx: Transmit antennas, likewise.
        n_freq: The number of frequencies. Alone, it gives the harmonic geometry.
        band: The lowest and the highest of `n_freq` evenly spaced frequencies, in Hz.
        frequencies: Any frequencies in Hz, in place of `band` and `n_freq`.
        spacing: Metres between antennas: one number, or [rx, tx].
        speed: Metres per second.
        rx_positions: Metres, as a list or a text file, in place of `spacing`. A side without
            positions is then a single antenna.
        tx_positions: The same for the transmit side.
        no_squint: The carrier, in Hz, whose phases the arrays have at every frequency.
        calibration: A .npy file, or nested lists of numbers such as 0.9+0.1j, that broadcast to
            (P, n_rx, n_tx).
    """

    n_rx: int = 8
    n_tx: int = 8
    n_freq: int = 4
    band: tuple[float, float] | None = None
    frequencies: list[float] | None = None
    spacing: float | list[float] | None = None
    speed: float = SPEED_OF_LIGHT
    rx_positions: Positions = None
    tx_positions: Positions = None
    no_squint: float | None = None
    calibration: str | list | None = None

    def build(self) -> Geometry:
        geometry = self._arrays()
        if self.no_squint is not None:
            geometry = geometry.without_squint(self.no_squint)
        if self.calibration is not None:
            geometry = geometry.with_calibration(_response(self.calibration))
        return geometry

    def _arrays(self) -> Geometry:
        if self.band and self.frequencies:
            raise ValueError("give the geometry a band or frequencies, not both")
        hertz = list(np.linspace(*self.band, self.n_freq)) if self.band else self.frequencies
        if self.rx_positions is not None or self.tx_positions is not None:
            if hertz is None or self.spacing is not None:
                raise ValueError("positions need a band or frequencies, and no spacing")
            rx, tx = (
                read_positions(given) if isinstance(given, str) else given
                for given in (self.rx_positions, self.tx_positions)
            )
            return Geometry.from_positions(rx, tx, hertz, self.speed)
        if (hertz is None) != (self.spacing is None):
            raise ValueError(
                "a geometry needs both a spacing and a band or frequencies, or neither"
            )
        if hertz is None:
            return Geometry.harmonic(self.n_rx, self.n_tx, self.n_freq)
        return Geometry.ula(self.n_rx, self.n_tx, hertz, self.spacing, self.speed)


def _response(given: Any) -> np.ndarray:
    try:
        if isinstance(given, str):
            return np.load(given, mmap_mode="r", allow_pickle=False)
        # YAML has no complex numbers, so they arrive as text.
        return np.char.replace(np.array(given, str), " ", "").astype(complex)
    except (OSError, ValueError, EOFError):
        raise ValueError(
            "the calibration must be a .npy file of numbers, or nested lists of numbers such as "
            f"0.9+0.1j, got {str(given)[:60]!r}"
        ) from None
