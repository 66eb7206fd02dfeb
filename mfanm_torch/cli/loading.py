"""From the shared flags to channels and a device."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.arrays import Arrays
from ..files.channels import load_measurement
from ..files.extras import Extras
from ..files.measured import Measured
from ..model.checks import whole_number
from ..model.geometry import Geometry
from ..recordings.analysis import MOST_BINS, Analysis
from ..recordings.audio import Audio
from ..recordings.frames import frame_count
from ..recordings.opening import is_recording, open_recording

if TYPE_CHECKING:
    import torch

_ARRAY_FLAGS = ("spacing", "rx_positions", "position_unit", "speed", "near_field", "sector")
_CHANNEL_FLAGS = (
    *("axes", "mask", "frequencies", "tx_positions", "covariance"),
    *("no_squint", "conjugate", "reverse", "whiten"),
    *("tx_pattern", "times", "rx_times", "tx_times"),
)
_RECORDING_FLAGS = ("band", "frame", "start", "stop", "microphones", "window")
_MOST_AT_ONCE, _ENTRIES_AT_ONCE = 256, 2**24
_WINDOWS_AT_ONCE = 16


class ChannelInput:
    """The channels of a file. `chosen` are the ones that were asked for.

    Covariances become snapshots, unless the command fits them as they are.
    """

    def __init__(self, options: Namespace, as_snapshots: bool = True) -> None:
        _refuse(options, _RECORDING_FLAGS, "is for recordings, not for channel files")
        more = ("key", "carrier", "calibration", "rx_pattern", "whole_pattern")
        flags = _values(options, (*_ARRAY_FLAGS, *_CHANNEL_FLAGS, *more))
        self.data = load_measurement(options.file, as_snapshots=as_snapshots, **flags).flat()
        self.name, self.geometry = Path(options.file).name, self.data.geometry
        self.chosen = _chosen(options, len(self.data.y))

    def batches(self) -> list[range]:
        return _split(self.chosen, min(_MOST_AT_ONCE, _ENTRIES_AT_ONCE // self.data.y[0].size))

    def part(self, rows: range) -> Measured:
        return self.data.flat(slice(rows.start, rows.stop))

    def describe(self) -> str:
        data, geometry = self.data, self.geometry
        snapshots = f" of {counted(data.y.shape[1], 'snapshot')}" if data.snapshots else ""
        if data.covariance:
            snapshots = f" of {counted(data.covariance, 'snapshot')}"
        parts = [
            counted(len(data.y), "covariance" if data.covariance else "channel") + snapshots,
            f"{geometry.n_rx} rx x {geometry.n_tx} tx",
            *_band_and_model(geometry),
        ]
        if data.pilots is not None:
            one_axis = data.pilots.paired or data.covariance
            beams = data.y.shape[-1:] if one_axis else data.y.shape[-2:]
            parts += [
                f"through {' x '.join(map(str, beams))}{' paired' * data.pilots.paired} beams"
            ]
        if (mask := data.mask) is not None:
            measured = ~np.isnan(data.y.diagonal(0, -2, -1)) if data.covariance else mask
            parts += [f"{100 * measured.mean():.3g}% measured"]
        return f"{self.name}: {', '.join(parts)}"


class RecordingInput:
    """The windows of a recording, each as one channel whose snapshots are its frames."""

    def __init__(self, options: Namespace, whole: Audio) -> None:
        _refuse(options, _CHANNEL_FLAGS, "is for channel files, not for recordings")
        self.audio = whole.chosen(options.microphones, options.start, options.stop)
        arrays = Arrays.given(**_values(options, _ARRAY_FLAGS))
        calibration = None if options.calibration == "none" else options.calibration
        # Every window is a search of its own, whose time goes with the bins.
        bins = MOST_BINS if options.window is None else MOST_BINS // 2
        pattern = Extras((options.rx_pattern, None), options.whole_pattern).tables()[0]
        self.analysis = Analysis.of(
            self.audio, arrays, options.band, options.frame, calibration, bins, pattern
        )
        self.name, self.geometry = Path(options.file).name, self.analysis.geometry
        self.windows = [self.audio]
        if options.window is not None:
            self.windows = self.audio.windows(options.window, self.analysis.size)
        self.chosen = _chosen(options, len(self.windows))
        self.level = self.audio.medium.in_rooms and not options.assume_ideal

    def batches(self) -> list[range]:
        """The last window may have a length of its own."""
        return [*_split(self.chosen[:-1], _WINDOWS_AT_ONCE), self.chosen[-1:]]

    def part(self, rows: range) -> Measured:
        return self.analysis.measured(self.windows[rows.start : rows.stop], self.level)

    def times(self) -> dict[str, np.ndarray]:
        """When the chosen windows start and stop."""
        edges = np.array([self.windows[i].seconds() for i in self.chosen])
        return {"start_s": edges[:, 0], "stop_s": edges[:, 1]}

    def describe(self) -> str:
        audio, size = self.audio, self.analysis.size
        parts = [
            f"{len(audio) / audio.rate:.4g} s from {len(audio.channels)} {audio.medium.sensor}s",
            f"{counted(frame_count(audio, size), 'frame')} of {1e3 * size / audio.rate:.3g} ms",
            *_band_and_model(self.geometry),
        ]
        return f"{self.name}: {', '.join(parts)}"


@contextmanager
def open_input(
    options: Namespace, as_snapshots: bool = True
) -> Iterator[ChannelInput | RecordingInput]:
    if not is_recording(options.file):
        yield ChannelInput(options, as_snapshots)
        return
    flags = _values(options, ("carrier", "start", "stop", "key"))
    with open_recording(options.file, **flags) as audio:
        yield RecordingInput(options, audio)


def whole_channels(options: Namespace) -> ChannelInput:
    """For a command that needs single snapshots, with every antenna measured."""
    takes = f"mfanm {options.command} takes single snapshots of whole channels, but {options.file}"
    if is_recording(options.file):
        raise ValueError(f"{takes} is a recording: use mfanm estimate")
    source = ChannelInput(options)
    data, mask = source.data, source.data.mask
    if data.snapshots or data.pilots:
        cause = "has snapshots" if data.snapshots else "was measured through beams"
        raise ValueError(f"{takes} {cause}: use mfanm estimate")
    if mask is not None:
        if mask.size > mask.shape[1] or mask.shape[1] == 1:
            raise ValueError(f"{takes} has entries that were not measured: use mfanm estimate")
        # Unused carriers are simply left out.
        source.geometry = data.geometry.at(np.array(data.geometry.frequencies)[mask.ravel()])
        source.data = replace(data, geometry=source.geometry, y=data.y[:, mask.ravel()])
    return source


def input_files(options: Namespace) -> list[Any]:
    """The files that a command reads, and must not overwrite."""
    names = (
        "file",
        "checkpoint",
        "calibration",
        "rx_positions",
        "tx_positions",
        "rx_pattern",
        "tx_pattern",
    )
    return [value for value in _values(options, names).values() if isinstance(value, str)]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def usable_device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way to be absent
        raise ValueError(f"cannot use the device {name!r}: {str(error)[:120]}") from None
    return device


def _values(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if hasattr(options, name)}


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name, value in _values(options, names).items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _split(rows: range, most: int) -> list[range]:
    return [rows[first:][: max(most, 1)] for first in range(0, len(rows), max(most, 1))]


def _chosen(options: Namespace, count: int) -> range:
    if options.channel is None:
        return range(count)
    index = whole_number("--channel", options.channel, 0, count - 1)
    return range(index, index + 1)


def _band_and_model(geometry: Geometry) -> list[str]:
    low, high = min(geometry.frequencies), max(geometry.frequencies)
    # Enough to tell the ends of a radio's narrow band apart.
    digits = 5 if high - low > 1e-3 * high else 8
    band = f"{geometry.n_freq} frequencies from {low:.{digits}g} to {high:.{digits}g} Hz"
    parts = (
        band if geometry.n_freq > 1 else f"at {low:.5g} Hz",
        "no squint" * bool(geometry.carrier),
        "calibrated" * bool(geometry.calibration),
        f"near field from {geometry.nearest:g} m" if geometry.nearest else "",
        "within a sector" * any(geometry.sectors),
        "with patterns" * any(geometry.patterns),
        f"Doppler within +-{geometry.doppler_range / 2:.5g} Hz" if geometry.motion else "",
    )
    return list(filter(None, parts))
