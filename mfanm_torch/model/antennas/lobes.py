"""Grating lobes: shifts of a path's direction cosines that an array nearly cannot tell."""

from functools import lru_cache

import numpy as np

from .array import Array, Domain
from .line import Side

_LEAST_HEIGHT = 0.1
_MOST_LOBES = 4
_SHARP_ELEMENTS = 8
_MOST_FREQUENCIES = {1: 64, 2: 12, 3: 6}
_SAMPLING, _MOST_SAMPLES = {1: 48, 2: 12, 3: 12}, {1: 2**14, 2: 2**9, 3: 2**6}


@lru_cache(maxsize=64)
def line_shifts(side: Side) -> tuple[float, ...]:
    """The shifts to a uniform line's highest grating lobes, in both directions."""
    if side.n == 1:
        return ()
    # A short array's wide beams blur the frequencies' lobes together, but a fit sticks on each.
    n, period = max(side.n, _SHARP_ELEMENTS), side.alias_period
    shifts, heights = _line_peaks(n, side.nu)
    margin = 1 / (4 * n * max(side.nu))
    # The first side lobes of a beam are high too, but refinement does not get stuck on them.
    keep = (heights > _LEAST_HEIGHT) & (shifts > 2 / (np.mean(side.nu) * n))
    if period:
        keep &= shifts < period / 2 + margin
    ahead = shifts[keep][np.argsort(-heights[keep])[:_MOST_LOBES]].tolist()
    return (*ahead, *(-shift for shift in ahead if not period or shift < period / 2 - margin))


@lru_cache(maxsize=64)
def lobe_shifts(array: Array) -> np.ndarray:
    """The shifts (H, rank) to an array's highest grating lobes."""
    if array.line:
        return np.array(line_shifts(array.line)).reshape(-1, 1)
    shifts, heights = _peaks(array)
    highest = np.argsort(-heights)[: 2 * _MOST_LOBES * shifts.shape[1]]
    return shifts[highest[heights[highest] > _LEAST_HEIGHT]]


def likeness(array: Array, shifts: np.ndarray) -> np.ndarray:
    """The squared coherence (P, H) of two responses whose cosines are `shifts` (H, rank) apart."""
    lengths = array.places[:, : shifts.shape[1]] @ shifts.T
    beams = [np.exp(2j * np.pi * cycles * lengths).mean(0) for cycles in array.cycles]
    return np.abs(beams) ** 2


@lru_cache(maxsize=64)
def ambiguous_shifts(array: Array) -> np.ndarray:
    """The shifts (H, rank) within an array's sector that look almost the same at every frequency.

    Shifts across nearly all of it are left out: they only confuse its opposite edges.
    """
    if array.line:
        ahead, heights = _line_peaks(array.n, array.line.nu)
        shifts, heights = np.r_[ahead, -ahead][:, None], np.r_[heights, heights]
    else:
        shifts, heights = _peaks(array)
    spans = array.spans[: array.rank] if array.sector and array.domain is Domain.COSINES else 2.0
    across = np.maximum(
        np.linalg.norm(shifts, axis=1) / 2, np.abs(shifts / spans).max(1, initial=0)
    )
    return shifts[(heights > 0.99) & (across < 0.95)]


def ambiguity(array: Array) -> float | None:
    """The length of the smallest of the `ambiguous_shifts`, if there is one."""
    return min(np.linalg.norm(ambiguous_shifts(array), axis=1).tolist(), default=None)


def _some(values: np.ndarray, most: int) -> np.ndarray:
    return np.quantile(values, np.linspace(0, 1, min(len(values), most)), method="nearest")


def _line_peaks(n: int, nu: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The shifts, from 0 to 2, at which a uniform line's wideband beam peaks, and their heights."""
    resolution = 1 / (n * max(nu))
    shifts = np.arange(0, 2 + resolution / 16, resolution / _SAMPLING[1])
    beam = np.zeros_like(shifts)
    for spacing in (some := _some(np.array(nu), _MOST_FREQUENCIES[1])):
        phases = shifts * spacing - np.round(shifts * spacing)
        beam += (np.sinc(n * phases) / np.sinc(phases)) ** 2 / len(some)
    peaks = 1 + np.flatnonzero((beam[1:-1] > beam[:-2]) & (beam[1:-1] >= beam[2:]))
    return shifts[peaks], beam[peaks]


@lru_cache(maxsize=64)
def _peaks(array: Array) -> tuple[np.ndarray, np.ndarray]:
    """The shifts (H, rank) at which any array's wideband beam peaks again, and their heights."""
    from scipy.ndimage import maximum_filter

    rank = 2 if array.domain is Domain.FACES else array.rank
    if array.is_point:
        return np.zeros((0, rank)), np.zeros(0)
    ticks, some = _ticks(array, rank), _some(array.cycles, _MOST_FREQUENCIES[rank])
    beam = sum(_beam(array, ticks, cycles, np.ones(array.n)) for cycles in some) / len(some)
    assert isinstance(beam, np.ndarray)
    found = np.nonzero(beam >= maximum_filter(beam, 3, mode="constant", cval=np.inf))
    shifts = np.stack([own[index] for own, index in zip(ticks, found, strict=True)], 1)
    lengths = np.linalg.norm(shifts, axis=1)
    keep = (lengths > 0) & (lengths < ticks[0][-1])
    return shifts[keep], beam[found][keep]


def best_imitation(array: Array, turns: np.ndarray) -> float:
    """The highest squared coherence of `turns` (n,) on the elements with a change of direction."""
    return float(_beam(array, _ticks(array, array.rank), array.cycles.mean(), turns).max())


def _ticks(array: Array, rank: int) -> list[np.ndarray]:
    """Shifts from one end of each of the first `rank` axes to the other."""
    resolution = array.resolution[: array.n_angles]
    resolution = resolution if array.domain is Domain.COSINES else resolution[:1].repeat(rank)
    halves = np.minimum(_SAMPLING[rank] * 2 / resolution, _MOST_SAMPLES[rank] / 2)
    # A lobe just beyond the opposite end still reaches into a sphere's poles.
    reach = 2 + resolution[0] / 2 if array.domain is Domain.GLOBE else 2
    # The middle tick must be exactly 0, or the main lobe would count as a grating lobe.
    return [reach * np.arange(-half, half + 1) / half for half in halves.astype(int)]


def _beam(array: Array, ticks: list[np.ndarray], cycles: float, weights: np.ndarray) -> np.ndarray:
    """The power of the weighted elements' mean, with an axis for each of the `ticks`."""
    *firsts, last = (
        np.exp(2j * np.pi * cycles * np.outer(own, places))
        for own, places in zip(ticks, array.places.T, strict=False)
    )
    for waves in firsts:
        weights = weights[..., None, :] * waves
    return np.abs(weights @ last.T / array.n) ** 2
