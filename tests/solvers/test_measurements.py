"""Masks, pilots and snapshots in the solvers, against matrices that are written out here."""

import numpy as np
import pytest
import torch

from mfanm_torch import ADMM, DualSDP, ExactSDP, Geometry, Pilots, UnrolledADMM, simulate
from mfanm_torch.model.measurement.inputs import checked_observation
from mfanm_torch.solvers.data_term import data_term
from mfanm_torch.solvers.embedding import Embedding

SMALL = Geometry.harmonic(4, 3, 2)
RADIO = Geometry.ula(8, 8, np.linspace(26e9, 30e9, 6), 5e-3)
CPU = torch.device("cpu")


def normal(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def orthonormal(rows, columns):
    return torch.linalg.qr(normal(columns, rows)).Q.mT.contiguous()


def couplings(strength):
    return torch.eye(4) + strength * normal(2, 4, 4), torch.eye(3) + strength * normal(3, 3)


def pilots_of(kind, n_rx=4, n_tx=3, n_freq=2):
    return {
        "none": None,
        "beams": Pilots(normal(n_rx - 1, n_rx), normal(n_freq, n_tx, n_tx)),
        "spare beams": Pilots(normal(n_rx + 2, n_rx), normal(n_tx - 1, n_tx)),
        "paired": Pilots(
            normal(3 * n_rx * n_tx // 4, n_rx), normal(3 * n_rx * n_tx // 4, n_tx), True
        ),
    }[kind]


def measured(channel, pilots):
    if pilots is None:
        return channel
    rx, tx = (beams.expand(channel.shape[-3], -1, -1) for beams in (pilots.rx, pilots.tx))
    axes = "pkm,...pmn,pkn->...pk" if pilots.paired else "pkm,...pmn,pjn->...pkj"
    return torch.einsum(axes, rx, channel, tx)


@pytest.mark.parametrize("kind", ["none", "beams", "spare beams", "paired"])
@pytest.mark.parametrize("masked", ["no", "entries", "last axis"])
@pytest.mark.parametrize(
    ("chains", "coupled"), [((1,), 0), ((4, 1), 0), ((2, 4, 3), 0), ((4, 1), 1), ((2, 4, 3), 1)]
)
@pytest.mark.parametrize("odds", [0.0, 0.4])
def test_the_data_term_is_regularised_least_squares(kind, masked, chains, coupled, odds):
    pilots, chains = pilots_of(kind), normal(*chains) + 2
    rx, tx = couplings(0.3 * coupled)
    geometry = (SMALL.with_coupling(rx, tx) if coupled else SMALL).with_calibration(chains)
    y, target = measured(normal(2, 2, 4, 3), pilots), normal(2, 2, 4, 3)
    y += normal(*y.shape)
    shape = {"no": (), "entries": y.shape, "last axis": y.shape[-1:]}[masked]
    mask = torch.rand(shape) < 0.7 if shape else None
    kept = torch.ones(y.shape) if mask is None else mask.expand(y.shape)
    units = torch.eye(48, dtype=y.dtype).view(48, 2, 2, 4, 3)
    matrix = (measured(rx @ units @ tx.T * chains, pilots) * kept).flatten(1).T
    stacked = torch.cat([matrix, odds**0.5 * torch.eye(48)])
    misfit = (y * kept).flatten() - matrix @ target.flatten()
    expected = target.flatten() + torch.linalg.pinv(stacked, rtol=1e-9)[:, : len(misfit)] @ misfit

    seen = checked_observation(geometry, y, None, CPU, True, mask, pilots)[0]
    term = data_term(Embedding(geometry), seen.measurement, seen.y, seen.mask)
    found = term.fit(
        torch.view_as_real(target).view(1, 4, 4, 3, 2), torch.tensor([odds], dtype=float)
    )
    torch.testing.assert_close(torch.view_as_complex(found).flatten(), expected)


@pytest.mark.parametrize(
    ("kind", "masked", "snapshots"),
    [("none", True, None), ("beams", False, None), ("paired", False, None), ("beams", True, 2)],
)
def test_admm_and_the_exact_sdp_agree(kind, masked, snapshots):
    pilots = pilots_of(kind)
    y = simulate(SMALL, 2, n_paths=1, snr_db=20, pilots=pilots, snapshots=snapshots).y
    mask = torch.rand(y.shape) < 0.75 if masked else None
    given = y.where(mask, torch.nan) if masked else y
    options = {"mask": mask, "pilots": pilots, "snapshots": bool(snapshots)}
    fast, exact = (solver(SMALL, tol=1e-5)(given, **options) for solver in (ADMM, ExactSDP))
    assert fast.converged.all()
    assert exact.converged.all()
    assert (fast.channel - exact.channel).norm() < 1e-3 * exact.channel.norm()
    torch.testing.assert_close(fast.value, exact.value, rtol=1e-3, atol=0)
    # At the optimum the dual is along the residual, and attains the norm.
    seen = measured(fast.channel, pilots)
    residual = ((y - seen) * (mask if masked else 1)).flatten(1)
    dual = fast.dual.flatten(1)
    torch.testing.assert_close(
        *(own / own.norm(dim=1, keepdim=True) for own in (residual, dual)), atol=1e-6, rtol=0
    )
    attained = (dual.conj() * seen.flatten(1)).real.sum(1)
    torch.testing.assert_close(attained, fast.value, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", ["none", "beams", "paired"])
def test_what_was_not_measured_of_a_noise_free_path_is_filled_in(kind):
    geometry, pilots = Geometry.harmonic(5, 4, 2), pilots_of(kind, 5, 4)
    drawn = simulate(geometry, n_paths=1, snr_db=np.inf, pilots=pilots)
    mask = torch.rand(drawn.y.shape) < 0.85
    solution = ADMM(geometry, tol=1e-4)(drawn.y, 0, mask=mask, pilots=pilots)
    torch.testing.assert_close(solution.channel, drawn.clean, atol=3e-3, rtol=0)


@pytest.mark.parametrize("solver", [ADMM, ExactSDP, UnrolledADMM])
def test_the_solvers_see_through_a_coupling(channel_of, solver):
    (rx, tx), chains, gains = couplings(0.2), normal(2, 4, 1) + 3, normal(1, 2)
    y = chains * (rx @ channel_of(SMALL, [(0.3, -0.6)], gains) @ tx.T)
    geometry = SMALL.with_coupling(rx, tx).with_calibration(chains)
    layer = solver(geometry, 300) if solver is UnrolledADMM else solver(geometry, tol=1e-5)
    with torch.no_grad():
        solution = layer(y, 0)
    torch.testing.assert_close(solution.channel, y, atol=1e-3, rtol=0)
    assert solution.value.item() == pytest.approx(gains.norm().item(), rel=1e-3)
    lag = solution.toeplitz_rx[1, 0] / solution.toeplitz_rx[0, 0]
    assert lag.item() == pytest.approx(np.exp(-1j * np.pi * 0.3), abs=1e-2)


def test_a_coupling_is_the_same_as_beams_that_mix_alike():
    (rx, tx), mask = couplings(0.2), torch.rand(SMALL.shape) < 0.8
    y = simulate(SMALL, 2, n_paths=1, pilots=Pilots(rx, tx)).y
    found = UnrolledADMM.pretrained(SMALL.with_coupling(rx, tx))(y, mask=mask)
    expected = UnrolledADMM.pretrained(SMALL)(y, mask=mask, pilots=Pilots(rx, tx))
    torch.testing.assert_close(found.channel, rx @ expected.channel @ tx.T)
    torch.testing.assert_close((found.dual, found.noise_std), (expected.dual, expected.noise_std))


def test_the_dual_bound_undoes_a_coupling_or_refuses_it():
    (rx, tx), chains, ideal = couplings(0.2), normal(4, 1) + 3, simulate(SMALL, n_paths=1).y
    geometry = SMALL.with_coupling(rx, tx).with_calibration(chains)
    found = DualSDP(geometry, 1e-5)(chains * (rx @ ideal @ tx.T))
    expected = DualSDP(SMALL, 1e-5)(ideal)
    torch.testing.assert_close(found.value, expected.value, rtol=1e-3, atol=0)
    back = rx.mH @ (chains.conj() * found.dual) @ tx.conj()
    torch.testing.assert_close(back, expected.dual, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="singular"):
        DualSDP(SMALL.with_coupling(np.ones((4, 4))))


def test_snapshots_are_blocks_on_the_same_moments():
    drawn = simulate(SMALL, n_paths=1, snr_db=np.inf, snapshots=3)
    solution = ADMM(SMALL)(drawn.y, 0, snapshots=True)
    assert solution.value.item() == pytest.approx(drawn.gains.norm().item(), rel=1e-5)
    y, repeated = normal(3, *SMALL.shape), SMALL.at(SMALL.frequencies * 3)
    looks = UnrolledADMM.pretrained(SMALL)(y, 0, snapshots=True)
    listed = UnrolledADMM.pretrained(repeated)(y.flatten(0, 1), 0)
    assert (looks.toeplitz_rx - listed.toeplitz_rx).norm() < 0.02 * listed.toeplitz_rx.norm()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_whole_channel_in_disguise_gives_the_plain_answer(dtype):
    network, y = UnrolledADMM.pretrained(RADIO), simulate(RADIO, 2, dtype=dtype).y
    pilots = Pilots(1e-15 * orthonormal(8, 8), 3 * orthonormal(8, 8))
    through = measured(y.to(torch.complex128), pilots).to(dtype)
    with torch.no_grad():
        plain = network(y).channel
        for other in (network(y, mask=np.ones(8, bool)), network(through, pilots=pilots)):
            assert (other.channel - plain).norm() < 1e-4 * plain.norm()


@pytest.mark.parametrize(
    ("kind", "share", "snapshots", "snr_db"),
    [("none", 0.5, None, 0), ("beams", 1, None, 20), ("paired", 1, None, 0), ("none", 0.5, 3, 20)],
)
def test_the_noise_level_is_estimated(kind, share, snapshots, snr_db):
    pilots = pilots_of(kind, 8, 8, 6)
    drawn = simulate(RADIO, 8, snr_db=snr_db, pilots=pilots, snapshots=snapshots)
    mask = torch.rand(drawn.y.shape) < share
    with torch.no_grad():
        found = UnrolledADMM(RADIO, 1, sign_steps=1)(
            drawn.y, mask=mask, pilots=pilots, snapshots=bool(snapshots)
        )
    assert 0.9 < (found.noise_std / drawn.noise_std).median() < 1.15


@pytest.mark.parametrize("kind", ["none", "beams"])
def test_tau_is_about_the_weight_that_removes_pure_noise(kind):
    pilots = pilots_of(kind)
    y = normal(2, *measured(normal(*SMALL.shape), pilots).shape)
    options = {"mask": torch.rand(y.shape) < 0.6, "pilots": pilots, "snapshots": True}
    stated, smaller = (ADMM(SMALL, tol=1e-3)(y, level, **options).value for level in (1.3, 0.4))
    assert stated.abs() < 0.01 * smaller


@pytest.mark.parametrize(("beams", "rows"), [(orthonormal, 3), (normal, 4)])
def test_a_networks_gradients_reach_y_and_the_beams(beams, rows):
    network = UnrolledADMM(SMALL, 2, sign_steps=1).double().requires_grad_(False)
    rx, tx = beams(rows, 4), beams(2, 3) if rows == 3 else normal(4, 3)
    y = simulate(SMALL, n_paths=1, pilots=Pilots(rx, tx)).y

    def run(y, rx, tx):
        solution = network(y, 0.1, pilots=Pilots(rx, tx))
        return solution.channel, solution.value

    inputs = [own.requires_grad_() for own in (y, rx, tx)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize(("solver", "paired"), [(ADMM, True), (ExactSDP, False)])
def test_the_optimums_gradients_match_finite_differences(solver, paired):
    rx, tx = (normal(9, 4), normal(9, 3)) if paired else (orthonormal(3, 4), orthonormal(3, 3))
    inputs = [simulate(SMALL, n_paths=1, pilots=Pilots(rx, tx, paired)).y[0], rx, tx]
    moves, weights = [torch.randn_like(own) for own in inputs], normal(*SMALL.shape)

    def loss(tol, length):
        y, rx, tx = (own + length * move for own, move in zip(inputs, moves, strict=True))
        solution = solver(SMALL, tol=tol)(y, pilots=Pilots(rx, tx, paired))
        return (solution.channel * weights).real.sum() + solution.value

    length = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(1e-6, length), length)
    expected = (loss(1e-8, 1e-4) - loss(1e-8, -1e-4)) / 2e-4
    assert slope.item() == pytest.approx(expected.item(), rel=2e-3)


@pytest.mark.parametrize("solver", [ADMM, ExactSDP, UnrolledADMM])
@pytest.mark.parametrize("kind", ["none", "beams"])
def test_an_empty_channel_or_batch_stops_nothing(solver, kind):
    pilots = pilots_of(kind)
    y = simulate(SMALL, 2, n_paths=1, pilots=pilots, dtype=torch.complex64).y.requires_grad_()
    layer = solver(SMALL) if solver is UnrolledADMM else solver(SMALL, tol=1e-3)
    solution = layer(y, mask=torch.tensor([False, True]).view(2, 1, 1, 1), pilots=pilots)
    assert solution.value[0] == 0 < solution.value[1]
    assert (solution.channel.dtype, solution.dual.shape) == (y.dtype, y.shape)
    solution.value.sum().backward()
    assert y.grad.isfinite().all()
    assert y.grad[1].all()
    assert not y.grad[0].any()
    assert layer(y[:0], mask=y[:0] != 0, pilots=pilots).channel.shape == (0, *SMALL.shape)


def test_too_much_for_a_solver_is_refused_before_it_is_built():
    network = UnrolledADMM(Geometry.harmonic(64, 1, 1))
    with pytest.raises(ValueError, match=r"9000 snapshots .* limit"):
        network(normal(9000, 1, 64, 1), snapshots=True)
    with pytest.raises(ValueError, match="coupled measurements"):
        network(normal(1, 9000), pilots=Pilots(normal(9000, 64), paired=True))
