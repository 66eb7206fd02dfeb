"""What the parts of the benchmark share: settings, tables, timing, and columns of figures."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..batching import map_tensors
from ..evaluation.report import Report, Score
from ..evaluation.scoring import Method, evaluate
from ..model.geometry import Geometry
from ..model.simulation.metrics import channel_errors, mean_in_db, over_bound
from ..model.simulation.scenarios import Scenario
from ..model.simulation.simulate import Channels

BATCH = 256
# A column whose name ends so holds the standard error of the column with the rest of that name.
ERROR_MARK = " ±"
_TESTING, _TUNING = 1, 2
_RESAMPLES = 200
_NORMAL_95 = 1.96

Value = TypeVar("Value")
# Some cells of a table's row, by their headings.
Columns = dict[str, Any]


@dataclass
class Table:
    """One result. `chart` names the columns of x, the series and each y to plot, if any."""

    name: str
    title: str
    note: str
    rows: list[Columns] = field(default_factory=list)
    chart: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settings:
    seed: int
    quick: bool
    device: torch.device
    links: str | None = None
    baseline: str | None = None
    packet: str | None = None
    captures: str | None = None

    def size(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def draw(
        self, scenario: Scenario, count: int, tuning: bool = False, **changes: Any
    ) -> Channels:
        """Channels in complex64. Methods are tuned on other channels than they are scored on."""
        seed = (self.seed, _TUNING if tuning else _TESTING)
        return scenario.simulate(count, seed, **({"dtype": torch.complex64} | changes))

    def place(self, record: Value) -> Value:
        return map_tensors(lambda tensor: tensor.to(self.device), record)

    def evaluate(
        self, methods: Mapping[Any, Any], geometry: Geometry, channels: Any, **options: Any
    ) -> Report:
        """`evaluate` on this run's device. A quick run's times mean little, so it warms nothing."""
        record = channels if isinstance(channels, dict) else vars(channels)
        placed = {name: self.place(values) for name, values in record.items()}
        return evaluate(methods, geometry, placed, warm_up=not self.quick, **options)

    def score(self, method: Method, geometry: Geometry, channels: Any, **options: Any) -> Score:
        """The same for one method."""
        return self.evaluate({"method": method}, geometry, channels, **options)["method"]


def counted(estimator: Method) -> Method:
    """The `estimator` with a count that it must be given, so that `evaluate` gives the true one."""
    return lambda y, n_paths, **measured: estimator(y, n_paths, **measured)


def paths_of(score: Score) -> Any:
    """The `Paths` of a method that was called once, on the CPU."""
    (paths,) = score.results
    return map_tensors(Tensor.cpu, paths)


def timed(function: Callable[[], Value]) -> tuple[Value, float]:
    """The result, on the CPU, and the seconds until it was there."""
    start = time.perf_counter()
    result = map_tensors(Tensor.cpu, function())
    return result, time.perf_counter() - start


def race(functions: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each function's least seconds. They take turns, so a slow spell of the machine hits all."""
    laps = [
        {name: timed(function)[1] for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: min(lap[name] for lap in laps) for name in functions}


def with_error(name: str, statistic: Callable[..., Tensor], *samples: Tensor) -> dict[str, float]:
    """Two columns: the `statistic` of the channels' `samples`, and its bootstrap standard error."""
    count = len(samples[0])
    draws = torch.randint(count, (_RESAMPLES, count), generator=torch.Generator().manual_seed(0))
    values = torch.stack([statistic(*(sample[rows] for sample in samples)) for rows in draws])
    return {name: float(statistic(*samples)), name + ERROR_MARK: float(values.std())}


def percentage(name: str, hits: Tensor) -> dict[str, float]:
    """The share of `hits` (B, ...) that are true, with its standard error."""
    return with_error(f"{name} (%)", lambda sample: 100 * sample.double().mean(), hits)


def mean_db(name: str, errors: Tensor) -> dict[str, float]:
    """The mean of `channel_errors` in dB, with its standard error."""
    return with_error(f"{name} (dB)", mean_in_db, errors)


def error_db(name: str, estimate: Tensor, truth: Tensor) -> dict[str, float]:
    """`mean_db` of channels that were estimated outside `evaluate`."""
    return mean_db(name, channel_errors(estimate, truth))


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top.sum() / bottom.sum()


def ratio_db(top: Tensor, bottom: Tensor) -> Tensor:
    return 10 * ratio(top, bottom).log10()


def rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


def rms_of_kept(values: Tensor, kept: Tensor) -> Tensor:
    return rms(values[kept])


def covered(errors: Tensor, deviations: Tensor) -> Tensor:
    """Whether the 95% intervals hold the truth. That of a missing path does not."""
    return errors.abs() <= _NORMAL_95 * deviations


# The columns that each name stands for, with the standard errors of `evaluate`'s figures.
_METRICS: dict[str, Callable[[Score], Columns]] = {
    "failures": lambda score: percentage("failures", score.failed),
    "over_bound": lambda score: with_error(
        "RMS / bound", over_bound, score.angle_errors, score.bounds
    ),
    "median": lambda score: {"median / bound": float((score.angle_errors / score.bounds).median())},
    "median paths": lambda score: {"median paths": int(score.counts.median())},
    "ms": lambda score: {"ms per channel": score.ms},
}
ACCURACY = ("failures", "over_bound", "median")


def columns(score: Score, *metrics: str) -> Columns:
    """The columns of the named `metrics`; by default `ACCURACY` and the time."""
    cells = (_METRICS[name](score) for name in metrics or (*ACCURACY, "ms"))
    return {heading: value for part in cells for heading, value in part.items()}


def rows_of(report: Report, heading: str = "method") -> list[Columns]:
    """A row of the default `columns` for each method, with its name under `heading`."""
    return [{heading: name} | columns(score) for name, score in report.items()]
