"""Evening out a recording's spectra, so that no loud bin, frame or microphone decides alone."""

import numpy as np

# A microphone this far under the median one hears only its own noise.
_DEAF = 1e-3


def levelled(y: np.ndarray, microphones: bool) -> np.ndarray:
    """`y` (S, P, n) with its own energy, spread evenly over the bins and the `microphones`.

    Each frame of each bin keeps the root of its loudness: quiet talkers count, pauses hardly.
    """
    energy = np.square(np.abs(y)).sum()
    y = _over_power(_over_power(y, (2,), 0.25), (0, 2), 0.5)
    if microphones:
        heard = np.square(np.abs(y)).sum((0, 1))
        y = _over_power(y * (heard > _DEAF * np.median(heard)), (0, 1), 0.5)
    return y * np.sqrt(energy / (np.square(np.abs(y)).sum() or 1))


def _over_power(y: np.ndarray, axes: tuple[int, ...], exponent: float) -> np.ndarray:
    power = np.square(np.abs(y)).mean(axes, keepdims=True)
    return y / np.where(power > 0, power, 1) ** exponent
