import math

import numpy as np
import pytest
import torch

from mfanm_torch import SCENARIOS, Geometry, cramer_rao_bound, simulate
from mfanm_torch.model.measurement.noise import estimate_noise
from mfanm_torch.model.simulation.metrics import sine_errors
from mfanm_torch.model.simulation.scenarios import CORE_SCENARIOS

UNEVEN = Geometry.ula(5, 3, [26e9, 29.1e9, 27.3e9], (5e-3, 4e-3))


@pytest.mark.parametrize("gains", ["fading", "equal", "delayed"])
def test_channels_follow_the_signal_model(gains, channel_of):
    drawn = simulate(UNEVEN, gains=gains, spread_db=10)
    sines = torch.stack([drawn.doa[0], drawn.dod[0]], 1).sin().numpy()
    torch.testing.assert_close(drawn.clean[0], channel_of(UNEVEN, sines, drawn.gains[0]))
    assert (drawn.gains.norm(dim=-1).diff() <= 0).all()


def test_delayed_gains_turn_with_frequency():
    drawn = simulate(UNEVEN, 4, gains="delayed")
    hertz = torch.tensor(UNEVEN.frequencies, dtype=torch.float64)
    still = drawn.gains * torch.exp(2j * math.pi * hertz * drawn.delay[..., None])
    torch.testing.assert_close(still, still[..., :1].expand_as(still))


def test_a_seed_fixes_the_draw():
    assert torch.equal(simulate(UNEVEN, 2, seed=3).y, simulate(UNEVEN, 2, seed=3).y)
    assert not torch.equal(simulate(UNEVEN, 2, seed=3).y, simulate(UNEVEN, 2, seed=4).y)


@pytest.mark.parametrize("name", [*CORE_SCENARIOS, "tight"])
def test_scenarios_have_their_gaps_and_snr(name):
    scenario = SCENARIOS[name]
    drawn = scenario.simulate(100)
    snr = drawn.clean.abs().square().mean() / (drawn.y - drawn.clean).abs().square().mean()
    assert 10 * snr.log10() == pytest.approx(scenario.snr_db, abs=0.15)
    for sines in (drawn.doa.sin(), drawn.dod.sin()):
        gaps = sines.sort().values.diff().sort().values
        assert sines.abs().max() <= 0.87
        if scenario.pair_gap:
            np.testing.assert_allclose(gaps[:, 0], scenario.pair_gap)
        assert gaps[:, bool(scenario.pair_gap) :].min() >= scenario.gap - 1e-12


@pytest.mark.parametrize(
    "changes", [{"n_paths": 30}, {"gains": "x"}, {"snr_db": math.nan}, {"seed": -1}, {"gap": -1}]
)
def test_impossible_draws_are_refused(changes):
    with pytest.raises(ValueError, match=r"paths|gains|snr_db|seed|gap"):
        simulate(UNEVEN, **changes)


def test_the_bound_for_one_path_is_the_closed_form():
    geometry = Geometry.harmonic(6, 4, 3)
    drawn = simulate(geometry, n_paths=1)
    rate = (drawn.gains[0, 0].abs() * math.pi * torch.arange(1, 4)).square().sum()
    fisher = 2 * 24 * rate * torch.tensor([6**2 - 1, 4**2 - 1]) / 12 / drawn.noise_std**2
    torch.testing.assert_close(cramer_rao_bound(geometry, drawn)[0, 0, :2], fisher.rsqrt())


def test_the_delayed_bound_matches_a_numerical_fisher_matrix(channel_of):
    drawn = simulate(UNEVEN, n_paths=2, gains="delayed")
    offsets = np.array(UNEVEN.frequencies) - UNEVEN.frequencies[0]
    first = drawn.gains[0, :, 0]
    columns = [drawn.doa[0].sin(), drawn.dod[0].sin(), drawn.delay[0] * 1e9, first.real, first.imag]
    point = torch.stack(columns, 1).numpy()

    def model(x):
        gains = (x[:, 3:4] + 1j * x[:, 4:]) * np.exp(-2j * np.pi * offsets * x[:, 2:3] * 1e-9)
        return channel_of(UNEVEN, x[:, :2], gains).numpy().ravel()

    steps = 1e-6 * np.eye(10).reshape(10, 2, 5)
    jacobian = np.array([model(point + step) - model(point - step) for step in steps]) / 2e-6
    fisher = 2 * (jacobian.conj() @ jacobian.T).real / drawn.noise_std.item() ** 2
    expected = np.sqrt(np.diag(np.linalg.inv(fisher))).reshape(2, 5)[:, :3] * [1, 1, 1e-9]
    np.testing.assert_allclose(cramer_rao_bound(UNEVEN, drawn, True)[0], expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(8, 8, 4), (16, 1, 8), (10, 5, 1), (20, 20, 20)])
@pytest.mark.parametrize("snr_db", [10, 60])
def test_the_first_noise_estimate_is_close(shape, snr_db):
    drawn = simulate(Geometry.harmonic(*shape), 20, n_paths=2, snr_db=snr_db)
    assert (estimate_noise(drawn.y) / drawn.noise_std).median() == pytest.approx(1, abs=0.12)


def test_sine_errors_match_paths_and_charge_for_missing_ones():
    truth = torch.tensor([[0.1, 0.5]], dtype=torch.float64).asin()
    found = torch.tensor([[0.5, 0.12]], dtype=torch.float64).asin()
    assert sine_errors(found, truth.flip(1), truth, truth).item() == pytest.approx(0.01)
    assert sine_errors(truth[:, :1], truth[:, :1], truth, truth).item() == pytest.approx(2**0.5)
