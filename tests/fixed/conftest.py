import numpy as np
import pytest
import torch

from mfanm_torch import ADMMLayer, Geometry

HERTZ, STEP = [26e9, 28e9, 30e9], 4.9e-3
RADIO = Geometry.ula(8, 6, HERTZ, STEP)
PANEL = STEP * np.array([[0, y, z] for y in range(5) for z in range(4)])


def _geometries():
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def learned(geometry):
        """Each element's gain and phase at each frequency, and its coupling to all others."""
        _, n_rx, n_tx = geometry.shape
        couplings = (np.eye(n) + 0.2 * normal(n, n) / n**0.5 for n in (n_rx, n_tx))
        rx, tx = (np.exp(0.1 * normal(3, n) + 6j * rng.random((3, n))) for n in (n_rx, n_tx))
        return geometry.with_coupling(*couplings).with_calibration(rx[:, :, None] * tx[:, None])

    moved = [STEP * (np.arange(n) + 0.1 * rng.normal(size=n)) for n in (8, 6)]
    bent = PANEL + 0.08 * STEP * rng.normal(size=PANEL.shape) * [0, 1, 1]
    return {
        "harmonic": Geometry.harmonic(6, 5, 3),
        "wideband": RADIO,
        "no squint": RADIO.without_squint(28e9),
        "calibrated": RADIO.with_calibration(
            1e-3 * np.exp(0.1 * np.arange(8) + 2j * np.arange(8))[:, None]
        ),
        "calibrated by entry": learned(RADIO).with_calibration(np.exp(0.2 * normal(3, 8, 6))),
        "uneven": Geometry.from_positions(
            None, STEP * np.array([0, 0.8, 2.1, 2.9, 4.3, 5.2, 6]), HERTZ
        ),
        "sparse": Geometry.from_positions(
            STEP * np.array([0, 1, 2, 5, 7]), STEP * np.arange(5), HERTZ
        ),
        "panel": Geometry.from_positions(PANEL[::-1], None, HERTZ),
        "learned lines": learned(Geometry.from_positions(*moved, HERTZ)),
        "learned panel": learned(Geometry.from_positions(bent, None, HERTZ)),
    }


GEOMETRIES = _geometries()


@pytest.fixture
def geometries():
    return GEOMETRIES


@pytest.fixture(params=GEOMETRIES)
def geometry(request):
    """Each kind that `FixedEstimator` serves."""
    return GEOMETRIES[request.param]


class AdaptiveLayer(ADMMLayer):
    """A user's layer, whose penalties follow the input's peak."""

    def __init__(self, sign_steps):
        super().__init__(sign_steps)
        self.head = torch.nn.Linear(1, 2)

    def log_penalties(self, y, tau, x):
        return self.log_rho + self.head(y.abs().amax((1, 2, 3, 4))[:, None]).tanh() / 2


@pytest.fixture(scope="session")
def adaptive_layer():
    return AdaptiveLayer
