"""The semidefinite problem as linear maps: `min data(X) + value(x)` with `M(x)` in the cones.

Every block is `[[top_p, X_p], [X_p^H, bottom_p]]`, with Toeplitz corners. `linf` has one family
of P blocks, whose corners are `U_p(t_rx)` and `conj(U_p(t_tx))`. `l2` has one family for each
side with several antennas, in which the other side's corner is a free `V_p`. S snapshots are
S P blocks on the same moments, as if each frequency had been listed S times.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...limits import MAX_SOLVER_ENTRIES
from ...model.channel import between, power, safe_sqrt
from ...model.checks import one_of
from ...model.geometry import Geometry
from .lifts import Lift, check_lift, make_lift
from .table import Table
from .toeplitz import diagonal_lengths, lags_of, lower_sums, mirrored, pool, spread, with_conjugates

NORMS = ("l2", "linf")

# The blocks (B, families, S P, n_rx + n_tx, n_rx + n_tx), then each lifted side's `Lift.cone`.
Cones = tuple[Tensor, ...]
# The `moments` and the `free` lags of `Variables`.
Measure = tuple[tuple[Tensor, ...], tuple[Tensor, ...]]


@dataclass(frozen=True)
class Variables:
    """`X` (B, S P, n_rx, n_tx); each lifted side's `t`; for `l2`, the lags (B, S P, n) of `V`."""

    channel: Tensor
    moments: tuple[Tensor, ...]
    free: tuple[Tensor, ...]


def noise_weight(geometry: Geometry, noise_std: Tensor, energies: Tensor | None = None) -> Tensor:
    """`tau`: about the largest correlation that noise alone has with any path.

    `energies` (B, S P) are those measured of a path of unit gain; by default `n_rx n_tx`, once.
    """
    n_freq, n_rx, n_tx = geometry.shape
    spread = math.sqrt(math.log(n_freq * n_rx * n_tx))
    if energies is None:
        return noise_std * math.sqrt(n_rx * n_tx) * (math.sqrt(n_freq) + spread)
    return noise_std * (safe_sqrt(energies.sum(1)) + spread * safe_sqrt(energies.amax(1)))


def check_size(geometry: Geometry, norm: str, n_snapshots: int = 1) -> None:
    """Raise `ValueError` if the problem of `n_snapshots` snapshots would be over a size limit."""
    n_freq, n_rx, n_tx = geometry.shape
    families = 2 if norm == "l2" and min(n_rx, n_tx) > 1 else 1
    if families * n_snapshots * n_freq * (n_rx + n_tx) ** 2 > MAX_SOLVER_ENTRIES:
        many = f"{n_snapshots} snapshots of " if n_snapshots > 1 else ""
        raise ValueError(
            f"{many}{n_freq} frequencies on {n_rx}x{n_tx} antennas are over the solver's limit: "
            "build it on geometry.at(fewer), as Estimator does by default"
        )
    if n_snapshots == 1:
        for side in geometry.sides:
            check_lift(side)


