"""How one recording becomes snapshots: its frames, its bins, and the geometry at those."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..files.arrays import Arrays
from ..files.calibration import CalibrationFile
from ..files.measured import Measured
from ..files.positions import check_size
from ..model.antennas.pattern import Pattern
from ..model.antennas.positions import check_apart, checked_positions, typical_spacing
from ..model.checks import positive_number, real_array
from ..model.geometry import Geometry
from .audio import Audio
from .band import choose_bins
from .faults import check_faults
from .frames import frame_size, loudest_frames, spectra
from .levels import levelled

MOST_BINS = 64


@dataclass(frozen=True, eq=False)
class Analysis:
    """Frames of `size` samples, whose `bins` are the frequencies of `geometry`."""

    geometry: Geometry
    size: int
    bins: np.ndarray

    @classmethod
    def of(
        cls,
        audio: Audio,
        arrays: Arrays,
        band: Any = None,
        frame: float | None = None,
        calibration: Any = None,
        most_bins: int = MOST_BINS,
        pattern: Pattern | None = None,
    ) -> "Analysis":
        """That which suits `audio`, or `ValueError`. `band` is in Hz, and `frame` in seconds."""
        speed = positive_number(
            "speed", audio.medium.speed if arrays.speed is None else arrays.speed
        )
        arrays = _with_stored_positions(audio, replace(arrays, patterns=(pattern, None)))
        points = _points(audio, arrays)
        width = 2 * np.linalg.norm(points - points.mean(0), axis=1).max()
        spacing = typical_spacing(points)
        if band is None and not spacing:
            # Elements at one point tell directions by their patterns, at any frequency.
            limits = 0.0, np.inf
        elif band is None:
            limits = audio.medium.usual_band(points, width, spacing, speed, audio.rate)
        else:
            limits = audio.medium.given_band(*_checked_band(band))
        size = frame_size(audio, frame, width / speed)
        check_faults(audio)

        known = CalibrationFile.read(calibration) if _is_path(calibration) else None
        if calibration is not None and audio.phase_aligned:
            warnings.warn(
                "the recording's spatial:phase_offset is taken out before the calibration is "
                "applied, so the calibration must not hold those offsets too",
                stacklevel=2,
            )
        binding = band is not None
        if pattern and len(pattern.response) > 1 and pattern.frequencies is None:
            raise ValueError("a pattern for a recording must name its own frequencies")
        for tabled in (known and known.hertz, pattern and pattern.frequencies):
            if isinstance(tabled, np.ndarray):
                limits = max(limits[0], tabled.min()), min(limits[1], tabled.max())
                binding = True
        bins, hertz = choose_bins(loudest_frames(audio, size), audio, limits, binding, most_bins)
        hertz = hertz.clip(*limits) if binding else hertz
        geometry = replace(arrays, speed=speed).geometry(len(points), 1, hertz)
        if band is not None:
            check_size(points, speed, max(limits[0], hertz.min()), limits[1])
        if known is not None:
            geometry = known.applied_to(geometry)
        elif calibration is not None:
            per_microphone = np.ndim(calibration) == 1
            geometry = geometry.with_calibration(
                np.reshape(calibration, (-1, 1)) if per_microphone else calibration
            )
        return cls(geometry, size, bins)

    def measured(
        self, windows: Sequence[Audio], level: bool = True, gains: bool = False
    ) -> Measured:
        """One channel for each of `windows`, which are equally long, with its frames as snapshots.

        After `level`, the noise may be taken as white, and the microphones as matched unless their
        `gains` are to be kept.
        """
        # A calibration holds the microphones' gains, and else they tell the range or the direction.
        geometry = self.geometry
        matched = gains or bool(geometry.calibration or geometry.nearest or geometry.patterns[0])
        channels = (spectra(loudest_frames(audio, self.size), self.bins) for audio in windows)
        y = np.stack([levelled(window, not matched) if level else window for window in channels])
        return Measured(self.geometry, y[..., None], snapshots=True)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _with_stored_positions(audio: Audio, arrays: Arrays) -> Arrays:
    """The `arrays`, with the recording's own positions unless the user gave others."""
    if audio.positions is None:
        return arrays
    stored = audio.positions[list(audio.channels)]
    unknown = np.array(audio.channels)[np.isnan(stored).any(1)].tolist()
    if arrays.positions[0] is None and arrays.spacing is None:
        if unknown:
            raise ValueError(
                f"the recording gives no position for the channels {unknown}: pass --spacing or "
                "--positions, or choose the others with --antennas"
            )
        return replace(arrays, positions=(stored, None))
    differences = _points(audio, arrays) - stored
    if not unknown and np.ptp(differences, axis=0).max() > 0.01 * np.ptp(stored, axis=0).max():
        warnings.warn(
            "the given spacing or positions are used, but differ from those that the recording "
            "holds (spatial:element_geometry): leave them out to use those",
            stacklevel=3,
        )
    return arrays


def _points(audio: Audio, arrays: Arrays) -> np.ndarray:
    count, positions = len(audio.channels), arrays.positions[0]
    if positions is None and arrays.spacing is None and not arrays.is_whole(0):
        raise ValueError(
            f"a recording needs the {audio.medium.sensor}s' --spacing, or their --positions"
        )
    if positions is not None and len(positions) != count:
        raise ValueError(
            f"there are {len(positions)} positions, but {count} channels: if some are "
            "playback channels, choose the microphones with --microphones"
        )
    points = checked_positions(audio.medium.sensor, arrays.side(0, count))
    if arrays.patterns[0] is None:
        check_apart(audio.medium.sensor, points)
    return points


def _checked_band(band: Any) -> tuple[float, float]:
    hertz = real_array("the band", band)
    if hertz.shape != (2,) or not hertz[0] < hertz[1]:
        raise ValueError(f"the band must be (low, high) in Hz, got {str(band)[:40]}")
    return hertz[0], hertz[1]
