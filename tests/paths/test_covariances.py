"""Covariances that are fitted directly, against their snapshots and against the Wishart law."""

import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, Geometry, Pilots, snapshots_from
from mfanm_torch.model.factors.atom import atom_of
from mfanm_torch.model.measurement.covariance import observed_covariance
from mfanm_torch.model.measurement.projection import project
from mfanm_torch.paths.objective.evidence import whitener
from mfanm_torch.paths.objective.scoring import information_of
from mfanm_torch.paths.objective.view import View

pytestmark = pytest.mark.filterwarnings("error")

LINE = Geometry.ula(8, 1, [1e9], 0.14)
BAND = Geometry.ula(4, 2, [0.9e9, 1e9, 1.1e9], 0.13)


@pytest.fixture
def normal():
    return lambda *shape: torch.randn(*shape, dtype=torch.cdouble).numpy()


def steering(angles):
    return np.exp(-2j * np.pi * 1e9 / LINE.speed * 0.14 * np.outer(np.arange(8), np.sin(angles)))


def covariance_of(y):
    x = y.reshape(*y.shape[:-2], -1)
    return np.einsum("...spi,...spj->...pij", x, x.conj()) / x.shape[-3]


@pytest.fixture
def sampled(normal):
    """Sample covariances (B, 1, 8, 8) of any count in unit noise, by Bartlett's decomposition."""

    def draw(angles, powers, count, batch, chains=1):
        waves = steering(angles) * np.reshape(chains, (-1, 1))
        root = np.linalg.cholesky((waves * powers) @ waves.conj().T + np.eye(8))
        gammas = torch.distributions.Gamma(count - torch.arange(8).double(), 1).sample((batch,))
        root = root @ (np.tril(normal(batch, 8, 8), -1) + gammas.sqrt().diag_embed().numpy())
        return (root @ root.conj().swapaxes(1, 2) / count)[:, None]

    return draw


@pytest.mark.parametrize("count", [1, 5, 300])
@pytest.mark.parametrize("case", ["plain", "masked", "beams"])
def test_it_gives_what_its_snapshots_give(received, normal, count, case):
    waves = [received(BAND, [{"rx": (a, 0), "tx": (b, 0)}]) for a, b in ((0.4, 0.2), (-0.5, -0.6))]
    y = sum(
        normal(2, count, 3, 1, 1) * wave * size for wave, size in zip(waves, (30, 10), strict=True)
    )
    pilots = Pilots(rx=np.linalg.qr(normal(4, 4))[0][:3]) if case == "beams" else None
    y = pilots.rx.numpy() @ y if pilots else y
    y = y + normal(*y.shape)
    mask = np.array([True, False, True, True])[:, None] if case == "masked" else None
    pairs = None if mask is None else np.outer(mask.repeat(2), mask.repeat(2))
    estimator = Estimator(BAND, delays=False)
    original = estimator(y, snapshots=True, mask=mask, pilots=pilots)
    paths = estimator(covariance_of(y), covariance=count, mask=pairs, pilots=pilots)
    for name in ("count", "doa", "dod", "doa_std", "power", "noise_std", "unexplained"):
        np.testing.assert_allclose(getattr(paths, name), getattr(original, name), rtol=1e-4)
    sizes = original.gains.abs().square().mean(1).sqrt()
    np.testing.assert_allclose(paths.gains, sizes, rtol=1e-4)
    assert paths.channel.shape == paths.channel_variance.shape == (2, *BAND.shape)
    assert paths.channel.isnan().all()
    np.testing.assert_allclose(paths.clusters().doa, original.clusters().doa, rtol=1e-3)


@pytest.mark.parametrize("power", [0.08, 1, 100])
def test_an_antenna_without_power_is_left_out(normal, power):
    y = (normal(1000, 1) * power**0.5 * steering([0.35]).T + normal(1000, 8))[:, None, :, None]
    y[:, :, 3] = 0
    estimator, covariance = Estimator(LINE, false_alarm=1e-5), covariance_of(y)
    original, made_up = estimator(y, snapshots=True), snapshots_from(covariance, 1000)
    assert not made_up[:, :, 3].any()
    for paths in (estimator(covariance, covariance=1000), estimator(made_up, snapshots=True)):
        # Once in a few hundred draws, the original snapshots too give a faint source as twins.
        assert paths.count == original.count
        np.testing.assert_allclose(paths.clusters().doa, original.clusters().doa, atol=1e-4)
        np.testing.assert_allclose(paths.clusters().doa, [0.35], atol=0.03)


@pytest.mark.parametrize(
    ("angles", "powers"), [([0.3, -0.5, 0.42], [10, 1, 0.1]), ([0.3, -0.5], [1, 6e-5])]
)
def test_a_billion_snapshots_tell_close_and_faint_sources(sampled, angles, powers):
    paths = Estimator(LINE, false_alarm=1e-5)(sampled(angles, powers, 10**9, 24), covariance=10**9)
    assert paths.count.tolist() == [len(angles)] * 24
    errors = (paths.doa - torch.tensor(angles, dtype=torch.double)) / paths.doa_std
    assert 0.6 < errors.square().mean().sqrt() < 2
    assert paths.doa_std[:, 0].max() < 2e-6


