"""Which bins of a recording's spectrum are worth fitting."""

import numpy as np

from .audio import Audio
from .frames import spectra

_DYNAMIC_RANGE = 1e-6
# A bin counts as coherent if its largest singular value exceeds that of noise by about so many
# standard deviations. Lower keeps weaker sources' bins, and more bins of mere noise.
_MARGIN = 2.5


def choose_bins(
    frames: np.ndarray, audio: Audio, band: tuple[float, float], binding: bool, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The bins of `frames` (S, channels, size) that hold sound, at `most`, and their frequencies.

    They are within `band`. If it is not `binding` and holds no sound, they are where the sound is.
    """
    size = frames.shape[-1]
    bins, step = audio.medium.bins(size), audio.rate / size
    hertz = audio.medium.carrier + step * bins
    inside = (band[0] <= hertz) & (hertz <= band[1])
    if binding and not inside.any():
        raise ValueError(
            f"the band {band[0]:g} to {band[1]:g} Hz holds no bin: those of this recording are "
            f"{step:.3g} Hz apart, from {hertz[0]:g} to {hertz[-1]:g} Hz"
        )
    values = spectra(frames, bins)
    level = np.maximum(np.square(np.abs(values)).sum((0, 2)), 1e-300)
    # Frequency reassignment tells how many bins away each bin's sound really is. A tone leaks into
    # its neighbours with the phases of its true frequency, so those neighbours must not be used.
    turning = np.einsum("spn,spn->p", spectra(frames, bins, slope=True), values.conj())
    offsets = -turning.imag / level * size / (2 * np.pi)
    centred = (np.abs(offsets) < 0.75) & (level > _DYNAMIC_RANGE * level.max())
    directed = centred & _coherent(values)

    options = [inside & directed, directed & (not binding), inside & centred, inside, level > 0]
    usable = np.flatnonzero(next(option for option in options if option.any()))
    groups = np.array_split(usable, min(-(-len(usable) // audio.medium.stride), most))
    kept = np.array([group[level[group].argmax()] for group in groups])
    return bins[kept], hertz[kept] + step * offsets[kept].clip(-0.75, 0.75)


def _coherent(values: np.ndarray) -> np.ndarray:
    """Whether each bin's microphones agree more than independent noise would; true if unsure."""
    norms = np.linalg.norm(values, axis=0)
    unit = (values / np.maximum(norms, 1e-300)).transpose(1, 0, 2)
    n_snapshots, channels = len(values), (norms > 0).any(0).sum()
    noise_reach = 1 + (np.sqrt(channels) + _MARGIN) / np.sqrt(n_snapshots)
    if noise_reach**2 > 0.8 * channels:
        return np.ones(len(unit), bool)
    return np.linalg.norm(unit, ord=2, axis=(1, 2)) > noise_reach
