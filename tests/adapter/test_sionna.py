"""The adapter against the real Sionna."""

import math
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch

pytest.importorskip("sionna")

from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.channel.tr38901 import CDL, AntennaArray, PanelArray

from mfanm_torch import Estimator
from mfanm_torch.sionna import PathChannelEstimator, to_channels, to_geometry

CARRIER = 3.5e9


@pytest.fixture(autouse=True)
def _seeded():
    config.seed = 1


def array(rows, columns, dual=False):
    kind = ("dual", "cross") if dual else ("single", "V")
    return AntennaArray(rows, columns, *kind, "omni", CARRIER)


def grid_of(num_tx=1, streams=1, symbols=(2, 11), pattern="kronecker"):
    return ofdm.ResourceGrid(14, 40, 60e3, num_tx, streams, 4, (3, 4), True, pattern, list(symbols))


def slots(grid, station, count, no, speed=0.0):
    """What is received, and the true channel, from a CDL-D link for each transmitter."""
    handset = array(1, grid.num_streams_per_tx)
    cdl = CDL("D", 100e-9, CARRIER, handset, station, "uplink", min_speed=speed, max_speed=speed)
    h = torch.cat([channel.GenerateOFDMChannel(cdl, grid)(count) for _ in range(grid.num_tx)], 3)
    data = mapping.QAMSource(2)(
        [count, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols]
    )
    y = channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(data), h, no)
    return y, ofdm.RemoveNulledSubcarriers(grid)(h)


def mean_square(values):
    return float(values.abs().square().mean())


def test_importing_the_package_loads_no_sionna():
    code = "import sys; from mfanm_torch import *; sys.exit('sionna' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("rows", "columns"), [(1, 8), (3, 4)])
def test_sionnas_direct_path_has_our_signs(rows, columns):
    """CDL-E's direct path runs level along +x, so each array sees it by how it is turned."""
    station, handset, offsets = array(rows, columns), array(1, 4), 1e6 * torch.arange(-8, 8)
    yaw, pitch, handset_yaw = 0.5, 0.3 * (rows > 1), -0.4
    turns = torch.tensor([[math.pi + handset_yaw, 0, 0], [yaw, pitch, 0]])
    a, tau = CDL("E", 30e-9, CARRIER, handset, station, "uplink", *turns)(1, 1, 1.0)
    h = channel.cir_to_ofdm_channel(offsets, a[..., :1, :], tau[..., :1] + 100e-9)
    geometry = to_geometry(station, handset, offsets, CARRIER)
    y = to_channels(h, station, handset)[0, 0, 0, 0]
    paths = Estimator(geometry, delays=True, assume_ideal=True)(y, 1)

    # TR 38.901, table 7.7.1-5: it leaves the station at a zenith angle of 99.6 degrees.
    dip = math.radians(9.6)
    x, y, z = math.cos(dip) * math.cos(yaw), -math.cos(dip) * math.sin(yaw), -math.sin(dip)
    x, z = x * math.cos(pitch) - z * math.sin(pitch), x * math.sin(pitch) + z * math.cos(pitch)
    if rows > 1:
        assert float(paths.doa[0]) == pytest.approx(math.atan2(y, x), abs=0.02)
        assert float(paths.doa_elevation[0]) == pytest.approx(math.asin(z), abs=0.02)
    else:
        assert float(paths.doa[0].sin()) == pytest.approx(y, abs=0.02)
    assert float(paths.dod[0].sin()) == pytest.approx(-math.sin(handset_yaw), abs=0.03)
    assert float(paths.delay[0]) == pytest.approx(100e-9, rel=0.01)


def test_polarisations_become_snapshots():
    station = PanelArray(1, 2, "dual", "VH", "omni", CARRIER, num_cols=2)
    h = torch.randn(2, 1, 8, 3, 1, 5, 6, dtype=torch.complex64)
    y = to_channels(h, station, None)
    assert y.shape == (2, 1, 3, 10, 6, 4, 1)
    assert torch.equal(y[1, 0, 2, 2 * 3 + 1, :, :, 0], h[1, 0, [2, 3, 6, 7], 2, 0, 3].T)
    points = to_geometry(station, None, [0.0, 1e6], CARRIER).points(0)
    truth = station.ant_pos[[2, 3, 6, 7]].numpy()
    np.testing.assert_allclose(points - points[0], truth - truth[0], atol=1e-6)


