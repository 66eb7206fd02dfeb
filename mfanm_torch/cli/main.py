"""The arguments of `mfanm`. A command's module, and torch with it, loads only when it runs."""

import argparse
import re
import sys
from importlib import import_module, metadata
from typing import Any, NoReturn

from . import units
from .errors import reporting_errors

_SCENARIOS = ("harmonic", "noisy", "crowded", "close", "squint")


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

    _add_estimate(command("estimate", "Print the paths of the channels in a file."))
    _add_simulate(command("simulate", "Write synthetic channels and their true paths."))
    _add_certify(command("certify", "Estimate the paths and try to prove them unique."))
    _add_input(
        command("compare", "Run the network, ADMM and the exact SDP side by side."), one=True
    )
    _add_schedule(command("schedule", "Show the parameters that a network has learned."))
    _add_bench(command("bench", "Measure accuracy and speed against other methods."))
    return parser


def _add_geometry(group: Any) -> None:
    add = group.add_argument
    add(
        "--frequencies",
        type=units.frequencies,
        metavar="F",
        help="26GHz:30GHz:16, or a list; Hz by default",
    )
    add("--spacing", type=units.spacing, metavar="D", help="5mm, or rx,tx; metres by default")
    add("--speed", type=units.speed, metavar="V", help="m/s; that of light by default")


def _add_input(parser: argparse.ArgumentParser, one: bool = False) -> None:
    add = parser.add_argument
    add("file", help="a .npz, .npy, .mat or HDF5 file with one channel or a batch")
    add("--paths", type=int, metavar="N", help="the number of paths; from the data by default")
    add(
        "--noise-std",
        type=float,
        metavar="S",
        help="of one complex entry; from the data by default",
    )
    add("--checkpoint", metavar="NETWORK", help="a .safetensors file, or a shipped network's name")
    add("--device", default="cpu", help="a torch device, such as cuda")
    add("--json", action="store_true", help="print JSON, not a table")
    pick = "work on this channel of a batch, counted from 0"
    add(
        "--channel",
        type=int,
        metavar="I",
        help=pick + ("; all by default" if not one else "; 0 by default"),
        default=0 if one else None,
    )

    group = parser.add_argument_group("reading the file")
    _add_geometry(group)
    add = group.add_argument
    add("--carrier", type=units.frequency, metavar="F", help="add this to baseband frequencies")
    add("--key", help="the channel's name in the file; y or H by default")
    add("--axes", help="the stored axes in order, from batch, freq, rx, tx: rx,tx,freq")
    add("--conjugate", action="store_true", help="for data with the opposite phase sign, exp(+jkd)")


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    _add_input(parser)
    add = parser.add_argument
    add("--solver", choices=("network", "admm", "exact"), default="network")
    add("--delays", choices=("auto", "on", "off"), default="auto", help="fit a delay to each path")
    add("--no-refine", action="store_true", help="report the solver's own angles")
    add("--truth", action="store_true", help="show the file's true_* paths in the table")
    add("--out", metavar="FILE", help="write the results to .json, .csv, .npz or .mat")
    add("--plot", metavar="FILE", help="draw the first channel's paths to .png, .pdf or .svg")


def _add_certify(parser: argparse.ArgumentParser) -> None:
    _add_input(parser)
    add = parser.add_argument
    add("--method", choices=("auto", "least_squares", "fejer", "sdp"), default="auto")
    add("--plot", metavar="FILE", help="draw the first channel's dual polynomial")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", help="the .npz file to write")
    add("--scenario", choices=_SCENARIOS, default="harmonic", help="the defaults of all else")
    add("--channels", type=int, metavar="B", help="write a batch of this many")
    add("--paths", type=int, metavar="N")
    add("--snr", type=float, metavar="DB", help="inf for no noise")
    add("--gains", choices=("fading", "equal", "delayed"), default="fading")
    add("--gap", type=float, help="the least distance between two sines")
    add("--seed", type=int, default=0)
    add("--rx", type=int, metavar="N", help="receive antennas")
    add("--tx", type=int, metavar="N", help="transmit antennas")
    _add_geometry(parser)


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
    add("--only", metavar="PARTS", help="parts, separated by commas, or all")
    add("--baseline", metavar="FOLDER", help="another checkout of this package, to time against")
    add(
        "--packet",
        metavar="FILE",
        help="a channel file whose first channel is timed against the baseline",
    )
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
