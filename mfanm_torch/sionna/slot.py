"""The streams' pilots in a slot: their combs, and the cover codes of those that share one."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

# In subcarriers of a comb. 5G's codes span 2 or 4, and one symbol or two.
_LONGEST_COVER = 12


@dataclass(frozen=True)
class Comb:
    """A stream's pilots, on the same K `subcarriers` in each of S `symbols`.

    Attributes:
        phases: (S, K) the pilots over their one `modulus`.
        sharers: the streams on these resource elements, with this one.
        cover: the neighbouring symbols and subcarriers over which the sharers are orthogonal.
    """

    symbols: Tensor
    subcarriers: Tensor
    phases: Tensor
    modulus: Tensor
    sharers: tuple[int, ...]
    cover: tuple[int, int]

    def of(self, grid: Tensor) -> Tensor:
        """The entries (..., S, K) of `grid` (..., symbols, P)."""
        return grid[..., self.symbols[:, None], self.subcarriers]


def combs_of(pattern: Any) -> list[Comb]:
    """Each stream's comb in a `PilotPattern`, transmitter by transmitter, or `ValueError`."""
    mask = pattern.mask.flatten(0, 1).bool()
    grids = pattern.pilots.new_zeros(mask.shape).masked_scatter(mask, pattern.pilots)
    grids, sent = grids.to(torch.complex128), grids != 0
    # What a stream does not reserve, it fills with data.
    if (sent.any(0) & ~mask.all(0)).any():
        raise ValueError("a pilot must not share its resource element with another stream's data")
    combs = []
    for index, own in enumerate(sent):
        symbols, subcarriers = (own.any(axis).nonzero()[:, 0] for axis in (1, 0))
        if len(subcarriers) < 2:
            raise ValueError(f"stream {index} needs pilots on at least 2 subcarriers")
        values = grids[:, symbols][..., subcarriers]
        moduli = values[index].abs()
        if moduli.min() < 0.999 * moduli.max():
            raise ValueError(
                f"the pilots of stream {index} must have one modulus, and lie on the same "
                "subcarriers in each OFDM symbol that has any"
            )
        sharers = (sent & own).flatten(1).any(1).nonzero()[:, 0].tolist()
        cover = _cover(values[sharers].detach(), symbols) if (sent[sharers] == own).all() else None
        if cover is None:
            raise ValueError(
                f"streams {sharers} share pilots that no cover code keeps apart: give each its "
                "own DMRS port, with the same scrambling, or resource elements of its own"
            )
        modulus = moduli.mean()
        combs.append(
            Comb(symbols, subcarriers, values[index] / modulus, modulus, tuple(sharers), cover)
        )
    return combs


def _cover(values: Tensor, symbols: Tensor) -> tuple[int, int] | None:
    """The smallest blocks over which the pilots `values` (streams, S, K) are orthogonal."""
    phases, (_, n_symbols, n_subcarriers) = values.sgn(), values.shape
    paired = n_symbols % 2 == 0 and bool((symbols.diff()[::2] == 1).all())
    widths = range(1, min(_LONGEST_COVER, n_subcarriers // 2) + 1)
    for cover in sorted(product((1, 2)[: 1 + paired], widths), key=lambda own: own[0] * own[1]):
        if n_subcarriers % cover[1] == 0:
            overlaps = block_means(phases[:, None] * phases.conj(), cover).abs().amax((2, 3))
            if (overlaps.triu(1) < 1e-3).all():
                return cover
    return None


def block_means(values: Tensor, cover: tuple[int, int]) -> Tensor:
    """`values` (..., S, K), averaged over each block of a `cover`."""
    return values.unflatten(-1, (-1, cover[1])).unflatten(-3, (-1, cover[0])).mean((-3, -1))


def alike(combs: list[Comb], bins: Tensor, per_transmitter: int) -> list[list[int]]:
    """The streams of each transmitter whose combs differ only by a shift in the `bins` (P,).

    They have the same paths, and the shift goes into their gains.
    """
    groups: dict[Any, list[int]] = {}
    for index, comb in enumerate(combs):
        shape = tuple(comb.symbols.tolist()), tuple(bins[comb.subcarriers].diff().tolist())
        groups.setdefault((index // per_transmitter, comb.cover, shape), []).append(index)
    return list(groups.values())
