"""What the parts of the benchmark share: settings, tables, timing and scoring."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..batching import concatenate, map_tensors
from ..model.bounds import cramer_rao_bound
from ..model.metrics import FAILURE_ERROR, sine_errors
from ..model.scenarios import Scenario
from ..model.simulate import Channels

BATCH = 256
_TESTING, _TUNING = 1, 2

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


def race(functions: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each function's least seconds. They take turns, so a slow spell of the machine hits all."""
    laps = [
        {name: timed(function)[1] for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: min(lap[name] for lap in laps) for name in functions}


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
    good = errors <= FAILURE_ERROR
    return {
        "failures (%)": 100 * float((~good).double().mean()),
        "RMS / bound": float(errors[good].norm() / bound[good].norm()),
        "median / bound": float((errors / bound).median()),
    }


def score(
    method: Method, channels: Channels, bound: Tensor, settings: Settings
) -> dict[str, float]:
    errors, seconds = errors_of(method, channels, settings)
    return accuracy_of(errors, bound) | {"ms per channel": 1e3 * seconds}