@pytest.mark.parametrize(
    ("station", "layout", "speed", "gain"),
    [
        ((1, 8), {}, 0.0, 4),
        ((1, 8), {"num_tx": 2, "streams": 2, "symbols": [2]}, 0.0, 1.2),
        ((2, 2, True), {"streams": 2}, 0.0, 2),
        ((1, 8), {}, 40.0, 2),
        ((1, 4), {"symbols": [0, 4, 8, 12]}, 60.0, 2),
    ],
    ids=["plain", "combs", "dual panel", "moving", "four symbols"],
)
def test_it_beats_least_squares_and_knows_its_error(station, layout, speed, gain):
    station, grid = array(*station), grid_of(**layout)
    no = torch.linspace(0.05, 0.2, 8)
    y, h = slots(grid, station, len(no), no, speed)
    h_hat, err_var = PathChannelEstimator(grid, station, CARRIER)(y, no)
    least_squares = ofdm.LSChannelEstimator(grid, "lin")(y, no)[0]
    assert (h_hat.shape, h_hat.dtype) == (err_var.shape, least_squares.dtype) == (h.shape, h.dtype)
    assert mean_square(h_hat - h) < mean_square(least_squares - h) / gain
    assert 0.5 < float(err_var.mean()) / mean_square(h_hat - h) < 2


def test_the_wrong_array_shows_in_the_error_variance():
    grid, no = grid_of(), torch.tensor(1e-3)
    y, h = slots(grid, array(2, 4), 2, no)
    h_hat, err_var = PathChannelEstimator(grid, array(1, 8), CARRIER)(y, no)
    assert 0.5 < float(err_var.mean()) / mean_square(h_hat - h) < 2


def test_silence_and_no_noise():
    grid, station = grid_of(), array(1, 4)
    estimator = PathChannelEstimator(grid, station, CARRIER)
    h = torch.exp(1j * (0.7 * torch.arange(4)[:, None] - 0.2 * torch.arange(40)))
    h = h[:, None, None, None] * torch.tensor([1, 0]).reshape(2, 1, 1, 1, 1, 1, 1)
    x = ofdm.ResourceGridMapper(grid)(mapping.QAMSource(2)([2, 1, 1, grid.num_data_symbols]))
    h_hat, err_var = estimator(channel.ApplyOFDMChannel()(x, h.expand(2, 1, 4, 1, 1, 14, 40)), 0.0)
    truth = ofdm.RemoveNulledSubcarriers(grid)(h).expand(h_hat.shape)
    torch.testing.assert_close(h_hat, truth, atol=1e-4, rtol=0)
    assert 0 <= err_var.min() <= err_var.max() < 1e-8


def test_the_gradient_is_that_of_a_small_step():
    grid, station, no = grid_of(), array(1, 4), torch.tensor(0.05)
    y, h = slots(grid, station, 1, no)
    estimator = PathChannelEstimator(grid, station, CARRIER, speed=0)

    def loss(y):
        return (estimator(y, no)[0] - h).abs().square().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    step = 0.02 * gradient / gradient.norm()
    with torch.no_grad():
        change = loss(y + step) - loss(y - step)
    assert float(change) == pytest.approx(0.04 * float(gradient.norm()), rel=0.1)


def test_a_slot_does_not_depend_on_the_others():
    """The clean slot needs more rounds of correction than the noisy one."""
    grid, station, no = grid_of(streams=2), array(1, 4), torch.tensor([0.3, 1e-5])
    y, _ = slots(grid, station, 2, no)
    estimator = PathChannelEstimator(grid, station, CARRIER)
    for together, alone in zip(estimator(y, no), estimator(y[:1], no[:1]), strict=True):
        torch.testing.assert_close(together[:1], alone, atol=1e-3, rtol=1e-2)


def test_double_precision_agrees_with_single():
    grid, station = grid_of(streams=2), array(1, 4)
    y, _ = slots(grid, station, 1, torch.tensor(0.1))
    single = PathChannelEstimator(grid, station, CARRIER)(y, 0.1)
    double = PathChannelEstimator(grid, station, CARRIER, precision="double")(y.cdouble(), 0.1)
    assert [part.dtype for part in double] == [torch.complex128, torch.float64]
    torch.testing.assert_close(single, double, atol=1e-3, rtol=1e-2, check_dtype=False)


def test_a_state_dict_with_the_path_searchs_solvers_loads():
    """The first release saved its solvers, under a key for each comb, and no network."""
    receiver = torch.nn.Sequential(PathChannelEstimator(grid_of(), array(1, 4), CARRIER))
    before = {name: value.clone() for name, value in receiver.state_dict().items()}
    released = {name: value for name, value in before.items() if "_network." not in name}
    released["0._pilot_pattern._pilots"] = -before["0._pilot_pattern._pilots"]
    released["0._search.estimators.(1, [1_0, 2_0, 1_0]).solver.warmth"] = torch.ones(())
    receiver.load_state_dict(released)
    expected = before | {"0._pilot_pattern._pilots": released["0._pilot_pattern._pilots"]}
    torch.testing.assert_close(receiver.state_dict(), expected)


def pattern_of(pilots):
    """Streams' `pilots` (streams, 2, 32) in OFDM symbols 2 and 11."""
    mask = np.zeros((1, len(pilots), 14, 32), bool)
    mask[:, :, [2, 11]] = True
    return ofdm.PilotPattern(mask, np.reshape(pilots, (1, len(pilots), -1)).astype(np.complex64))


