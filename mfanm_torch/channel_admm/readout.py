"""The last step, and how good its result is: the noise level and the channel's error variance."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..batching import per_channel
from .layer import State
from .problem import CONTEXT_SIZE, Problem, cell_power
from .weights import SUMMARY_SIZE, Affine

_HIDDEN, _FIGURES, _COVERAGES = 24, 8, 4


@dataclass(frozen=True)
class Fit:
    """B channels in the user's units, in real tensors.

    Attributes:
        cells: (B, S, D, 2, G_rx, G_tx) the coefficients of the ideal channel.
        channel: (B, S, P, n_rx, n_tx, 2), and its `channel_variance` without the last axis.
        noise_std, window_start: (B,).
    """

    cells: Tensor
    channel: Tensor
    channel_variance: Tensor
    noise_std: Tensor
    window_start: Tensor


class Readout(nn.Module):
    """Two small networks that correct the textbook estimates, which an untrained one gives.

    Those are the spectrum's floor for the noise, and for the error the noise times the share of
    the cells that was kept.
    """

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(
            Affine(CONTEXT_SIZE + SUMMARY_SIZE + _FIGURES, _HIDDEN), nn.SiLU()
        )
        self.noise = Affine(_HIDDEN, 2).zeroed()
        self.of_channel = Affine(_HIDDEN, _HIDDEN)
        self.of_frequency = Affine(_COVERAGES, _HIDDEN, bias=False)
        self.errors = Affine(_HIDDEN, 2).zeroed()

    def forward(self, problem: Problem, state: State) -> Fit:
        assert state.gate is not None
        cells = state.z
        residual = problem.residual(cells)
        residual_power = problem.power_of(residual) + 1e-12
        kept, firmly_kept = (gate.flatten(1).mean(1) for gate in (state.gate, state.gate.square()))
        figures = torch.stack(
            [residual_power, kept, firmly_kept, problem.noise, *_unevenness(problem, residual)], 1
        )
        inputs = [problem.context, state.memory.summary, (figures + 1e-3).log() / 2]
        description = self.describe(torch.cat(inputs, 1))
        correction, caution = self.noise(description).exp().unbind(1)
        noise = problem.noise if problem.noise_is_given else problem.noise * correction

        # What the residual holds beyond the noise is channel that the layers missed. A Wiener
        # filter restores it, so that a clean or unusual channel comes out no worse than it went in.
        # Its level is learned apart from the reported one, which caution would otherwise bias.
        allowed = problem.noise * caution
        missed = (residual_power - allowed).relu()
        restored = missed / residual_power
        # The filter's penalty is noise over missed. The small shares keep it finite and above 0.
        rho = (allowed + 1e-4 * residual_power) / (missed + 1e-4 * residual_power)
        cells = cells + problem.correction(residual, rho, torch.ones_like(rho))
        ideal, sensing = problem.dictionary.synthesise(cells), problem.sensing
        to_ideal = problem.unit / sensing.gain
        channel = sensing.calibrated(ideal * per_channel(to_ideal, ideal))
        cells = cells * (problem.window * to_ideal[:, None])[:, None, :, None, None, None]

        if_measured, if_not = self._error_factors(problem, description).unbind(-1)
        fitted = noise * (kept + restored).clamp(max=1.0) + 1e-9
        measured = _share_of_entries(problem)
        variance = per_channel(fitted, measured) * if_measured[..., None, None] * measured
        variance = variance + per_channel(fitted + missed, measured) * if_not[..., None, None] * (
            1 - measured
        )
        unit = problem.unit * problem.atom_energy.rsqrt()
        to_channel = unit / sensing.gain * sensing.antenna_gain
        variance = variance * sensing.antenna_powers * per_channel(to_channel.square(), variance)
        return Fit(cells, channel, variance, noise.sqrt() * unit, problem.window_start)

    def _error_factors(self, problem: Problem, description: Tensor) -> Tensor:
        """Factors (B, S, P, 2) on the error of an entry that was measured, and of one that was not.

        The error grows toward the band's edges and into gaps, so each frequency sees how much of
        itself and of its neighbours was measured.
        """
        here = problem.mask.mean((3, 4, 5))
        nearby = pad(here, (0, 1))[:, :, problem.tables.neighbours]
        middle = nearby.shape[3] // 2
        below, above = nearby[..., :middle].mean(3), nearby[..., middle:].mean(3)
        adjacent = nearby[..., middle - 1 : middle + 1].mean(3)
        coverage = torch.stack([here, adjacent, below.minimum(above), below.maximum(above)], 3)
        hidden = self.of_channel(description)[:, None, None] + self.of_frequency(coverage)
        return self.errors(nn.functional.silu(hidden)).exp()


def _unevenness(problem: Problem, residual: Tensor) -> list[Tensor]:
    """How far (B,) four means of the residual's spectrum vary, against what white noise would give.

    Clusters that are too weak to estimate still add to the error, and this is where they show.
    """
    spectrum = cell_power(problem.dictionary.analyse(problem.sensing.adjoint(residual)))
    spectrum = spectrum / per_channel(spectrum.flatten(1).mean(1) + 1e-20, spectrum)
    over_rx, over_tx = spectrum.mean(2), spectrum.mean(3)
    cells = spectrum.shape[1:].numel()
    return [
        (means - 1).square().flatten(1).mean(1) * (cells / means.shape[1:].numel() / 2)
        for means in (over_tx.mean(2), spectrum.mean(1), over_rx, over_tx)
    ]


def _share_of_entries(problem: Problem) -> Tensor:
    """1 where an entry of the channel (B, S, P, n_rx, n_tx) was measured; through beams, a mean."""
    mask = problem.mask[..., 0]
    return mask.mean((3, 4), keepdim=True) if problem.sensing.has_beams else mask
