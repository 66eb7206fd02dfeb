"""`mfanm channel`."""

import warnings
from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

from ..files.channels import load_true_channel
from ..files.measured import Measured, Signs
from ..files.outputs import PLOT_SUFFIXES, check_output
from ..files.result_files import ARRAY_SUFFIXES, save_rebuilt
from ..model.geometry import Geometry
from ..recordings.opening import is_recording
from .display import figure, print_line, print_table, progress
from .loading import ChannelInput, input_files, usable_device

if TYPE_CHECKING:
    from ..channel_admm.network import ChannelADMM
    from ..channel_admm.result import ChannelEstimate

_MOST_ROWS = 20


def run(options: Namespace) -> None:
    for path, suffixes in ((options.out, ARRAY_SUFFIXES), (options.plot, PLOT_SUFFIXES)):
        if path is not None:
            check_output(path, suffixes, *input_files(options))
    if is_recording(options.file) or options.covariance:
        kind = "covariances" if options.covariance else "a recording"
        raise ValueError(
            f"{options.file} holds {kind}, and no channel to rebuild: use mfanm estimate"
        )
    source, signs = ChannelInput(options), Signs(options.conjugate, options.reverse)
    truth = None
    if options.truth:
        shape = (*source.data.y.shape[: 1 + source.data.snapshots], *source.geometry.shape)
        truth = signs.applied(load_true_channel(options.file, shape))[source.chosen]

    # After the file, so that a bad one is refused without waiting for torch.
    network = named_channel_network(source.geometry, options.checkpoint, options.earliest_delay)
    network = network.requires_grad_(False).to(usable_device(options.device))
    parts = []
    for rows in progress(source.batches(), "Estimating"):
        estimate = _estimate(network, source.part(rows), options.noise_std)
        names = ("channel", "channel_variance", "noise_std")
        parts.append({name: getattr(estimate, name).cpu().numpy() for name in names})
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if options.out is not None:
        save_rebuilt(options.out, signs.restored(results), source.geometry.frequencies)
    if options.plot is not None:
        from ..plots.spectrum import plot_spectrum

        first = _estimate(network, source.part(source.chosen[:1]), options.noise_std)
        plot_spectrum(options.plot, first, options.file)
    print_line(source.describe())
    _print_figures(source.chosen, source.part(source.chosen), results, truth)
    if source.data.snapshot_axes:
        print_line(f"If these are snapshots of one scene, pass --axes {source.data.snapshot_axes}.")


def named_channel_network(
    geometry: Geometry, name: str | None, earliest_delay: float | None
) -> "ChannelADMM":
    """The network in the file `name`, or the shipped one so called."""
    from ..channel_admm.network import ChannelADMM
    from ..solvers.choice import network_file

    return ChannelADMM.load(
        network_file(name or "channel"), geometry, earliest_delay=earliest_delay
    )


def _estimate(network: "ChannelADMM", data: Measured, noise_std: float | None) -> "ChannelEstimate":
    return network(data.y, noise_std, **data.keywords)


def _print_figures(
    chosen: range, data: Measured, results: dict[str, np.ndarray], truth: np.ndarray | None
) -> None:
    """Each channel's SNR and errors in dB, and for a batch their means."""
    channel_power, noise_power = _mean_power(results["channel"]), results["noise_std"] ** 2.0
    stated = results["channel_variance"].reshape(len(chosen), -1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"), warnings.catch_warnings(action="ignore"):
        ratios = {
            "SNR (dB)": (_mean_power(data.y) / noise_power - 1).clip(min=0),
            "expected error (dB)": stated / (channel_power + stated),
        }
        if truth is not None:
            if data.pilots is None:
                ratios["true error before (dB)"] = _mean_power(data.y - truth) / _mean_power(truth)
            ratios["true error after (dB)"] = _mean_power(results["channel"] - truth) / _mean_power(
                truth
            )
        table = np.stack(list(ratios.values()), 1)
        rows = list(zip(map(str, chosen[:_MOST_ROWS]), table, strict=False))
        rows += [(f"mean of {len(chosen)}", np.nanmean(table, 0))] * (len(chosen) > 1)
        cells = [
            [name, *(figure(value, ".1f") for value in 10 * np.log10(row))] for name, row in rows
        ]
    print_table(["channel", *ratios], cells)


def _mean_power(values: np.ndarray) -> np.ndarray:
    """Over each channel's measured entries (B,)."""
    return np.nanmean(np.abs(values.astype(complex)).reshape(len(values), -1) ** 2, 1)
