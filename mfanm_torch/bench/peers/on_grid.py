"""The usual ways to rebuild a channel from few beams: sparse recovery on a grid.

Both know each frequency's own responses, so the squint costs them nothing, and the noise level.
They take one channel `y` (P, K) of a single transmit antenna, and return it whole, (P, n_rx).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.channel import phasor, power
from ...model.factors.atom import waves_of
from ...model.geometry import Geometry

# An atom whose gain the data decides by less than this share is dropped.
_IDLE = 1e-3
# The share of the directions that each round of the first pass keeps.
_THINNING = 0.7
# With the true noise level, sparse Bayesian learning fits the noise. This multiple does best.
_CAUTION = 1.5
_ROUNDS, _DELAY_OVERSAMPLING = 12, 4


@dataclass(frozen=True)
class Dictionary:
    """On a grid of sines and curvatures: the responses (P, G, n_rx), what the beams see of them
    (P, G, K), and its squared lengths (P, G).
    """

    geometry: Geometry
    whole: Tensor
    seen: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, geometry: Geometry, beams: Tensor, oversampling: float) -> "Dictionary":
        wave = waves_of(geometry)[0]
        grid = wave.grid(wave.resolution / oversampling).to(beams.device, beams.real.dtype)
        # The published set-ups curve only the phase.
        grid[:, 2:] = 0
        whole = wave.respond(grid)
        seen = whole @ beams.mT
        return cls(geometry, whole, seen, power(seen).sum(-1))


def somp(dictionary: Dictionary, y: Tensor, noise_std: float, slack: float) -> Tensor:
    """Simultaneous OMP, until the residual is `slack` times what the noise alone would leave."""
    seen, n_beams = dictionary.seen, y.shape[1]
    lengths, residual, chosen = dictionary.lengths, y[..., None], []
    while True:
        chosen.append(int((power(seen @ residual.conj())[..., 0] / lengths).sum(0).argmax()))
        atoms = seen[:, chosen].mT
        gains = torch.linalg.lstsq(atoms, y[..., None], driver="gels").solution
        residual = y[..., None] - atoms @ gains
        left = slack * noise_std**2 * (1 - len(chosen) / n_beams)
        if power(residual).mean() <= left or len(chosen) >= 0.75 * n_beams:
            return (dictionary.whole[:, chosen].mT @ gains)[..., 0]


def sparse_bayes(
    dictionary: Dictionary, y: Tensor, noise_std: float, n_directions: int, n_atoms: int
) -> Tensor:
    """Sparse Bayesian learning over directions and delays, with MacKay's updates.

    The whole grid is too large to invert. A first pass, with a free gain at each frequency, keeps
    `n_directions`, and their gains' strongest delays are the `n_atoms` of the second.
    """
    geometry, noise_std = dictionary.geometry, _CAUTION * noise_std
    kept, gains = _learn_directions(dictionary.seen, y / noise_std, n_directions)
    hertz = torch.tensor(geometry.frequencies, dtype=torch.float64)
    n_delays = _DELAY_OVERSAMPLING * len(hertz)
    delays = torch.arange(n_delays) / n_delays * geometry.delay_range
    turns = phasor(-2 * math.pi * (hertz - hertz.mean())[:, None] * delays).to(y)
    powers, places = power(gains.mT @ turns.conj() / len(hertz)).flatten().topk(n_atoms)
    directions, turns = kept[places // n_delays], turns[:, places % n_delays]
    atoms = (dictionary.seen[:, directions] * turns[..., None]).mT.flatten(0, 1)
    active, gains = _learn_atoms(atoms, y.flatten() / noise_std, powers)
    gains = turns[:, active] * gains * noise_std
    return (gains[:, None] @ dictionary.whole[:, directions[active]])[:, 0]


def _learn_directions(seen: Tensor, y: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` directions that the frequencies share and their gains (P, D), in unit noise."""
    kept = torch.arange(seen.shape[1], device=y.device)
    powers = (power(y).mean() / len(kept)).expand(len(kept))
    noise = torch.eye(y.shape[1], device=y.device)
    while True:
        weighted = seen.conj() @ torch.linalg.inv((seen.mT * powers) @ seen.conj() + noise)
        gains = powers * (weighted @ y[..., None])[..., 0]
        if len(kept) <= count:
            return kept, gains
        powers = power(gains).sum(0) / (powers * (weighted * seen).real.sum((0, 2)))
        powers, best = powers.topk(max(count, int(_THINNING * len(kept))))
        kept, seen = kept[best], seen[:, best]


def _learn_atoms(atoms: Tensor, y: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """The columns of `atoms` (M, N) that stay and their gains, in unit noise."""
    # Single precision breaks down at high SNR.
    atoms, powers = atoms.to(torch.complex128), powers.double()
    gram, matches = atoms.mH @ atoms, atoms.mH @ y.to(atoms.dtype)
    active = torch.arange(len(powers), device=y.device)
    for left in reversed(range(_ROUNDS)):
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(gram + (1 / powers).diag()))
        gains, decided = covariance @ matches, 1 - covariance.diagonal().real / powers
        if left:
            stay = (decided > _IDLE) | (decided == decided.max())
            powers = (power(gains) / decided.clamp(min=_IDLE))[stay]
            active, gram, matches = active[stay], gram[stay][:, stay], matches[stay]
    return active, gains.to(y.dtype)
