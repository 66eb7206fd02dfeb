"""What is wrong with a recording as a whole: silence, copied channels and clipping."""

import hashlib
import warnings

import numpy as np

from .audio import Audio

_BLOCK_VALUES = 2**19
_HEAVY_CLIPPING = 0.01
# The step of 32-bit samples, of which that of any converter is a multiple.
_FINEST_STEP = 2.0**-31


def check_faults(audio: Audio) -> None:
    """Raise for what leaves no direction to find, and warn of what may bend one."""
    count = len(audio.channels)
    # For each channel: its highest value and minus its lowest, how many samples reach those peaks,
    # and whether three in a row do, which is what tells clipping from a steady tone.
    peaks = np.full((2, count), -np.inf)
    hits, flat = np.zeros((2, count)), np.zeros((2, count), bool)
    digests = [hashlib.sha1(usedforsecurity=False) for _ in range(count)]
    size, total = _BLOCK_VALUES // count, 0
    common_step = np.inf
    for offset in range(0, len(audio), size):
        # A radio's two parts, one after the other, clip as a microphone's samples do.
        block = audio.read(offset, size)
        block = np.hstack([block.real, block.imag]) if block.dtype.kind == "c" else block
        total += block.shape[1]
        block_peaks = np.stack([block.max(1), -block.min(1)])
        if not np.isfinite(block_peaks).all():
            raise ValueError("the recording must be finite, but holds NaN or infinity")
        common_step = common_step and min(common_step, _common_step(block))
        kept, peaks = block_peaks <= peaks, np.maximum(peaks, block_peaks)
        at_peak = block == (peaks * [[1], [-1]])[..., None]
        hits = hits * kept + at_peak.sum(2)
        flat = flat & kept | (at_peak[..., 2:] & at_peak[..., 1:-1] & at_peak[..., :-2]).any(2)
        for digest, channel in zip(digests, block, strict=True):
            digest.update(channel)

    # A file may have more bits than its converter, as with 24 in 32. The samples then share a
    # coarser step. So do those of a square wave, whose step is large and spans the whole signal.
    spans = peaks.sum(0)
    is_converters = common_step <= 2.0**-15 or spans.max() > 64 * common_step
    # Dither moves a silent channel by a step or two.
    silent = spans <= 4 * max(audio.step, common_step if is_converters else 0.0)
    _check_silence(audio, silent)
    _check_copies(audio, [None if s else d.digest() for s, d in zip(silent, digests, strict=True)])
    clipped = (hits * flat).sum(0) / total * ~silent
    if clipped.max() > _HEAVY_CLIPPING:
        warnings.warn(
            f"the recording is heavily clipped ({clipped.max():.0%} of the samples of channel "
            f"{audio.channels[clipped.argmax()]}), which can bend directions and add false "
            "sources: record with less gain",
            stacklevel=2,
        )


def _common_step(block: np.ndarray) -> float:
    """The largest power of two that divides all samples: 0 if none does, infinite for zeros."""
    if np.abs(block).max() > 2**31:
        return 0.0
    steps = block / _FINEST_STEP
    whole = steps.astype(np.int64)
    if (whole != steps).any():
        return 0.0
    used_bits = int(np.bitwise_or.reduce(whole, axis=None))
    return (used_bits & -used_bits) * _FINEST_STEP or np.inf


def _check_silence(audio: Audio, silent: np.ndarray) -> None:
    if silent.all():
        raise ValueError("the recording is silent")
    names = _named(np.array(audio.channels)[silent].tolist())
    if (~silent).sum() < 2:
        raise ValueError(f"{names} silent, and a direction needs 2 that are not")
    if silent.any():
        warnings.warn(
            f"{names} silent: if the board adds playback channels, choose the microphones with "
            "--microphones",
            stacklevel=3,
        )


def _check_copies(audio: Audio, digests: list[bytes | None]) -> None:
    for digest in filter(None, digests):
        twins = [audio.channels[i] for i, other in enumerate(digests) if other == digest]
        if len(twins) > 1:
            raise ValueError(
                f"{_named(twins)} identical, so they are copies and not {audio.medium.sensor}s: "
                "record the raw channels, and choose them with --microphones"
            )


def _named(channels: list[int]) -> str:
    names = ", ".join(map(str, channels))
    return f"channels {names} are" if len(channels) > 1 else f"channel {names} is"
