"""Losses on what a `FixedEstimator` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mfanm_torch.batching import take
from mfanm_torch.fixed.candidates import null_moments, unit_masses
from mfanm_torch.fixed.chain import Start
from mfanm_torch.fixed.estimator import FixedEstimator, capacity
from mfanm_torch.fixed.result import FixedPaths, paths_of, with_complex_fields
from mfanm_torch.model.antennas.directions import params_of
from mfanm_torch.model.channel import as_real
from mfanm_torch.model.measurement.inputs import Observation
from mfanm_torch.model.simulation.metrics import FAILURE_ERROR, relative_error_db, sine_errors
from mfanm_torch.solvers.unrolled import UnrolledADMM

from .batch import line_angles, unpacked_pilots

# A squared error in the sines that the steps would remove in any case.
_CLOSE_ENOUGH = 1e-6


@dataclass(frozen=True)
class _Truth:
    """What is known of B channels. Angles (B, L) are NaN past each one's count."""

    doa: Tensor | None
    dod: Tensor | None
    doa_elevation: Tensor | None
    dod_elevation: Tensor | None
    clean: Tensor | None


@dataclass(frozen=True)
class _Group:
    """Channels of one count, and their paths with no step and with all."""

    seen: Observation
    truth: _Truth
    start: Start
    rough: FixedPaths
    paths: FixedPaths


class EndToEnd(nn.Module):
    """A loss on the "angles" or on the "channel" of the estimator around `network`.

    Converged steps forget their start, and leave the layers little gradient. So each loss is the
    mean of that with all `steps` and that with none.
    """

    def __init__(
        self, network: UnrolledADMM, target: str, steps: int, leakage_weight: float
    ) -> None:
        super().__init__()
        self.fixed = FixedEstimator(network.geometry, 1, network, steps)
        self.target, self.leakage_weight, self.most_paths = (
            target,
            leakage_weight,
            capacity(network),
        )

    def loss(self, tensors: dict[str, Tensor]) -> Tensor:
        if "doa" not in tensors and (self.target == "angles" or self.leakage_weight):
            raise ValueError(
                "without true angles, set model.target to channel and model.leakage_weight to 0"
            )
        error_db = self._angle_db if self.target == "angles" else self._channel_db
        totals = []
        for group in self._groups(tensors):
            errors = (error_db(group, group.rough) + error_db(group, group.paths)) / 2
            if self.leakage_weight:
                errors = errors + self.leakage_weight * self._leakage_db(group)
            totals.append(errors)
        return torch.cat(totals).mean()

    def metrics(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        network, channel_db, rough_db, parts = self.fixed.network, [], [], []
        for group in self._groups(tensors):
            rough_db.append(self._channel_db(group, group.rough))
            channel_db.append(self._channel_db(group, group.paths))
            if group.truth.doa is not None:
                angles = (*line_angles(network, group.paths), *line_angles(network, group.truth))
                # The errors are in float64, which not every GPU has.
                parts.append(sine_errors(*(side.cpu() for side in angles)))
        metrics = {
            "val_channel_db": torch.cat(channel_db).mean(),
            "val_unrefined_db": torch.cat(rough_db).mean(),
        }
        if parts:
            errors = torch.cat(parts).float().to(tensors["y"].device)
            metrics["val_sine_error"] = errors.median()
            metrics["val_failures"] = (errors > FAILURE_ERROR).float().mean()
        return metrics

    def _groups(self, tensors: dict[str, Tensor]) -> Iterator[_Group]:
        fixed = self.fixed
        counts = tensors["count"] if "count" in tensors else (tensors["gains"] != 0).any(-1).sum(1)
        if counts.max() > self.most_paths:
            raise ValueError(f"these arrays hold {self.most_paths} paths, not {int(counts.max())}")
        observation, _ = fixed.observed(
            tensors["y"], "snapshots" in tensors, tensors.get("mask"), unpacked_pilots(tensors)
        )
        truth = _Truth(*(tensors.get(name) for name in _Truth.__annotations__))
        for count in counts.unique().tolist():
            seen, known = take((observation, truth), counts == count)
            start = fixed.start(as_real(seen.y), seen.mask, seen.measurement)
            candidates = fixed.candidates(start, count)
            rough, paths = (
                fixed.chain.paths(start, candidates, fixed.tuning, count, steps, at_most=False)
                for steps in (0, fixed.steps)
            )
            stages = (paths_of(with_complex_fields(own, seen.snapshots)) for own in (rough, paths))
            yield _Group(seen, known, start, *stages)

    def _sines(self, paths: Any) -> Tensor:
        """On the lines (B, L, 2). Not by way of angles, whose slope is infinite at end-fire."""
        directions = (paths.doa, paths.doa_elevation), (paths.dod, paths.dod_elevation)
        each = zip(self.fixed.geometry.arrays, directions, strict=True)
        params = [params_of(array, *direction) for array, direction in each]
        return self.fixed.network.embedding.sines(torch.cat(params, -1))

    def _leakage_db(self, group: _Group) -> Tensor:
        """How little (B,) the chain's spectrum dips at the true sines, against its level at all.

        A path that no dip shows leaves the angles no gradient, and weighs most here.
        """
        problem, tuning, contrasts = self.fixed.network.problem, self.fixed.tuning, []
        sines = self._sines(group.truth)[:, : group.paths.doa.shape[1]].clamp(-1, 1)
        for (side, lift), t in zip(problem.arrays, group.start.moments, strict=True):
            null = null_moments(lift, t[:, None], tuning)
            at_paths, anywhere = (
                (null * unit_masses(lift, own)).sum(2).clamp(min=1e-3)
                for own in (sines[..., side], t.new_tensor(lift.side.grid(2))[None])
            )
            contrasts.append(at_paths.mean(1).log10() - anywhere.log10().mean(1))
        return 10 * torch.stack(contrasts).mean(0)

    def _angle_db(self, group: _Group, paths: FixedPaths) -> Tensor:
        """The mean over the true paths (B,) of the squared distance to the nearest found, in dB."""
        found = self._sines(paths)
        gaps = self._sines(group.truth)[:, : found.shape[1], None] - found[:, None]
        return 10 * (gaps.square().sum(-1).amin(2).mean(1) + _CLOSE_ENOUGH).log10()

    def _channel_db(self, group: _Group, paths: FixedPaths) -> Tensor:
        """The error (B,) against the clean channel, or else against what was measured."""
        seen, truth = group.seen, group.truth
        if truth.clean is not None:
            return relative_error_db(paths.channel, truth.clean)
        rebuilt = seen.measurement.beamed(
            paths.channel if seen.snapshots else paths.channel[:, None]
        )
        return relative_error_db(rebuilt if seen.mask is None else rebuilt * seen.mask, seen.y)
