"""From measurements to the problem that the layers solve.

It is `min 0.5 norm(y - K A z)^2 + sum weight * abs(z)`, with `A` the dictionary and `K` the
measurement. `y` is scaled so that noise gives each cell of `A^H K^H y` about unit variance.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batching import per_channel
from . import delay_window
from .dictionary import Dictionary, Tables
from .grid import OVERSAMPLING, Grid
from .sensing import Sensing

# The layers take the noise to be no weaker than this share of the power, since they cannot resolve
# more in a few steps. What they leave of a cleaner channel is restored by the last step.
LEAST_NOISE = 10**-3.5
# Each step of the noise floor's iteration halves what the channel's cells add to it.
_FLOOR_STEPS = 5
# Entries that are heard with less than this share of the mean power are not raised to it.
_DARK = 1e-3
CONTEXT_SIZE = 11


@dataclass(frozen=True)
class Problem:
    """B channels. Powers (B,) are per measured entry, and in units of the layers' noise level.

    Attributes:
        y: (B, S, P, K, J, 2), and 0 where `mask` (B, S, P, K, J, 1) is 0.
        count: (B,) the measured entries.
        atom_energy: (B,) what is measured of one cell's atom. It is 1/8 for a whole channel with
            three axes.
        unit: (B,) what 1 in `y` is in the user's units; 0 for an empty channel.
        noise: (B,) the power of the noise if it was given, and else of the spectrum's floor.
        window: (B, D) the factor on each delay's atoms, which is 0 for the aliases left out.
        window_start: (B,) where those kept begin, in units of the delay range.
        context: (B, CONTEXT_SIZE) logarithms of what sets the problem apart from others.
    """

    y: Tensor
    mask: Tensor
    count: Tensor
    atom_energy: Tensor
    unit: Tensor
    noise: Tensor
    noise_is_given: bool
    window: Tensor
    window_start: Tensor
    context: Tensor
    dictionary: Dictionary
    sensing: Sensing
    tables: Tables

    def residual(self, cells: Tensor) -> Tensor:
        """`y - K A cells`, where it is measured."""
        return self.y - self.sensing.forward(self.dictionary.synthesise(cells)) * self.mask

    def correction(self, residual: Tensor, rho: Tensor, factor: Tensor) -> Tensor:
        """The cells `factor A^H K^H (K A A^H K^H + rho)^-1 residual`. Both numbers are (B,)."""
        solved = self.sensing.solve(residual, self.mask, rho) * per_channel(factor, residual)
        return self.dictionary.analyse(self.sensing.adjoint(solved))

    def power_of(self, residual: Tensor) -> Tensor:
        """The mean power (B,) of the measured entries, over the layers' noise level."""
        return residual.square().flatten(1).sum(1) * self.atom_energy / self.count


