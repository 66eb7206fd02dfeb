"""A factor that the library does not have, and the scan from coarse to fine."""

import math

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, simulate
from mfanm_torch.model.factors import atom, beams
from mfanm_torch.model.factors.base import Axis, Factor, Parameter
from mfanm_torch.model.simulation.scenarios import radio_geometry
from mfanm_torch.paths.report.result import PER_PATH

TIMES = np.arange(6) - 2.5


class Turning(Factor):
    """A path's cycles per snapshot, with nothing but the four members that a factor needs."""

    axis = Axis.SNAPSHOT
    parameters = (Parameter("turning", -0.5, 0.5, 1 / 6, 2 * math.pi * TIMES.std(), 1.0, False),)

    def __init__(self, n_freq):
        self.n_freq = n_freq

    def respond(self, params):
        waves = torch.exp(2j * math.pi * params * params.new_tensor(TIMES))
        return waves[..., None, :, :].expand(*params.shape[:-2], self.n_freq, -1, -1)

    def reported(self, params, lag):
        return {"tx_range": params[..., 0]}  # a field that plane waves leave unused


@pytest.mark.parametrize("delayed", [False, True])
def test_a_new_factor_needs_no_change_of_the_search(monkeypatch, channel_of, delayed):
    assert "tx_range" in PER_PATH
    geometry = radio_geometry(5, 3, 9 + delayed, 1.234e9)
    monkeypatch.setattr(atom, "factors_of", lambda own: (*atom.waves_of(own), Turning(own.n_freq)))
    monkeypatch.setattr("mfanm_torch.estimator.unserved", lambda _: "no solver knows this factor")
    # The first two differ in nothing else.
    sines, cycles = [(0.3, -0.2), (0.3, -0.2), (-0.5, 0.6)], np.array([-0.31, 0.02, 0.4])
    ramps = np.exp(-1j * np.outer([1.1, 1.1, 3.0], np.arange(geometry.n_freq)))
    gains = ramps if delayed else np.exp(2j * np.pi * torch.rand(ramps.shape).numpy())
    gains = gains * np.array([[1], [0.7], [0.4]])
    turns = np.exp(2j * np.pi * np.outer(TIMES, cycles))
    clean = torch.stack([channel_of(geometry, sines, gains * own[:, None]) for own in turns])
    y = (clean + 0.05 * torch.randn_like(clean)).cfloat()
    paths = Estimator(geometry)(y, snapshots=True)
    assert (paths.count, paths.delay.isfinite().all()) == (3, delayed)
    assert ((paths.tx_range - torch.from_numpy(cycles)).abs() < 4 * paths.tx_range_std).all()
    assert paths.tx_range_std.max() < 1e-3
    np.testing.assert_allclose(paths.doa.sin(), [0.3, 0.3, -0.5], atol=0.005)
    errors = (paths.channel - clean).abs().square().mean()
    assert 0.3 < errors / paths.channel_variance.mean() < 3


PANEL = 0.04 * np.indices((1, 6, 6)).reshape(3, -1).T


@pytest.mark.parametrize(
    ("geometry", "gains"),
    [
        (radio_geometry(96, 1, 4, 2e9).with_near_field(0.4), "fading"),
        (radio_geometry(64, 2, 8, 2e9).with_near_field(0.3), "delayed"),
        (
            Geometry.from_positions(PANEL, None, np.linspace(500, 4000, 8), 343).with_near_field(
                0.3
            ),
            "fading",
        ),
    ],
)
def test_a_scan_from_coarse_to_fine_finds_what_the_whole_grid_does(monkeypatch, geometry, gains):
    y = simulate(geometry, 4, gains=gains, gap=0.3, spread_db=10).y.cfloat()
    expected, wave = Estimator(geometry)(y), atom.waves_of(geometry)[0]
    size = wave.beams(y.device).count * geometry.n_freq * geometry.n_rx
    monkeypatch.setattr(beams, "_KEPT_ENTRIES", size // 5)
    beams.beams_over.cache_clear()
    try:
        assert isinstance(wave.beams(y.device), beams.ZoomingBeams)
        found = Estimator(geometry)(y)
    finally:
        beams.beams_over.cache_clear()
    assert found.count.tolist() == expected.count.tolist() == [3] * 4
    assert ((found.doa - expected.doa).abs() < expected.doa_std).all()
