"""The sources of a recording, by microphones or by a radio's antennas."""

from collections.abc import Sequence
from typing import Any

from ..estimator import Estimator
from ..files.arrays import Arrays
from ..files.extras import Extras
from ..paths.report.result import Paths
from .analysis import Analysis
from .audio import Audio


def estimate_recording(
    samples: Any,
    rate: float,
    *,
    spacing: float | None = None,
    positions: Any = None,
    speed: float | None = None,
    band: tuple[float, float] | None = None,
    frame: float | None = None,
    start: float | None = None,
    stop: float | None = None,
    microphones: Sequence[int] | None = None,
    near_field: float | None = None,
    calibration: Any = None,
    n_paths: int | None = None,
    false_alarm: float = 1e-3,
    sector: Any = None,
    carrier: float | None = None,
    pattern: Any = None,
) -> Paths:
    """Each source that stands still, strongest first. Frames are the snapshots.

    Sound is levelled first, and gives clusters whose powers compare sources but measure no level.

    Args:
        samples: (samples, channels) or (channels, samples), at `rate` Hz. Real ones are sound,
            and complex ones a radio's baseband around the `carrier` (Hz).
        spacing: metres, for a uniform line. A positive `doa` is toward the first microphone.
        positions: instead, as for `Geometry.from_positions`, or the name of a text file.
        speed: m/s; by default 343 for sound, and that of light for a radio.
        band: (low, high) in Hz; by default from the array and the signal. The frequencies used
            are the result's `geometry.frequencies`.
        frame, start, stop: seconds. Frames overlap by half, and last about 32 ms for sound.
        microphones: the channels that are microphones, counted from 0, in the positions' order.
        near_field: the metres from which spherical waves are looked for.
        calibration: one complex gain per microphone, or a file from `mfanm calibrate`.
        sector: the DOA's `(low, high)` in radians, or a dictionary of `with_sector`'s arguments.
        pattern: the microphones' `Pattern`, with its own frequencies, or a file that holds one.
    """
    audio = Audio.of(samples, rate, carrier).chosen(microphones, start, stop)
    arrays = Arrays.given(spacing, positions, speed=speed, near_field=near_field, sector=sector)
    level = audio.medium.in_rooms
    table = Extras((pattern, None)).tables()[0]
    analysis = Analysis.of(audio, arrays, band, frame, calibration, pattern=table)
    data = analysis.measured([audio], level)
    estimator = Estimator(data.geometry, delays=False, false_alarm=false_alarm, assume_ideal=level)
    paths = estimator(data.y[0], n_paths, snapshots=True)
    return paths.clusters() if level else paths
