"""A first estimate of the noise level, made before any path is known."""

import math

import torch
from torch import Tensor

from ...batching import uncompiled
from ..channel import energy, power, safe_sqrt
from ..factors.atom import waves_of
from ..geometry import Geometry
from .operator import Measurement
from .precision import widest_complex

_MOST_ELEMENTS = 24
_MOST_FREQUENCIES = 16
_MOST_SHIFTS = 12
_MOST_PATHS = 8
_OVERSAMPLING = 1.5
# Finer points about a scan's peak, on each axis.
_ZOOM = 5
# The share of the measurements that must be left over to read the noise from.
_LEAST_DOF = 0.2


def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation (B,) of one complex entry's noise in `y` (B, P, n_rx, n_tx).

    Each path adds one eigenvalue to the covariance of shifted sub-arrays, and the remaining
    eigenvalues are noise. With more paths than three quarters of a sub-array it reads too high.
    """
    batch, n_freq, n_rx, n_tx = y.shape
    if n_freq > _MOST_FREQUENCIES:
        y = y[:, torch.linspace(0, n_freq - 1, _MOST_FREQUENCIES, device=y.device).round().long()]
    rows, columns = _subarray(n_rx, n_tx)
    # Single precision reads no noise under about -65 dB.
    windows = y.to(widest_complex(y.device)).unfold(2, rows, 1).unfold(3, columns, 1)
    if min(n_rx, n_tx) > 1:
        windows = windows[:, :, :_MOST_SHIFTS, :_MOST_SHIFTS]
    windows = windows.flatten(4).flatten(2, 3)
    # A path looks the same reversed and conjugated, which doubles the snapshots and makes the
    # covariance similar to a real matrix.
    count, size = 2 * windows.shape[-2], windows.shape[-1]
    forward = windows.mH @ windows
    both = forward + forward.flip(-2, -1).conj()
    spectrum = torch.linalg.eigvalsh(both.real - both.imag.flip(-1)).flip(-1) / count
    live = (spectrum[..., 0] > 0).sum(1, keepdim=True).clamp(min=1)
    spectrum = spectrum.sum(1) / live

    ranks = torch.arange(3 * size // 4 + 1, device=y.device)
    tails = spectrum.flip(-1).cumsum(-1).flip(-1)[:, : ranks.shape[0]]
    variances = tails / ((size - ranks) * (1 - ranks / count))
    # The upper edge of a pure noise spectrum, with room for its scatter at few frequencies.
    edge = (1 + (size / count) ** 0.5) ** 2 * (1 + 2 / live.sqrt())
    stands_out = spectrum[:, : ranks.shape[0] - 1] > edge * variances[:, 1:]
    rank = (stands_out * ranks[1:]).amax(1, keepdim=True)
    return safe_sqrt(variances.gather(1, rank)).reshape(batch).to(y.real.dtype)


def _subarray(n_rx: int, n_tx: int) -> tuple[int, int]:
    rows, columns = ((n + 1) // 2 for n in (n_rx, n_tx))
    if rows * columns == 1:
        return (2, 1) if n_rx > 1 else (1, 2)
    while rows * columns > _MOST_ELEMENTS:
        rows, columns = (rows - 1, columns) if rows > columns else (rows, columns - 1)
    return rows, columns


@uncompiled
def noise_by_pursuit(
    geometry: Geometry, measurement: Measurement, y: Tensor, mask: Tensor | None
) -> Tensor:
    """The same for any measurement `y` (B, S, P, K, J), which is 0 where `mask` is false.

    The strongest path is projected out of each snapshot and frequency, with its derivatives, and
    then the next. The noise is what is left after the last projection that stood out from it. It
    reads too high with more than 8 paths, or with too few measurements left for them.
    """
    if y.shape[1] > _MOST_FREQUENCIES and mask is None:
        y = y[:, :_MOST_FREQUENCIES]
    scan = _Scan(geometry, measurement, y, mask)
    columns_per_path = 1 + sum(array.rank for array in geometry.arrays)
    size = y.shape[3] * y.shape[4]
    rounds = min(_MOST_PATHS, math.ceil((1 - _LEAST_DOF) * size / columns_per_path))
    counted = torch.ones_like(y.real) if mask is None else mask.expand(y.shape).to(y.real.dtype)
    left, dof = y.flatten(3), counted.flatten(1).sum(1)
    least_dof, before = _LEAST_DOF * dof, energy(left)
    variance = before / dof.clamp(min=1)
    basis = None
    for _ in range(rounds):
        with torch.no_grad():
            params = scan.peak(left.unflatten(3, y.shape[3:]))
        for column in scan.columns(params).flatten(4).unbind(0):
            unit, new = _orthonormal(column, basis)
            basis = (
                unit[..., None, :] if basis is None else torch.cat([basis, unit[..., None, :]], -2)
            )
            left = left - unit * (unit.conj() * left).sum(-1, keepdim=True)
            used = new.expand(*y.shape[:3], 1).flatten(1).sum(1).to(dof.dtype)
            dof, after = dof - used, energy(left)
            level = after / dof.clamp(min=1)
            # The most that noise gives at any of the directions, with room for its scatter.
            chance = (used.sqrt() + scan.spread).square() * (1 + 4 / dof.clamp(min=1))
            stands_out = (before - after > chance * level) & (dof >= least_dof)
            variance, before = torch.where(stands_out, level, variance), after
    return safe_sqrt(variance)


def by_side(factor: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """A `factor` (..., n_rx, n_tx) as (..., n) on one side, if it varies along no other."""
    if factor is None or 1 not in factor.shape[-2:]:
        return None, None
    return (factor[..., 0], None) if factor.shape[-1] == 1 else (None, factor[..., 0, :])


def _orthonormal(column: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor]:
    """The unit part of `column` (..., M) outside `basis` (..., L, M), and where there is one."""
    whole = power(column).sum(-1, keepdim=True)
    if basis is not None:
        column = column - ((basis.conj() * column[..., None, :]).sum(-1, True) * basis).sum(-2)
    outside = power(column).sum(-1, keepdim=True)
    new = outside > 1e-4 * whole
    return column * (new / outside.where(new, 1).sqrt()), new


class _Scan:
    """The plane wave that explains the most of a residual, with a free gain in every block."""

    def __init__(
        self, geometry: Geometry, measurement: Measurement, y: Tensor, mask: Tensor | None
    ) -> None:
        self.waves, self.measurement, self.mask = waves_of(geometry), measurement, mask
        self.grids, self.zooms, cells = [], [], 1
        for wave in self.waves:
            grid = wave.grid(wave.resolution / _OVERSAMPLING)
            ticks = (torch.arange(_ZOOM, device=y.device) - _ZOOM // 2) / (_ZOOM * _OVERSAMPLING)
            zoom = y.real.new_zeros(1, 0)
            for width in wave.resolution.tolist():
                along = (width * ticks).to(zoom.dtype).repeat(len(zoom))[:, None]
                zoom = torch.cat([zoom.repeat_interleave(_ZOOM, 0), along], 1)
            self.grids.append(grid.to(y.real)[None])
            self.zooms.append(zoom)
            cells *= len(grid)
        self.spread = math.sqrt(math.log(cells) + 1)
        with torch.no_grad():
            self.coarse = self._responses(self.grids)

    def peak(self, left: Tensor) -> list[Tensor]:
        """Each side's parameters (B, 1, D) for the residual `left` (B, S, P, K, J)."""
        back = self.measurement.adjoint(left)
        rough = self._best(back, self.grids, self.coarse)
        near = [centre + zoom for centre, zoom in zip(rough, self.zooms, strict=True)]
        return self._best(back, near, self._responses(near))

    def columns(self, params: list[Tensor]) -> Tensor:
        """What is measured (1 + D, B, S or 1, P, K, J) of those paths and of their derivatives."""
        rx, tx = (
            wave.jacobian(own)[..., 0, :].movedim(2, 0)[:, :, None]
            for wave, own in zip(self.waves, params, strict=True)
        )
        rx, tx = rx[..., None], tx[..., None, :]
        seen = self.measurement.forward(torch.cat([rx * tx[:1], rx[:1] * tx[1:]]))
        return seen if self.mask is None else seen * self.mask

    def _responses(self, params: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Each side's (B or 1, 1, P, G, n), and one over the measured energy of each pair."""
        measurement = self.measurement
        rx, tx = (w.respond(own)[:, None] for w, own in zip(self.waves, params, strict=True))
        seen = []
        for waves, coupling, beams, chains in zip(
            (rx, tx),
            measurement.couplings,
            (measurement.rx, measurement.tx),
            by_side(measurement.calibration),
            strict=True,
        ):
            # Where no elements mix, every direction is measured alike, so one stands for all.
            waves = waves[..., :1, :] if beams is None and coupling is None else waves
            waves = waves if coupling is None else waves @ coupling.mT
            waves = waves if chains is None else waves * chains[:, None]
            seen.append(power(waves if beams is None else waves @ beams.mT))
        kept = seen[0].new_ones(measurement.shape[1:])
        kept = kept if self.mask is None else kept * self.mask
        weighted = seen[0] * kept.mT if measurement.paired else seen[0] @ kept
        energies = weighted @ seen[1].mT
        # A direction that the beams all but miss would win by its noise alone.
        floor = 1e-3 * energies.mean((-2, -1), True) + torch.finfo(energies.dtype).tiny ** 0.5
        return rx, tx, 1 / (energies + floor)

    def _best(
        self, back: Tensor, params: list[Tensor], responses: tuple[Tensor, Tensor, Tensor]
    ) -> list[Tensor]:
        rx, tx, weights = responses
        half = rx.conj() @ back
        # A frequency at a time, as both grids together are far larger than a channel.
        score = sum(
            (power(half[:, :, p] @ tx[:, :, p].mH) * weights[:, :, p]).sum(1)
            for p in range(back.shape[2])
        )
        assert isinstance(score, Tensor)
        best = score.flatten(1).argmax(1)[:, None, None]
        places = best // score.shape[2], best % score.shape[2]
        return [
            own.expand(back.shape[0], -1, -1).gather(1, place.expand(-1, 1, own.shape[-1]))
            for own, place in zip(params, places, strict=True)
        ]
