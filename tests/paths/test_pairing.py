"""The choice of pairs, against least squares by brute force."""

import itertools

import pytest
import torch

from mfanm_torch import SCENARIOS, Estimator, Geometry, batching
from mfanm_torch.model.channel import synthesize
from mfanm_torch.model.simulation.metrics import FAILURE_ERROR, sine_errors
from mfanm_torch.solvers.extraction import pairing

HARMONIC = Geometry.harmonic(8, 8, 4)
UNEVEN = Geometry.ula(6, 5, [26e9, 27.5e9, 30e9], 4.9e-3)


def unexplained(geometry, y, sines):
    """The energy of one channel that paths with these sines (L, 2) and free gains leave."""
    ones = torch.ones(len(sines), 1, geometry.n_freq, dtype=y.dtype)
    atoms = synthesize(geometry, sines[:, None], ones).flatten(2).permute(1, 2, 0)
    target = y.flatten(1)[..., None]
    return float((target - atoms @ torch.linalg.lstsq(atoms, target).solution).norm() ** 2)


def scattered(channels):
    """Random channels, and three candidates a side that lie well apart."""
    y = torch.randn(channels, *UNEVEN.shape, dtype=torch.complex128)
    sines = torch.tensor([-0.7, -0.1, 0.5]) + 0.2 * torch.rand(2, channels, 3, dtype=torch.float64)
    return pairing.OnLines(UNEVEN, y[:, None]), [(side, side > -1) for side in sines]


def test_greedy_pairs_explain_what_least_squares_does():
    data, candidates = scattered(5)
    most = torch.tensor([3, 2, 0, 1, 3])
    sines, count, explained = pairing.pair_greedily(data, candidates, most, torch.zeros(5))
    assert count.tolist() == most.tolist()
    for y, own, n, energies in zip(data.y[:, 0], sines, count, explained, strict=True):
        expected = float(y.norm() ** 2) - unexplained(UNEVEN, y, own[:n]) if n else 0
        assert float(energies.sum()) == pytest.approx(expected, rel=3e-3)


def test_pruning_and_exchange_make_the_best_move():
    data, candidates = scattered(8)
    pairs = pairing._all_pairs(data, candidates)
    chosen = torch.stack([torch.randperm(9)[:4] for _ in data.y])
    four = torch.full((8,), 4)
    pruned, left = pairing._prune(pairs, chosen, four, four - 1)
    exchanged = pairing._exchange(pairs, pruned, left)
    for i, y in enumerate(data.y[:, 0]):
        grid = torch.cartesian_prod(candidates[0][0][i], candidates[1][0][i])

        def cost(own, y=y, grid=grid):
            return unexplained(UNEVEN, y, grid[[*map(int, own)]])

        subsets = itertools.combinations(chosen[i].tolist(), 3)
        assert cost(pruned[i]) == pytest.approx(min(map(cost, subsets)), rel=1e-4)
        kept = set(pruned[i].tolist())
        near = [own for own in itertools.combinations(range(9), 3) if len(kept & {*own}) >= 2]
        assert cost(exchanged[i]) == pytest.approx(min(map(cost, near)), rel=1e-4)


def test_a_lobe_that_overlaps_two_paths_is_not_kept():
    """At the even harmonics, where their gains are, the two paths are 0.04 apart on both sides."""
    sines = torch.tensor([[[-0.52, 0.26], [0.52, 0.22]]], dtype=torch.float64)
    gains = torch.tensor([0.3, 1, 0.3, 1], dtype=torch.complex128).expand(1, 2, 4)
    data = pairing.OnLines(HARMONIC, synthesize(HARMONIC, sines, gains)[:, None])
    sides = torch.cat([sines, sines.new_tensor([[[0.5, 0.24]]])], 1).unbind(-1)
    candidates, two = [(side, side > -1) for side in sides], torch.tensor([2])
    greedy = pairing.pair_greedily(data, candidates, two, torch.zeros(1))[0]
    assert unexplained(HARMONIC, data.y[0, 0], greedy[0]) > 1
    assert (
        sorted(pairing.pair_thoroughly(data, candidates, two)[0][0].tolist()) == sines[0].tolist()
    )


def test_counts_may_differ_and_chunks_change_nothing(monkeypatch):
    data, candidates = scattered(6)
    candidates[0][1][5, 1:] = candidates[1][1][5, 2:] = False
    count = torch.tensor([1, 0, 4, 2, 3, 3])
    sines, found = pairing.pair_thoroughly(data, candidates, count)
    assert found.tolist() == [1, 0, 4, 2, 3, 2]
    monkeypatch.setattr(batching, "_CHUNK_ENTRIES", 1)
    apart, _ = pairing.pair_thoroughly(data, candidates, count)
    for whole, alone, n in zip(sines, apart, found, strict=True):
        assert torch.equal(whole[:n], alone[:n])


def test_unrefined_angles_seldom_fail():
    drawn = SCENARIOS["harmonic"].simulate(512, seed=12, dtype=torch.complex64)
    paths = Estimator(HARMONIC, refine=False)(drawn.y, 3)
    assert (sine_errors(paths.doa, paths.dod, drawn.doa, drawn.dod) > FAILURE_ERROR).sum() <= 2