@pytest.mark.parametrize(
    ("pilots", "cause"),
    [
        ([np.ones((2, 32)), 1j * np.ones((2, 32))], "no cover code"),
        ([np.ones((2, 32)), np.tile([1, 0], (2, 16))], "no cover code"),
        ([np.indices((2, 32)).sum(0) % 2], "same subcarriers"),
        ([1 + np.arange(64).reshape(2, 32) % 2], "one modulus"),
        ([np.zeros((2, 32))], "at least 2"),
    ],
)
def test_pilots_that_are_not_modelled_are_refused(pilots, cause):
    grid = grid_of(streams=len(pilots), pattern=pattern_of(pilots))
    with pytest.raises(ValueError, match=cause):
        PathChannelEstimator(grid, array(1, 4), CARRIER)


@pytest.mark.parametrize(
    ("subcarriers", "delays", "earliest"),
    [
        (range(1, 32, 3), [-0.2, 0.05], None),
        (range(1, 32, 3), [0.0, 0.6], None),
        (range(1, 32, 3), [0.55, 0.9], 0.55),
        (range(1, 32, 3), [-0.7, 0.0], -0.75),
        ([0, 2, 5, 7, 10, 12, 15, 17, 20, 22, 25, 27, 30], [0.0, 0.3], None),
        ([0, 1, 2, 6, 7, 11, 13, 14, 19, 20, 21, 25, 28, 29, 31], [0.0, 0.3], None),
    ],
    ids=["early", "far apart", "given late", "given early", "nearly even", "uneven"],
)
def test_two_paths_are_right_between_the_pilots(subcarriers, delays, earliest):
    """Delays are in units of the range of pilots on every third subcarrier."""
    pilots = np.zeros((1, 2, 32))
    pilots[..., list(subcarriers)] = 1
    grid, unit, no = grid_of(pattern=pattern_of(pilots)), 1 / 180e3, torch.tensor(0.01)
    turns = torch.tensor(delays)[:, None, None] * torch.arange(40) / 3
    turns = turns + torch.tensor([0.1, -0.2])[:, None, None] * torch.arange(4)[:, None]
    h = torch.exp(-2j * math.pi * turns).sum(0)[:, None, None, None].expand(4, 1, 4, 1, 1, 14, 40)
    x = ofdm.ResourceGridMapper(grid)(mapping.QAMSource(2)([4, 1, 1, grid.num_data_symbols]))
    estimator = PathChannelEstimator(
        grid, array(1, 4), CARRIER, earliest_delay=earliest and earliest * unit
    )
    h_hat, err_var = estimator(channel.ApplyOFDMChannel()(x, h, no), no)
    error = mean_square(h_hat - ofdm.RemoveNulledSubcarriers(grid)(h))
    assert error < no
    assert 1 / 3 < float(err_var.mean()) / error < 3


def test_bad_input_is_refused():
    estimator = PathChannelEstimator(grid_of(), array(1, 4), CARRIER)
    y = torch.ones(2, 1, 4, 14, 40, dtype=torch.complex64)
    for call, cause in [
        (lambda: estimator(y[:, :, :3], 0.1), "y must have shape"),
        (lambda: estimator(y, -0.1), "at least 0"),
        (lambda: estimator(y, torch.ones(3)), "first 0 to 3 axes"),
        (lambda: estimator(y, torch.rand(2, 1, 4)), "same at all antennas"),
        (
            lambda: PathChannelEstimator(grid_of(), array(1, 4), CARRIER, earliest_delay=50),
            "seconds",
        ),
        (lambda: PathChannelEstimator(grid_of(), array(1, 1, True), CARRIER), "2 antennas"),
        (lambda: PathChannelEstimator(grid_of(), array(1, 4), CARRIER, speed=-1), "at least 0"),
        (lambda: to_geometry(np.zeros((4, 3)), None, [0.0], CARRIER), "PanelArray"),
        (lambda: to_geometry(array(1, 4), None, [CARRIER], CARRIER), "offsets"),
        (lambda: to_channels(y, array(1, 4), None), "h must have shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_uplink_example_decodes(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sionna_uplink.py", "2"])
    rates = runpy.run_path(str(root / "examples" / "sionna_uplink.py"))["rates"]
    assert rates["Ours"][-1] == rates["Perfect knowledge"][-1] == 0
    assert sum(rates["Perfect knowledge"]) <= sum(rates["Ours"]) < sum(rates["Least squares"])
    assert (tmp_path / "sionna_uplink.png").exists()


def test_the_manuals_code_runs(root):
    scope, page = {}, (root / "docs" / "sionna.md").read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(block, scope)
    assert scope["decoded"].equal(scope["bits"])
    assert abs(float(scope["paths"].doa[0, 0, 0, 0])) < 0.05
