"""`mfanm calibrate --doa`."""

import warnings
from argparse import Namespace

import numpy as np

from ..files.measured import Signs
from ..files.versions import save_arrays
from .display import print_line, print_table
from .loading import RecordingInput, open_input

_MOST_ROWS = 32


def run(options: Namespace) -> None:
    if (
        len(options.files) > 1
        or options.known
        or options.plot
        or options.window
        or options.learn != "auto"
    ):
        raise ValueError(
            "--doa and --dod measure one source in one file. To learn from several, or with "
            "--learn, --window or --plot, give known angles as --known CAPTURE:DEG"
        )
    (options.file,) = options.files
    ranges = {name: getattr(options, name) for name in ("rx_range", "tx_range")}
    with open_input(options) as source:
        data = source.part(source.chosen)
    if data.pilots:
        raise ValueError(f"{options.file} was measured through beams, not antenna by antenna")

    from ..arrays.moving_source import MAY_MOVE
    from ..arrays.one_source import calibration_from

    if isinstance(source, RecordingInput):
        # A tone turns from frame to frame, and a recording's channels never take turns.
        warnings.filterwarnings("ignore", MAY_MOVE)
    response = calibration_from(
        data.geometry,
        data.y,
        options.doa,
        options.dod,
        doa_elevation=options.doa_elevation,
        dod_elevation=options.dod_elevation,
        mask=data.mask,
        **ranges,
    )
    # In the capture's own signs, as a channel file's `calibration` is.
    response = Signs(options.conjugate, options.reverse).applied(response)
    save_arrays(options.out, 1, calibration=response, frequencies=data.geometry.frequencies)
    print_line(source.describe())
    middle = response[np.argsort(data.geometry.frequencies[: len(response)])[len(response) // 2]]
    print(f"\nThe response {'in the middle of' if len(response) > 1 else 'throughout'} the band:")
    print_table(
        ["rx", "tx", "gain (dB)", "phase (deg)"],
        (
            [
                *map(str, chain),
                f"{20 * np.log10(abs(value) + 1e-15):.1f}",
                f"{np.angle(value, True):.1f}",
            ]
            for chain, value in list(np.ndenumerate(middle))[:_MOST_ROWS]
        ),
    )
    print_line(f"Wrote {options.out}: pass it to mfanm estimate as --calibration")
