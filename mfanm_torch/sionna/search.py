"""The paths of streams that share them, found by `Estimator` in their despread pilots."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..estimator import Estimator
from ..model.channel import phasor, power, safe_sqrt
from ..model.geometry import Geometry
from ..paths.report.result import Paths
from ..slots import slots_in_use
from .slot import Comb, block_means

# Of the delay range. The first path is at 0, and its estimate must be free to fall before that.
_EARLY_SHARE = 0.1
# Under a cover code, a path at the end of one stream's range looks like another stream's first.
_COVERED_SHARE = 0.7
# A false path costs the channel no more than a missed one, so `Estimator`'s default is too strict.
_FALSE_ALARM = 0.1
_HIGHEST_DEGREE, _ARRIVALS_PER_PATH = 2, 4


@dataclass(frozen=True, repr=False)
class _ShortRange(Geometry):
    """A geometry whose delays are sought over `span` seconds only, and do not wrap.

    The aliases of an uneven comb differ, but by too little for noisy pilots to tell, and a path at
    one of them is wrong between the pilots.
    """

    span: float = 0.0

    @classmethod
    def of(cls, geometry: Geometry, span: float) -> "_ShortRange":
        return cls(**{own.name: getattr(geometry, own.name) for own in fields(geometry)}, span=span)

    @cached_property
    def delay_step(self) -> None:
        return None

    @cached_property
    def delay_range(self) -> float:
        return self.span


@dataclass(frozen=True)
class Waves:
    """L paths at each of B receivers.

    Attributes:
        responses: (B, L, n) at the antennas, times the root of the path's power; 0 past the count.
        delays: (B, L) in units of one over the subcarriers' spacing.
        unknowns: (B,) the angles and delays that were fitted, counted in complex numbers.
    """

    responses: Tensor
    delays: Tensor
    unknowns: Tensor

    def ramps(self, bins: Tensor) -> Tensor:
        """The phases (B, L, K) at `bins` (K,), counted from the comb's first."""
        return phasor(-2 * math.pi * self.delays[..., None] * bins)


class Search(nn.Module):
    """Finds `Waves` on the arrays of `geometry`, for subcarriers `spacing` Hz apart."""

    def __init__(self, geometry: Geometry, spacing: float, earliest_delay: float | None) -> None:
        super().__init__()
        self.geometry, self.spacing, self.earliest_delay = geometry, spacing, earliest_delay
        self.carrier = float(geometry.carrier or 0)
        self.estimators = nn.ModuleDict()

    def estimator(self, comb: Comb, bins: Tensor) -> nn.Module:
        """That for the middles of the cover's blocks. `bins` (K,) are the comb's."""
        middles = block_means(bins[None].double(), (1, comb.cover[1]))[0]
        gaps = middles.diff()
        key = str((comb.cover[1], gaps.tolist())).replace(".", "_")
        if key not in self.estimators:
            wide = gaps > gaps.min()
            # Pilots in pairs repeat with the pairs. One wide gap is the null at DC.
            period = gaps.sum() / wide.sum() if 4 * wide.sum() > len(gaps) + 4 else gaps.min()
            span = 1 / (self.spacing * float(period))
            geometry = self.geometry.at(self.carrier + self.spacing * (middles - middles.mean()))
            earliest = -_EARLY_SHARE * span if self.earliest_delay is None else self.earliest_delay
            share = _COVERED_SHARE if comb.cover[1] > 1 else 1
            self.estimators[key] = Estimator(
                _ShortRange.of(geometry, share * span) if wide.any() or share < 1 else geometry,
                delays=True,
                false_alarm=_FALSE_ALARM,
                earliest_delay=earliest,
                assume_ideal=True,
            ).to(bins.device)
        return self.estimators[key]

    def forward(self, seen: Tensor, comb: Comb, bins: Tensor, no: Tensor) -> Waves:
        """From `seen` (B, channels, n, S, K): the channels on the comb, in noise of variance `no`.

        What a cover code leaks from a transmitter's other layers lies on the same paths.
        """
        despread, variance = block_means(seen, comb.cover), no / math.prod(comb.cover)
        times = comb.symbols[:: comb.cover[0]].double()
        monomials = torch.vander(times, min(len(times), _HIGHEST_DEGREE + 1), increasing=True)
        y = torch.einsum("bcnsk,sd->bdckn", despread, torch.linalg.qr(monomials).Q.to(seen))
        # A change in time that does not stand out would only add noise to the search.
        noise = variance[:, None] * (1 + 3 / math.sqrt(y[0, 0].numel()))
        kept = power(y.detach()).mean((2, 3, 4)) > noise
        kept[:, 0] = True
        # A snapshot that is all zero counts as not measured.
        y = (y * kept[..., None, None, None]).flatten(1, 2)[..., None]
        estimator: Any = self.estimator(comb, bins)
        paths = estimator(y, noise_std=variance.sqrt(), snapshots=True)

        chosen, powers, delay = _arrivals(paths, estimator.earliest_delay)
        # Paths that cancel each other would overstate the channel's power, and so its drift.
        whole = power(paths.channel).sum(1).mean((1, 2, 3))
        scale = (whole / powers.sum(1).clamp(min=1e-100)).clamp(max=1)
        powers = powers * scale[:, None] / (seen.shape[1] * len(times))
        azimuth, elevation = (
            own.double().nan_to_num().gather(1, chosen) for own in (paths.doa, paths.doa_elevation)
        )
        level = elevation.cos()
        directions = torch.stack(
            [level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1
        )
        places = delay.new_tensor(self.geometry.points(0)) * self.carrier
        responses = phasor(2 * math.pi * directions @ places.T / self.geometry.speed)
        unknowns = paths.count * (1 + self.geometry.arrays[0].n_angles) / 2
        return Waves(responses * safe_sqrt(powers)[..., None], delay * self.spacing, unknowns)


def _arrivals(paths: Paths, earliest: float) -> tuple[Tensor, Tensor, Tensor]:
    """Which path each arrival (B, A) is of, its energy over the snapshots, and its delay.

    The search may give each snapshot a timing offset. A path then arrives once for each.
    """
    energies, offsets = power(paths.gains[..., 0]).double(), paths.timing_offset.double()
    timed, slots = (offsets != 0).any(1)[:, None, None], energies.shape[2]
    merged = pad(energies.sum(1, True), (0, 0, 0, energies.shape[1] - 1))
    energies = energies.where(timed, merged).flatten(1)
    delays = paths.delay.double().nan_to_num()[:, None] + offsets[..., None]
    if paths.geometry.delay_step:
        delays = (earliest + (delays - earliest) % paths.geometry.delay_range).where(timed, delays)
    most = (energies > 0).sum(1).minimum(_ARRIVALS_PER_PATH * paths.count)
    energies, places = energies.topk(max(int(most.max()), 1))
    energies = energies * slots_in_use(most, places.shape[1])
    return places % slots, energies, delays.flatten(1).gather(1, places)
