"""From starting points to the best explanation of each channel, with free gains or with delays."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import put, rows_where, take
from .fit.evidence import Fit, Guess, evaluate
from .mismatch.allow import Explanation, allow, explain
from .mismatch.conditions import Conditions
from .polish import polished
from .search.price import Budget, budget_for
from .slots import resized, slots_for
from .start.delays import delayed_start
from .view.view import View

Delays = bool | Literal["auto"]
# Some channels, their delayed view, and their explanation in it.
Try = tuple[Tensor, View, Explanation]

_FEW, _MANY = 7, 48
_RICH_GROUP = 8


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
    budget, ideal = request.budget(view), Conditions.ideal(view, whole.y.shape[1])
    if not request.delays or not view.space.bandwidth:
        free = _allowing(view, explain(view, start, ideal, budget), budget, request)
        return _finished(view, free, request)

    # A few free-gain paths show whether delays explain a channel. If so, more would be wasted.
    free = explain(view, start, ideal, budget, pause=_FEW)
    every = torch.arange(len(start.count), device=start.count.device)
    tries = _with_delays(whole, free, every, request)
    tried, settled = torch.zeros_like(ideal.timed), torch.zeros_like(ideal.timed)
    for rows, part, delayed in tries:
        unknowns = delayed.fit.count * (part.n_gains + part.space.size / 2)
        lean = (unknowns > 0) & (unknowns < (free.fit.count * view.n_gains)[rows])
        # The free-gain fit has yet to be allowed the same conditions, if it has any chance.
        allowed = delayed.conditions.levelled | delayed.conditions.unequal
        lean &= ~allowed | (delayed.fit.count > _MANY)
        tried[rows] = True
        settled[rows] = (lean & (delayed.total < free.total[rows])) | (request.delays is True)

    if len(rows := rows_where(cut := ~settled & (free.fit.count >= _FEW) & (budget.most > _FEW))):
        part, old, funds = take((view, free, budget), rows)
        free = free.with_rows(rows, explain(part, old.fit.guess, old.conditions, funds))
    if not settled.any():
        free = _allowing(view, free, budget, request)
    elif len(rows := rows_where(~settled)):
        free = free.with_rows(rows, _allowing(*take((view, free, budget), rows), request))
    if len(rows := rows_where(~tried & (cut | free.conditions.any))):
        tries += _with_delays(*take((whole, free), rows), rows, request)
    return _best(view, free, tries, request)


def _allowing(view: View, found: Explanation, budget: Budget, request: Request) -> Explanation:
    return found if request.assume_ideal else allow(view, found, budget)


def _finished(view: View, found: Explanation, request: Request) -> Found:
    return Found.of(view, *polished(view, found, request.precision))


def _with_delays(whole: View, free: Explanation, rows: Tensor, request: Request) -> list[Try]:
    """The delayed model in those of the channels, numbered `rows`, that it may suit."""
    seen, view = free.conditions.applied(whole), whole.with_delays(True)
    fit: Fit = free.fit
    if fit.gains.shape[3] < whole.y.shape[1] and whole.strength.shape[1] == 1:
        fit = evaluate(seen, fit.guess)[0]  # the snapshots' own gains, which compression has mixed
    budget, loudness = request.budget(view), free.conditions.response[0].exp()
    start = delayed_start(seen, fit, loudness, view, budget.peak, budget.most)
    # A path that no frequency shows alone may stand out once they add up.
    wanted = start.plausible | (fit.count == 0) | (request.delays is True)
    # One measured frequency says nothing of a delay.
    some = rows_where(wanted & ((whole.strength > 0).any(1).sum(1) > 1))
    # Rich channels go in small groups, which bounds their memory and spares most of the padding.
    rich = start.paths.count[some] >= _FEW
    tries = []
    for group in (some[~rich], *some[rich].split(_RICH_GROUP)):
        if len(group):
            part, own, funds = take((view, start, budget), group)
            conditions = Conditions.ideal(part, part.y.shape[1])
            conditions = replace(conditions, offsets=own.offsets, timed=own.timed)
            delayed = _allowing(part, explain(part, own.paths, conditions, funds), funds, request)
            tries.append((rows[group], part, delayed))
    return tries


def _best(view: View, free: Explanation, tries: list[Try], request: Request) -> Found:
    """In each channel, the model with the lower total."""
    if not tries:
        return _finished(view, free, request)
    found = Found.of(view, free.fit.guess, free.conditions)
    rest = torch.ones_like(found.delayed)
    for rows, part, delayed in tries:
        wins = (delayed.total < free.total[rows]) & (delayed.fit.count > 0)
        if len(some := rows_where(wins | (request.delays is True))):
            found = found.with_rows(rows[some], _finished(*take((part, delayed), some), request))
            rest[rows[some]] = False
    if len(rows := rows_where(rest)):
        found = found.with_rows(rows, _finished(*take((view, free), rows), request))
    return found
