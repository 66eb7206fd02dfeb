"""The data as the search sees it: whitened channels, and the atoms that explain them.

Atoms come in G groups with gains of their own: each frequency with free gains, and all frequencies
together with delays. Snapshots share a group, unless they are masked differently.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...batching import concatenate, map_tensors, take
from ...model.channel import energy, power
from ...model.inputs import Observation
from ...model.measurement import Measurement
from .normal import by_snapshot, grams, matches, superpose, whole_atoms
from .pooled import pooled_gram
from .space import Space
from .weights import Weights

_WORKING_ENTRIES = 2**19
# By input precision: the RMS of its rounding errors, with room for the user's own arithmetic.
_ROUNDING = {torch.complex64: 1e-5, torch.complex128: 1e-7}


@dataclass(frozen=True)
class View:
    """Channels `y` (B, S, P, K, J) in complex128 with white noise, 0 where not measured.

    Attributes:
        weights: what multiplies each atom's entries, after the measurement.
        back: (B, S, P, n_rx, n_tx) the adjoint of both, applied to `y`; `None` if that is `y`.
        looks: (B,) the snapshots of each group.
        strength: (B, 1 or S, P) an atom's mean energy at each frequency.
        stride: (B,) every so-manyth tooth of the comb is measured, which divides the delay range.
        entries, energy: (B,) how many were measured, and their squared norm.
        variance: (B,) the noise variance if it was given, else NaN.
        floor: (B,) the variance of rounding errors, below which nothing is a path.
    """

    space: Space
    measurement: Measurement
    y: Tensor
    weights: Weights
    back: Tensor | None
    looks: Tensor
    strength: Tensor
    stride: Tensor
    entries: Tensor
    energy: Tensor
    variance: Tensor
    floor: Tensor

    @property
    def group_strength(self) -> Tensor:
        """An atom's mean energy (B, G) in each group."""
        return self.strength.sum(2) if self.space.delayed else self.strength.flatten(1)

    @property
    def n_gains(self) -> Tensor:
        """The complex gains (B,) of one path."""
        return (self.group_strength > 0).sum(1) * self.looks

    def normal(self, params: Tensor, used: Tensor, slopes: bool) -> tuple[Tensor, Tensor]:
        """`B^H B` (B, G, C L, C L) and `B^H Y` (B, G, C L, S), for paths `params` (B, L, D).

        `B` holds the atoms and, with `slopes`, their derivatives by each parameter in turn. It is 0
        in slots that are not `used`. `B^H B` has a real dtype where the geometry makes it real.
        """
        n_freq, n_rx, n_tx = self.space.geometry.shape
        columns = params.shape[1] * (1 + slopes * self.space.size)
        size = max(1, _WORKING_ENTRIES // (n_freq * columns * (n_rx + n_tx * self.y.shape[1])))
        if size >= len(used):
            return self._normal(params, used, slopes)
        parts = [slice(start, start + size) for start in range(0, len(used), size)]
        return concatenate([take(self, at)._normal(params[at], used[at], slopes) for at in parts])

    def _normal(self, params: Tensor, used: Tensor, slopes: bool) -> tuple[Tensor, Tensor]:
        space, slots = self.space, params.shape[1]
        rx, tx = space.responses(params, slopes)
        if not used.all():
            present = used.repeat(1, rx.shape[2] // slots)[:, None, :, None, None]
            rx = torch.view_as_complex(torch.view_as_real(rx) * present)
        match = matches((rx, tx), self.y if self.back is None else self.back)
        if space.delayed:
            match = (
                match.unflatten(2, (-1, slots)) * space.turns(params).conj()[:, :, None, :, None]
            )
            if slopes:
                rates = space.delay_rates[:, None, None, None]
                match = torch.cat([match, -1j * rates * match[:, :, :1]], 2)
            match = match.sum(1, keepdim=True).flatten(2, 3)
            gram = pooled_gram(space, self.measurement, self.weights, params, used, (rx, tx))
        else:
            gram = grams(space.geometry, self.measurement, self.weights.telling, (rx, tx))
        return gram, by_snapshot(match) if self.strength.shape[1] > 1 else match

    def amplitudes(self, params: Tensor, gains: Tensor) -> Tensor:
        """The factors (B, S, P, L) on the arrays' responses that `gains` (B, L, G, S) stand for."""
        by_look = gains.unflatten(2, (self.strength.shape[1], -1)).permute(0, 2, 4, 3, 1)
        by_look = by_look.flatten(1, 2)
        return by_look * self.space.turns(params)[:, None] if self.space.delayed else by_look

    def fitted(self, params: Tensor, gains: Tensor) -> Tensor:
        """What these paths make of `y`."""
        rx, tx = self.space.responses(params, False)
        ideal = superpose(rx, tx, self.amplitudes(params, gains))
        return self.weights.applied(self.measurement.forward(ideal))

    def atoms(self, params: Tensor) -> Tensor:
        """The atoms (B, 1 or S, P, L, K, J) themselves."""
        rx, tx = self.space.responses(params, False)
        if self.space.delayed:
            rx, tx = self.space.with_delay(rx, tx, params, False)
        return whole_atoms(self.space.geometry, self.measurement, self.weights.telling, (rx, tx))

    def with_delays(self, delayed: bool) -> "View":
        return replace(self, space=self.space.with_delays(delayed))

    def detached(self) -> "View":
        own = self.measurement
        rx, tx = map_tensors(Tensor.detach, (own.rx, own.tx))
        return replace(map_tensors(Tensor.detach, self), measurement=replace(own, rx=rx, tx=tx))

    def reweighted(self, y: Tensor, weights: Weights) -> "View":
        """The view of other `y` through other `weights`, with the same entries measured."""
        back = self.measurement.adjoint(weights.applied(y))
        strength = _strength(self.measurement, weights)
        return replace(self, y=y, weights=weights, back=back, strength=strength, energy=energy(y))

    def compressed(self) -> "View":
        """The same evidence for free gains, from no more snapshots than a frequency has entries."""
        _, snapshots, _, *shape = self.y.shape
        if self.space.delayed or self.strength.shape[1] > 1 or snapshots <= shape[0] * shape[1]:
            return self
        factor = torch.linalg.qr(self.y.flatten(3).transpose(1, 2), mode="r").R
        return self.reweighted(factor.transpose(1, 2).unflatten(3, shape), self.weights)


def view_of(space: Space, seen: Observation, precision: torch.dtype) -> View:
    """The view of unit-RMS channels that were given in `precision`.

    A snapshot, frequency or antenna that is all zero counts as not measured.
    """
    y, measurement = seen.y, seen.measurement
    weights, live_looks = Weights.measured(y.detach(), seen.mask)
    strength = _strength(measurement, weights)
    looks = (
        live_looks.sum(1).double()
        if strength.shape[1] == 1
        else torch.ones_like(y.real[:, 0, 0, 0, 0])
    )
    floor = torch.full_like(looks, _ROUNDING[precision] ** 2)
    variance = floor * torch.nan if seen.noise_std is None else seen.noise_std.square()
    plain = measurement.calibration is None and not measurement.has_beams
    back = None if plain else measurement.adjoint(y)
    entries = weights.totals(y.shape[2:]).sum((1, 2)) * looks
    stride = _stride(space, (strength > 0).any(1))
    return View(
        space,
        measurement,
        y,
        weights,
        back,
        looks,
        strength,
        stride,
        entries,
        energy(y),
        variance,
        floor,
    )


def _stride(space: Space, live: Tensor) -> Tensor:
    """The greatest common divisor (B,) of the gaps between the `live` (B, P) teeth of a comb."""
    step, hertz = space.geometry.delay_step, np.array(space.geometry.frequencies)
    if step is None or live.all():
        return torch.ones(len(live), dtype=torch.long, device=live.device)
    teeth, measured = np.round((hertz - hertz.min()) / step).astype(int), live.cpu().numpy()
    gaps = (teeth - teeth[measured.argmax(1), None]) * measured
    return torch.tensor(np.gcd.reduce(gaps, axis=1), device=live.device).clamp(min=1)


def _strength(measurement: Measurement, weights: Weights) -> Tensor:
    if measurement.calibration is None and not measurement.has_beams:
        return weights.totals(measurement.shape)
    parts = (measurement.calibration, measurement.rx, measurement.tx)
    calibration, rx, tx = (None if part is None else power(part.detach()) for part in parts)
    squared = replace(measurement, calibration=calibration, rx=rx, tx=tx)
    rows = squared.forward(weights.frequency.new_ones(measurement.channel_shape))
    return (weights.whole().detach().square() * rows).sum((3, 4))
