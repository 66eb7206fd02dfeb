"""What the parts of the benchmark share: settings, tables, timing and scoring."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..batching import concatenate, map_tensors
from ..model.channel import energy
from ..model.simulation.bounds import cramer_rao_bound
from ..model.simulation.metrics import FAILURE_ERROR, sine_errors
from ..model.simulation.scenarios import Scenario
from ..model.simulation.simulate import Channels

BATCH = 256
# A column whose name ends so holds the standard error of the column with the rest of that name.
ERROR_MARK = " ±"
_TESTING, _TUNING = 1, 2
_RESAMPLES = 200

Value = TypeVar("Value")
# From channels (B, P, n_rx, n_tx) and a path count to the DOAs and DODs (B, L), in radians.
Method = Callable[[Tensor, int], tuple[Tensor, Tensor]]


@dataclass
class Table:
    """One result. `chart` names the columns of x, the series and each y to plot, if any."""

    name: str
    title: str
    note: str
    rows: list[dict[str, Any]] = field(default_factory=list)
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
    values = torch.stack([statistic(*(own[rows] for own in samples)) for rows in draws])
    return {name: float(statistic(*samples)), name + ERROR_MARK: float(values.std())}


def percentage(name: str, hits: Tensor) -> dict[str, float]:
    """The share of `hits` (B, ...) that are true, with its standard error."""
    return with_error(f"{name} (%)", lambda own: 100 * own.double().mean(), hits)


def channel_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Each channel's squared error over its energy (B,)."""
    return (energy(estimate.cpu() - truth) / energy(truth)).double()


def mean_db(name: str, errors: Tensor) -> dict[str, float]:
    """The mean of `channel_errors` in dB, with its standard error."""
    return with_error(f"{name} (dB)", lambda own: 10 * own.mean().log10(), errors)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top.sum() / bottom.sum()


def ratio_db(top: Tensor, bottom: Tensor) -> Tensor:
    return 10 * ratio(top, bottom).log10()


def angles_of(estimator: Callable[..., Any]) -> Method:
    def method(y: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        paths = estimator(y, n_paths)
        return paths.doa, paths.dod

    return method


def errors_of(method: Method, channels: Channels, settings: Settings) -> tuple[Tensor, float]:
    """The sine errors (B,), and the median seconds per channel over batches of `BATCH`."""
    n_paths, y = channels.doa.shape[1], settings.place(channels.y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the geometry is ambiguous")
        method(y[:1], n_paths)
        runs = [timed(lambda part=part: method(part, n_paths)) for part in y.split(BATCH)]  # type: ignore[misc]
    doa, dod = concatenate([angles for angles, _ in runs])
    seconds = torch.tensor([lap / len(angles[0]) for angles, lap in runs]).median()
    return sine_errors(doa, dod, channels.doa, channels.dod), float(seconds)


def sine_bound(scenario: Scenario, channels: Channels) -> Tensor:
    """The Cramer-Rao bound (B,) on each channel's RMS sine error."""
    return cramer_rao_bound(scenario.geometry, channels)[..., :2].square().nanmean((1, 2)).sqrt()


def accuracy_of(errors: Tensor, bound: Tensor) -> dict[str, float]:
    def over_bound(errors: Tensor, bound: Tensor) -> Tensor:
        good = errors <= FAILURE_ERROR
        return errors[good].norm() / bound[good].norm()

    return (
        percentage("failures", errors > FAILURE_ERROR)
        | with_error("RMS / bound", over_bound, errors, bound)
        | {"median / bound": float((errors / bound).median())}
    )


def score(
    method: Method, channels: Channels, bound: Tensor, settings: Settings
) -> dict[str, float]:
    errors, seconds = errors_of(method, channels, settings)
    return accuracy_of(errors, bound) | {"ms per channel": 1e3 * seconds}
