"""The data as the objective sees it: whitened channels, and the atoms that explain them.

Atoms come in G groups with gains of their own. Each frequency is a group, unless a factor of the
atom pools them. Snapshots share a group, unless they are masked differently.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import concatenate, map_tensors, per_channel, take
from ...model.channel import energy
from ...model.factors.atom import Atom, Sides
from ...model.factors.base import Axis
from ...model.measurement import normal
from ...model.measurement.inputs import Observation
from ...model.measurement.operator import Measurement
from ...model.measurement.pooled import pooled_gram
from ...model.measurement.weights import Weights

_WORKING_ENTRIES = 2**19
# By input precision: the RMS of its rounding errors, with room for the user's own arithmetic.
_ROUNDING = {torch.complex64: 1e-5, torch.complex128: 1e-7}
# The same of a covariance, whose rounding errors are powers, and so far larger as amplitudes.
_COVARIANCE_ROUNDING = {torch.complex64: 1e-3, torch.complex128: 1e-6}


@dataclass(frozen=True)
class View:
    """Channels `y` (B, S, P, K, J) in complex128 with white noise, 0 where not measured.

    Attributes:
        weights: what multiplies each atom's entries, after the measurement.
        back: (B, S, P, n_rx, n_tx) the adjoint of both, applied to `y`; `None` if that is `y`.
        snapshots: (B,) those measured in each group. Where `y` holds fewer, its sum of `y y^H` is
            theirs, so all statistics must count these and not the length of the S axis.
        strength: (B, 1 or S, P) an atom's mean energy at each frequency.
        entries, energy: (B,) how many were measured, and their squared norm.
        variance: (B,) the noise variance if it was given, else NaN.
        floor: (B,) the variance of rounding errors, below which nothing is a path.
    """

    atom: Atom
    measurement: Measurement
    y: Tensor
    weights: Weights
    back: Tensor | None
    snapshots: Tensor
    strength: Tensor
    entries: Tensor
    energy: Tensor
    variance: Tensor
    floor: Tensor

    @classmethod
    def of(cls, atom: Atom, seen: Observation, precision: torch.dtype) -> "View":
        """That of unit-RMS channels that were given in `precision`.

        A snapshot, frequency or antenna that is all zero counts as not measured.
        """
        y, measurement, rounding = seen.y, seen.measurement, _ROUNDING
        if seen.repeats is not None:
            y, rounding = y * per_channel(seen.repeats.sqrt(), y), _COVARIANCE_ROUNDING
        weights, live = Weights.measured(y.detach(), seen.mask, Axis.SNAPSHOT in atom.pooled)
        strength = _strength(measurement, weights)
        in_group = live if strength.shape[1] == 1 else torch.ones_like(live[:, :1])
        snapshots = in_group.sum(1).double() * seen.multiplicity
        floor = torch.full_like(snapshots, rounding[precision] ** 2)
        variance = floor * torch.nan if seen.noise_std is None else seen.noise_std.square()
        back = measurement.adjoint(y) if measurement.tables else None
        entries = weights.totals(y.shape[2:]).sum((1, 2)) * snapshots
        sizes = entries, energy(y), variance, floor
        return cls(atom, measurement, y, weights, back, snapshots, strength, *sizes)

    @property
    def group_strength(self) -> Tensor:
        """An atom's mean energy (B, G) in each group."""
        pooled = self.atom.pooled
        return (self.strength.sum(pooled, True) if pooled else self.strength).flatten(1)

    @property
    def n_gains(self) -> Tensor:
        """The complex gains (B,) of one path."""
        return (self.group_strength > 0).sum(1) * self.snapshots

    @property
    def measured(self) -> Tensor:
        """At which frequencies (B, P) there is data."""
        return (self.strength > 0).any(1)

    @property
    def counts(self) -> Tensor:
        """How often (B, 1 or S, P, K, J) each entry is measured."""
        counts = (self.weights.whole() > 0) * self.snapshots[:, None, None, None, None]
        return counts.expand(-1, -1, *self.y.shape[2:])

    def ungrouped(self, values: Tensor) -> Tensor:
        """`values` (B, G, ...) as (B, 1 or S, 1 or P, ...)."""
        by_snapshot = 1 if Axis.SNAPSHOT in self.atom.pooled else self.strength.shape[1]
        return values.unflatten(1, (by_snapshot, -1))

    def normal(
        self, params: Tensor, used: Tensor, derivatives: bool = False
    ) -> tuple[Tensor, Tensor]:
        """`B^H B` (B, G, C L, C L) and `B^H Y` (B, G, C L, S), for paths `params` (B, L, D).

        `B` holds the atoms, then any `derivatives` by each parameter in turn. It is 0 in slots that
        are not `used`. `B^H B` has a real dtype where the geometry makes it real.
        """
        n_freq, n_rx, n_tx = self.atom.geometry.shape
        columns = params.shape[1] * (1 + derivatives * self.atom.size)
        size = max(1, _WORKING_ENTRIES // (n_freq * columns * (n_rx + n_tx * self.y.shape[1])))
        if size < len(used):
            parts = (
                take((self, params, used), slice(i, i + size)) for i in range(0, len(used), size)
            )
            return concatenate([view.normal(own, on, derivatives) for view, own, on in parts])
        sides, profile = self._columns(params, used, derivatives)
        if profile is None:
            gram = normal.grams(self.atom.geometry, self.measurement, self.weights.telling, sides)
        else:
            gram = pooled_gram(self.atom, self.measurement, self.weights, params, sides, profile)
        match = normal.matches(sides, self.y if self.back is None else self.back)
        match = self._grouped(match[..., None], profile)[..., 0]
        if not derivatives:
            return gram, match
        return self.atom.summed(self.atom.summed(gram, 2), 3), self.atom.summed(match, 2)

    def matches_by_antenna(self, params: Tensor, used: Tensor, values: Tensor) -> Tensor:
        """`B^H values` (B, G, C L, S, n_rx + n_tx) with derivatives, antenna by antenna."""
        sides, profile = self._columns(params, used, True)
        back = self.measurement.uncoupled.adjoint(self.weights.applied(values))
        sides = normal.coupled(self.measurement, sides)
        return self.atom.summed(self._grouped(normal.matches_by_antenna(sides, back), profile), 2)

    def _columns(
        self, params: Tensor, used: Tensor, derivatives: bool
    ) -> tuple[Sides, Tensor | None]:
        sides, profile = (
            self.atom.sides(params, derivatives),
            self.atom.profile(params, derivatives),
        )
        if profile is not None:
            return sides, profile * used[:, None, None, None]
        if used.all():
            return sides, None
        present = used.repeat(1, sides[0].shape[2] // used.shape[1])[:, None, :, None, None]
        return (torch.view_as_complex(torch.view_as_real(sides[0]) * present), sides[1]), None

    def _grouped(self, match: Tensor, profile: Tensor | None) -> Tensor:
        """From the arrays' matches (B, P, M, S, E) to the whole columns' (B, G, C L, S, E)."""
        if profile is not None:
            blocks = match.unflatten(2, (-1, profile.shape[4]))
            profile = profile.movedim(1, 4).conj()[..., None]
            axes = [1 if axis == Axis.FREQUENCY else 4 for axis in self.atom.pooled]
            parts = blocks * profile[:, :, :1], blocks[:, :, :1] * profile[:, :, 1:]
            match = torch.cat([part.sum(axes, True) for part in parts], 2).flatten(2, 3)
        return normal.by_snapshot(match) if self.strength.shape[1] > 1 else match

    def amplitudes(self, params: Tensor, gains: Tensor) -> Tensor:
        """The factors (B, S, P, L) on the arrays' responses that `gains` (B, L, G, S) stand for."""
        free = self.ungrouped(gains.movedim(1, 3)).transpose(2, 3).flatten(1, 2)
        profile = self.atom.profile(params)
        return free if profile is None else free * profile[:, :, :, 0]

    def fitted(self, params: Tensor, gains: Tensor) -> Tensor:
        """What these paths make of `y`."""
        ideal = normal.superpose(*self.atom.sides(params), self.amplitudes(params, gains))
        return self.weights.applied(self.measurement.forward(ideal))

    def atoms(self, params: Tensor) -> Tensor:
        """The atoms (B, 1 or S, P, L, K, J) themselves."""
        columns = self.atom.columns(self.atom.sides(params), self.atom.profile(params))
        return normal.whole_atoms(
            self.atom.geometry, self.measurement, self.weights.telling, *columns
        )

    def detached(self) -> "View":
        measurement = self.measurement.mapped(Tensor.detach)
        return replace(map_tensors(Tensor.detach, self), measurement=measurement)

    def reweighted(self, y: Tensor, weights: Weights) -> "View":
        """The view of other `y` through other `weights`, with the same entries measured."""
        back = self.measurement.adjoint(weights.applied(y))
        strength = _strength(self.measurement, weights)
        return replace(self, y=y, weights=weights, back=back, strength=strength, energy=energy(y))

    def at_count(self, count: float) -> "View":
        """The view as if the same covariances were those of `count` snapshots."""
        share = count / self.snapshots
        fewer = self.reweighted(self.y * per_channel(share.sqrt(), self.y), self.weights)
        snapshots, entries = torch.full_like(share, count), self.entries * share
        return replace(fewer, snapshots=snapshots, entries=entries)

    def compressed(self) -> "View":
        """The same evidence for free gains, from no more snapshots than a frequency has entries."""
        _, snapshots, _, *shape = self.y.shape
        if self.atom.pooled or self.strength.shape[1] > 1 or snapshots <= shape[0] * shape[1]:
            return self
        rows = self.y.flatten(3).transpose(1, 2)
        basis, factor = torch.linalg.qr(rows.detach(), "reduced" if rows.requires_grad else "r")
        # A change outside the basis alters no inner product, to first order.
        factor = basis.mH @ rows if rows.requires_grad else factor
        return self.reweighted(factor.transpose(1, 2).unflatten(3, shape), self.weights)


def _strength(measurement: Measurement, weights: Weights) -> Tensor:
    if not measurement.tables:
        return weights.totals(measurement.shape)
    return (weights.whole().square() * measurement.gains(weights.frequency)).sum((3, 4)).detach()
