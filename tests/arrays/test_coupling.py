import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, Pilots, cramer_rao_bound, simulate
from mfanm_torch.model.measurement.operator import Measurement

IDEAL = Geometry.ula(6, 5, np.linspace(26e9, 30e9, 8), 5e-3)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def faulty(by_frequency=False):
    rx, tx = (torch.eye(n) + 0.15 * noise(*[8] * by_frequency, n, n) for n in (6, 5))
    chains = (1 + 0.3 * noise(8, 6, 1)) * (1 + 0.3 * noise(5))
    return IDEAL.with_coupling(rx, tx).with_calibration(chains), rx, tx, chains


@pytest.mark.parametrize("by_frequency", [False, True])
def test_the_channel_is_the_documented_product(by_frequency):
    geometry, rx, tx, chains = faulty(by_frequency)
    ideal = simulate(IDEAL, 2).clean
    torch.testing.assert_close(simulate(geometry, 2).clean, chains * (rx @ ideal @ tx.mT))


@pytest.mark.parametrize("paired", [False, True])
def test_the_adjoint_is_the_adjoint(paired):
    pilots = Pilots(noise(4, 6), noise(4, 5), paired)
    measurement = Measurement.of(faulty(True)[0], pilots, torch.device("cpu"), torch.complex128)
    x, y = noise(*IDEAL.shape), noise(*measurement.shape)
    ahead, back = measurement.forward(x), measurement.adjoint(y)
    torch.testing.assert_close((y.conj() * ahead).sum(), (back.conj() * x).sum())


@pytest.mark.parametrize("gains", ["fading", "delayed"])
@pytest.mark.parametrize("how", ["whole", "masked", "beams"])
def test_a_coupled_array_is_at_its_bound(how, gains):
    geometry = faulty(how == "masked")[0]
    pilots = Pilots(noise(5, 6), noise(4, 5)) if how == "beams" else None
    mask = torch.rand(IDEAL.shape) < 0.95 if how == "masked" else None
    drawn = simulate(geometry, 32, n_paths=2, gap=0.3, snr_db=25, gains=gains, pilots=pilots)
    paths = Estimator(geometry)(drawn.y, mask=mask, pilots=pilots)
    assert (paths.count == 2).all()
    assert not paths.misfit.any()
    errors = paths.doa.sin().sort().values - drawn.doa.sin().sort().values
    bound = cramer_rao_bound(geometry, drawn, gains == "delayed")[..., 0]
    assert 0.7 < errors.norm() / bound.norm() < 1.3
    squares = (paths.channel - drawn.clean).abs().square()
    assert squares.mean() / paths.channel_variance.mean() == pytest.approx(1, abs=0.3)
    if gains == "delayed":
        torch.testing.assert_close(paths.channel_at(IDEAL.frequencies), paths.channel)


def test_errors_behind_the_coupling_are_found():
    geometry = faulty()[0]
    drawn, gains = simulate(geometry, 4, n_paths=2, gap=0.3, snr_db=35), 1 + 0.2 * noise(6, 1)
    paths = Estimator(geometry)(drawn.y * gains)
    assert (paths.count == 2).all()
    left = (paths.channel - drawn.clean * gains).norm() / drawn.clean.norm()
    assert left < 10 ** (-40 / 20)


def test_a_coupling_follows_the_frequencies():
    geometry, rx, *_ = faulty(True)
    np.testing.assert_array_equal(geometry.at(IDEAL.frequencies[2:4]).couplings[0].values, rx[2:4])
    assert geometry.bare == IDEAL == geometry.with_coupling().bare


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(5), r"shape \(6, 6\)"),
        (np.ones(6), "shape"),
        (1 - np.eye(6), "zero diagonal"),
        (np.full((6, 6), np.nan), "finite"),
    ],
)
def test_a_bad_coupling_is_refused(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        IDEAL.with_coupling(matrix)
