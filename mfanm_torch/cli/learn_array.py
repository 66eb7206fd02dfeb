"""`mfanm calibrate` without `--doa`."""

import math
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.measured import Measured
from .display import figure, print_line, print_table, stages
from .loading import ChannelInput, RecordingInput, counted, open_input

if TYPE_CHECKING:
    from ..arrays.response import ArrayResponse

_WINDOW_SECONDS, _MOST_ROWS = 0.5, 32
# A long recording gives so many windows, evenly spread.
_MOST_WINDOWS = 400


def run(options: Namespace) -> None:
    if (
        options.doa_elevation
        or options.dod_elevation
        or math.isfinite(min(options.rx_range, options.tx_range))
    ):
        raise ValueError("a source's elevation or range goes with its --doa: or use --known")
    parts = list(_parts(options))
    count = sum(len(part.y) for part in parts)

    import torch

    from ..arrays.captures import Captures, known_angles
    from ..arrays.elements import PARTS
    from ..arrays.learn import RELATIVE, learned
    from ..arrays.response import ArrayResponse

    geometry, choose = parts[0].geometry, options.learn == "auto"
    ideal = ArrayResponse(geometry, PARTS if choose else options.learn.split(","))
    y = [np.nan_to_num(part.y if part.snapshots else part.y[:, None]) for part in parts]
    known = known_angles(options.known, count)
    captures = Captures.of(geometry, y, True, None, torch.device("cpu"), **known)
    with stages() as announce:
        array = learned(ideal, captures, choose, announce)
    array.save(options.out)
    _report(array, count)
    if array.anchored:
        print("The angles are anchored.")
    else:
        print(f"Note that {RELATIVE}: pass --known CAPTURE:DEG")
    if options.plot is not None:
        from ..plots.array import plot_array

        plot_array(options.plot, array, options.files[0])
    print_line(f"Wrote {options.out}: pass it to mfanm estimate or export as --calibration")


def _parts(options: Namespace) -> Iterator[Measured]:
    """Each file's captures, all on one geometry."""
    first: ChannelInput | RecordingInput | None = None
    for file in options.files:
        with open_input(Namespace(**vars(options), file=file)) as source:
            first = first or source
            if type(source) is not type(first):
                raise ValueError("give channel files or recordings, not both")
            print_line(source.describe())
            if isinstance(source, RecordingInput) and isinstance(first, RecordingInput):
                yield from _windows(source, first, options.window)
                continue
            part = source.part(source.chosen)
        if part.pilots:
            raise ValueError(f"{file} was measured through beams, not antenna by antenna")
        if part.geometry != first.geometry:
            raise ValueError(f"{file} has {part.geometry}, unlike the first: {first.geometry}")
        yield part


def _windows(source: RecordingInput, first: RecordingInput, seconds: Any) -> Iterator[Measured]:
    """A recording's, in the frames and the bins of the `first` one."""
    audio, analysis = source.audio, first.analysis
    if (audio.rate, audio.medium) != (first.audio.rate, first.audio.medium):
        raise ValueError(f"{source.name} has another rate or carrier than {first.name}")
    windows = audio.windows(seconds or _WINDOW_SECONDS, analysis.size)
    for window in windows[:: -(-len(windows) // _MOST_WINDOWS)]:
        yield analysis.measured([window], audio.medium.in_rooms, gains=True)


def _report(array: "ArrayResponse", count: int) -> None:
    assert array.held_out is not None
    before, after = array.held_out
    if not array.learn:
        print(f"\nThe nominal array fits {counted(count, 'capture')} as well as any, and is kept.")
    else:
        print(f"\nLearned from {counted(count, 'capture')}: {', '.join(array.learn)}.")
        rows = []
        for name, side in zip(("rx", "tx"), array.sides, strict=True):
            gains, coupling = side.gains.detach(), side.coupling.detach().abs().fill_diagonal_(0)
            columns = (
                20 * gains.abs().log10(),
                gains.angle().rad2deg(),
                1e9 * side.delays.detach() + 0.0,
                20 * coupling.amax(1).log10().nan_to_num(neginf=math.nan),
                1e3 * side.offsets.detach().norm(dim=1),
            )
            for index, values in enumerate(zip(*(own.tolist() for own in columns), strict=True)):
                rows += [[f"{name} {index}", *map(figure, values)]] * (side.array.n > 1)
        headers = ["antenna", "gain (dB)", "phase (deg)", "delay (ns)", "coupling (dB)"]
        print_table([*headers, "offset (mm)"], rows[:_MOST_ROWS])
    print(f"Held-out error: {before:.1f} dB before, {after:.1f} dB after, the noise included.")
