"""The groups of flags that several commands share."""

from argparse import ArgumentParser
from typing import Any

from . import units


def add_arrays(parser: ArgumentParser, calibration: bool = True) -> None:
    add = parser.add_argument_group("the arrays and the band").add_argument
    add(
        "--frequencies",
        type=units.frequencies,
        metavar="F",
        help="26GHz:30GHz:16, or a list; Hz by default",
    )
    add("--spacing", type=units.spacing, metavar="D", help="5mm, or rx,tx; metres by default")
    where = "a CSV, JSON, YAML or XML file of x, y and z, or distances on a line: 0,4cm,12cm"
    add("--rx-positions", "--positions", type=units.positions, metavar="FILE", help=where)
    add("--tx-positions", type=units.positions, metavar="FILE", help="likewise")
    add("--position-unit", metavar="UNIT", help="of a file that names none: m, cm, mm, um or in")
    add("--speed", type=units.speed, metavar="V", help="m/s; that of light, or sound in recordings")
    add("--carrier", type=units.frequency, metavar="F", help="what baseband data was tuned to")
    add("--no-squint", action="store_true", help="the arrays' phases are those of the --carrier")
    add("--near-field", type=units.length, metavar="D", help="spherical waves from this range on")
    add(
        "--sector",
        type=units.sector,
        metavar="LOW:HIGH",
        help="where paths can be, in degrees: -20:20, or doa=-20:20,dod=0:45,doa_elevation=0:30",
    )
    table = "a table of response and azimuths_deg, and perhaps elevations_deg; or none"
    add("--rx-pattern", "--pattern", metavar="FILE", help=table)
    add("--tx-pattern", metavar="FILE", help="likewise")
    add("--whole-pattern", action="store_true", help="the tables hold the positions' phases too")
    if calibration:
        add("--calibration", metavar="FILE", help="as mfanm calibrate writes it, or none")


def add_motion(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("motion").add_argument
    when = (
        "the snapshots' times, for Doppler shifts: 0:1.8ms:16, a list, a key of the file, or none"
    )
    add("--times", type=units.times, metavar="T", help=when)
    turns = "when each antenna is sampled within a snapshot: 0,0,60us,60us"
    add("--rx-times", type=units.times, metavar="T", help=turns)
    add("--tx-times", type=units.times, metavar="T", help="likewise")


def add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading a channel file").add_argument
    add(
        "--key", help="the channel's name in the file (y, H, run.H), or a SigMF archive's recording"
    )
    add("--axes", help="the stored axes in order, from batch, snapshot, freq, rx, tx: rx,tx,freq")
    add("--mask", metavar="KEY", help="the mask's name in the file, or none; mask by default")
    add(
        "--covariance",
        type=units.count,
        metavar="COUNT",
        help="the file holds covariances, each the mean of x x^H over this many snapshots",
    )
    add("--conjugate", action="store_true", help="for data whose phase advances with delay")
    add("--reverse", choices=("rx", "tx", "both"), help="for lines whose angles come out mirrored")
    add("--whiten", action="store_true", help="for noise that enters before the receive beams")


def add_recording(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("reading a recording")
    add = group.add_argument
    add(
        "--microphones",
        "--antennas",
        type=units.indices,
        metavar="LIST",
        help="their channels, from 0: 1-4",
    )
    add("--band", type=units.band, metavar="LOW:HIGH", help="300Hz:4kHz; from the data by default")
    add("--frame", type=units.seconds, metavar="T", help="a frame's length; about 32ms by default")
    add("--start", type=units.seconds, metavar="T", help="leave out what comes before")
    add("--stop", type=units.seconds, metavar="T", help="leave out what comes after")
    return group
