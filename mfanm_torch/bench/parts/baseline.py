"""This version's speed against another checkout's, in one process and taking turns."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimator import Estimator
from ...evaluation.report import Report, Score
from ...evaluation.scoring import Method
from ...files.channels import load_measurement
from ...model.geometry import Geometry
from ...model.simulation.scenarios import SCENARIOS
from ..harness import BATCH, Columns, Settings, Table, counted, ratio, with_error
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


def _scenario(checkout: Checkout, name: str, given: bool, settings: Settings) -> Columns:
    scenario, (count, batch) = SCENARIOS[name], _SIZES.get(name, (2048, BATCH))
    channels = vars(settings.draw(scenario, settings.size(count, 2)))
    both = _both(checkout, scenario.geometry, settings, name)
    if given:
        both = {version: counted(estimator) for version, estimator in both.items()}
    outcome = _failures
    if name in _UNCOUNTED:
        # Their rays are too dense to tell apart, so only their channels are scored.
        channels, outcome = {key: channels[key] for key in ("y", "clean", "pilots")}, _channel_error
    report = settings.evaluate(both, scenario.geometry, channels, batch_size=batch)
    return _row(f"`{name}`, {'count given' if given else 'no count'}", report, outcome)


def _failures(score: Score) -> str:
    return str(int(score.failed.sum()))


def _channel_error(score: Score) -> str:
    return f"{score.channel_db:.1f} dB"


def _rich(checkout: Checkout, settings: Settings) -> Columns:
    y, clean = cdl.cdl_channels("C", 16, settings.seed)
    both = _both(checkout, cdl.GEOMETRY, settings)
    report = settings.evaluate(both, cdl.GEOMETRY, {"y": y, "clean": clean}, batch_size=4)
    return _row("CDL-C", report, _channel_error)


def _packet(checkout: Checkout, path: str, settings: Settings) -> Columns:
    geometry, values = first_packet(path)
    y, both = torch.from_numpy(values), _both(checkout, geometry, settings)
    # A version without masks takes a frequency that is all zero for one that was not measured.
    both["ours"] = partial(both["ours"], mask=~y.isnan())
    # A packet has no truth. It stands in for its own, and only times and counts are reported.
    report = settings.evaluate(both, geometry, dict.fromkeys(("y", "clean"), y.nan_to_num()))
    case = f"A {'x'.join(map(str, geometry.shape))} packet"
    return _row(case, report, lambda score: f"{score.paths:.0f} paths")


def _both(
    checkout: Checkout, geometry: Geometry, settings: Settings, scenario: str | None = None
) -> dict[str, Method]:
    """This version's default estimator and the baseline's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the geometry is ambiguous")
        return {
            "ours": Estimator(geometry).to(settings.device),
            "baseline": checkout.estimator(scenario or geometry, settings.device),
        }


def _row(case: str, report: Report, outcome: Callable[[Score], str]) -> Columns:
    ours, theirs = report["ours"], report["baseline"]
    return (
        {"case": case, "channels": len(ours.counts), "ms per channel": ours.ms}
        | {"baseline's": theirs.ms}
        | with_error("speed-up", ratio, torch.tensor(theirs.seconds), torch.tensor(ours.seconds))
        | {"outcome": outcome(ours), "baseline's outcome": outcome(theirs)}
    )
