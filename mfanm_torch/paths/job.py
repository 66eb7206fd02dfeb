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
    rows_where,
    take,
    unflatten,
)
from ..model.inputs import Observation, to_unit_rms
from ..solvers.relaxation.first_order import with_first_derivative_only
from .fit.evidence import Guess
from .mismatch.conditions import Conditions
from .pipeline import Found, Request
from .polish import with_gradient
from .report.clusters import clustered
from .report.describe import describe, rescaled
from .report.variance import channel_variance
from .result import Paths, joined
from .slots import slots_for
from .view.space import Space
from .view.view import View, view_of

Part = TypeVar("Part")
# From unit-RMS channels in complex128, and their ideal free-gain view, to their paths.
Finder = Callable[[Observation, View], Found]

# The least that the search of one channel works on: scans, hops and Hessians.
_SEARCH_ENTRIES = 2**14
# A search makes as many calls for few channels as for many, so a thread needs one of these.
_THREAD_ROWS, _THREAD_ENTRIES = 192, 2**18


@dataclass(frozen=True, eq=False)
class Job:
    """A flat batch that was `seen`, its free-gain `space`, and its paths once `found`."""

    space: Space
    seen: Observation
    request: Request
    batch_shape: tuple[int, ...]
    refined: bool
    found: Found | None = None

    shared_by_batch: ClassVar[bool] = True

    def run(self, finder: Finder) -> Paths:
        """The paths that `finder` finds, chunk by chunk."""

        def work(seen: Observation) -> tuple[Paths, Found]:
            if needs_gradient(seen.y):
                seen = replace(seen, y=with_first_derivative_only(seen.y))
            unit, view, scale = self._viewed(seen)
            found = finder(unit, view)
            return self._described(seen, view, scale, found), map_tensors(Tensor.detach, found)

        return self._gathered(self._over_chunks(work, self.seen), self.request.n_paths or 1)

    @torch.no_grad()
    def clusters(self) -> Paths:
        def merge(view: View, paths: Guess, conditions: Conditions) -> Found:
            seen = conditions.applied(view).compressed()
            return Found.of(view, clustered(seen, paths), conditions)

        def work(seen: Observation, found: Found) -> tuple[Paths, Found]:
            _, view, scale = self._viewed(seen)
            for rows, part in list(_by_model(merge, view, found)):
                found = found.with_rows(rows, part)
            return self._described(seen, view, scale, found), found

        return self._gathered(self._over_chunks(work, self.seen, self.found), 1)

    @torch.no_grad()
    def channel_variance(self) -> Tensor:
        def of_model(view: View, paths: Guess, conditions: Conditions) -> Tensor:
            return channel_variance(
                view, paths, conditions, self.request.budget(view), self.refined
            )

        def work(seen: Observation, found: Found) -> Tensor:
            _, view, scale = self._viewed(seen)
            rows, variance = concatenate(list(_by_model(of_model, view, found)))
            variance = variance[rows.argsort()] * per_channel(scale.square(), variance)
            return variance.to(self.request.precision.to_real())

        variance = collect(self._over_chunks(work, self.seen, self.found), self._rows)[
            : len(self.seen.y)
        ]
        return unflatten(variance if self.seen.snapshots else variance[:, 0], self.batch_shape)

    @property
    def _rows(self) -> int:
        return max(len(self.seen.y), 1)

    def _over_chunks(
        self, work: Callable[..., Part], seen: Observation, *more: object
    ) -> Iterator[Part]:
        if not len(seen.y):
            # One empty channel gives the shapes of no channels.
            seen = map_tensors(lambda field: field.new_zeros(1, *field.shape[1:]), seen)
        size = seen.y.shape[1] * max(math.prod(self.space.geometry.shape), seen.y.shape[2:].numel())
        least_rows = max(1, min(_THREAD_ROWS, _THREAD_ENTRIES // size)) if self.refined else None
        inputs, entries = (seen.y, seen, *more), max(8 * size, _SEARCH_ENTRIES)
        return over_chunks(lambda _, *own: work(*own), inputs, entries, least_rows)

    def _viewed(self, seen: Observation) -> tuple[Observation, View, Tensor]:
        y, noise_std, scale = to_unit_rms(seen.y.to(torch.complex128), seen.noise_std)
        unit = replace(seen, y=y, noise_std=noise_std)
        return unit, view_of(self.space, unit, self.request.precision), scale

    def _described(self, seen: Observation, view: View, scale: Tensor, found: Found) -> Paths:
        def own(view: View, paths: Guess, conditions: Conditions) -> Paths:
            if self.refined and needs_gradient(view.y, view.back, view.variance):
                paths, conditions = with_gradient(view, paths, conditions)
            return describe(view, paths, conditions, self.refined)

        rows, parts = zip(*_by_model(own, view, found), strict=True)
        paths = (
            parts[0]
            if len(parts) == 1
            else take(joined(parts, len(scale)), torch.cat(rows).argsort())
        )
        paths = rescaled(paths, scale, self.request.precision)
        return paths if seen.noise_std is None else replace(paths, noise_std=seen.noise_std)

    def _gathered(self, parts: Iterator[tuple[Paths, Found]], least_slots: int) -> Paths:
        founds: list[Found] = []

        def noting() -> Iterator[Paths]:
            for paths, found in parts:
                founds.append(found)
                yield paths

        paths = joined(noting(), self._rows, least_slots)
        slots = slots_for(paths.count)
        found = collect((own.widened(slots) for own in founds), self._rows)
        if not self.seen.snapshots:
            first = {
                name: getattr(paths, name)[:, 0] for name in ("gains", "channel", "timing_offset")
            }
            paths = replace(paths, **first)
        # A copy, since the caller may reuse the input's memory.
        seen = self.seen if self.found is not None else self.seen.copied()
        paths = replace(paths, _origin=replace(self, seen=seen, found=found))
        return unflatten(paths if len(seen.y) else take(paths, slice(0)), self.batch_shape)


def _by_model(
    work: Callable[[View, Guess, Conditions], Part], view: View, found: Found
) -> Iterator[tuple[Tensor, Part]]:
    """The channels of each model that occurs, and what `work` makes of them."""
    for delayed in (False, True):
        if len(rows := rows_where(found.delayed == delayed)):
            part, own = (
                (view, found) if len(rows) == len(found.delayed) else take((view, found), rows)
            )
            part = part.with_delays(delayed)
            yield rows, work(part, own.guess(part), own.conditions)
