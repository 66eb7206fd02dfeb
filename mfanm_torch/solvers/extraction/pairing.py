"""Pairing: which arrival goes with which departure.

Paths may share a sine, so this is no one-to-one assignment. Pairs of the two sides' candidates are
chosen by least squares over all frequencies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...batching import collect, over_chunks
from ...model.channel import phasor
from ...model.geometry import Geometry
from ...model.measurement.normal import real_gram
from ...model.measurement.projection import pruned
from ...slots import resized, slots_in_use

# A pair is a near-copy, and is not chosen, when the chosen paths leave less than this share of it
# unexplained. A lower share separates closer paths, and admits more duplicates.
_LEAST_NOVELTY = 0.03
# These keep a pair that aliases at one frequency from dividing by zero.
_NOVELTY_GUARD, _RIDGE = 1e-3, 1e-4
# This many spare pairs are chosen and then pruned. More undo more greedy mistakes, and cost time.
_EXTRA_PAIRS = 2

# One side's sines (B, K), and which of them are valid.
Candidates = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class OnLines:
    """Channels `y` (B, S, P, rows, columns) between the two uniform lines of `geometry`."""

    geometry: Geometry
    y: Tensor


def pair_greedily(
    data: OnLines, candidates: list[Candidates], most: Tensor, least_energy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Add the best pair while it explains over `least_energy` (B,), up to `most` (B,) pairs.

    Returns sines (B, L, 2), their count (B,), and the energy (B, L) that each explains beyond the
    earlier ones.
    """
    sines, count, explained = _paired(_grow, data, candidates, most, least_energy)
    return sines, count, explained


def pair_thoroughly(
    data: OnLines, candidates: list[Candidates], count: Tensor
) -> tuple[Tensor, Tensor]:
    """The sines (B, L, 2) of `count` (B,) pairs, and how many, where no search will follow.

    A grating lobe that overlaps two paths explains more than either, so a greedy choice takes it
    first. It becomes needless once both are in: hence too many pairs are chosen, and pruned back.
    """

    def choose(pairs: _Pairs, count: Tensor) -> tuple[Tensor, ...]:
        chosen, found, _ = _grow(pairs, count + _EXTRA_PAIRS * (count > 0), 0.0)
        chosen, found = _prune(pairs, chosen, found, count)
        return _exchange(pairs, chosen, found), found

    sines, found = _paired(choose, data, candidates, count)
    return sines, found


@dataclass(frozen=True)
class _Pairs:
    """All pairs of candidates, as unit atoms. Pair `k` joins the candidates `divmod(k, K_tx)`.

    Attributes:
        valid: (B, K_rx K_tx) which may be chosen.
        match: (B, P, 2, K_rx K_tx) the two parts of their inner products with the channel.
        grams: (B, P, K, K) each side's inner products, which are real.
    """

    valid: Tensor
    match: Tensor
    grams: tuple[Tensor, ...]

    def overlaps(self, chosen: Tensor) -> Tensor:
        """The inner products (B, P, L, K_rx K_tx) of the pairs `chosen` (B, L) with all pairs."""
        rx, tx = (
            gram.gather(2, at[:, None, :, None].expand(-1, gram.shape[1], -1, gram.shape[3]))
            for gram, at in zip(self.grams, _split(chosen, self.grams[1].shape[3]), strict=True)
        )
        return (rx[..., :, None] * tx[..., None, :]).flatten(3)


def _split(chosen: Tensor, tx_width: int) -> tuple[Tensor, Tensor]:
    return chosen // tx_width, chosen % tx_width


def _at(values: Tensor, chosen: Tensor) -> Tensor:
    """`values` (B, P, n, pairs) at the pairs `chosen` (B, L)."""
    return values.gather(3, chosen[:, None, None].expand(*values.shape[:3], -1))


def _paired(
    choose: Callable[..., tuple[Tensor, ...]],
    data: OnLines,
    candidates: list[Candidates],
    most: Tensor,
    *settings: Tensor,
) -> tuple[Tensor, ...]:
    """What `choose` returns, with sines for its pairs. Memory grows as the cube of the count."""
    (rx, _), (tx, _) = candidates
    slots = max(int(most.max()), 1)

    def run(
        most: Tensor, data: OnLines, sides: tuple[Candidates, ...], *chunk_settings: Tensor
    ) -> tuple[Tensor, ...]:
        return tuple(
            resized(part, slots) for part in choose(_all_pairs(data, sides), most, *chunk_settings)
        )

    entries = data.y.shape[1:3].numel() * rx.shape[1] * tx.shape[1] * slots
    with torch.no_grad():
        parts = over_chunks(run, (most, data, tuple(candidates), *settings), entries, len(most))
        chosen, *rest = collect(parts, len(most))
    return _sines_of(candidates, chosen), *rest


def _sines_of(candidates: list[Candidates], chosen: Tensor) -> Tensor:
    (rx, _), (tx, _) = candidates
    sides = zip((rx, tx), _split(chosen, tx.shape[1]), strict=True)
    return torch.stack([sines.gather(1, index) for sines, index in sides], -1)


