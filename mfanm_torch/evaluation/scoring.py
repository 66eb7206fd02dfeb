"""`evaluate`: runs methods on the same channels, and scores each against the truth."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batching import take
from ..model.checks import as_array, one_of, positive_number, whole_number
from ..model.geometry import Geometry
from ..model.simulation.metrics import FAILURE_ERROR, channel_errors, matched_paths
from .records import Angles, Truth, estimate_of
from .report import Report, Score

Method = Callable[..., Any]


@torch.no_grad()
def evaluate(
    methods: Mapping[str, Method],
    geometry: Geometry,
    channels: Any,
    *,
    batch_size: int | None = None,
    rounds: int = 1,
    warm_up: bool = True,
    failure_error: float = FAILURE_ERROR,
) -> Report:
    """Run each method on `channels.y`, without gradients, and compare its result with the truth.

    Args:
        methods: callables by name. Each takes `y`, and returns a channel, a tuple `(doa, dod)`,
            or a record or dict with `channel`, the angles of `Paths`, or both. One that has an
            argument `snapshots`, `mask` or `pilots` is told how `y` was measured. One that has an
            argument `n_paths` or `noise_std` without a default is given the true value.
        channels: what `simulate` returns, or any dict or object with `y` (B, [S,] P, n_rx, n_tx)
            and with `clean`, the angles, or both. `noise_std`, `mask` and `pilots` are optional.
        batch_size: the channels in one call; `None` is all. The methods take turns on each batch.
        rounds: each call is made so often, and its least time counts.
        warm_up: first try each method on one channel, so that its set-up is not timed.
        failure_error: a channel fails if the RMS error of its paths' sines is above this.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError('methods must be a dict with at least one entry, as in {"name": method}')
    truth = Truth.of(geometry, channels)
    size = len(truth.y) if batch_size is None else whole_number("batch_size", batch_size, 1)
    rounds = whole_number("rounds", rounds, 1)
    one_of("warm_up", warm_up, (True, False))
    failure_error = positive_number("failure_error", failure_error)
    runners = [_Runner(name, method, truth) for name, method in methods.items()]

    for runner in runners if warm_up else ():
        # A method that holds something of the whole batch, such as its noise levels, cannot take
        # one channel. Any real fault or warning comes again in the call that counts.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            runner.run(slice(1))
    batches = []
    for start in range(0, len(truth.y), size):
        turns = [
            [runner.run(slice(start, start + size)) for runner in runners] for _ in range(rounds)
        ]
        batches.append(
            [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]
        )
    scores = {
        runner.name: runner.score(runs, failure_error)
        for runner, runs in zip(runners, zip(*batches, strict=True), strict=True)
    }
    return Report(scores)


@dataclass(frozen=True)
class _Run:
    """One call on a batch. The errors and the count are (B,), and NaN where they do not apply."""

    result: Any
    seconds: float
    channel_errors: Tensor
    angle_errors: Tensor
    count: Tensor


class _Runner:
    """Calls one method as its signature asks, and measures what it returns."""

    def __init__(self, name: str, method: Method, truth: Truth) -> None:
        if not callable(method):
            raise ValueError(f"method {name!r} must be callable, got {type(method).__name__}")
        self.name, self.method, self.truth = name, method, truth
        self.target, positional, self.bound = method, (), {}
        if isinstance(method, partial):
            self.target, positional, self.bound = method.func, method.args, method.keywords
        function = self.target.forward if isinstance(self.target, nn.Module) else self.target
        # Those after `y`, which a `partial` has not filled.
        self.arguments = dict(list(_arguments_of(function).items())[len(positional) + 1 :])
        self.given = tuple(
            name
            for name in ("n_paths", "noise_std")
            if name in self.arguments.keys() - self.bound.keys()
            and self.arguments[name].default is inspect.Parameter.empty
        )

    def run(self, rows: slice) -> _Run:
        with self._naming_errors():
            keywords = self._keywords(rows)
        # A copy, so that a method that works in place cannot change the next one's input.
        y = self.truth.y[rows].clone()
        with _in_eval_mode(self.target):
            start = time.perf_counter()
            result = self.method(y, **keywords)
            with self._naming_errors():
                # Moving the estimate to the CPU waits for the device, so it is timed too.
                estimate = estimate_of(result)
                seconds = time.perf_counter() - start
                return _Run(result, seconds, *self._errors(estimate, rows))

    def score(self, runs: tuple[_Run, ...], failure_error: float) -> Score:
        angle_errors = torch.cat([run.angle_errors for run in runs])
        return Score(
            channel_errors=torch.cat([run.channel_errors for run in runs]),
            angle_errors=angle_errors,
            # The bound is costly, so it is left out unless there are angles to hold against it.
            bounds=angle_errors if angle_errors.isnan().all() else self.truth.bounds,
            counts=torch.cat([run.count for run in runs]),
            seconds=tuple(run.seconds for run in runs),
            results=tuple(run.result for run in runs),
            given=self.given,
            failure_error=failure_error,
        )

    def _keywords(self, rows: slice) -> dict[str, Any]:
        takes_any = any(
            argument.kind is argument.VAR_KEYWORD for argument in self.arguments.values()
        )
        keywords = {
            name: value
            for name, value in self.truth.how_measured(rows).items()
            if (takes_any or name in self.arguments) and name not in self.bound
        }
        if "n_paths" in self.given:
            keywords["n_paths"] = self.truth.n_paths()
        if "noise_std" in self.given:
            keywords["noise_std"] = self.truth.noise_std(rows)
        return keywords

    def _errors(self, estimate: dict[str, Any], rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The channel errors, the angle errors and the count."""
        truth, batch = self.truth, len(self.truth.y[rows])
        of_channel = of_angles = count = torch.full((batch,), math.nan, dtype=torch.float64)
        if estimate["channel"] is not None and truth.clean is not None:
            clean = truth.clean[rows]
            of_channel = channel_errors(_checked_channel(estimate["channel"], clean), clean)
            # NaN stands for a figure that does not apply, which a method's NaN is not.
            of_channel = of_channel.nan_to_num(math.inf, math.inf)
        if (found := Angles.of(truth.geometry, estimate, batch)) is not None:
            count = found.count.double()
            if truth.angles is not None:
                of_angles = matched_paths(truth.geometry, found, take(truth.angles, rows))[1]
        if of_channel.isnan().all() and of_angles.isnan().all():
            lacking = "`clean`" if truth.clean is None else "true angles"
            raise ValueError(f"the channels have no {lacking} to compare its result with")
        return of_channel, of_angles, count

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"method {self.name!r}: {error}") from None


def _arguments_of(function: Method) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        # Built-in functions have no signature, and are given `y` alone.
        return {}


def _checked_channel(channel: Any, clean: Tensor) -> Tensor:
    values = as_array(channel)
    if values.dtype.kind != "c" or values.shape != clean.shape:
        raise ValueError(
            f"its channel must be complex and of the shape of `clean`, {tuple(clean.shape)}, "
            f"got {values.dtype} of shape {values.shape}"
        )
    return torch.from_numpy(values.astype(complex))


@contextmanager
def _in_eval_mode(method: Method) -> Iterator[None]:
    """Switches off a module's dropout and batch statistics, and then restores each part's mode."""
    parts = method.modules() if isinstance(method, nn.Module) else ()
    training = [part for part in parts if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True
