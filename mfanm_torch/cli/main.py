"""The arguments of `mfanm`. A command's module, and torch with it, loads only when it runs."""

import argparse
import math
import re
import sys
from importlib import import_module, metadata
from typing import NoReturn

from . import flags, units
from .errors import reporting_errors

_CHANNEL_FILE = "a NumPy, MATLAB, Octave or HDF5 file with one channel or a batch"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mfanm", description="Find the paths of a wideband MIMO channel.")
    parser.add_argument("--version", action="version", version=metadata.version("mfanm-torch"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: a flag added later would break the scripts that used one.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _add_estimate(
        command("estimate", "Print the paths of the channels in a file, or a recording's sources.")
    )
    _add_channel(command("channel", "Take the noise out of rich channels, and fill in their gaps."))
    _add_calibrate(command("calibrate", "Learn the array from captures, or from one known source."))
    _add_simulate(command("simulate", "Write synthetic channels and their true paths."))
    _add_certify(command("certify", "Estimate the paths and try to prove them unique."))
    _add_input(
        command("compare", "Run the network, ADMM and the exact SDP side by side."),
        _CHANNEL_FILE,
        one=True,
    )
    _add_export(
        command("export", "Write a channel network, or a path finder, for ONNX Runtime or torch.")
    )
    _add_schedule(command("schedule", "Show the parameters that a network has learned."))
    _add_bench(command("bench", "Measure accuracy and speed against other methods."))
    return parser


def _add_input(
    parser: argparse.ArgumentParser, what: str, one: bool = False, finds_paths: bool = True
) -> None:
    add = parser.add_argument
    add("file", help=what)
    if finds_paths:
        add("--paths", type=int, metavar="N", help="the number of paths; from the data by default")
        add("--json", action="store_true", help="print JSON, not a table")
    add(
        "--noise-std",
        type=float,
        metavar="S",
        help="of one complex entry; from the data by default",
    )
    add("--checkpoint", metavar="NETWORK", help="a .safetensors file, or a shipped network's name")
    add("--device", default="cpu", help="a torch device, such as cuda")
    pick = f"work on this channel of a batch, counted from 0; {'0' if one else 'all'} by default"
    add("--channel", type=int, metavar="I", help=pick, default=0 if one else None)
    flags.add_arrays(parser)
    flags.add_reading(parser)


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    _add_input(parser, f"{_CHANNEL_FILE}, or a WAV, FLAC or SigMF recording")
    add = parser.add_argument
    add("--solver", choices=("network", "admm", "exact"), default="network")
    add("--delays", choices=("auto", "on", "off"), default="auto", help="fit a delay to each path")
    add(
        "--earliest-delay",
        type=units.seconds,
        default=0.0,
        metavar="T",
        help="report delays from here on, as in -50ns",
    )
    add(
        "--false-alarm",
        type=float,
        default=1e-3,
        metavar="P",
        help="the chance that noise alone gives a path; 0.001 by default",
    )
    add("--assume-ideal", action="store_true", help="the antennas are matched, the noise is white")
    add("--no-refine", action="store_true", help="report the solver's own angles")
    view = parser.add_mutually_exclusive_group().add_argument
    view("--clusters", action="store_true", help="report one entry per distinct arrival")
    view("--all-paths", action="store_true", help="report a recording's paths, not its clusters")
    add("--truth", action="store_true", help="show the file's true_* paths in the table")
    add("--out", metavar="FILE", help="write the results to .json, .csv, .npz or .mat")
    add("--with-channel", action="store_true", help="add the rebuilt channel to a .npz or .mat")
    add("--plot", metavar="FILE", help="draw the first channel's paths to .png, .pdf or .svg")
    flags.add_motion(parser)
    flags.add_recording(parser).add_argument(
        "--window", type=units.seconds, metavar="T", help="estimate each stretch this long alone"
    )


def _add_channel(parser: argparse.ArgumentParser) -> None:
    _add_input(parser, _CHANNEL_FILE, finds_paths=False)
    add = parser.add_argument
    _add_earliest_delay(parser)
    add("--truth", action="store_true", help="show the errors against the file's true_channel")
    add("--out", metavar="FILE", help="write the rebuilt channels to .npz or .mat")
    add("--plot", metavar="FILE", help="draw the first channel's power over delay and angle")
    flags.add_motion(parser)


def _add_earliest_delay(parser: argparse.ArgumentParser) -> None:
    meaning = "where the channel network's delays start, as in -50ns; from the data by default"
    parser.add_argument("--earliest-delay", type=units.seconds, metavar="T", help=meaning)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="CAPTURES", help="channel files or recordings of many scenes")
    add("--out", metavar="FILE", required=True, help="the .npz file to write")
    add("--plot", metavar="FILE", help="draw what was learned to .png, .pdf or .svg")
    add(
        "--known",
        type=units.known_angles,
        action="append",
        default=[],
        metavar="CAPTURE:DEG",
        help="the strongest path's DOA in a capture, from 0; add ,DOD and both elevations if known",
    )
    add("--learn", default="auto", metavar="PARTS", help="of gains,delays,coupling,positions")
    add = parser.add_argument_group("one known source, of which a batch is snapshots").add_argument
    for angle, side in (("doa", "rx"), ("dod", "tx")):
        add(
            f"--{angle}",
            type=units.angle,
            metavar="DEG",
            help=f"the azimuth, from the {side} array",
        )
        add(f"--{angle}-elevation", type=units.angle, default=0.0, metavar="DEG")
        add(
            f"--{side}-range",
            type=units.length,
            default=math.inf,
            metavar="D",
            help="from the array's centre; far away by default",
        )
    add("--channel", type=int, metavar="I", help="use only this channel of a batch")
    flags.add_arrays(parser, calibration=False)
    flags.add_motion(parser)
    flags.add_reading(parser)
    flags.add_recording(parser).add_argument(
        "--window", type=units.seconds, metavar="T", help="a capture's length; 0.5s by default"
    )
    parser.set_defaults(calibration="none", assume_ideal=True)


def _add_certify(parser: argparse.ArgumentParser) -> None:
    _add_input(parser, _CHANNEL_FILE)
    add = parser.add_argument
    add("--method", choices=("auto", "least_squares", "fejer", "sdp"), default="auto")
    add("--plot", metavar="FILE", help="draw the first channel's dual polynomial")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", help="the .npz file to write")
    add(
        "--scenario",
        default="harmonic",
        metavar="NAME",
        help="the defaults of all else: harmonic, squint, ring, panels, near and more",
    )
    add("--channels", type=int, metavar="B", help="write a batch of this many")
    add("--snapshots", type=int, metavar="S", help="so many of each scene")
    add("--paths", type=int, metavar="N")
    add("--snr", type=float, metavar="DB", help="inf for no noise")
    add("--gains", choices=("fading", "equal", "delayed"))
    add("--clustered", action="store_true", help="draw rich channels, of many clusters of rays")
    add("--faults", type=int, metavar="SEED", help="draw a faulty array; the file is not told")
    add("--gap", type=float, help="the least distance between two sines")
    add("--seed", type=int, default=0)
    for side, name in (("rx", "receive"), ("tx", "transmit")):
        add(f"--{side}", type=int, metavar="N", help=f"{name} antennas")
        add(f"--{side}-beams", type=int, metavar="K", help=f"measure through random {name} beams")
    add("--paired", action="store_true", help="use each beam with one of the other side's")
    flags.add_arrays(parser)
    flags.add_motion(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a channel file like those to come, for its arrays, frequencies and beams")
    add("--out", metavar="FILE", required=True, help="the .onnx or .pt2 file to write")
    add("--paths", type=int, metavar="N", help="find this many paths; else rebuild the channel")
    add("--at-most", action="store_true", help="--paths is an upper bound; the data tell the count")
    add("--steps", type=int, help="Gauss-Newton steps; 3 by default")
    add("--checkpoint", metavar="NETWORK", help="a .safetensors file, or a shipped network's name")
    add("--masked", action="store_true", help="take a mask too, as it does if the file has one")
    _add_earliest_delay(parser)
    add("--double", action="store_true", help="take complex128, not complex64")
    flags.add_arrays(parser)
    flags.add_reading(parser)
    parser.set_defaults(channel=None)


def _add_schedule(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", nargs="?", default="harmonic", help="a .safetensors file, or a shipped name")
    add("--plot", metavar="FILE", help="draw the schedule to .png, .pdf or .svg")


def _add_bench(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        default="bench-results",
        metavar="FOLDER",
        help="for results.json, tables and plots",
    )
    add("--quick", action="store_true", help="few channels and small sizes: a check, not a result")
    add("--only", metavar="PARTS", help="parts, separated by commas")
    add("--baseline", metavar="FOLDER", help="another checkout of this package, to time against")
    add(
        "--packet",
        metavar="FILE",
        help="a channel file whose first channel is timed against the baseline",
    )
    add("--captures", metavar="FILE", help="also score this batch of snapshots with true_doa_deg")
    add("--links", metavar="FOLDER", help="also score the .npz links here, which hold true_* keys")
    add("--seed", type=int, default=0)
    add("--device", default="cpu", help="a torch device, such as cuda")


def _joined_negatives(words: list[str]) -> list[str]:
    """argparse takes `-100MHz:100MHz:16` for a flag unless `=` ties it to its own."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(arguments: list[str] | None = None) -> int:
    def run() -> None:
        words = _joined_negatives(sys.argv[1:] if arguments is None else arguments)
        options = build_parser().parse_args(words)
        import_module(f".{options.command}", __package__).run(options)

    return reporting_errors("mfanm", run)


if __name__ == "__main__":
    sys.exit(main())
