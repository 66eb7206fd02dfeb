"""The named scenarios on which accuracy and speed are reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry import SPEED_OF_LIGHT, Geometry
from .published import CLUSTERS, NEAREST_RAY, RAYS, published_line, simulate_clusters
from .simulate import Channels, simulate


@dataclass(frozen=True)
class Scenario:
    """A geometry and the arguments of `simulate` that go with it."""

    geometry: Geometry
    n_paths: int = 3
    snr_db: float = 15.0
    gap: float = 0.1
    pair_gap: float | None = None
    gains: str = "fading"
    snapshots: int | None = None

    def simulate(self, batch: int = 1, seed: int | Sequence[int] = 0, **changes: Any) -> Channels:
        """Draw channels; `changes` are further arguments of `simulate`, and take precedence."""
        return simulate(batch=batch, seed=seed, **(vars(self) | changes))


@dataclass(frozen=True)
class PublishedScenario(Scenario):
    """Clusters of rays through beams, which the channels carry as their `pilots`."""

    n_paths: int = CLUSTERS * RAYS
    snr_db: float = 10.0
    gap: float = 0.0
    gains: str = "delayed"
    n_beams: int = 1

    def simulate(self, batch: int = 1, seed: int | Sequence[int] = 0, **changes: Any) -> Channels:
        """Draw channels; `changes` may set `snr_db`, `n_beams` and `dtype`."""
        if fixed := sorted(changes.keys() - {"snr_db", "n_beams", "dtype"}):
            raise ValueError(f"a published scenario cannot change its {', '.join(fixed)}")
        defaults: dict[str, Any] = {"n_beams": self.n_beams, "snr_db": self.snr_db}
        return simulate_clusters(self.geometry, batch, seed=seed, **(defaults | changes))


def radio_geometry(n_rx: int, n_tx: int, n_freq: int, bandwidth: float = 5.6e9) -> Geometry:
    """An even band around 28 GHz, with half a wavelength's spacing at its top."""
    frequencies = 28e9 + np.linspace(-0.5, 0.5, n_freq) * bandwidth
    return Geometry.ula(n_rx, n_tx, frequencies, SPEED_OF_LIGHT / frequencies[-1] / 2)


def panel_geometry(side: int, n_freq: int) -> Geometry:
    """Two square panels in the y-z plane, half a wavelength apart, over 400 MHz at 28 GHz."""
    frequencies = 28e9 + np.linspace(-0.5, 0.5, n_freq) * 400e6
    y, z = np.indices((side, side)).reshape(2, -1) * SPEED_OF_LIGHT / frequencies[-1] / 2
    points = np.stack([0 * y, y, z], 1)
    return Geometry.from_positions(points, points, frequencies)


def _microphones(positions: Any) -> Geometry:
    """The bins from 0.5 to 4 kHz of a 128-point FFT at 16 kHz."""
    return Geometry.from_positions(positions, None, 125.0 * np.arange(4, 33), 343.0)


_HARMONIC = Geometry.harmonic(8, 8, 4)
_SIXTHS = np.arange(6) * np.pi / 3
_RING = _microphones(0.0463 * np.stack([np.cos(_SIXTHS), np.sin(_SIXTHS)], 1))

SCENARIOS = {
    "harmonic": Scenario(_HARMONIC),
    "noisy": Scenario(_HARMONIC, snr_db=0.0),
    "crowded": Scenario(_HARMONIC, n_paths=6),
    "close": Scenario(_HARMONIC, pair_gap=0.04),
    "squint": Scenario(radio_geometry(16, 16, 8), n_paths=4, gap=0.125),
    "tight": Scenario(_HARMONIC, pair_gap=0.01),
    "ring": Scenario(_RING, n_paths=2, gap=0.5, snapshots=16),
    "uneven": Scenario(_microphones([0, 0.149, 0.189, 0.226]), n_paths=2, gap=0.25, snapshots=16),
    "panels": Scenario(panel_geometry(4, 16), gap=0.25, gains="delayed"),
    "near": Scenario(radio_geometry(128, 1, 8, 2e9).with_near_field(2.0)),
    "millimetre": PublishedScenario(published_line(32, 28e9, 4e9), n_beams=20),
    "terahertz": PublishedScenario(
        published_line(256, 100e9, 10e9).with_near_field(NEAREST_RAY), n_beams=64
    ),
}

# Two uniform lines, fully measured once, with fading gains: what every solver and peer serves.
CORE_SCENARIOS = ("harmonic", "noisy", "crowded", "close", "squint")
