"""A transmitter's channels over the slot: `ChannelADMM` in frequency and space, Wiener in time.

The Doppler spectrum gives the pilot symbols a covariance. Along its eigenvectors the channel has
independent components, which are estimated apart. Each symbol's channel is a mixture of them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..channel_admm.grid import grid_of
from ..channel_admm.network import ChannelADMM
from ..model.channel import power
from .doppler import Course, Spectra
from .lattice import Lattice, ramp

# The strongest modes in delay and space, from which the Doppler spectrum is chosen. More take
# longer, and the weak ones say little.
_MODES = 48


@dataclass(frozen=True)
class Denoised:
    """The network's estimate of S snapshots of some channels that share their paths.

    Attributes:
        on_teeth, on_grid: (B, channels, n, S, M or F) at the lattice's teeth, and at the
            frequencies that were asked for.
        variance: (B, M) of the error on the teeth.
        profile: (B, D) the power over the delays, over the noise that comes from its directions.
        scatter: (B, n, n) the covariance across the antennas, from the power of each direction.
        mean_delay: (B,) in cycles per subcarrier.
    """

    on_teeth: Tensor
    on_grid: Tensor
    variance: Tensor
    profile: Tensor
    scatter: Tensor
    mean_delay: Tensor

    @classmethod
    def of(
        cls,
        values: Tensor,
        noise: Tensor,
        network: ChannelADMM,
        lattice: Lattice,
        frequencies: Tensor,
    ) -> "Denoised":
        """From the `values` (B, channels, n, S, M) on a `lattice`, with `noise` (B,) variance."""
        # The network's delays start at 0, so each channel is moved there, and back afterwards.
        start, mean_delay = lattice.window(values)
        moved = values * ramp(-start, lattice.teeth).to(values.dtype)
        snapshots = moved.movedim(2, 4).flatten(1, 2)[..., None]
        estimate = network.on(lattice.geometry)(snapshots, noise.sqrt(), snapshots=True)

        def moved_back(channel: Tensor, where: Tensor) -> Tensor:
            channel = channel[..., 0].unflatten(1, (values.shape[1], -1)).movedim(4, 2)
            return channel * ramp(start, where).to(values.dtype)

        spectrum = estimate.spectrum.detach()[..., 0].double()
        directions = spectrum.sum(1)
        cells = grid_of(lattice.geometry, network.earliest_delay).rx
        steering = cells.steering[0].to(values.device) / cells.scale
        occupied = directions.mean(1).square() / directions.square().mean(1).clamp(min=1e-300)
        return cls(
            moved_back(estimate.channel, lattice.teeth),
            moved_back(estimate.channel_at(lattice.hertz(frequencies)), frequencies),
            estimate.channel_variance.mean((1, 3, 4)).double(),
            spectrum.sum(2) / (noise.detach() * occupied.clamp(min=1 / values.shape[2]))[:, None],
            (steering * directions[:, None]) @ steering.mH,
            mean_delay,
        )


@dataclass(frozen=True)
class SlotFit:
    """Some channels that share their paths, at all T symbols.

    Attributes:
        components: their estimates along the eigenvectors of the `course`, strongest last.
        weights: (B, T, S) each component's share in each symbol's channel.
        strength: (B,) the power of one entry of the channels.
    """

    components: Denoised
    course: Course
    weights: Tensor
    strength: Tensor

    @classmethod
    def of(
        cls, denoised: Denoised, values: Tensor, noise: Tensor, spectra: Spectra, blocks: Tensor
    ) -> "SlotFit":
        """From the `denoised` `values`, whose S snapshots are means over the symbols `blocks`."""
        course = spectra.likeliest(*_modes(denoised.on_teeth, values, noise), blocks)
        # The network treats any unitary mixture of snapshots alike, so it need not run again.
        components = replace(
            denoised,
            on_teeth=course.components(denoised.on_teeth),
            on_grid=course.components(denoised.on_grid),
        )
        error = denoised.variance.mean(1)
        strength = power(denoised.on_teeth).flatten(1).mean(1).double() + error
        # A weak component has kept as much noise as a strong one, so it is shrunk further.
        totals = course.variances + (error / strength.clamp(min=1e-300))[:, None]
        weights = course.covariances / totals.clamp(min=1e-14)[:, None]
        return cls(components, course, weights, strength)

    def channels(self, estimates: Tensor, symbols: Tensor | slice = slice(None)) -> Tensor:
        """The channels (..., symbols, F) from the components' `estimates` (B, ..., S, F)."""
        return self.weights[:, None, None, symbols].to(estimates.dtype) @ estimates

    def with_strongest(
        self, strongest: Denoised, lattice: Lattice, at: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The channels (B, channels, n, T, F) at the frequencies `at`, and their errors (B, T, F).

        `strongest` is the last component, estimated without the others. In a slow channel they are
        mostly noise, and hide its weak paths from the network.
        """
        covariances, variances = self.course.covariances, self.course.variances
        weights = torch.cat(
            [self.weights[..., :-1], covariances[..., -1:] / variances[:, None, -1:]], 2
        )
        estimates = torch.cat([self.components.on_grid[..., :-1, :], strongest.on_grid], 3)
        channels = weights[:, None, None].to(estimates.dtype) @ estimates

        # The Wiener filter's error holds the weak components' noise, as a mean over the band.
        unexplained = (1 - (weights * covariances.conj()).real.sum(2)).clamp(min=0)
        nearest, growth = lattice.error_growth(strongest.profile, at)
        of_strongest = power(weights[..., -1:]) * (strongest.variance[:, nearest] * growth)[:, None]
        of_others = (
            power(weights[..., :-1]).sum(2, True)
            * (self.components.variance.mean(1, True) * (growth - 1).clamp(min=0))[:, None]
        )
        return channels, (self.strength[:, None] * unexplained)[
            ..., None
        ] + of_strongest + of_others


@torch.no_grad()
def _modes(denoised: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The `values` in their L strongest modes (B, channels, L, S), and those modes' powers (B, L).

    A mode is a delay and an eigenvector in space, so the modes fade nearly independently. Both
    results are in unit noise.
    """
    both = torch.stack([denoised, values]).to(torch.complex128)
    both = torch.fft.ifft(both, norm="ortho") / noise.sqrt()[:, None, None, None, None]
    rows = both[0].transpose(1, 2).flatten(2)
    beams = torch.linalg.eigh(rows @ rows.mH).eigenvectors
    clean, noisy = torch.einsum("bnj,xbcnsk->xbcjks", beams.conj(), both).flatten(3, 4)
    strengths, chosen = power(clean).mean((1, 3)).topk(min(_MODES, clean.shape[2]))
    return noisy.take_along_dim(chosen[:, None, :, None], 2), strengths
