"""The arrays that the solvers serve, against the plane-wave formula, and those they refuse."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mfanm_torch import ADMM, DualSDP, ExactSDP, Geometry, UnrolledADMM, certify, simulate
from mfanm_torch.model.channel import synthesize
from mfanm_torch.solvers.choice import frequencies_of, named_network
from mfanm_torch.solvers.embedding import Embedding, unserved

HERTZ, STEP = [26e9, 28e9, 30e9], 4.9e-3
SHUFFLE = np.random.default_rng(0).permutation
TURN = Rotation.from_euler("xyz", [0.3, -0.5, 1.1]).as_matrix()
PANEL = STEP * np.array([[0, y, 0.9 * z] for y in range(4) for z in range(3)])
LINE = STEP * np.arange(6)
RING = np.stack([np.cos(np.arange(6) * np.pi / 3), np.sin(np.arange(6) * np.pi / 3)], 1) * STEP
PLAIN = Geometry.ula(6, 4, HERTZ, STEP)
EVEN = {
    "no squint": PLAIN.without_squint(28e9),
    "calibrated": PLAIN.with_calibration((1 + LINE[:, None] * 40) * np.exp(1j * np.arange(4))),
    "shuffled": Geometry.from_positions(SHUFFLE(LINE), LINE[:4][::-1], HERTZ),
    "turned": Geometry.from_positions(np.outer(LINE, TURN[0]), np.outer(LINE, [1, 0]), HERTZ),
    "panel": Geometry.from_positions(PANEL, None, HERTZ),
    "turned panel": Geometry.from_positions(None, SHUFFLE(PANEL) @ TURN + 1, HERTZ),
}
UNEVEN = {
    "sparse": Geometry.from_positions(STEP * np.array([0, 1, 4, 6]), LINE[:3], HERTZ),
    "uneven": Geometry.from_positions(STEP * np.array([1.83, 0, 0.71, 3.2, 4.07]), None, HERTZ),
}
REFUSED = {
    "neither": Geometry.from_positions(RING, None, HERTZ),
    "rectangular": Geometry.from_positions(PANEL[:-1], None, HERTZ),
    "see 3": Geometry.from_positions(PANEL, LINE, HERTZ),
    "see 4": Geometry.from_positions(PANEL, PANEL, HERTZ),
    "near field": PLAIN.with_near_field(0.1),
    "moments": Geometry.ula(256, 1, [30e9, 31.7e9], 5e-2),
}


@pytest.mark.parametrize("name", EVEN | UNEVEN)
def test_a_path_on_the_lines_is_a_plane_wave_on_the_real_arrays(name):
    geometry = (EVEN | UNEVEN)[name]
    embedding = Embedding(geometry)
    sines = 2 * torch.rand(50, 1, 2, dtype=torch.float64) - 1
    found = embedding(synthesize(embedding.lines, sines, torch.ones(50, 1, 3, dtype=torch.cdouble)))
    params = embedding.params(sines)[:, 0].split([array.rank for array in geometry.arrays], 1)
    rx, tx = (
        -own.numpy() @ array.axes @ geometry.points(side).T
        for side, (own, array) in enumerate(zip(params, geometry.arrays, strict=True))
    )
    cycles = np.array([geometry.carrier] * 3 if geometry.carrier else HERTZ) / geometry.speed
    waves = np.exp(2j * np.pi * cycles[:, None, None] * (rx[..., None] + tx[:, None])[:, None])
    ratio = found.numpy() / waves
    assert np.abs(ratio - ratio.mean((2, 3), keepdims=True)).max() < (
        2e-3 if name == "uneven" else 1e-9
    )
    assert np.abs(np.abs(ratio) - 1).max() < 2e-3
    first, second = torch.randn_like(found), torch.randn(50, *embedding.lines.shape).to(found.dtype)
    torch.testing.assert_close(
        (first.conj() * embedding(second)).sum(), (embedding.adjoint(first).conj() * second).sum()
    )


@pytest.mark.parametrize("name", EVEN | UNEVEN)
def test_the_value_of_one_path_is_the_norm_of_its_gains(name):
    geometry = (EVEN | UNEVEN)[name]
    assert unserved(geometry) is None
    drawn = simulate(geometry, n_paths=1, snr_db=np.inf)
    solution = ADMM(geometry, tol=1e-4)(drawn.y, 0)
    assert solution.value.item() == pytest.approx(drawn.gains.norm().item(), rel=3e-3)
    torch.testing.assert_close(solution.channel, drawn.clean)


@pytest.mark.parametrize("reason", REFUSED)
def test_the_rest_is_refused_with_the_reason(reason):
    geometry = REFUSED[reason]
    assert reason in unserved(geometry)
    for solver in (ADMM, ExactSDP, UnrolledADMM, UnrolledADMM.pretrained):
        with pytest.raises(ValueError, match=reason):
            solver(geometry)
    if reason != "moments":
        with pytest.raises(ValueError, match=reason):
            DualSDP(geometry)
        with pytest.raises(ValueError, match=reason):
            certify(geometry, [0.1], [0.1], np.ones((1, 3), complex))


@pytest.mark.parametrize("name", ["no squint", "calibrated", "shuffled", "turned", "turned panel"])
def test_a_certificate_is_about_the_real_arrays(name):
    geometry = EVEN[name]
    drawn = simulate(geometry, n_paths=1, snr_db=30)
    lifted = {
        key: value[0] for key, value in vars(drawn).items() if "elev" in key and value is not None
    }
    angles, gains = (drawn.doa[0], drawn.dod[0]), drawn.gains[0]
    certificate = certify(geometry, *angles, gains, y=drawn.y[0], **lifted)
    assert certificate.unique
    assert 0 <= certificate.angle_gap <= certificate.gap < 0.1
    torch.testing.assert_close(
        certificate.polynomial(*angles, **lifted), gains.conj() / gains.norm()
    )
    ideal = drawn.clean[0].numpy() / (geometry.calibration.values if geometry.calibration else 1)
    assert np.vdot(certificate.dual.numpy(), ideal) == pytest.approx(gains.norm().item())


def test_a_proof_refuses_what_it_does_not_model():
    paths = [0.1], [0.1], np.ones((1, 3), complex)
    cases = [
        *((geometry, "evenly spaced") for geometry in UNEVEN.values()),
        (PLAIN.with_calibration([1, 1, 0, 1]), "zeros"),
        (EVEN["panel"], "doa_elevation"),
    ]
    for geometry, reason in cases:
        with pytest.raises(ValueError, match=reason):
            certify(geometry, *paths)


def test_the_dual_bound_sees_through_order_and_calibration():
    plain, order = Geometry.ula(3, 2, [1, 2], 0.5, 1.0), [1, 0, 2]
    chains = torch.tensor([[2j], [1], [-0.5]])
    other = Geometry.from_positions(0.5 * np.array(order), [0, 0.5], [1, 2], 1.0)
    y = simulate(plain, n_paths=1).y
    found = DualSDP(other.with_calibration(chains))(y[:, :, order] * chains)
    torch.testing.assert_close(found.value, DualSDP(plain)(y).value, rtol=1e-4, atol=0)


def test_a_thinned_network_keeps_its_place_in_a_calibrated_band():
    hertz = np.linspace(26e9, 30e9, 40)
    geometry = Geometry.from_positions(PANEL, None, hertz).with_calibration(hertz[:, None, None])
    network = named_network(geometry, None)
    assert tuple(hertz[frequencies_of(network, geometry)]) == network.geometry.frequencies
    with pytest.raises(ValueError, match="built for"):
        frequencies_of(network, geometry.with_calibration(2.0))
