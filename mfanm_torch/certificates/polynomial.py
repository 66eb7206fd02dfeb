"""The dual polynomial `chi(u_rx, u_tx)[p] = b^T Q_p^H a`, and bounds that hold between samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..batching import concatenate, take
from ..model.channel import phasor, power
from ..model.geometry import Geometry

# The first cells' half-width, in radians of the fastest phase. Smaller cells make the first grid
# larger, and need fewer subdivisions.
_FIRST_CELL = 0.35
# Subdivision gives up after this many halvings, or with this many open cells. Higher limits decide
# closer cases, at the cost of time and memory.
_MOST_LEVELS = 24
_MOST_CELLS = 400_000
# Points are evaluated in chunks of about this many entries, which trades memory for speed.
_CHUNK_ENTRIES = 2**19
# The orders of the derivatives of `chi` by the two sines that a `Jet` needs.
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))


@dataclass(frozen=True)
class Jet:
    """`f = norm(chi)^2` (K,) at `points` (K, 2), its gradient (K, 2) and Hessian (K, 2, 2)."""

    points: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor


class Polynomial:
    """`chi` of one `dual` (P, n_rx, n_tx), with phases about the arrays' centres."""

    def __init__(self, geometry: Geometry, dual: Tensor) -> None:
        self.geometry, self.coefficients = geometry, dual.conj().resolve_conj()
        self.slopes = [torch.from_numpy(side.slopes)[:, None] for side in geometry.sides]
        # Each frequency's fastest phase per unit sine, (P, 2).
        self.rates = torch.stack([slope.abs().amax((1, 2)) for slope in self.slopes], 1)

    def jet(self, points: Tensor) -> Jet:
        size = max(1, _CHUNK_ENTRIES // (self.geometry.n_freq * max(self.geometry.shape[1:])))
        return concatenate(
            [self._jet(part[:, 0], part[:, 1], grid=False) for part in points.split(size)]
        )

    def _jet(self, rx_sines: Tensor, tx_sines: Tensor, grid: bool) -> Jet:
        rx, tx = (
            [(1j * slope) ** order * response if order else response for order in range(3)]
            for slope, sines in zip(self.slopes, (rx_sines, tx_sines), strict=True)
            for response in [phasor(slope * sines[:, None])]
        )
        rx = [response @ self.coefficients for response in rx]
        chi, u, v, uu, vv, uv = (
            (rx[i] @ tx[k].mT).flatten(1) if grid else (rx[i] * tx[k]).sum(-1) for i, k in _ORDERS
        )

        def twice(first: Tensor, second: Tensor) -> Tensor:
            return 2 * (first.conj() * second).real.sum(0)

        mixed = twice(chi, uv) + twice(u, v)
        hessian = [twice(chi, uu) + twice(u, u), mixed, mixed, twice(chi, vv) + twice(v, v)]
        return Jet(
            torch.cartesian_prod(rx_sines, tx_sines)
            if grid
            else torch.stack([rx_sines, tx_sines], 1),
            power(chi).sum(0),
            torch.stack([twice(chi, u), twice(chi, v)], 1),
            torch.stack(hessian, 1).unflatten(1, (2, 2)),
        )

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        rx, tx = (max(1, math.ceil(rate / _FIRST_CELL)) for rate in self.rates.amax(0).tolist())
        return rx, tx

    @cached_property
    def first_half_width(self) -> Tensor:
        return (self.rates.amax(0) > 0) / self.rates.new_tensor(self.grid_shape)

    @cached_property
    def grid(self) -> Jet:
        """The jet at the centres of cells that tile all sines."""
        rx, tx = ((2 * torch.arange(n, dtype=torch.float64) + 1) / n - 1 for n in self.grid_shape)
        rows = max(1, _CHUNK_ENTRIES // (self.geometry.n_freq * len(tx)))
        return concatenate([self._jet(part, tx, grid=True) for part in rx.split(rows)])

    @cached_property
    def ceilings(self) -> Tensor:
        """Upper bounds (P,) on `abs(chi[p])^2` over all real arguments.

        A trigonometric polynomial of degree d falls from its peak no faster than `cos(d x)`.
        """
        sizes = [8 * n for n in self.geometry.shape[1:]]
        loss = math.prod(math.cos(math.pi * (size / 8 - 1) / 2 / size) for size in sizes)
        peaks = [torch.fft.fft2(matrix, sizes).abs().max() for matrix in self.coefficients]
        return (torch.stack(peaks) / loss).square()

    def third_derivative(self, phases: Tensor) -> Tensor:
        """A bound on `f`'s third derivative along a step that turns `chi[p]` by `phases` (P,).

        This is Bernstein's inequality for `abs(chi[p])^2` less half its ceiling, whose
        frequencies are twice those of `chi[p]`.
        """
        return (self.ceilings / 2 * (2 * phases) ** 3).sum()

    def upper_bounds(self, jet: Jet, half_width: Tensor) -> Tensor:
        """Bounds (K,) on `f` in the boxes around `jet.points`, by Taylor's theorem."""
        bends = torch.where(
            torch.eye(2, dtype=torch.bool), jet.hessian.clamp(min=0), jet.hessian.abs()
        )
        remainder = self.third_derivative(self.rates @ half_width) / 6
        quadratic = bends @ half_width @ half_width / 2
        return jet.value + jet.gradient.abs() @ half_width + quadratic + remainder

    def subdivide(self, open_cells: Callable[[Jet, Tensor], Tensor]) -> bool:
        """Halve the cells that `open_cells(jet, half_width)` marks; true once none is left."""
        jet, half_width = self.grid, self.first_half_width
        directions = [torch.tensor([-1.0, 1.0] if width else [0.0]) for width in half_width]
        corners = torch.cartesian_prod(*directions).double()
        for _ in range(_MOST_LEVELS):
            points = take(jet.points, open_cells(jet, half_width))
            if not 0 < len(points) <= _MOST_CELLS:
                return not len(points)
            half_width = half_width / 2
            jet = self.jet((points[:, None] + corners * half_width).flatten(0, 1))
        return False

    def supremum(self, tolerance: float = 1e-6) -> float:
        """An upper bound on `norm(chi)` over all sines, normally within `tolerance` of the peak."""
        highest, closed, still_open = 0.0, 0.0, 0.0

        def open_cells(jet: Jet, half_width: Tensor) -> Tensor:
            nonlocal highest, closed, still_open
            bounds = self.upper_bounds(jet, half_width)
            highest, still_open = max(highest, float(jet.value.max())), float(bounds.max())
            closed = highest * (1 + tolerance)
            return bounds > closed

        finished = self.subdivide(open_cells)
        return math.sqrt(closed if finished else max(closed, still_open))
