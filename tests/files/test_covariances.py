import json

import numpy as np
import pytest
import scipy.io
import torch

from mfanm_torch import Estimator, Geometry, load_measurement, load_results, snapshots_from

HERTZ = np.array([900e6, 915e6, 930e6])
SETTINGS = {"frequencies": HERTZ, "spacing": 0.15}
RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=(*shape, 2)) @ [1, 1j]


def covariance_of(x):
    return np.einsum("...spi,...spj->...pij", x, x.conj()) / x.shape[-3]


LAGS = np.outer(np.sin(np.radians([25, -40])), 0.15 * np.arange(5)) / 299_792_458
WAVES = np.exp(-2j * np.pi * HERTZ[:, None, None] * LAGS)
X = np.einsum("spl,pln->spn", normal(200, 3, 2) * [1, 0.5], WAVES) + 0.3 * normal(200, 3, 5)
R = covariance_of(X)


@pytest.mark.parametrize("count", [1, 3, 5, 40])
def test_the_snapshots_have_the_covariance(count):
    covariance = covariance_of(normal(2, count, 3, 5))
    y = snapshots_from(covariance, count)
    assert y.shape == (2, count, 3, 5, 1)
    np.testing.assert_allclose(covariance_of(y[..., 0]), covariance, atol=1e-12)
    single = snapshots_from(torch.tensor(covariance[0, 0], dtype=torch.complex64), count)
    assert (single.dtype, single.shape) == (torch.complex64, (count, 1, 5, 1))
    np.testing.assert_allclose(covariance_of(single[..., 0].numpy()), covariance[0, :1], atol=1e-5)


def test_they_give_what_the_original_snapshots_give():
    estimator = Estimator(Geometry.ula(5, 1, HERTZ, 0.15))
    own, original = (estimator(y, snapshots=True) for y in (snapshots_from(R, 200), X[..., None]))
    np.testing.assert_allclose(own.doa.rad2deg(), [25, -40], atol=0.3)
    assert own.delay.isnan().all()
    for name in ("doa", "doa_std", "power", "noise_std"):
        np.testing.assert_allclose(getattr(own, name), getattr(original, name), rtol=1e-3)


@pytest.mark.parametrize(
    ("covariance", "count", "cause"),
    [
        (R[..., :4], 200, "shape"),
        (R @ np.diag(np.arange(5)), 200, "Hermitian"),
        (R - np.eye(5), 200, "semidefinite"),
        (R * np.nan, 200, "finite"),
        (R, 4, "rank 5 cannot come from 4"),
        (R, 0, "whole number"),
        (R, 10**9, "smaller count"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, count, cause):
    with pytest.raises(ValueError, match=cause):
        snapshots_from(covariance, count)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"R": R.transpose(1, 2, 0)}, R),
        ({"H": np.stack([R, 2 * R])}, np.stack([R, 2 * R])),
        ({"Rxx": R[0], "frequencies": 9e8}, R[:1]),
        ({"cov": R, "frequencies": 9e8}, R[:, None]),
    ],
)
def test_files_of_covariances(tmp_path, arrays, expected):
    scipy.io.savemat(tmp_path / "r.mat", SETTINGS | arrays)
    data = load_measurement(tmp_path / "r.mat", covariance=200)
    assert (data.snapshots, data.geometry.shape[1:]) == (True, (5, 1))
    np.testing.assert_allclose(covariance_of(data.y[..., 0]), expected, atol=1e-12)


def test_a_missing_antenna_and_a_huge_count(tmp_path):
    np.savez(tmp_path / "r.npz", R=covariance_of(X * [1, np.nan, 1, 1, 1]), **SETTINGS)
    with pytest.warns(UserWarning, match="counts as 279,620 snapshots, not 1,000,000,000"):
        data = load_measurement(tmp_path / "r.npz", covariance=10**9)
    assert data.mask.ravel().tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(covariance_of(data.y[..., 2:, 0]), R[:, 2:, 2:], atol=1e-9)


def test_the_command(mfanm, refusal, tmp_path):
    np.savez(tmp_path / "r.npz", y=R, **SETTINGS)
    flags = ("estimate", tmp_path / "r.npz", "--covariance", "2e2")
    code, out, error = mfanm(*flags, "--json", "--out", tmp_path / "out.npz")
    assert (code, error) == (0, "")
    paths = json.loads(out)["channels"][0]["paths"]
    assert [own["doa_deg"] for own in paths] == pytest.approx([25, -40], abs=0.3)
    assert "gains" not in load_results(tmp_path / "out.npz")
    assert "need phases" in refusal(*flags, "--delays", "on")


@pytest.mark.filterwarnings("error")
def test_a_covariance_that_is_taken_for_a_channel_gets_a_hint(tmp_path):
    def load(**arrays):
        np.savez(tmp_path / "r.npz", frequencies=HERTZ, **arrays)
        return load_measurement(tmp_path / "r.npz")

    with pytest.warns(UserWarning, match="Hermitian.*--covariance"):
        load(y=R, spacing=0.15)
    with pytest.raises(ValueError, match=r"holds no spacing.*Hermitian.*--covariance"):
        load(y=R, rx_positions=0.15 * np.arange(5))
    with pytest.raises(ValueError, match="--covariance COUNT"):
        load(R=R, spacing=0.15)
    assert load(y=normal(3, 5, 5), spacing=0.15).geometry.n_tx == 5


@pytest.mark.parametrize(
    "options", [{}, {"reverse": "rx"}, {"reverse": "both", "conjugate": True}, {"whiten": True}]
)
def test_the_matrices_are_read_as_their_snapshots_are(tmp_path, options):
    beams = {"rx_beams": normal(5, 5)} if "whiten" in options else {}
    np.savez(tmp_path / "r.npz", R=R, **SETTINGS, **beams)
    np.savez(tmp_path / "x.npz", y=X, axes="snapshot,freq,rx", **SETTINGS, **beams)
    data = load_measurement(tmp_path / "r.npz", covariance=200, as_snapshots=False, **options)
    original = load_measurement(tmp_path / "x.npz", **options)
    np.testing.assert_allclose(data.y, covariance_of(original.y[..., 0]), atol=1e-9)
    assert data.keywords["covariance"] == 200


def test_the_command_takes_any_count_and_leaves_out_dead_antennas(mfanm, tmp_path):
    exact = np.einsum("pli,l,plj->pij", WAVES, [1, 0.25], WAVES.conj()) + np.eye(5)
    for dead, note in ((0, "all zero were left out: 1."), (np.nan, "80% measured")):
        alive = np.array([1, dead, 1, 1, 1])
        np.savez(tmp_path / "r.npz", R=exact * np.outer(alive, alive), **SETTINGS)
        files = "--out", tmp_path / "out.npz", "--plot", tmp_path / "out.png"
        code, out, error = mfanm("estimate", tmp_path / "r.npz", "--covariance", "1e9", *files)
        assert (code, error) == (0, "")
        assert "1 covariance of 1000000000 snapshots" in out
        assert note in out
        results = load_results(tmp_path / "out.npz")
        np.testing.assert_allclose(results["doa_deg"], [[25, -40]], atol=1e-4)
        assert results["doa_std_deg"].max() < 1e-3
