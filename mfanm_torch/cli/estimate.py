"""`mfanm estimate`."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.channels import load_truth
from ..files.covariances import with_snapshots_of
from ..files.measured import Signs
from ..files.outputs import PLOT_SUFFIXES, check_output
from ..files.result_files import ARRAY_SUFFIXES, SUFFIXES, as_json, keeps_arrays, save_results
from ..files.results import Results, as_records, join, number, tabulate, without_phases
from ..model.geometry import Geometry
from . import notes
from .display import print_line, progress
from .loading import ChannelInput, RecordingInput, input_files, open_input, usable_device
from .tables import print_channel, print_windows

if TYPE_CHECKING:
    from ..estimator import Estimator

Input = ChannelInput | RecordingInput


def run(options: Namespace) -> None:
    if options.with_channel and not keeps_arrays(options.out):
        raise ValueError(
            f"--with-channel needs an --out that ends in {' or '.join(ARRAY_SUFFIXES)}"
        )
    for path, suffixes in ((options.out, SUFFIXES), (options.plot, PLOT_SUFFIXES)):
        if path is not None:
            check_output(path, suffixes, *input_files(options))
    with open_input(options, as_snapshots=False) as source:
        if isinstance(source, RecordingInput):
            _settle_for_recording(options, source)
        elif options.covariance:
            _check_for_covariance(options)
        truth = _true_paths(options, source) if options.truth else None
        results = _estimate(options, source)
        if options.out is not None:
            save_results(options.out, results, source.geometry.frequencies)
        if options.plot is not None:
            _plot(options, source, results)
        _report(options, source, results, truth)


def _settle_for_recording(options: Namespace, source: RecordingInput) -> None:
    if options.truth or options.with_channel:
        raise ValueError("--truth and --with-channel are for channel files, not for recordings")
    if options.noise_std is not None and source.level:
        raise ValueError("--noise-std needs --assume-ideal, as a recording is otherwise levelled")
    # A source's spectrum is its own, so it has no delay unless the user says so.
    options.delays = "off" if options.delays == "auto" else options.delays
    options.clusters |= source.audio.medium.in_rooms and not options.all_paths
    # Levelling has dealt with unequal microphones and noise.
    options.assume_ideal |= source.level


def _check_for_covariance(options: Namespace) -> None:
    if options.delays == "on" or options.with_channel:
        raise ValueError("--delays on and --with-channel need phases, and a covariance has none")


def _estimate(options: Namespace, source: Input) -> Results:
    # After the file, so that a bad one is refused without waiting for torch.
    import torch

    device = usable_device(options.device)
    estimator = _estimator(options, source.geometry).to(device)
    # Each window's gains would make the memory grow with a recording's length.
    arrays = keeps_arrays(options.out) and options.window is None

    @torch.no_grad()
    def estimated(rows: range) -> Results:
        part = source.part(rows)
        y = torch.tensor(part.y, device=device)
        paths = estimator(y, options.paths, options.noise_std, **part.keywords)
        results = tabulate(
            paths, clusters=options.clusters, arrays=arrays, channel=options.with_channel
        )
        return without_phases(results) if options.covariance else results

    results = join(map(estimated, progress(source.batches(), "Estimating")), len(source.chosen))
    results = Signs(options.conjugate, options.reverse).restored(results)
    return results | source.times() if isinstance(source, RecordingInput) else results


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
    return Estimator(
        geometry,
        solver,
        refine,
        delays,
        false_alarm=options.false_alarm,
        earliest_delay=options.earliest_delay,
        assume_ideal=options.assume_ideal,
    )


def _plot(options: Namespace, source: Input, results: Results) -> None:
    from ..plots.paths import plot_paths
    from ..plots.track import plot_track

    if options.window is not None:
        plot_track(options.plot, results, options.file)
        return
    first = source.part(source.chosen[:1])
    if first.covariance:
        # The picture depends on the covariance alone, so the fewest snapshots that have it will do.
        first = with_snapshots_of(replace(first, covariance=first.y.shape[-1]))
    record = as_records(results)[0]
    plot_paths(
        options.plot, replace(first, y=first.y[0]), record, options.file, options.earliest_delay
    )


def _report(options: Namespace, source: Input, results: Results, truth: Any) -> None:
    records, recording = as_records(results), isinstance(source, RecordingInput)
    data = source.part(source.chosen[:1] if recording else source.chosen)
    doubts = notes.doubts(results, data, options.clusters, recording)
    if options.json:
        print(as_json(records))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=1)
        return
    print_line(source.describe())
    if options.window is not None:
        print_windows(records)
    else:
        for index, record in zip(source.chosen, records, strict=True):
            title = "Recording" if recording else f"Channel {index}"
            noun = "cluster" if options.clusters else "path"
            print_channel(title, record, noun, truth and truth[index])
    hints = notes.hints(results, data, options.earliest_delay)
    if remarks := [*notes.allowances(results, data), *doubts, *hints]:
        print("", *remarks, sep="\n")


def _true_paths(options: Namespace, source: Any) -> list[list[dict[str, Any]]]:
    """Each channel's, named as results are."""
    count, first = len(source.data.y), options.earliest_delay
    truth = {name[5:]: values for name, values in load_truth(options.file, count).items()}
    truth["delay_s"] = first + (truth["delay_s"] - first) % source.geometry.delay_range
    with np.errstate(divide="ignore"):
        truth["power_db"] = 10 * np.log10(truth.pop("power"))
    return [
        [{name: number(values[b, i]) for name, values in truth.items()} for i in range(len(row))]
        for b, row in enumerate(truth["doa_deg"])
    ]
