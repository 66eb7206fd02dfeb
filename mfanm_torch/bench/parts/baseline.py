"""This version's speed against another checkout's, in one process and taking turns."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batching import concatenate, take
from ...estimator import Estimator
from ...files.channels import load_measurement
from ...model.geometry import Geometry
from ...model.simulation.metrics import FAILURE_ERROR
from ...model.simulation.scenarios import SCENARIOS
from ..harness import BATCH, Settings, Table, channel_errors, ratio, timed, with_error
from ..matching import matched_paths
from . import cdl

_PACKAGE = __name__.partition(".")[0]
# The folders of a checkout that are installed as packages.
_FOLDERS = {_PACKAGE: _PACKAGE, f"{_PACKAGE}.checkpoints": "checkpoints"}
_UNCOUNTED = ("millimetre", "terahertz")
# Channels, and those of a turn, where they are slower than `harmonic`'s.
_SIZES = dict.fromkeys(("squint", "ring", "uneven", "panels", "near"), (512, 128))
_SIZES |= {"millimetre": (64, 16), "terahertz": (8, 2)}


class Checkout:
    """Another copy of this package, whose code is run. It has the package's name while `active`."""

    def __init__(self, folder: Path) -> None:
        self._modules: dict[str, ModuleType] = {}
        with self.active():
            for name, place in _FOLDERS.items():
                start = folder / place / "__init__.py"
                spec = spec_from_file_location(name, start)
                if not start.is_file() or spec is None or spec.loader is None:
                    raise ValueError(f"{folder} is no checkout of this project: it lacks {start}")
                sys.modules[name] = module_from_spec(spec)
                spec.loader.exec_module(sys.modules[name])

    @contextmanager
    def active(self) -> Iterator[None]:
        ours = _swap_modules(self._modules)
        try:
            yield
        finally:
            self._modules = _swap_modules(ours)

    def estimator(self, geometry: Geometry | str, device: torch.device) -> Callable[..., Any]:
        """Its default `Estimator` for two uniform lines, or for a scenario of that name."""
        with self.active():
            package = sys.modules[_PACKAGE]
            if isinstance(geometry, str):
                same = package.SCENARIOS[geometry].geometry
            else:
                sizes = geometry.n_rx, geometry.n_tx
                same = package.Geometry.ula(
                    *sizes, geometry.frequencies, geometry.spacing, geometry.speed
                )
            module = package.Estimator(same).to(device)

        def estimate(y: Tensor, n_paths: int | None = None, **measured: Any) -> Any:
            with self.active():
                if pilots := measured.get("pilots"):
                    measured["pilots"] = package.Pilots(pilots.rx, pilots.tx, pilots.paired)
                return module(y, n_paths, **measured)

        return estimate

    def scenarios(self) -> list[str]:
        with self.active():
            return list(sys.modules[_PACKAGE].SCENARIOS)


def _swap_modules(modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]
    removed = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    return removed


def first_packet(path: str) -> tuple[Geometry, np.ndarray]:
    """A file's first channel (1, P, n_rx, n_tx), with NaN where it is not measured."""
    data = load_measurement(path)
    if data.pilots or any(data.geometry.positions):
        raise ValueError(f"--packet needs uniform lines and no beams, which {path} does not hold")
    return data.geometry, data.y.reshape(-1, *data.geometry.shape)[:1]


def baseline(settings: Settings) -> Iterator[Table]:
    assert settings.baseline is not None
    checkout = Checkout(Path(settings.baseline))
    cases = [(name, name not in _UNCOUNTED) for name in checkout.scenarios() if name in SCENARIOS]
    cases.append(("harmonic", False))
    rows = [_scenario(checkout, *case, settings) for case in cases[: settings.size(None, 1)]]
    if find_spec("sionna") is not None and not settings.quick:
        rows.append(_rich(checkout, settings))
    if settings.packet is not None:
        rows.append(_packet(checkout, settings.packet, settings))
    note = (
        "The default `Estimator` of this version and of the baseline, which take turns on each "
        "batch. The outcome is the failures, unless it says otherwise."
    )
    yield Table("baseline", "Against an earlier version", note, rows)


