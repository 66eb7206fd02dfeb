"""`FixedEstimator`'s speed on one thread, alone and in a batch, against its peers."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...evaluation.nomp import NOMP
from ...exporting import onnx_bytes
from ...fixed.estimator import FixedEstimator
from ...model.simulation.scenarios import SCENARIOS
from ...solvers.exact import ExactSDP
from ...threads import single_core_workers
from ..harness import BATCH, Settings, Table
from ..methods import with_solver
from ..peers.fixed_nomp import FixedNOMP
from .baseline import Checkout

# From channels on the CPU to their angles, in any form that `evaluate` reads.
Runner = Callable[[Tensor], Any]
# The scan's points per resolution, and the steps after each path and after the last. Of those that
# take about as long for one channel as `FixedEstimator`, these fail least on `harmonic`.
NOMP_SETTINGS = (3.0, 3, 4)
_EXACT, _BASELINE = "ExactSDP(tol=1e-4)", "The baseline's FixedEstimator"
_PACKAGE = __name__.partition(".")[0]


def runner_of(module: nn.Module, y: Tensor, exported: bool) -> Runner:
    """A `FixedEstimator` or a `FixedNOMP` for channels like `y`, in ONNX Runtime if it is there."""
    if exported and _has_onnx():
        return _in_onnx_runtime(module, y)
    if isinstance(module, FixedEstimator):
        return lambda y: _angles(module(y)._asdict())
    return lambda y: _angles(module(torch.view_as_real(y)))


def _has_onnx() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "onnxruntime")))


def _angles(fields: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
    return torch.as_tensor(fields["doa"]), torch.as_tensor(fields["dod"])


def _in_onnx_runtime(module: nn.Module, y: Tensor) -> Runner:
    import onnxruntime

    if isinstance(module, FixedEstimator):
        with tempfile.TemporaryDirectory() as folder:
            module.export(path := Path(folder) / "fixed.onnx")
            model = path.read_bytes()
    else:
        model = onnx_bytes(module, {"y": torch.view_as_real(y[[0, 0]])}, {})
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(y: Tensor) -> tuple[Tensor, Tensor]:
        outputs = session.run(None, {"y": torch.view_as_real(y).numpy()})
        return _angles(dict(zip(names, outputs, strict=True)))

    return run


def laps(runners: Mapping[str, Runner], parts: Sequence[Tensor], rounds: int) -> dict[str, float]:
    """Each runner's milliseconds per channel, from each part's least time on one thread.

    They take turns, so a slow spell of the machine hits all. A turn is a stream of all the parts.
    """

    @torch.no_grad()
    def turn(run: Runner) -> list[float]:
        seconds = []
        for part in parts:
            start = time.perf_counter()
            run(part)
            seconds.append(time.perf_counter() - start)
        return seconds

    worker = single_core_workers(1)
    turns = [[worker.submit(turn, run).result() for run in runners.values()] for _ in range(rounds)]
    least = 1e3 * torch.tensor(turns).amin(0).sum(1) / sum(map(len, parts))
    return dict(zip(runners, least.tolist(), strict=True))


def fixed_latency(settings: Settings) -> Iterator[Table]:
    for name in settings.size(("harmonic", "squint"), ("harmonic",)):
        yield _speed(name, settings)


def _speed(name: str, settings: Settings) -> Table:
    scenario = SCENARIOS[name]
    geometry, count = scenario.geometry, scenario.n_paths
    y = settings.draw(scenario, settings.size(BATCH, 1)).y
    modules = {
        "FixedEstimator": FixedEstimator(geometry, count),
        "Fixed-work NOMP": FixedNOMP(geometry, count, *NOMP_SETTINGS),
    }
    # An export takes longer than all of a quick run.
    routes = (True, False) if _has_onnx() and not settings.quick else (False,)
    runners = {
        f"{label}{', ONNX' * exported}": runner_of(module, y, exported)
        for label, module in modules.items()
        for exported in routes
    }
    nomp = NOMP(geometry)
    runners["NOMP"] = lambda y: nomp(y, count)
    if settings.baseline is not None:
        runners[_BASELINE] = _earlier(Checkout(Path(settings.baseline)), name)
    rounds, few = settings.size((5, 16), (1, 1))
    slow: dict[str, Runner] = {}
    if name == "harmonic":
        exact = with_solver(ExactSDP(geometry, tol=1e-4), False, settings)
        exact(y[:1], count)  # compiles the problem
        slow[_EXACT] = lambda y: exact(y, count)
    alone = laps(runners | slow, y[:few].split(1), rounds)
    together = laps(runners, [y], rounds)
    # SCS solves one channel after another, so a part of the batch tells its time.
    together |= laps(slow, [y[:few]], rounds) if slow else {}
    rows = []
    for label in alone:
        row = {"method": label, "ms alone": alone[label], "ms in a batch": together[label]}
        for short, reference in (("baseline", _BASELINE), ("SDP", _EXACT)):
            if reference in alone:
                row[f"over {short}, alone"] = alone[reference] / alone[label]
                row[f"over {short}, batch"] = together[reference] / together[label]
        rows.append(row)
    note = (
        f"Per `{name}` channel, on one thread of the CPU: {few} channels one at a time, and a "
        f"batch of {len(y)}. Each time is the least of {rounds} turns."
    )
    return Table(f"fixed_speed_{name}", f"Speed of fixed work on {name}", note, rows)


def _earlier(checkout: Checkout, name: str) -> Runner:
    """Another version's default module. Its code imports nothing once it is built."""
    with checkout.active():
        package = sys.modules[_PACKAGE]
        scenario = package.SCENARIOS[name]
        module = package.FixedEstimator(scenario.geometry, scenario.n_paths)
    return lambda y: module(y)[:2]