class Problem(nn.Module):
    """The maps of one geometry and norm. `lifted` lists the sides with moments: 0 rx, 1 tx."""

    places: Tensor

    def __init__(self, geometry: Geometry, norm: str) -> None:
        super().__init__()
        one_of("norm", norm, NORMS)
        self.geometry, self.norm = geometry, norm
        self.lifted = [i for i, side in enumerate(geometry.sides) if side.n > 1 or norm == "linf"]
        self.families = len(self.lifted) if norm == "l2" else 1
        n_freq, n_rx, n_tx = geometry.shape
        check_size(geometry, norm)
        self.lift_modules = nn.ModuleList(make_lift(geometry.sides[i]) for i in self.lifted)
        self.block_entries = self.families * n_freq * (n_rx + n_tx) ** 2
        self.entries = self.block_entries + sum(lift.order**2 for lift in self.lifts)
        self.register_buffer("places", _block_places(n_rx, n_tx), persistent=False)
        # A lag's two parts each stand on both sides of the diagonal. Lag 0 is real, and on it.
        repeats = torch.full((n_rx + n_tx, 2), 2, dtype=torch.float64)
        repeats[[0, n_rx]] = repeats.new_tensor([1, 0])
        lengths = torch.cat([diagonal_lengths(n, repeats) for n in (n_rx, n_tx)])[:, None]
        self.repeats, self.shares = Table(repeats), Table(repeats / lengths)
        self._cone_shares = [(lift.side.n / lift.order) ** 2 for lift in self.lifts]

    def costs(self, blocks: int) -> tuple[float, float]:
        """The weights in `value` of `sum(t[0])` and of `sum(V_p[0, 0])`, for S P `blocks`."""
        moment_cost = math.sqrt(blocks) / (2 * self.families)
        return moment_cost, moment_cost / blocks

    def penalty_units(self, blocks: int) -> list[float]:
        """Units that make each cone's penalty a pure number, for S P `blocks`.

        They are a block's multiplier over its entries for a unit-RMS channel, and for a `T` cone
        the same total weight as its side's corners.
        """
        unit = 2 / (self.families * math.sqrt(blocks) * self.geometry.n_rx * self.geometry.n_tx)
        return [unit, *(unit * blocks * share for share in self._cone_shares)]

    @property
    def lifts(self) -> list[Lift]:
        return list(self.lift_modules)  # type: ignore[arg-type]

    @property
    def arrays(self) -> list[tuple[int, Lift]]:
        """The sides that have an angle, with their lifts."""
        return [pair for pair in zip(self.lifted, self.lifts, strict=True) if pair[1].side.n > 1]

    @property
    def device(self) -> torch.device:
        return self.places.device

    def angular(self, x: Variables) -> tuple[Tensor, ...]:
        """The moments of the `arrays`."""
        return tuple(x.moments[self.lifted.index(side)] for side, _ in self.arrays)

    def guess_measure(self, y: Tensor) -> Measure:
        """The measure nearest to each frequency's covariances. It is exact for one `l2` path
        whose gains have equal modulus.
        """
        rms = (power(y).mean((2, 3))[..., None] + 1e-6).sqrt()
        sums = [lower_sums(rows @ rows.mH) / (rms * rows.shape[-1]) for rows in (y, y.mH)]
        # Penalties so high that the costs do not count; the lower one damps unobserved moments.
        high = y.real.new_full((y.shape[0],), 1e6)
        cone_sums = [high.new_zeros(lift.size) for lift in self.lifts]
        by_family = torch.cat(sums, -1)[:, None].expand(-1, self.families, -1, -1)
        low = high * (y.shape[1] // self.geometry.n_freq / 100)
        return self._fit_sums(by_family, cone_sums, (high, *[low] * len(self.lifted)))

    def value(self, x: Variables) -> Tensor:
        moment_cost, free_cost = self.costs(x.channel.shape[1])
        total = moment_cost * torch.stack([t[:, 0] for t in x.moments]).sum(0)
        return total + free_cost * sum(lags[..., 0].real.sum(1) for lags in x.free)

    def cones(self, x: Variables) -> Cones:
        """`M(x)`."""
        # a b^T = a conj(b)^H, so the transmit corner holds the conjugate.
        own = [
            lift.lags(t).conj() if side else lift.lags(t)
            for side, lift, t in zip(self.lifted, self.lifts, x.moments, strict=True)
        ]
        if (n_snapshots := x.channel.shape[1] // self.geometry.n_freq) > 1:
            own = [lags.repeat(1, n_snapshots, 1) for lags in own]
        if self.norm == "linf":
            corners = [(own[0], own[1])]
        else:
            corners = [
                (free, lags) if side else (lags, free)
                for side, lags, free in zip(self.lifted, own, x.free, strict=True)
            ]
        lower = x.channel.flatten(2).conj()
        entries = torch.cat([part for lags in corners for part in (*lags, lower)], -1)
        blocks = spread(
            with_conjugates(entries.unflatten(-1, (self.families, -1)).transpose(1, 2)), self.places
        )
        return blocks, *(lift.cone(t) for lift, t in zip(self.lifts, x.moments, strict=True))

    def nearest(self, targets: Cones, penalties: tuple[Tensor, ...]) -> tuple[Tensor, Measure]:
        """The `X` and the measure that minimise `value + sum penalty/2 norm(M(x) - target)^2`."""
        _, n_rx, n_tx = self.geometry.shape
        size = n_rx + n_tx
        sums = pool(targets[0], self.places, 2 * (size + n_rx * n_tx))
        lower = torch.view_as_real(sums[..., size : size + n_rx * n_tx])
        channel = (
            torch.view_as_complex(between(lower[:, 0], lower[:, -1], 0.5)).conj().resolve_conj()
        )
        cone_sums = [
            lift.cone_adjoint(cone) for lift, cone in zip(self.lifts, targets[1:], strict=True)
        ]
        measure = self._fit_sums(sums[..., :size], cone_sums, penalties)
        return channel.unflatten(-1, (n_rx, n_tx)), measure

    def _fit_sums(
        self, sums: Tensor, cone_sums: list[Tensor], penalties: tuple[Tensor, ...]
    ) -> Measure:
        """`sums` (B, families, S P, n_rx + n_tx) are along the corners' lower diagonals."""
        rho, sizes = penalties[0][:, None], list(self.geometry.shape[1:])
        parts = torch.view_as_real(sums)
        repeats, shares = self.repeats.at(parts.dtype), self.shares.at(parts.dtype)
        moment_cost, free_cost = self.costs(sums.shape[2])
        n_snapshots = sums.shape[2] // self.geometry.n_freq
        corners = torch.view_as_complex(parts * repeats).split(sizes, -1)
        moments = []
        for index, (side, lift) in enumerate(zip(self.lifted, self.lifts, strict=True)):
            own, rho_cone = corners[side][:, index % self.families], penalties[1 + index][:, None]
            if n_snapshots > 1:
                own = own.unflatten(1, (n_snapshots, -1)).sum(1)
            right = rho * lift.lags_adjoint(own.conj() if side else own)
            right = right.addcmul(rho_cone, cone_sums[index])
            right[:, 0] -= moment_cost
            moments.append(
                lift.solve(right, rho * n_snapshots if n_snapshots > 1 else rho, rho_cone)
            )
        if self.norm == "linf":
            return tuple(moments), ()
        # A free corner pays for its diagonal, and is otherwise the mean along each diagonal.
        cost = (free_cost / rho)[..., None, None, None] * (repeats == 1)
        means = (parts - cost) * shares
        corners = torch.view_as_complex(means).split(sizes, -1)
        return tuple(moments), tuple(corners[1 - side][:, i] for i, side in enumerate(self.lifted))

    def toeplitz_pair(self, x: Variables) -> tuple[Tensor, Tensor]:
        """`T` of each side. A side without moments gets the total weight as a 1x1 matrix."""
        weight = x.moments[0][:, :1, None].to(x.channel.dtype)
        pair = [weight, weight]
        for side, lift, t in zip(self.lifted, self.lifts, x.moments, strict=True):
            pair[side] = lift.toeplitz(t)
        return pair[0], pair[1]


def _block_places(n_rx: int, n_tx: int) -> Tensor:
    """Where a block's entries are among its corners' lags and `conj(X)`, then their conjugates."""
    size = n_rx + n_tx
    places = lags_of(size)
    places[n_rx:, n_rx:] += n_rx
    places[n_rx:, :n_rx] = size + torch.arange(n_rx * n_tx).view(n_rx, n_tx).T
    return mirrored(places, size + n_rx * n_tx)
