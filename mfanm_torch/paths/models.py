"""From starting points to the best model of each channel: with free gains or with delays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import concatenate, put, rows_where, take
from ..limits import MAX_PATHS
from ..model.factors.atom import Atom
from ..slots import resized, slots_for
from .objective.evidence import SPANNED, PathSet
from .objective.nuisance import Nuisance
from .objective.prior import Prior
from .objective.scoring import MANY_SNAPSHOTS
from .objective.view import View
from .polish import polished
from .search.departures import with_departures
from .search.explanation import Explanation, Task, cheapest, explain, overlaid
from .search.fast_paths import may_be_too_fast
from .search.mirrors import with_mirrors
from .start.delays import delayed_start

Delays = bool | Literal["auto"]

# So many free-gain paths show whether delays explain a channel. It halves the time of `cdl`.
_FEW = 7
# Channels of more are searched so many at a time, which bounds the memory of `terahertz`.
_RICH_GROUP = 8


@dataclass(frozen=True)
class Request:
    """What the user asked for, and the `precision` of the input.

    `atoms` are that with free gains and, if it may be chosen, that with delays.
    """

    atoms: tuple[Atom, ...]
    n_paths: int | None
    delays: Delays
    false_alarm: float
    assume_ideal: bool
    precision: torch.dtype

    shared_by_batch: ClassVar[bool] = True

    @property
    def fast_atoms(self) -> tuple[Atom, ...]:
        """The `atoms` with shifts beyond the Doppler range; none if nothing tells those."""
        return tuple(atom.beyond for atom in self.atoms if atom.beyond is not atom)

    @property
    def every_atom(self) -> tuple[Atom, ...]:
        return self.atoms + self.fast_atoms

    def prior(self, view: View) -> Prior:
        # Each model that may be chosen may find a path in noise.
        models = len(self.atoms) if self.delays == "auto" else 1
        return Prior.of(view, self.n_paths, self.false_alarm / models)

    def task(self, rows: Tensor, data: View) -> Task:
        return Task(rows, data.compressed(), self.prior(data))

    def allowing(self, found: Explanation) -> Explanation:
        found = with_mirrors(found, self.assume_ideal)
        if self.assume_ideal:
            return found
        found = with_departures(found)
        # An array's own errors may be all that told one side from the other.
        rows = rows_where(found.nuisance.any | (found.nuisance.signals > 0))
        return overlaid(found, [with_mirrors(take(found, rows))]) if len(rows) else found


@dataclass(frozen=True)
class Found:
    """Each channel's paths and nuisance, and the place (B,) of its `atom` among the request's.

    The parameters are padded to those of the last atom.
    """

    paths: PathSet
    nuisance: Nuisance
    atom: Tensor

    @classmethod
    def of(cls, request: Request, atom: Atom, paths: PathSet, nuisance: Nuisance) -> "Found":
        params = pad(paths.params, (0, request.atoms[-1].size - atom.size))
        place = torch.full_like(paths.count, request.every_atom.index(atom))
        return cls(PathSet(params, paths.log_power, paths.count), nuisance, place)

    @classmethod
    def joined(cls, parts: list[tuple[Tensor, "Found"]]) -> "Found":
        """One batch of `parts`, each with its channels' places."""
        slots = max(own.paths.params.shape[1] for _, own in parts)
        rows, found = concatenate([(rows, own.widened(slots)) for rows, own in parts])
        return take(found, rows.argsort())

    def widened(self, slots: int) -> "Found":
        return replace(self, paths=resized(self.paths, slots))

    def by_atom(
        self, request: Request, data: View
    ) -> Iterator[tuple[Tensor, View, PathSet, Nuisance]]:
        """For each atom that occurs: its channels, and their data, paths and nuisance."""
        for place, atom in enumerate(request.every_atom):
            if len(rows := rows_where(self.atom == place)):
                part, own = (
                    (data, self) if len(rows) == len(self.atom) else take((data, self), rows)
                )
                paths = resized(own.paths, slots_for(own.paths.count))
                paths = replace(paths, params=paths.params[..., : atom.size])
                yield rows, replace(part, atom=atom), paths, own.nuisance


@torch.no_grad()
def find(data: View, start: PathSet, request: Request) -> Found:
    """The paths of `data`, whose atom has free gains, searched from `start`."""
    best = _best_models(data, start, request)
    if request.fast_atoms:
        best = cheapest([*best, *_with_fast_paths(data, best, request)])
    return Found.joined([finished(model, request) for model in best])