def _scenario(checkout: Checkout, name: str, counted: bool, settings: Settings) -> dict[str, Any]:
    scenario, (count, batch) = SCENARIOS[name], _SIZES.get(name, (2048, BATCH))
    channels = settings.draw(scenario, settings.size(count, 2))
    keywords: dict[str, Any] = {"n_paths": scenario.n_paths if counted else None}
    keywords |= {"snapshots": True} if scenario.snapshots else {}
    keywords |= {"pilots": channels.pilots} if channels.pilots else {}

    def outcome(runs: list[Any]) -> str:
        if name in _UNCOUNTED:
            return _channel_error(runs, channels.clean)
        truths = (take(channels, slice(i, i + batch)) for i in range(0, len(channels.y), batch))
        pairs = zip(runs, truths, strict=True)
        errors = concatenate([matched_paths(scenario.geometry, *pair)[1] for pair in pairs])
        return str(int((errors > FAILURE_ERROR).sum()))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the geometry is ambiguous")
        both = (
            Estimator(scenario.geometry).to(settings.device),
            checkout.estimator(name, settings.device),
        )
    calls, y = [partial(each, **keywords) for each in both], settings.place(channels.y)
    for call in calls:
        call(y[:1])
    return _race(
        f"`{name}`, {'count given' if counted else 'no count'}", calls, y.split(batch), outcome
    )


def _channel_error(runs: list[Any], clean: Tensor) -> str:
    errors = channel_errors(torch.cat([paths.channel for paths in runs]), clean)
    return f"{10 * errors.mean().log10():.1f} dB"


def _rich(checkout: Checkout, settings: Settings) -> dict[str, Any]:
    y, clean = cdl.cdl_channels("C", 16, settings.seed)
    calls, error = _both(checkout, cdl.GEOMETRY, settings), partial(_channel_error, clean=clean)
    return _race("CDL-C", calls, settings.place(y).split(4), error)


def _packet(checkout: Checkout, path: str, settings: Settings) -> dict[str, Any]:
    geometry, values = first_packet(path)
    y = settings.place(torch.from_numpy(values))
    ours, theirs = _both(checkout, geometry, settings)
    # A version without masks takes a frequency that is all zero for one that was not measured.
    calls: list[Callable[..., Any]] = [partial(ours, mask=~y.isnan()), theirs]
    case = f"A {'x'.join(map(str, geometry.shape))} packet"
    return _race(case, calls, [y.nan_to_num()], lambda runs: f"{int(runs[0].count)} paths")


def _both(checkout: Checkout, geometry: Geometry, settings: Settings) -> list[Callable[..., Any]]:
    """This version's estimator and the baseline's, each past its first call."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the geometry is ambiguous")
        both: list[Callable[..., Any]] = [
            Estimator(geometry).to(settings.device),
            checkout.estimator(geometry, settings.device),
        ]
    for estimator in both:
        estimator(torch.ones(1, *geometry.shape, dtype=torch.complex64, device=settings.device), 1)
    return both


def _race(
    case: str,
    calls: Sequence[Callable[..., Any]],
    batches: Sequence[Tensor],
    outcome: Callable[[list[Any]], str],
) -> dict[str, Any]:
    turns = [[timed(partial(call, batch)) for call in calls] for batch in batches]
    seconds = torch.tensor([[lap for _, lap in turn] for turn in turns])
    count = sum(map(len, batches))
    ours, theirs = (1e3 * seconds.sum(0) / count).tolist()
    return (
        {"case": case, "channels": count, "ms per channel": ours, "baseline's": theirs}
        | with_error("speed-up", ratio, seconds[:, 1], seconds[:, 0])
        | {
            name: outcome([turn[index][0] for turn in turns])
            for index, name in enumerate(("outcome", "baseline's outcome"))
        }
    )
