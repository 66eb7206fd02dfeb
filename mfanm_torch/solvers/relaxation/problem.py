"""The semidefinite problem as linear maps: `min data(X) + value(x)` with `M(x)` in the cones.

Every block is `[[top_p, X_p], [X_p^H, bottom_p]]`, with Toeplitz corners. `linf` has one family
of P blocks, whose corners are `U_p(t_rx)` and `conj(U_p(t_tx))`. `l2` has one family for each
side with several antennas, in which the other side's corner is a free `V_p`. S snapshots are
S P blocks on the same moments, as if each frequency had been listed S times.

All of it is real. Blocks are packed, and hold `X exp(-j pi / 4)`, which changes no eigenvalue. The
two off-diagonal parts are then `sqrt(2) Im X` and `sqrt(2) Re X^T`, and no entry needs a sign.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...limits import MAX_SOLVER_ENTRIES
from ...model.channel import safe_sqrt
from ...model.checks import one_of
from ...model.geometry import Geometry
from .arithmetic import unit_vector
from .lifts import Lift, check_lift, make_lift
from .table import WithConstants, built_on_cpu, tables_at, tables_of
from .toeplitz import diagonal_lengths, lags_of, pool, spread

NORMS = ("l2", "linf")

# The packed blocks (B, families, S P, n_rx + n_tx, n_rx + n_tx), then each `Lift.cone`.
Cones = tuple[Tensor, ...]
# The `moments` and the `free` lags of `Variables`.
Measure = tuple[tuple[Tensor, ...], tuple[Tensor, ...]]


@dataclass(frozen=True)
class Variables:
    """The unknowns.

    Attributes:
        channel: (B, S P, n_rx, n_tx, 2) the real and the imaginary part of `X`.
        moments: each lifted side's `t`.
        free: for `l2`, the diagonals (B, S P, 2 n - 1) of each packed `V`.
    """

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


class Problem(WithConstants):
    """The maps of one geometry and norm. `lifted` lists the sides with moments: 0 rx, 1 tx."""

    places: Tensor

    @built_on_cpu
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
        self.register_constant("places", _block_places(n_rx, n_tx))
        self.lengths = tables_of(diagonal_lengths(n).tolist() for n in (n_rx, n_tx))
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
        """The measure nearest to each frequency's covariances.

        It is exact for one `l2` path whose gains have equal modulus.
        """
        real, imag = (part.contiguous() for part in y.unbind(-1))
        plus, minus = real + imag, real - imag
        # Packed, and with the transmit side's transposed as its corner is.
        covariances = real @ minus.mT + imag @ plus.mT, plus.mT @ real - minus.mT @ imag
        rms = (2 * y.square().flatten(2).mean(2, keepdim=True) + 1e-6).sqrt()
        corners = [
            pool(covariance, lags_of(n, y.device) + n - 1, 2 * n - 1) / (rms * other_n)
            for covariance, n, other_n in zip(
                covariances, y.shape[2:4], y.shape[3:1:-1], strict=True
            )
        ]
        # These penalties are so high that the costs do not count. The lower one damps the moments
        # that are not observed.
        high = y.new_full((y.shape[0],), 1e6)
        low = high * (y.shape[1] // self.geometry.n_freq / 100)
        return self._fit_sums([corners] * self.families, None, (high, *[low] * len(self.lifted)))

    def value(self, x: Variables) -> Tensor:
        moment_cost, free_cost = self.costs(x.channel.shape[1])
        total = moment_cost * torch.stack([t[:, 0] for t in x.moments]).sum(0)
        return total + free_cost * sum(lags[..., lags.shape[-1] // 2].sum(1) for lags in x.free)

    def cones(self, x: Variables) -> Cones:
        """`M(x)`."""
        lifted_lags = [lift.lags(t) for lift, t in zip(self.lifts, x.moments, strict=True)]
        if (n_snapshots := x.channel.shape[1] // self.geometry.n_freq) > 1:
            lifted_lags = [lags.repeat(1, n_snapshots, 1) for lags in lifted_lags]
        if self.norm == "linf":
            corners = [(lifted_lags[0], lifted_lags[1])]
        else:
            corners = [
                (free, lags) if side else (lags, free)
                for side, lags, free in zip(self.lifted, lifted_lags, x.free, strict=True)
            ]
        channel = math.sqrt(2) * x.channel.flatten(2)
        entries = torch.cat([part for lags in corners for part in (*lags, channel)], -1)
        blocks = spread(entries.unflatten(-1, (self.families, -1)).transpose(1, 2), self.places)
        return blocks, *(lift.cone(t) for lift, t in zip(self.lifts, x.moments, strict=True))

    def nearest(self, targets: Cones, penalties: tuple[Tensor, ...]) -> tuple[Tensor, Measure]:
        """The `X` and the measure that minimise `value + sum penalty/2 norm(M(x) - target)^2`."""
        _, n_rx, n_tx = self.geometry.shape
        sizes = [2 * n_rx - 1, 2 * n_tx - 1, 2 * n_rx * n_tx]
        sums = [
            family.split(sizes, -1)
            for family in pool(targets[0], self.places, sum(sizes)).unbind(1)
        ]
        channel = sums[0][2] if self.families == 1 else sums[0][2] + sums[1][2]
        channel = channel.unflatten(-1, (n_rx, n_tx, 2)) * (math.sqrt(0.5) / self.families)
        return channel, self._fit_sums(sums, targets[1:], penalties)

    def _fit_sums(
        self,
        sums: Sequence[Sequence[Tensor]],
        cones: Cones | None,
        penalties: tuple[Tensor, ...],
    ) -> Measure:
        """`sums[family][side]` (B, S P, 2 n - 1) are along a corner's diagonals."""
        rho, blocks = penalties[0][:, None], sums[0][0].shape[1]
        moment_cost, free_cost = self.costs(blocks)
        n_snapshots = blocks // self.geometry.n_freq
        moments, free = [], []
        for index, (side, lift) in enumerate(zip(self.lifted, self.lifts, strict=True)):
            corners, rho_cone = sums[index % self.families], penalties[1 + index][:, None]
            diagonal_sums = corners[side]
            if n_snapshots > 1:
                diagonal_sums = diagonal_sums.unflatten(1, (n_snapshots, -1)).sum(1)
            pulled = lift.lags_adjoint(diagonal_sums)
            right = (-moment_cost * unit_vector(0, pulled)).addcmul(rho, pulled)
            if cones is not None:
                right = right.addcmul(rho_cone, lift.cone_adjoint(cones[index]))
            moments.append(lift.solve(right, rho * n_snapshots, rho_cone))
            if self.norm == "l2":
                # A free corner pays for its diagonal, and is otherwise the mean along each.
                lengths = tables_at(self.lengths, rho.dtype)[1 - side]
                cost = free_cost / rho * unit_vector(len(lengths) // 2, lengths)
                free.append((corners[1 - side] - cost[:, None]) / lengths)
        return tuple(moments), tuple(free)

    def toeplitz_pair(self, x: Variables) -> tuple[Tensor, Tensor]:
        """`T` of each side. A side without moments gets the total weight as a 1x1 matrix."""
        weight = x.moments[0][:, :1, None] + 0j
        pair = [weight, weight]
        for side, lift, t in zip(self.lifted, self.lifts, x.moments, strict=True):
            pair[side] = lift.toeplitz(t)
        return pair[0], pair[1]


def _block_places(n_rx: int, n_tx: int) -> Tensor:
    """Where a block's entries are among its two corners' diagonals and the parts of `X`."""
    real = 2 * (n_rx + n_tx - 1) + 2 * torch.arange(n_rx * n_tx).view(n_rx, n_tx)
    # a b^T = a conj(b)^H, so the transmit corner holds the conjugate, which packed is transposed.
    top, bottom = lags_of(n_rx) + n_rx - 1, lags_of(n_tx).T + 2 * n_rx + n_tx - 2
    return torch.cat([torch.cat([top, real + 1], 1), torch.cat([real.T, bottom], 1)])