@pytest.mark.parametrize("count", [100, 10**9])
def test_noise_alone_keeps_its_false_alarms(sampled, count):
    estimator = Estimator(LINE, false_alarm=0.1)
    found = estimator(sampled([], [], count, 300), covariance=count).count > 0
    assert 0.02 < found.double().mean() < 0.18


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4])
def test_rounding_errors_are_no_paths(dtype, noise):
    waves = steering([0.3, -0.5])
    covariance = ((waves * [1, 0.1]) @ waves.conj().T + noise * np.eye(8)).astype(dtype)
    paths = Estimator(LINE)(covariance, covariance=10**15)
    np.testing.assert_allclose(paths.doa, [0.3, -0.5], atol=1e-4)


def test_a_count_beyond_the_arrays_accuracy_is_lowered(sampled):
    chains = np.array([1, 1.2, 0.9, 1.1, 0.8, 1, 1.15, 0.85])
    with pytest.warns(UserWarning, match="counts as only 65,536 snapshots"):
        paths = Estimator(LINE)(sampled([0.3, -0.5], [3, 1], 10**9, 1, chains)[0], covariance=10**9)
    np.testing.assert_allclose(paths.doa, [0.3, -0.5], atol=0.01)


def test_the_information_is_slepian_and_bangs(sampled):
    seen, _ = observed_covariance(
        BAND, np.tile(sampled([], [], 50, 1)[0], (3, 1, 1)), 50, None, "cpu"
    )
    view = View.of(atom_of(BAND, torch.device("cpu")), seen, torch.cdouble)
    unknowns = torch.rand(7, dtype=torch.double)

    def covariance(unknowns):
        atoms = view.atoms(unknowns[2:6].view(1, 2, 2).mT)[0, 0].flatten(2)
        whole = atoms.mT * unknowns[:2].exp() @ atoms.conj() + torch.eye(8)
        return whole * unknowns[6].exp()

    steps = 1e-6 * torch.eye(7, dtype=torch.double)
    slopes = (
        torch.stack([covariance(unknowns + s) - covariance(unknowns - s) for s in steps]) / 2e-6
    )
    slopes = torch.linalg.solve(covariance(unknowns), slopes)
    whole = 50 * torch.einsum("apij,bpji->ab", slopes, slopes).real
    expected = whole[:6, :6] - whole[:6, 6:] @ whole[6:, :6] / whole[6, 6]

    used, log_power = torch.ones(1, 2, dtype=torch.bool), unknowns[None, :2]
    gram, match = view.normal(unknowns[2:6].view(1, 2, 2).mT, used, derivatives=True)
    whiten = whitener(gram[..., :2, :2], log_power)[0]
    information = information_of(view, project(gram, match, whiten), whiten, log_power, used[:, 0])
    torch.testing.assert_close(information[0], expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("count", [200, 10**6])
def test_the_gradient_where_eigenvalues_are_equal(normal, count):
    waves, change = steering([0.3, -0.5]), torch.tensor(1e-5 * normal(8, 8))
    covariance = torch.tensor((waves * [3, 1]) @ waves.conj().T + np.eye(8), requires_grad=True)
    estimator, change = Estimator(LINE), change + change.mH
    estimator(covariance, 2, covariance=count).doa[1].backward()
    with torch.no_grad():
        ahead, behind = (estimator(covariance + c, 2, covariance=count) for c in (change, -change))
    expected = float(ahead.doa[1] - behind.doa[1]) / 2
    assert (covariance.grad.conj() * change).real.sum() == pytest.approx(expected, rel=1e-2)


def test_a_given_count_may_exceed_the_antennas(normal):
    places, angles = np.array([0, 1, 4, 7, 9]), np.arcsin(np.linspace(-0.75, 0.75, 6))
    sparse = Geometry.from_positions(0.14 * places, None, [1e9])
    waves = steering(angles)[1] ** places[:, None]
    paths = Estimator(sparse)(waves @ waves.conj().T + np.eye(5), 6, covariance=10**5)
    np.testing.assert_allclose(paths.doa.sort().values, angles, atol=1e-4)


def test_empty_batches_and_matrices():
    assert Estimator(LINE)(np.zeros((0, 1, 8, 8)), covariance=10**9).count.shape == (0,)
    assert Estimator(LINE)(np.zeros((1, 8, 8)), covariance=10**9).count == 0


def test_what_does_not_fit_is_refused():
    plain, white, hole = Estimator(LINE), np.eye(8), np.arange(64).reshape(8, 8) != 5
    for call, cause in (
        (lambda: plain(white, covariance=0), "count of snapshots"),
        (lambda: plain(white, covariance=True), "count of snapshots"),
        (lambda: plain(white, covariance=3), "rank 8 cannot come from 3"),
        (lambda: plain(white[:7, :7], covariance=99), r"\(..., 1, 8, 8\)"),
        (lambda: plain(np.triu(white + 1), covariance=99), "Hermitian"),
        (lambda: plain(white * np.nan, covariance=99), "finite"),
        (lambda: plain(white, covariance=99, mask=hole), "no single entry"),
        (lambda: plain(white, covariance=99, snapshots=True), "no axis of snapshots"),
        (lambda: Estimator(BAND, delays=True)(white, covariance=99), "needs phases"),
        (lambda: Estimator(LINE.with_motion([0, 1]))(white, covariance=99), "without motion"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