def _all_pairs(data: OnLines, candidates: tuple[Candidates, ...]) -> _Pairs:
    (rx_sines, rx_valid), (tx_sines, tx_valid) = candidates
    slopes = [rx_sines.new_tensor(side.slopes) for side in data.geometry.sides]
    y, snapshots = data.y.flatten(1, 2), data.y.shape[1]
    # Each snapshot has gains of its own, as each frequency has.
    rx, tx = (
        phasor(
            (side_slopes.repeat(snapshots, 1)[:, None] * sines[:, None, :, None]).to(y.real.dtype)
        )
        for side_slopes, sines in zip(slopes, (rx_sines, tx_sines), strict=True)
    )
    # Real and imaginary parts apart, since complex products cost several times more.
    match = torch.view_as_real((rx.conj() @ y @ tx.mH).flatten(2)).mT.contiguous()
    return _Pairs(
        (rx_valid[:, :, None] & tx_valid[:, None, :]).flatten(1),
        match.mul_(y.shape[2:].numel() ** -0.5),
        tuple(real_gram(side) / side.shape[-1] for side in (rx, tx)),
    )


def _energies(pairs: _Pairs, real: Tensor, imag: Tensor, novelty: Tensor) -> Tensor:
    """What each pair would add (B, n, pairs), or -1 if it may not be chosen.

    The arguments (B, P, n, pairs) are its match with n residuals, and its share that the paths
    behind each residual leave unexplained.
    """
    energies = real.square().addcmul_(imag, imag).div_(novelty + _NOVELTY_GUARD).sum(1)
    novel = novelty.sum(1) > _LEAST_NOVELTY * novelty.shape[1]
    return torch.where(pairs.valid[:, None] & novel, energies, -1)


def _picks(pairs: _Pairs) -> Iterator[tuple[Tensor, Tensor]]:
    """What the next pair explains, and its index, both (B, 1), for as long as they are asked for.

    This is orthogonal least squares, by a Cholesky factor of each frequency's Gram matrix.
    """
    match = pairs.match.clone()
    novelty = torch.ones_like(match[:, :, :1])
    factor: list[Tensor] = []
    while True:
        best, index = _energies(pairs, match[:, :, :1], match[:, :, 1:], novelty).max(2)
        yield best, index
        column = pairs.overlaps(index)
        for earlier in factor:
            column.addcmul_(earlier, _at(earlier, index), value=-1)
        scale = (_at(novelty, index) + 1e-6).rsqrt()
        factor.append(column.mul_(scale))
        match.addcmul_(column, _at(match, index) * scale, value=-1)
        novelty.addcmul_(column, column, value=-1).relu_()


def _grow(pairs: _Pairs, most: Tensor, least_energy: Tensor | float) -> tuple[Tensor, ...]:
    """The greedy choice (B, L), its count (B,), and what each pair explains (B, L)."""
    count, growing = torch.zeros_like(most), most > 0
    chosen: list[Tensor] = []
    explained: list[Tensor] = []
    for step, (best, index) in enumerate(_picks(pairs)):
        growing = growing & (best[:, 0] > least_energy) & (step < most)
        count = count + growing
        chosen.append(index)
        explained.append(best * growing[:, None])
        if not (growing & (step + 1 < most)).any():
            break
    return torch.cat(chosen, 1), count, torch.cat(explained, 1)


def _fitted(pairs: _Pairs, chosen: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least-squares fit on the pairs in use.

    Returns their `overlaps`, their inverse Gram matrices (B, P, L, L), and the real and imaginary
    parts of their gains (B, P, L, 2). The last two are in double precision.
    """
    overlaps = pairs.overlaps(chosen).mul_(used[:, None, :, None])
    gram = (_at(overlaps, chosen) * used[:, None, None]).double()
    gram.diagonal(dim1=2, dim2=3).add_(_RIDGE)
    inverse = torch.linalg.inv_ex(gram).inverse
    return overlaps, inverse, inverse @ _at(pairs.match, chosen).mT.double()


def _prune(pairs: _Pairs, chosen: Tensor, count: Tensor, most: Tensor) -> tuple[Tensor, Tensor]:
    """Drop the pairs that the others best make up for, until `most` (B,) are left."""
    used = slots_in_use(count, chosen.shape[1])
    _, inverse, gains = _fitted(pairs, chosen, used)
    used = pruned(inverse, gains, used, most[:, None], _EXTRA_PAIRS)
    order = (~used).byte().argsort(dim=1, stable=True)
    return chosen.gather(1, order[:, : max(int(most.max()), 1)]), used.sum(1)


def _exchange(pairs: _Pairs, chosen: Tensor, count: Tensor) -> Tensor:
    """`chosen` (B, L) after the exchange of one pair that lowers the residual most, if any does.

    Beside a path's lobe, a greedy choice prefers a poor candidate of the path to the precise one,
    as the two together also fit the error of the angle. Pruning then keeps the lobe.
    """
    used = slots_in_use(count, chosen.shape[1])
    overlaps, inverse, gains = _fitted(pairs, chosen, used)
    # Leaving a pair out frees one direction: its row of the inverse, scaled to unit length.
    length = inverse.diagonal(dim1=2, dim2=3).sqrt()[..., None]
    directions, along, length, gains = (
        part.to(overlaps.dtype) for part in (inverse / length, gains / length, length, gains)
    )
    # Indices: channel, frequency, pair that goes, pair that comes.
    freed = directions @ overlaps
    residual_match = pairs.match - gains.mT @ overlaps
    novelty = (1 - overlaps.mul_(length).mul_(freed).sum(2, keepdim=True)).clamp_(min=0)
    real, imag = (
        residual_match[:, :, i, None].addcmul(freed, along[..., i, None]) for i in range(2)
    )
    energies = _energies(pairs, real, imag, novelty.addcmul(freed, freed))
    advantage = (energies - energies.gather(2, chosen[..., None])) * used[..., None]
    best, index = advantage.flatten(1).max(1, keepdim=True)
    slot, pair = _split(index, advantage.shape[2])
    return torch.where(best > 0, chosen.scatter(1, slot, pair), chosen)
