"""From starting points to the best explanation of each channel, with free gains or with delays."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import put, rows_where, take
from .fit.evidence import Guess, evaluate
from .mismatch.allow import Explanation, allow, explain
from .mismatch.conditions import Conditions
from .polish import polished
from .search.price import Budget, budget_for
from .slots import resized, slots_for
from .start.delays import delayed_start
from .view.view import View

Delays = bool | Literal["auto"]


@dataclass(frozen=True)
class Request:
    """What the user asked for, and the `precision` of the input."""

    n_paths: int | None
    delays: Delays
    false_alarm: float
    assume_ideal: bool
    precision: torch.dtype

    shared_by_batch: ClassVar[bool] = True

    def budget(self, view: View) -> Budget:
        both = self.delays == "auto" and view.space.bandwidth > 0
        # Either model may find a path in noise.
        return budget_for(view, self.n_paths, self.false_alarm / (1 + both))


@dataclass(frozen=True)
class Found:
    """Each channel's paths and conditions. The last parameter is 0 unless it is `delayed` (B,)."""

    paths: Guess
    conditions: Conditions
    delayed: Tensor

    @classmethod
    def of(cls, view: View, paths: Guess, conditions: Conditions) -> "Found":
        delayed = torch.full_like(conditions.timed, view.space.delayed)
        params = pad(paths.params, (0, int(not view.space.delayed)))
        return cls(Guess(params, paths.level, paths.count), conditions, delayed)

    def guess(self, view: View) -> Guess:
        """The paths in the model of `view`, which must be that of all these channels."""
        paths = resized(self.paths, slots_for(self.paths.count))
        return replace(paths, params=paths.params[..., : view.space.size])

    def widened(self, slots: int) -> "Found":
        return replace(self, paths=resized(self.paths, slots))

    def with_rows(self, rows: Tensor, part: "Found") -> "Found":
        slots = max(self.paths.params.shape[1], part.paths.params.shape[1])
        return put(self.widened(slots), rows, part.widened(slots))


@torch.no_grad()
def find(whole: View, start: Guess, request: Request) -> Found:
    """The paths of the ideal, free-gain view `whole`, searched from `start`."""
    view = whole.compressed()
    budget = request.budget(view)
    free = explain(view, start, Conditions.ideal(view, whole.y.shape[1]), budget)
    if not request.assume_ideal:
        free = allow(view, free, budget)
    found = Found.of(view, free.fit.guess, free.conditions)
    rest = torch.ones_like(found.delayed)
    if request.delays and view.space.bandwidth > 0:
        for rows, part, delayed in _with_delays(whole, view is not whole, free, request):
            found = found.with_rows(
                rows, Found.of(part, *polished(part, delayed, request.precision))
            )
            rest[rows] = False
    if rest.all():
        return Found.of(view, *polished(view, free, request.precision))
    if len(rows := rows_where(rest)):
        part, own = take((view, free), rows)
        found = found.with_rows(rows, Found.of(part, *polished(part, own, request.precision)))
    return found


def _with_delays(
    whole: View, compressed: bool, free: Explanation, request: Request
) -> list[tuple[Tensor, View, Explanation]]:
    """The channels that take the delayed model, if any, with their view and explanation."""
    seen, view = free.conditions.applied(whole), whole.with_delays(True)
    fit = evaluate(seen, free.fit.guess)[0] if compressed else free.fit
    budget, loudness = request.budget(view), free.conditions.response[0].exp()
    start = delayed_start(seen, fit, loudness, view, budget.peak, budget.most)
    # A path that no frequency shows alone may stand out once they add up.
    wanted = start.plausible | (fit.count == 0) | (request.delays is True)
    # One measured frequency says nothing of a delay.
    if not len(rows := rows_where(wanted & ((whole.strength > 0).any(1).sum(1) > 1))):
        return []
    view, start, budget = take((view, start, budget), rows)
    conditions = Conditions.ideal(view, view.y.shape[1])
    conditions = replace(conditions, offsets=start.offsets, timed=start.timed)
    delayed = explain(view, start.paths, conditions, budget)
    if not request.assume_ideal:
        delayed = allow(view, delayed, budget)
    better = ((delayed.total < free.total[rows]) & (delayed.fit.count > 0)) | (
        request.delays is True
    )
    return [take((rows, view, delayed), rows_where(better))] if better.any() else []
