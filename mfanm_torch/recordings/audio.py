"""A stretch of a recording's channels, read in blocks from a file or from an array."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.checks import as_array, positive_number, real_array, whole_number
from .media import Medium, Radio, Sound


@dataclass(frozen=True)
class Audio:
    """The samples from `first` to before `last` of the `channels` that are microphones.

    Attributes:
        fetch: all channels (samples, channels) between two of the source's sample numbers.
        step: the distance between two sample values, or 0 if unknown.
        positions: each of the source's channels' point (channels, 3) in metres, if the file gives
            them; NaN where it does not know one.
        phase_aligned: whether phase offsets that the file gives were taken out of the samples.
        skipped: the spans of the file's samples that are left out. Sample numbers do not count
            them, but times in seconds do.
    """

    fetch: Callable[[int, int], np.ndarray]
    rate: float
    channels: tuple[int, ...]
    first: int
    last: int
    step: float = 0.0
    medium: Medium = field(default_factory=Sound)
    positions: np.ndarray | None = None
    phase_aligned: bool = False
    skipped: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, samples: Any, rate: float, carrier: float | None = None) -> "Audio":
        """`samples` (samples, channels) or (channels, samples): the longer axis is time."""
        values = as_array(samples)
        if values.dtype.kind not in "iufc" or values.ndim not in (1, 2) or not values.size:
            raise ValueError(
                "the samples must be numbers, with shape (samples, channels), got "
                f"{values.dtype} of shape {values.shape}"
            )
        table = np.atleast_2d(values)
        table = table.T if table.shape[0] < table.shape[1] else table
        channels = tuple(range(whole_number("the channel count", table.shape[1], 1, MAX_ANTENNAS)))
        rate, step = positive_number("rate", rate), float(values.dtype.kind in "iu")
        audio = cls(lambda first, last: table[first:last], rate, channels, 0, len(table), step)
        return audio.tuned(carrier, values.dtype.kind == "c")

    def tuned(self, carrier: float | None, is_complex: bool) -> "Audio":
        """Complex samples as a radio's, around the `carrier` (Hz). Real ones have none."""
        if not is_complex:
            if carrier is not None:
                raise ValueError("--carrier is for complex samples, and these are real")
            return self
        if carrier is None:
            raise ValueError(
                "complex samples need the frequency they were tuned to: pass --carrier"
            )
        if (carrier := positive_number("the carrier", carrier)) <= self.rate / 2:
            raise ValueError(
                f"a carrier of {carrier:g} Hz is under half the sample rate, {self.rate:g} Hz: "
                "give --carrier in Hz"
            )
        return replace(self, medium=Radio(carrier))

    def without(self, spans: tuple[tuple[int, int], ...]) -> "Audio":
        """A whole file, less the rising and separate `spans` (first, last) of its samples."""
        if not spans:
            return self
        edges = [0, *(edge for span in spans for edge in span), self.last]
        kept = list(zip(edges[::2], edges[1::2], strict=True))

        def fetch(first: int, last: int) -> np.ndarray:
            parts, passed = [], 0
            for begin, end in kept:
                low, high = max(begin + first - passed, begin), min(begin + last - passed, end)
                if low < high:
                    parts.append(self.fetch(low, high))
                passed += end - begin
            return np.vstack(parts)

        length = sum(end - begin for begin, end in kept)
        return replace(self, fetch=fetch, last=length, skipped=spans)

    def seconds(self) -> tuple[float, float]:
        """When the stretch starts and stops, from the start of the file."""
        first, last = self.first, self.last
        for begin, end in self.skipped:
            first += (end - begin) * (first >= begin)
            last += (end - begin) * (last > begin)
        return first / self.rate, last / self.rate

    def _sample_at(self, seconds: float) -> int:
        sample = round(seconds * self.rate)
        return sample - sum(max(min(sample, end) - begin, 0) for begin, end in self.skipped)

    def __len__(self) -> int:
        return self.last - self.first

    def read(self, offset: int, count: int) -> np.ndarray:
        """Up to `count` samples (channels, count), from `offset` into the stretch."""
        first = self.first + offset
        values = self.fetch(first, min(first + count, self.last))
        kind = complex if values.dtype.kind == "c" else float
        return values.T[list(self.channels)].astype(kind, order="C", copy=False)

    def chosen(
        self, microphones: Sequence[int] | None, start: float | None, stop: float | None
    ) -> "Audio":
        """The channels `microphones`, counted from 0, from `start` to `stop` seconds."""
        most = len(self.channels) - 1
        channels = tuple(
            whole_number("each microphone's channel, counted from 0,", index, 0, most)
            for index in (self.channels if microphones is None else microphones)
        )
        if len(set(channels)) < len(channels):
            raise ValueError(f"the microphones {list(channels)} name a channel twice")
        if len(channels) < 2:
            cause = "too few microphones were chosen" if most else "the recording is mono"
            raise ValueError(f"{cause}, and a direction needs at least 2")
        length = self.seconds()[1]
        span = real_array("start and stop", [start or 0, math.inf if stop is None else stop])
        if not 0 <= span[0] < min(span[1], length):
            raise ValueError(
                f"the recording is {length:g} s long, so it has nothing from {span[0]:g} s"
                + ("" if stop is None else f" to {stop:g} s")
            )
        first, last = (self._sample_at(min(seconds, length)) for seconds in span)
        return replace(self, channels=channels, first=first, last=last)

    def windows(self, seconds: float, least: int) -> list["Audio"]:
        """Consecutive stretches. The last takes in a rest of under half a window."""
        size = round(positive_number("the window", seconds) * self.rate)
        if size < least:
            raise ValueError(
                f"a window of {seconds:g} s is shorter than a frame of {least / self.rate:g} s"
            )
        rest = max(least, size // 2)
        starts = range(self.first, max(self.last - rest, self.first) + 1, size)
        edges = zip(starts, [*starts[1:], self.last], strict=True)
        return [replace(self, first=first, last=last) for first, last in edges]