def pose(
    grid: Grid,
    tables: Tables,
    sensing: Sensing,
    y: Tensor,
    mask: Tensor | None,
    noise_std: Tensor | None,
) -> Problem:
    """The problem of `y` (B, S, P, K, J, 2), which is 0 where `mask` is false."""
    mask = _measured(y, mask, sensing.has_beams)
    count = mask.flatten(1).sum(1).clamp(min=1)
    # Dividing by the peak first keeps the squares inside the float range.
    peak = y.detach().abs().flatten(1).amax(1)
    is_live, peak = peak > 0, peak.where(peak > 0, 1.0)
    y = y / per_channel(peak, y)
    total = (y.square().flatten(1).sum(1) / count).where(is_live, 1.0)

    cells = y.shape[1] * math.prod(grid.shape)
    spectrum = _tapered_spectrum(tables, sensing, y, mask, cells)
    floor = _noise_floor(spectrum, sensing.direction_gains, y.shape[1]).minimum(total)
    stride = delay_window.comb_stride(tables.combs, mask[..., 0])
    if grid.earliest_delay is None and grid.delays.teeth is not None:
        start = delay_window.quiet_start(spectrum.detach().mean((2, 3)), stride)
    else:
        start = torch.zeros_like(stride)
    # One alias of each delay is kept, and scaled so that the frame stays tight on the sparser comb.
    window = delay_window.within_window(start, stride, grid.delays.size) * stride.sqrt()[:, None]

    # Any noise far above the channel gives the same answer; the cap only avoids overflow.
    noise = floor if noise_std is None else (noise_std / peak).clamp(max=1e3).square()
    level = noise.maximum(LEAST_NOISE * total)
    measured_power = (mask[..., 0] * sensing.powers).flatten(1).sum(1).clamp(min=1e-6)
    atom_energy = measured_power * stride / cells
    scale = (level * atom_energy).sqrt()
    resolved = math.ceil(grid.delays.size / OVERSAMPLING) * math.prod(grid.geometry.shape[1:])
    share = count * stride / (y.shape[1] * resolved)
    context: list[Tensor | float] = [
        (8 * atom_energy).log().clamp(-4.0, 2.5) / 2,
        share.log().clamp(-3.0, 0.0),
        (total / level).log().clamp(min=-1.0) / 4,
        (floor / level + 0.1).log() / 4,
        float(noise_std is not None),
        float(sensing.system is not None),
        float(sensing.has_beams),
        1 - y.shape[1] ** -0.5,
        *(min(math.log(size), 6.0) / 3 - 1 for size in grid.shape),
    ]
    return Problem(
        y / per_channel(scale, y),
        mask,
        count,
        atom_energy,
        scale * peak * is_live,
        noise / level,
        noise_std is not None,
        window,
        start,
        torch.stack([torch.zeros_like(total) + entry for entry in context], 1),
        tables.dictionary.weighted(window),
        sensing,
        tables,
    )


def cell_power(cells: Tensor) -> Tensor:
    """The power (B, D, G_rx, G_tx) of coefficients, as a mean over the snapshots."""
    real, imag = cells.unbind(3)
    power = torch.addcmul(real * real, imag, imag)
    return power[:, 0] if power.shape[1] == 1 else power.mean(1)


def _measured(y: Tensor, mask: Tensor | None, has_beams: bool) -> Tensor:
    """1 (B, S, P, K, J, 1) where measured. An all-zero snapshot, frequency or antenna is not."""
    size = y.detach().abs().amax(5, keepdim=True)
    measured = torch.ones_like(size) if mask is None else mask[..., None].to(y.dtype)
    for other_axes in ((2, 3, 4), (1, 3, 4), (1, 2, 4), (1, 2, 3)):
        measured = measured * size.amax(other_axes, keepdim=True).sign()
    return measured


def _tapered_spectrum(
    tables: Tables, sensing: Sensing, y: Tensor, mask: Tensor, cells: int
) -> Tensor:
    """The power (B, D, G_rx, G_tx) of the cells' matched filters, behind a Hann window.

    It is scaled so that white noise shows as its own variance, times the direction's gain.
    """
    # Unequal chains are levelled first, or they would smear strong paths over the whole spectrum.
    levelling = 1 / (sensing.powers + _DARK)
    tapered = sensing.adjoint(y * levelling[..., None]) * tables.taper
    spectrum = cell_power(tables.dictionary.analyse(tapered))
    noise_gains = mask[..., 0] * (sensing.tapered_powers * levelling.square())
    gain = noise_gains.flatten(1).sum(1).clamp(min=1e-12) / cells
    return spectrum / per_channel(gain, spectrum)


def _noise_floor(spectrum: Tensor, gains: Tensor, n_snapshots: int) -> Tensor:
    """The level (B,) of the weak cells, which is the noise's variance if they hold nothing else.

    Weighted by `exp(-power / variance)`, noise over S snapshots has a mean power of S / (S + 1)
    times its variance. Strong cells get no weight, so iterating that relation finds the
    variance of the others.
    """
    gains = gains.flatten()
    powers = spectrum.flatten(2) / (gains + 1e-6) + 1e-20
    level = (powers.log() @ gains).mean(1).div(gains.sum()).exp()
    for _ in range(_FLOOR_STEPS):
        weights = (powers / -per_channel(level, powers)).exp()
        level = (
            (1 + 1 / n_snapshots) * ((weights * powers) @ gains).sum(1) / (weights @ gains).sum(1)
        )
    return level
