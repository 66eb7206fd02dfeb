"""An array's fixed complex tables: its chains' responses, and its elements' coupling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import complex_array


@dataclass(frozen=True, repr=False)
class Calibration:
    """A table over the frequencies, as bytes, so that a geometry can be compared and hashed."""

    raw: bytes
    shape: tuple[int, ...]

    @classmethod
    def checked(cls, response: Any, shape: tuple[int, int, int]) -> "Calibration":
        values = complex_array("the calibration", response)
        sizes = zip(values.shape[::-1], shape[::-1], strict=False)
        if values.ndim > 3 or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"the calibration must broadcast to (P, n_rx, n_tx) = {shape}, got shape "
                f"{values.shape}; one number per receive antenna has shape ({shape[1]}, 1)"
            )
        if not values.any():
            raise ValueError("the calibration is zero everywhere")
        return cls(values.tobytes(), (1,) * (3 - values.ndim) + values.shape)

    @classmethod
    def coupling(cls, name: str, matrix: Any, n_freq: int, n: int) -> "Calibration":
        values = complex_array(f"the {name} coupling", matrix)
        if values.shape not in ((n, n), (1, n, n), (n_freq, n, n)):
            raise ValueError(
                f"the {name} coupling must have shape ({n}, {n}) or ({n_freq}, {n}, {n}), "
                f"got {values.shape}"
            )
        values = values.reshape(-1, n, n)
        if not values.diagonal(0, 1, 2).any():
            raise ValueError(
                f"the {name} coupling has a zero diagonal: it is the whole matrix, which is the "
                "identity for elements that do not couple"
            )
        return cls(values.tobytes(), values.shape)

    @property
    def values(self) -> np.ndarray:
        """Read-only, complex128, with three axes, of which the first is P or 1."""
        return np.frombuffer(self.raw, np.complex128).reshape(self.shape)

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """One response per receive and per transmit chain, if their product is the whole."""
        values = self.values
        peaks = np.abs(values).reshape(len(values), -1).argmax(1)
        each, (rows, columns) = np.arange(len(values)), np.divmod(peaks, values.shape[2])
        pivots = values[each, rows, columns][:, None]
        rx, tx = values[each, :, columns], values[each, rows] / np.where(pivots, pivots, 1)
        exact = np.abs(rx[:, :, None] * tx[:, None] - values).max() <= 1e-12 * np.abs(pivots).max()
        return (rx, tx) if exact else None

    def at(self, known: tuple[float, ...], wanted: tuple[float, ...]) -> "Calibration":
        """The response at the frequencies `wanted`, linear in magnitude and phase in between."""
        if self.shape[0] == 1:
            return self
        if min(wanted) < min(known) or max(wanted) > max(known):
            raise ValueError(
                f"the calibration is known only from {min(known):g} to {max(known):g} Hz"
            )
        hertz, first = np.unique(known, return_index=True)
        values = self.values[first]
        place = np.interp(wanted, hertz, np.arange(len(hertz)))
        below = place.astype(int)
        low, high = values[below], values[np.minimum(below + 1, len(hertz) - 1)]
        share = (place - below)[:, None, None]
        size = np.abs(low) + share * (np.abs(high) - np.abs(low))
        between = size * np.exp(1j * (np.angle(low) + share * np.angle(high * low.conj())))
        return Calibration(np.where(share > 0, between, low).tobytes(), between.shape)
