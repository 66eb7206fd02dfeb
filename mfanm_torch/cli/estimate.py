"""`mfanm estimate`."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..files import results as result_files
from ..files.channels import load_truth
from ..files.outputs import PLOT_SUFFIXES, check_output
from ..model.geometry import Geometry
from .display import figure, print_line, print_table, progress
from .loading import describe, read_channels, usable_device

if TYPE_CHECKING:
    from ..estimator import Estimator

_CHANNELS_AT_ONCE = 256
_HEADERS = ("DOA (deg)", "DOD (deg)", "delay (ns)", "power (dB)")


def run(options: Namespace) -> None:
    for path, suffixes in ((options.out, result_files.SUFFIXES), (options.plot, PLOT_SUFFIXES)):
        if path is not None:
            check_output(path, suffixes, options.file, options.checkpoint)
    geometry, y, chosen = read_channels(options)
    truth = load_truth(options.file, len(y)) if options.truth else None

    # After the file, so that a bad one is refused without waiting for torch.
    import torch

    device = usable_device(options.device)
    estimator, parts = _estimator(options, geometry).to(device), []
    for start in progress(chosen[::_CHANNELS_AT_ONCE], "Estimating"):
        part = torch.tensor(y[start : min(start + _CHANNELS_AT_ONCE, chosen.stop)], device=device)
        with torch.no_grad():
            parts.append(
                result_files.tabulate(estimator(part, options.paths, options.noise_std), part)
            )
    results = result_files.join(parts)
    records = result_files.as_records(results)

    if options.out is not None:
        result_files.save_results(options.out, results, geometry.frequencies)
    if options.plot is not None:
        from ..plots import plot_paths

        plot_paths(options.plot, geometry, y[chosen[0]], records[0]["paths"], options.file)
    if options.json:
        print(result_files.as_json(records))
        return
    print_line(describe(options, geometry, len(y)))
    for index, record in zip(chosen, records, strict=True):
        print_channel(index, record, _true_paths(truth, index, geometry) if truth else None)


def _estimator(options: Namespace, geometry: Geometry) -> "Estimator":
    from .. import ADMM, Estimator, ExactSDP
    from ..solvers.choice import named_network

    refine = not options.no_refine
    if options.solver != "network" and options.checkpoint:
        raise ValueError("--checkpoint goes with --solver network")
    solvers = {"admm": ADMM, "exact": ExactSDP}
    solver = solvers[options.solver](geometry) if options.solver in solvers else None
    if options.checkpoint:
        solver = named_network(geometry, options.checkpoint, refine)
    delays: Any = {"auto": "auto", "on": True, "off": False}[options.delays]
    return Estimator(geometry, solver, refine, delays)


def print_channel(index: int, record: dict[str, Any], truth: np.ndarray | None = None) -> None:
    """One channel's paths, each beside the true path (T, 4) that is nearest to it, if given."""
    count = len(record["paths"])
    print(
        f"\nChannel {index}: {count} path{'s' * (count != 1)}, noise std "
        f"{figure(record['noise_std'], '.3g')}, residual {figure(record['residual_db'], '.1f')} dB"
    )
    found = np.array([list(path.values()) for path in record["paths"]], float).reshape(-1, 4)
    if truth is None:
        if count:
            print_table(
                ["path", *_HEADERS], ([str(i), *_cells(row)] for i, row in enumerate(found))
            )
        return
    distance = np.nansum(np.abs(found[:, None] - truth)[..., :3] * [1, 1, 1e7], axis=-1)
    partner = dict(zip(*linear_sum_assignment(distance), strict=True))
    nothing = np.full(4, np.nan)
    pairs = [
        (str(i), row, truth[partner[i]] if i in partner else nothing) for i, row in enumerate(found)
    ]
    pairs += [("missed", nothing, row) for i, row in enumerate(truth) if i not in partner.values()]
    print_table(
        ["path", *(name for header in _HEADERS for name in (header, "true"))],
        (
            [
                label,
                *(cell for pair in zip(_cells(row), _cells(true), strict=True) for cell in pair),
            ]
            for label, row, true in pairs
        ),
    )


def _cells(path: np.ndarray) -> list[str]:
    return [figure(path[0]), figure(path[1]), figure(path[2], ".3f", 1e9), figure(path[3], ".1f")]


def _true_paths(truth: dict[str, np.ndarray], index: int, geometry: Geometry) -> np.ndarray:
    doa, dod, delay, power = (values[index] for values in truth.values())
    return np.stack([doa, dod, delay % geometry.delay_range, 10 * np.log10(power)], axis=1)
