"""What sets a microphone's real samples apart from a radio's complex ones."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..files.positions import check_size
from ..model.geometry import SPEED_OF_LIGHT

SPEED_OF_SOUND = 343.0
# A wave that takes much of a frame to cross the array is no longer just a phase at each frequency.
_CROSSINGS = 16
# Higher bins hold the anti-alias filter's slope.
_TOP_SHARE = 0.95
# An array under a quarter of a wavelength wide tells little, and echoes blur even that.
_LEAST_WAVELENGTHS = 0.25
# Microphones this many wavelengths apart, at the top of speech, are likelier a slip of units.
_SPEECH_TOP, _MOST_WAVELENGTHS = 8000.0, 40


@dataclass(frozen=True)
class Sound:
    """Real samples, whose bin 0 is at 0 Hz."""

    carrier = 0.0
    speed = SPEED_OF_SOUND
    sensor = "microphone"
    # In a room the noise is far from white, and echoes abound: level the spectra, report clusters.
    in_rooms = True
    # At most one of every `stride` neighbouring bins is used.
    stride = 1

    def usual_frame(self, rate: float, length: int, crossing: float) -> float:
        """In samples, for a recording of `length`, and an array that takes `crossing` to cross."""
        return max(0.032 * rate, 64, _CROSSINGS * crossing)

    def bins(self, size: int) -> np.ndarray:
        """Those of a frame that may be used. The lowest two hold what is left of an offset."""
        return np.arange(2, int(_TOP_SHARE * size / 2) + 1)

    def usual_band(
        self, points: np.ndarray, width: float, spacing: float, speed: float, rate: float
    ) -> tuple[float, float]:
        """The band (Hz) that suits an array, given in metres.

        It ends at a spacing of one wavelength. Single frequencies alias from half of that, but each
        has its false lobes elsewhere.
        """
        top = min(rate / 2, _SPEECH_TOP)
        if spacing * top / speed > _MOST_WAVELENGTHS:
            raise ValueError(
                f"the microphones are {spacing:g} m apart: is that in cm or mm rather than metres? "
                "Give the unit, or if they are so far apart, the --band"
            )
        check_size(points, speed, top / 4, top)
        return _LEAST_WAVELENGTHS * speed / width, speed / spacing

    def given_band(self, low: float, high: float) -> tuple[float, float]:
        if low < 0:
            raise ValueError(f"the band of a sound cannot start at {low:g} Hz")
        return low, high

    def offsets(self, frames: np.ndarray) -> np.ndarray:
        """What is no wave in `frames` (S, channels, size)."""
        return frames.mean(2, keepdims=True)


@dataclass(frozen=True)
class Radio:
    """Complex samples, whose bin 0 is at the `carrier` (Hz). It has the members of `Sound`."""

    carrier: float
    speed = SPEED_OF_LIGHT
    sensor = "antenna"
    in_rooms = False
    # A window makes neighbours share their noise. With few bins, that would pass for a source.
    stride = 3

    def usual_frame(self, rate: float, length: int, crossing: float) -> float:
        """Long ones raise a narrow signal over the noise, but there must be many."""
        # With a radio's SNR, the squint within a wide bin would show as a second source.
        return max(min(length / 128, 1024), min(_CROSSINGS**2 * crossing, length / 8))

    def bins(self, size: int) -> np.ndarray:
        top = int(_TOP_SHARE * size / 2)
        return np.arange(-top, top + 1)

    def usual_band(
        self, points: np.ndarray, width: float, spacing: float, speed: float, rate: float
    ) -> tuple[float, float]:
        band = self.carrier - rate / 2, self.carrier + rate / 2
        check_size(points, speed, *band)
        return band

    def given_band(self, low: float, high: float) -> tuple[float, float]:
        """From frequencies in full, or from offsets."""
        shift = self.carrier * (high < self.carrier / 2)
        return low + shift, high + shift

    def offsets(self, frames: np.ndarray) -> np.ndarray:
        """The receivers' leakage. It is the same in all frames, unlike a signal near the centre."""
        offsets = frames.mean((0, 2), keepdims=True)
        if 2 * np.square(np.abs(offsets)).mean() > np.vdot(frames, frames).real / frames.size:
            warnings.warn(
                "most of the energy is a constant, which is removed as the receivers' leakage: if "
                "it is a source's carrier, tune a little beside it",
                stacklevel=2,
            )
        return offsets


Medium = Sound | Radio
