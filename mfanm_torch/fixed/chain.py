"""From measurements to paths, in real tensors and plain operations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from ..batching import needs_gradient, per_channel
from ..model.channel import energy
from ..model.geometry import Geometry
from ..slots import picked, slots_in_use
from ..solvers.base import Moments
from ..solvers.embedding import served_layout
from ..solvers.relaxation.problem import Problem, noise_weight
from ..solvers.relaxation.table import built_on_cpu
from ..solvers.unrolled import UnrolledADMM, run_layers
from . import stages
from .angles import Angles
from .candidates import Candidates
from .counting import Counting
from .fitting import LEAST_RIDGE, Fit, Step
from .pairing import Pairing, Target
from .result import FIELDS, Fields
from .sensing import Antennas, Sensing, data_term
from .tuning import Tuning
from .waves import Waves
from .zeros import live_antennas, live_blocks

# The noise level that the layers assume, as a share of the RMS. Estimating it would cost more than
# a layer, and gain little.
_ASSUMED_NOISE = 0.1
# The weight of the network's channel against a measurement, when gaps are filled for the pairing.
# It is small, so that the pairing keeps what was measured and takes only the rest from the network.
_FILLING_ODDS = 0.1
# The ridge while pruning, as a share of an atom's energy. It keeps paths that cancel each other
# from looking needed.
_PRUNING_RIDGE = 1e-2


@dataclass(frozen=True)
class Start:
    """The layers' answer.

    Attributes:
        y: (B, S, P, K, J, 2) of unit energy. `scale` (B,) was its norm.
        moments: those of the layers.
        target: `y`, with what was not measured filled in by the layers.
    """

    y: Tensor
    scale: Tensor
    fit: Fit
    moments: Moments
    target: Target


class Chain(nn.Module):
    """The tables of one geometry. Whatever is learned comes with each call."""

    @built_on_cpu
    def __init__(self, geometry: Geometry, network: UnrolledADMM) -> None:
        super().__init__()
        layout = served_layout(network.geometry)
        # The network's own problem may be on the meta device, where it has no values.
        problem = Problem(layout.lines, network.norm)
        # The layers and the pairing treat a slightly irregular panel as its regular grid. The fit
        # uses the true positions.
        self.regular = network.geometry == geometry
        if not self.regular:
            ours, theirs = (
                np.vstack([array.axes for array in arrays])
                for arrays in (geometry.arrays, network.geometry.arrays)
            )
            layout = replace(layout, turn=layout.turn @ theirs @ ours.T)
        self.antennas, self.waves = Antennas(geometry), Waves(geometry, layout)
        self.candidates, self.pairing = Candidates(problem), Pairing(layout.lines)
        self.bare = geometry.bare
        self.two_lines = all(array.rank < 2 for array in geometry.arrays)
        self.angles, self.counting = Angles(geometry, layout), Counting(layout.lines)

    def start(
        self, network: UnrolledADMM, sensing: Sensing, y: Tensor, mask: Tensor | None
    ) -> Start:
        """The layers, on `y` (B, S, P, K, J, 2). It is 0 where `mask` (B, S, P, K, J) is false."""
        # Dividing by the peak first keeps the squares inside the float range.
        axes = list(range(1, y.ndim))
        peak = y.detach().abs().amax(axes, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
        y = y / peak
        norm = torch.linalg.vector_norm(y, dim=axes, keepdim=True)
        y, scale = y / norm.clamp(min=1e-6), (peak * norm).flatten()
        shape, powers = y.shape[:5], sensing.powers[None, None]
        measured = y.new_full((1,), shape[1:].numel())
        if mask is not None:
            mask = (mask & live_antennas(y)).to(y.dtype)
            powers, measured = powers * mask, mask.expand(shape).sum((1, 2, 3, 4)).clamp(min=1)
            mask = mask[..., None]
        energies = powers.sum((3, 4)).expand(-1, shape[1], -1).flatten(1)
        # The layers expect the channel on the lines to have unit RMS.
        total = energies.sum(1).clamp(min=1e-12)
        data = data_term(sensing, y * per_channel(total.sqrt(), y), mask, total / measured)
        noise_std = _ASSUMED_NOISE * (total / shape[1:].numel()).sqrt()
        # Without a mask the channels share one weight, but a user's layer is promised one each.
        tau = noise_weight(self.bare, noise_std, energies).expand(shape[0])
        x = run_layers(network, data, tau).x

        def filled_in() -> Tensor:
            return data.fit(x.channel, _FILLING_ODDS * total / measured).unflatten(1, shape[1:3])

        whole = sensing.whole and mask is None
        if whole:
            target = self.pairing.turned(stages.adjoint(sensing.lines, y))
        elif self.two_lines and sensing.sides is not None and not (sensing.paired or sensing.whole):
            filled = y
            if mask is not None:
                unit = per_channel(total.rsqrt(), y)
                filled = (unit * stages.forward(sensing.lines, filled_in())).lerp(y, mask)
            target = Target(stages.as_snapshots(filled), sensing.sides)
        else:
            target = self.pairing.turned(filled_in())
        fit = Fit(self.waves, sensing, y, mask, target.y if whole and self.regular else None)
        moments = network.problem.angular(x)
        if needs_gradient(x.channel):
            # Pairing has no gradient, but DDP wants one for the last layer's `tau` too.
            moments = tuple(t + 0 * x.channel.flatten(1)[:, :1] for t in moments)
        return Start(y, scale, fit, moments, target)

    def paths(
        self,
        start: Start,
        candidates: list[Tensor],
        tuning: Tuning,
        n_paths: int,
        steps: int,
        at_most: bool,
        spare: int = 0,
    ) -> Fields:
        """All that follows the `candidates`. Training varies the count and the steps.

        With `at_most`, counting starts from a model with `spare` paths more than are reported.
        """
        fit, most = start.fit, pairs_for(n_paths + spare)
        pairs_twice = self.pairing.lobes > 1 and steps > 0
        sines = self.pairing(
            self.waves, start.target, candidates, most - 2 if pairs_twice else most
        )
        ridge, length = (tuning.value(name, sines) for name in ("ridge", "length"))
        if steps:
            sines = fit.step(sines, None, ridge[0], length[0]).sines
        if pairs_twice:
            # Only precise sines tell a path from its lobes. The spare pairs come in here.
            sines = self.pairing(self.waves, start.target, self.pairing.with_lobes(sines), most)
            if steps > 2:
                # The spare pairs have had no step yet. If they were pruned now, two close paths
                # could be left so far from their sines that the remaining steps would not reach
                # them.
                sines = fit.step(sines, None, ridge[0]).sines
        sines = fit.pruned(sines, n_paths + spare, _PRUNING_RIDGE)[0]
        freedom = _freedom(start, n_paths + spare)
        count, used = (start.scale > 0) * n_paths, None
        if at_most:
            sines, count = self.counting.counted(fit, sines, freedom, n_paths)
            count = count * (start.scale > 0)
            freedom = picked(freedom, count[:, None])
            used = slots_in_use(count, n_paths).to(sines.dtype)
        if steps > 2:
            sines = fit.step(sines, used, ridge[1], length[1]).sines
        for _ in range(steps - 3):
            sines = fit.step(sines, used).sines
        last = fit.step(sines, used)
        sines = last.sines if steps > 1 else sines
        if needs_gradient(ridge, length):
            # Too few steps leave some of the numbers unused, but DDP wants a gradient for all.
            sines = sines + 0 * (ridge + length).sum()
        return self._reported(start, sines, last, count, used, freedom[:, -1])

    def _reported(
        self,
        start: Start,
        sines: Tensor,
        last: Step,
        count: Tensor,
        used: Tensor | None,
        freedom: Tensor,
    ) -> Fields:
        fit, sensing, slots = start.fit, start.fit.sensing, sines.shape[1]
        sines = self.pairing.wrapped(sines).clamp(-1, 1)
        # The unexplained share of the energy estimates the ratio of noise to path power, which is
        # the ridge of a linear MMSE estimate of the gains.
        ridge = LEAST_RIDGE + last.unexplained / sensing.powers.shape[1:].numel()
        gains = self.waves.at_first_elements(sines, fit.gains(sines, used, ridge) * fit.gain_unit)
        channel = stages.forward(sensing.antennas, self.waves.channel(sines, gains))
        residual = start.y - stages.forward(sensing.beams, channel)
        unexplained = energy(residual if fit.mask is None else residual * fit.mask)
        # With no freedom left the residual says nothing, and the error bars must not either.
        variance = (unexplained + 1e-30) * (1 / freedom).where(freedom > 0, torch.inf)
        covariance = (last.inverse * per_channel(variance, last.inverse)).detach()
        # The misfit counts real and imaginary parts, each of which has half the variance.
        angles = self.angles(sines, covariance, fit.rows.units.at(sines.dtype) / math.sqrt(2))

        power = gains.detach().square().sum((1, 3, 4))
        order = (power if used is None else power + used).topk(slots).indices
        angles = picked(angles, order).where(slots_in_use(count, slots)[..., None], torch.nan)
        doa, dod, rx_elevation, tx_elevation, doa_std, dod_std = angles.unbind(-1)
        gains = gains.gather(2, order[:, None, :, None, None].expand_as(gains))
        noise_std = (variance.sqrt() * start.scale).where(start.scale != 0, 0)
        scale = start.scale / sensing.beam_gain
        gains = gains * per_channel(scale / sensing.antenna_gain, gains)
        channel = channel * per_channel(scale, channel)
        fields = [doa, dod, gains, channel, rx_elevation, tx_elevation, count]
        fields += [doa_std, dod_std, noise_std, unexplained]
        return dict(zip(FIELDS, fields, strict=True))


def pairs_for(n_paths: int) -> int:
    """How many pairs the pairing picks for `n_paths` paths.

    A lobe that overlaps two paths explains more than either, and becomes needless once both are in.
    So there are spare pairs, and more of them the more paths can overlap.
    """
    return n_paths + 2 + n_paths // 5


def _freedom(start: Start, n_paths: int) -> Tensor:
    """The residual's complex degrees of freedom (B, n_paths + 1) under 0 paths and more."""
    y, mask = start.y, start.fit.mask
    counts = torch.arange(n_paths + 1, dtype=y.dtype, device=y.device)
    entries = y.shape[3] * y.shape[4] if mask is None else mask.sum((3, 4))
    block_freedom = (live_blocks(y) * entries - counts).clamp(min=0.0)
    return block_freedom.sum((1, 2)) - counts * (start.fit.rows.seen / 2)
