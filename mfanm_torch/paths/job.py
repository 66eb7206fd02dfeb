"""One call's work on a batch: chunks, scaling, the report, and what is worked out on request."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from ..batching import (
    collect,
    concatenate,
    map_tensors,
    needs_gradient,
    over_chunks,
    per_channel,
    take,
    unflatten,
)
from ..model.measurement.inputs import Observation, to_unit_rms
from ..slots import slots_for
from ..solvers.relaxation.first_order import with_first_derivative_only
from .credible_count import credible_share
from .models import Found, Request
from .objective.view import View
from .polish import with_gradient
from .report.clusters import clustered
from .report.describe import describe, rescaled, without_snapshots
from .report.result import Paths, joined
from .report.undecided import is_undecided
from .report.variance import channel_variance

Part = TypeVar("Part")
# From channels as the user gave them, and their unit-RMS view with free gains, to their paths.
Finder = Callable[[Observation, View], Found]

# The least that the search of one channel works on: scans, lobes and Hessians.
_SEARCH_ENTRIES = 2**14
# A search makes as many calls for few channels as for many, so a thread needs one of these.
_THREAD_ROWS, _THREAD_ENTRIES = 192, 2**18


@dataclass(frozen=True, eq=False)
class Job:
    """A flat batch that was `seen`, and its paths once `found`."""

    seen: Observation
    request: Request
    batch_shape: tuple[int, ...]
    refined: bool
    found: Found | None = None

    shared_by_batch: ClassVar[bool] = True

    def with_credible_count(self) -> "Job":
        """The same job, with a covariance's count lowered where the model cannot be held to it."""
        if self.seen.repeats is None:
            return self

        def work(seen: Observation) -> Tensor:
            return credible_share(self._viewed(seen)[0], self.request.false_alarm)

        share = collect(self._over_chunks(work, self.seen), self._rows)[: len(self.seen.y)]
        return replace(self, seen=replace(self.seen, repeats=self.seen.repeats * share))

    def run(self, finder: Finder) -> Paths:
        """The paths that `finder` finds, chunk by chunk."""

        def work(seen: Observation) -> tuple[Paths, Found]:
            if needs_gradient(seen.y):
                seen = replace(seen, y=with_first_derivative_only(seen.y))
            data, scale = self._viewed(seen)
            found = finder(seen, data)
            return self._described(seen, data, scale, found), map_tensors(Tensor.detach, found)

        return self._gathered(self._over_chunks(work, self.seen), self.request.n_paths or 1)

    @torch.no_grad()
    def clusters(self) -> Paths:
        def work(seen: Observation, found: Found) -> tuple[Paths, Found]:
            data, scale = self._viewed(seen)
            parts = []
            for rows, part, paths, nuisance in found.by_atom(self.request, data):
                merged = clustered(nuisance.view_of(part).compressed(), paths)
                parts.append((rows, Found.of(self.request, part.atom, merged, nuisance)))
            found = Found.joined(parts)
            return self._described(seen, data, scale, found), found

        return self._gathered(self._over_chunks(work, self.seen, self.found), 1)

    @torch.no_grad()
    def channel_variance(self) -> Tensor:
        def work(seen: Observation, found: Found) -> Tensor:
            if seen.is_covariance:
                shape = len(seen.y), 1, *seen.measurement.channel_shape
                return seen.y.real.new_full(shape, math.nan)
            data, scale = self._viewed(seen)
            parts = [
                (
                    rows,
                    channel_variance(own, paths, nuisance, self.request.prior(own), self.refined),
                )
                for rows, own, paths, nuisance in found.by_atom(self.request, data)
            ]
            rows, variance = concatenate(parts)
            variance = variance[rows.argsort()] * per_channel(scale.square(), variance)
            return variance.to(self.request.precision.to_real())

        variance = collect(self._over_chunks(work, self.seen, self.found), self._rows)
        variance = variance[: len(self.seen.y)]
        return unflatten(variance if self._by_snapshot else variance[:, 0], self.batch_shape)

    @property
    def _by_snapshot(self) -> bool:
        """Whether the results have an axis of snapshots."""
        return self.seen.snapshots and not self.seen.is_covariance

    @property
    def _rows(self) -> int:
        return max(len(self.seen.y), 1)

    def _over_chunks(
        self, work: Callable[..., Part], seen: Observation, *more: object
    ) -> Iterator[Part]:
        if not len(seen.y):
            # One empty channel gives the shapes of no channels.
            seen = map_tensors(lambda field: field.new_zeros(1, *field.shape[1:]), seen)
        whole = math.prod(seen.measurement.channel_shape)
        size = seen.y.shape[1] * max(whole, seen.y.shape[2:].numel())
        least_rows = max(1, min(_THREAD_ROWS, _THREAD_ENTRIES // size)) if self.refined else None
        inputs, entries = (seen.y, seen, *more), max(8 * size, _SEARCH_ENTRIES)
        return over_chunks(lambda _, *own: work(*own), inputs, entries, least_rows)

    def _viewed(self, seen: Observation) -> tuple[View, Tensor]:
        y, noise_std, scale = to_unit_rms(seen.y.to(torch.complex128), seen.noise_std)
        unit = replace(seen, y=y, noise_std=noise_std)
        return View.of(self.request.atoms[0], unit, self.request.precision), scale

    def _described(self, seen: Observation, data: View, scale: Tensor, found: Found) -> Paths:
        places, parts = [], []
        for rows, part, paths, nuisance in found.by_atom(self.request, data):
            if self.refined and needs_gradient(part.y, part.back, part.variance):
                paths, nuisance = with_gradient(part, paths, nuisance)
            undecided = is_undecided(part, paths)
            parts.append(
                replace(describe(part, paths, nuisance, self.refined), _undecided=undecided)
            )
            places.append(rows)
        whole = (
            parts[0]
            if len(parts) == 1
            else take(joined(parts, len(scale)), torch.cat(places).argsort())
        )
        if seen.repeats is not None:
            whole = without_snapshots(whole, seen.repeats)
        whole = rescaled(whole, scale, self.request.precision)
        return whole if seen.noise_std is None else replace(whole, noise_std=seen.noise_std)

    def _gathered(self, parts: Iterator[tuple[Paths, Found]], least_slots: int) -> Paths:
        founds: list[Found] = []

        def noting() -> Iterator[Paths]:
            for paths, found in parts:
                founds.append(found)
                yield paths

        paths = joined(noting(), self._rows, least_slots)
        slots = slots_for(paths.count)
        found = collect((own.widened(slots) for own in founds), self._rows)
        if not self._by_snapshot:
            first = {
                name: getattr(paths, name)[:, 0] for name in ("gains", "channel", "timing_offset")
            }
            paths = replace(paths, **first)
        # A copy, since the caller may reuse the input's memory.
        seen = self.seen if self.found is not None else self.seen.copied()
        paths = replace(paths, _origin=replace(self, seen=seen, found=found))
        return unflatten(paths if len(seen.y) else take(paths, slice(0)), self.batch_shape)
