"""What is wrong with a recording as a whole: silence, copied channels and clipping."""

import hashlib
import warnings

import numpy as np

from .audio import Audio

_BLOCK_VALUES = 2**19
_HEAVY_CLIPPING = 0.01


def check_faults(audio: Audio) -> None:
    """Raise for what leaves no direction to find, and warn of what may bend one."""
    count = len(audio.channels)
    # Each channel's highest and minus its lowest value, how often that comes, and whether it stays.
    peaks = np.full((2, count), -np.inf)
    hits, flat = np.zeros((2, count)), np.zeros((2, count), bool)
    digests = [hashlib.sha1(usedforsecurity=False) for _ in range(count)]
    size, total = _BLOCK_VALUES // count, 0
    for offset in range(0, len(audio), size):
        # A radio's two parts, one after the other, clip as a microphone's samples do.
        block = audio.read(offset, size)
        block = np.hstack([block.real, block.imag]) if block.dtype.kind == "c" else block
        total += block.shape[1]
        own = np.stack([block.max(1), -block.min(1)])
        if not np.isfinite(own).all():
            raise ValueError("the recording must be finite, but holds NaN or infinity")
        kept, peaks = own <= peaks, np.maximum(peaks, own)
        at_peak = block == (peaks * [[1], [-1]])[..., None]
        hits = hits * kept + at_peak.sum(2)
        flat = flat & kept | (at_peak[..., 2:] & at_peak[..., 1:-1] & at_peak[..., :-2]).any(2)
        for digest, channel in zip(digests, block, strict=True):
            digest.update(channel)

    # Dither moves a silent channel by a step or two.
    silent = peaks.sum(0) <= 4 * audio.step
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
        twins = [name for name, own in zip(audio.channels, digests, strict=True) if own == digest]
        if len(twins) > 1:
            raise ValueError(
                f"{_named(twins)} identical, so they are copies and not {audio.medium.sensor}s: "
                "record the raw channels, and choose them with --microphones"
            )


def _named(channels: list[int]) -> str:
    names = ", ".join(map(str, channels))
    return f"channels {names} are" if len(channels) > 1 else f"channel {names} is"
