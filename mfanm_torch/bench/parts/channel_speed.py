"""How fast `ChannelADMM` is on one thread, and how its time and memory grow."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...channel_admm.network import ChannelADMM
from ...estimator import Estimator
from ...model.channel import as_real
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ..harness import Columns, Settings, Table, race
from ..memory import in_fresh_process, resident_megabytes
from .rich_channels import FALSE_ALARM, ChannelSet

# Subcarriers and channels. Each step is ten times the one before it, in one of the two.
_SIZES = ((33, 10), (328, 10), (3276, 10), (32, 20), (32, 200), (32, 2000))


def channel_speed(settings: Settings) -> Iterator[Table]:
    count = settings.size(200, 1)
    note = (
        f"Milliseconds for each of {count} UMi channels at 10 dB, on one thread. The times as fast "
        f"are against `Estimator(false_alarm={FALSE_ALARM})` on the whole batch."
    )
    rows = in_fresh_process(settings, _routes, count, settings)
    yield Table("channel-speed", "The speed of ChannelADMM", note, rows)

    sizes = settings.size(_SIZES, _SIZES[:1])
    rows = [in_fresh_process(settings, _growth, *size, settings) for size in sizes]
    note = (
        "8x8 antennas, each size in a process of its own. The working memory is the peak, less "
        "what the process held before and what the result holds."
    )
    yield Table("channel-growth", "How ChannelADMM grows", note, rows)


def _routes(count: int, settings: Settings) -> list[Columns]:
    if not settings.quick:
        torch.set_num_threads(1)
    channels = ChannelSet.drawn("UMi", count, 0, settings.seed)
    y, network = channels.at(10, settings.seed)["y"], ChannelADMM.pretrained(channels.geometry)
    routes: dict[str, Callable[[], Any]] = {
        "torch, in a batch": partial(network, y),
        "torch, one at a time": partial(_in_parts, network, y, 1),
    }
    if not settings.quick:
        routes["torch.compile, 4 at a time"] = partial(_in_parts, torch.compile(network), y, 4)
    if not settings.quick and find_spec("onnxruntime") and find_spec("onnxscript"):
        session = _session(network)
        routes["ONNX Runtime, 4 at a time"] = partial(_in_parts, session, y, 4)
        routes["ONNX Runtime, one at a time"] = partial(_in_parts, session, y, 1)
    seconds = race(routes, rounds=settings.size(3, 1))
    search = Estimator(channels.geometry, false_alarm=FALSE_ALARM)
    seconds = race({"Estimator": lambda: search(y).channel}, rounds=1) | seconds
    return [
        {"route": name, "ms": 1e3 * lap / count, "times as fast": seconds["Estimator"] / lap}
        for name, lap in seconds.items()
    ]


def _in_parts(method: Callable[[Tensor], Any], y: Tensor, size: int) -> None:
    for part in y.split(size):
        method(part)


def _session(network: ChannelADMM) -> Callable[[Tensor], Any]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        network.export(path := Path(folder) / "channel.onnx")
        session = onnxruntime.InferenceSession(path, options)
    return lambda y: session.run(None, {"y": as_real(y).numpy()})


def _growth(n_freq: int, batch: int, settings: Settings) -> Columns:
    geometry = Geometry.ula(8, 8, 3.5e9 + 30e3 * np.arange(n_freq), SPEED_OF_LIGHT / 3.6e9 / 2)
    network = ChannelADMM.pretrained(geometry).to(settings.device)
    # The work does not depend on the values.
    y = settings.place(torch.randn(batch, *geometry.shape, dtype=torch.complex64))
    before = resident_megabytes("VmRSS")
    seconds = race({"network": lambda: network(y).channel}, rounds=2)["network"]
    # The result holds the channel, its variance and a copy of `y`.
    working = resident_megabytes("VmHWM") - before - 2.5 * y.nbytes / 1e6
    return {
        "subcarriers": n_freq,
        "batch": batch,
        "seconds": seconds,
        "working memory (MB)": working,
    }