def _with_fast_paths(data: View, models: list[Explanation], request: Request) -> list[Explanation]:
    """A second search, beyond the Doppler range, in the channels whose `models` point to that."""
    rows = torch.cat([model.task.rows[may_be_too_fast(model)] for model in models]).sort().values
    if not len(rows):
        return []
    wider = replace(request, atoms=request.fast_atoms)
    data = replace(take(data, rows), atom=wider.atoms[0])
    return [
        replace(model, task=replace(model.task, rows=rows[model.task.rows]))
        for model in _best_models(data, PathSet.empty(data), wider)
    ]


def _best_models(data: View, start: PathSet, request: Request) -> list[Explanation]:
    """The models of the request's `atoms`, each in the channels in which it is the best."""
    rows = torch.arange(len(start.count), device=start.count.device)
    pause = _FEW if len(request.atoms) > 1 else MAX_PATHS
    task = request.task(rows, data)
    free = explain(task, *_rehearsed(task, start, request), pause)
    paused = (free.fit.count >= pause) & (free.task.prior.most > pause)
    if not paused.all():
        free = overlaid(free, [request.allowing(take(free, rows_where(~paused)))])
    delayed = _with_delays(data, free, request)

    # The free-gain search goes on, unless delays have beaten it with fewer unknowns already.
    tried = torch.zeros_like(paused)
    for model in delayed:
        tried[model.task.rows] = True
        if paused[model.task.rows].any():
            paused[model.task.rows] &= ~_outdone(take(free, model.task.rows), model, request)
    if paused.any():
        rest = take(free, rows_where(paused))
        free = overlaid(free, [request.allowing(explain(rest.task, rest.fit, rest.nuisance))])
        if len(again := rows_where(paused & ~tried)):
            delayed += _with_delays(*take((data, free), again), request)

    if request.delays is True and delayed:
        left = ~torch.isin(rows, torch.cat([model.task.rows for model in delayed]))
        free = take(free, rows_where(left))
    return [model for model in cheapest([free, *delayed]) if len(model.task.rows)]


def _rehearsed(task: Task, start: PathSet, request: Request) -> tuple[PathSet, Nuisance]:
    """Where to start the search; for very many snapshots, at its result for fewer of them.

    In very many, an ideal array imitates the antennas' errors with far more paths than antennas,
    and no trial leads back from those. In fewer, the errors are found first.
    """
    nuisance, rows = Nuisance.none(task.data), rows_where(task.data.snapshots > MANY_SNAPSHOTS)
    if request.assume_ideal or not len(rows):
        return start, nuisance
    fewer = request.task(rows, take(task.data, rows).at_count(MANY_SNAPSHOTS))
    found = explain(fewer, *take((start, nuisance), rows))
    # Where the paths leave most antennas to spare, the usual trials find the errors.
    crowded = rows_where(found.fit.count > (1 - SPANNED) * fewer.data.y.shape[3:].numel())
    if len(crowded):
        faulty = with_departures(take(found, crowded))
        found = overlaid(found, [take(faulty, rows_where(faulty.nuisance.any))])
    slots = max(start.params.shape[1], found.fit.params.shape[1])
    rehearsed = resized(found.fit.paths, slots), found.nuisance
    return put((resized(start, slots), nuisance), rows, rehearsed)


def finished(best: Explanation, request: Request) -> tuple[Tensor, Found]:
    paths, nuisance = polished(best, request.precision)
    return best.task.rows, Found.of(request, best.task.data.atom, paths, nuisance)


def _outdone(free: Explanation, delayed: Explanation, request: Request) -> Tensor:
    ours, theirs = (
        own.fit.count * (own.task.data.n_gains + own.task.data.atom.size / 2)
        for own in (free, delayed)
    )
    return ((theirs < ours) & (delayed.cost() < free.cost())) | (request.delays is True)


def _with_delays(data: View, free: Explanation, request: Request) -> list[Explanation]:
    """The delayed model, in the channels of `free` that it may suit."""
    if len(request.atoms) == 1:
        return []
    task = request.task(free.task.rows, replace(data, atom=request.atoms[1]))
    start, nuisance, plausible = delayed_start(data, free, task)
    # A path that no frequency shows alone may stand out once they add up.
    wanted = plausible | (free.fit.count == 0) | (request.delays is True)
    wanted &= data.measured.sum(1) > 1
    # The antennas' errors that free gains have shown are a second start.
    faulty = free.nuisance.antenna_errors
    starts = (nuisance, wanted), (nuisance.with_antennas_of(free.nuisance), wanted & faulty)
    rich, found = start.count >= _FEW, []
    for first, rows in starts:
        for group in (rows_where(rows & ~rich), *rows_where(rows & rich).split(_RICH_GROUP)):
            if len(group):
                own = request.allowing(explain(*take((task, start, first), group)))
                if len(some := rows_where((own.fit.count > 0) | (request.delays is True))):
                    found.append(take(own, some))
    return found
