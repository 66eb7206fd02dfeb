"""The named scenarios on which accuracy and speed are reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .geometry import SPEED_OF_LIGHT, Geometry
from .simulate import Channels, simulate


@dataclass(frozen=True)
class Scenario:
    """A geometry and the arguments of `simulate` that go with it. Gains fade."""

    geometry: Geometry
    n_paths: int = 3
    snr_db: float = 15.0
    gap: float = 0.1
    pair_gap: float | None = None

    def simulate(self, batch: int = 1, seed: int | Sequence[int] = 0, **changes: Any) -> Channels:
        """Draw channels; `changes` are further arguments of `simulate`, and take precedence."""
        return simulate(batch=batch, seed=seed, **(vars(self) | changes))


def radio_geometry(n_rx: int, n_tx: int, n_freq: int, bandwidth: float = 5.6e9) -> Geometry:
    """An even band around 28 GHz, with half a wavelength's spacing at its top."""
    frequencies = 28e9 + np.linspace(-0.5, 0.5, n_freq) * bandwidth
    return Geometry.ula(n_rx, n_tx, frequencies, SPEED_OF_LIGHT / frequencies[-1] / 2)


_HARMONIC = Geometry.harmonic(8, 8, 4)

SCENARIOS = {
    "harmonic": Scenario(_HARMONIC),
    "noisy": Scenario(_HARMONIC, snr_db=0.0),
    "crowded": Scenario(_HARMONIC, n_paths=6),
    "close": Scenario(_HARMONIC, pair_gap=0.04),
    "squint": Scenario(radio_geometry(16, 16, 8), n_paths=4, gap=0.125),
}
