"""A calibration source that moves while the antennas are sampled in turn.

Each antenna then sees the source's Doppler phase at a time of its own, which looks just like an
error of its chain. The snapshots tell the Doppler shift, so that phase can be taken out.
"""

import warnings

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.optimize import minimize_scalar

from ..model.geometry import Geometry, evenly_spread
from ..model.motion import Motion

MAY_MOVE = "the capture's phase turns steadily from one snapshot to the next"
# We do not warn about a Doppler phase under this many radians, which is less than a calibration's
# usual error.
_HARMLESS_PHASE = 0.02
# One Doppler shift must explain this share of the energy, beyond what it does by chance. A lower
# share follows weaker sources, and more often takes noise for motion.
_LEAST_SHARE = 0.3
# The coarse scan uses at most this many frequencies. Each costs an FFT and averages more noise.
_SCANNED_FREQUENCIES = 8


def without_motion(geometry: Geometry, y: np.ndarray) -> np.ndarray:
    """The capture `y` (..., P, n_rx, n_tx) as if all its antennas were sampled at once."""
    motion = geometry.motion
    if motion is None:
        _warn_if_turning(y)
        return y
    # A capture without a snapshot for each time shows no motion, and is taken to stand still.
    if not any(motion.antenna_times) or y.shape[-4:-3] != (len(motion.times),):
        return y
    hertz = np.array(geometry.frequencies)
    scaling = np.ones_like(hertz) if geometry.carrier else hertz / hertz.mean()
    # Only the snapshots' times set the Doppler range. The antennas' sampling times cannot widen it,
    # since the antennas' phases are the unknowns.
    span = Motion(motion.times, (None, None)).doppler_range(geometry.arrays)
    scenes = y.reshape(-1, *y.shape[-4:])
    found = [_doppler_shift(scene, motion.parts[0], scaling, span) for scene in scenes]
    shifts, turns = np.nan_to_num(found), motion.parts[1][:, None] + motion.parts[2]
    if np.isnan(found).any():
        warnings.warn(
            "the capture's snapshots follow no one Doppler shift, so the source is taken to stand "
            "still. If it moved, its motion is now in the calibration: capture it at rest",
            stacklevel=3,
        )
    elif 2 * np.pi * np.abs(shifts).max() * np.ptp(turns) > _HARMLESS_PHASE:
        warnings.warn(
            f"the source moves, with a Doppler shift of {max(shifts, key=abs):.5g} Hz, whose phase "
            f"is kept out of the calibration. If the true shift is beyond +-{span / 2:.5g} Hz, the "
            "calibration is wrong: capture the source at rest",
            stacklevel=3,
        )
    cycles = np.einsum("b,p,mn->bpmn", shifts, scaling, turns)
    return (scenes * np.exp(-2j * np.pi * cycles[:, None])).reshape(y.shape)


def _doppler_shift(y: np.ndarray, seconds: np.ndarray, scaling: np.ndarray, span: float) -> float:
    """The Hz within half of `span` that best explain `y` (S, P, n_rx, n_tx); NaN if none do.

    The snapshots are at `seconds` (S,), and each frequency's shift is `scaling` (P,) times it.
    Every chain has a free gain at every frequency.
    """
    y, seconds = y.reshape(*y.shape[:2], -1), seconds - seconds.min()
    powers = np.square(np.abs(y)).sum(0)
    if not powers.any():
        return 0.0
    counts = np.maximum((y != 0).sum(0), 1)

    def explained(shift: float) -> float:
        turns = np.exp(-2j * np.pi * shift * np.outer(seconds, scaling))
        return float((np.abs(np.einsum("spn,sp->pn", y, turns)) ** 2 / counts).sum() / powers.sum())

    # Scan the strongest chain coarsely, by an FFT after rounding the times to a fine uniform grid.
    step, chain = 1 / (8 * seconds.max()), powers.sum(0).argmax()
    shifts, time_step = np.arange(-span / 2, span / 2, step), 1 / (16 * span)
    time_indices, heights = np.round(seconds / time_step).astype(int), np.zeros(len(shifts))
    live = np.flatnonzero(powers[:, chain])
    for index in live[evenly_spread(scaling[live], min(len(live), _SCANNED_FREQUENCIES))]:
        gridded = np.zeros(next_fast_len(16 * int(time_indices.max() + 1)), complex)
        np.add.at(gridded, time_indices, y[:, index, chain])
        bins = np.round(shifts * scaling[index] * time_step * len(gridded)).astype(int)
        heights += np.abs(fft(gridded)[bins]) ** 2
    coarse = shifts[heights.argmax()]
    bounds, options = (coarse - 2 * step, coarse + 2 * step), {"xatol": 1e-4 * step}
    best = minimize_scalar(lambda shift: -explained(shift), bounds=bounds, options=options)
    chance = 1 / counts.max()
    return float(best.x) if -best.fun - chance >= _LEAST_SHARE * (1 - chance) else np.nan


def _warn_if_turning(y: np.ndarray) -> None:
    """Warn if the phase turns steadily from one snapshot to the next.

    Without the sampling times, motion cannot be told from a harmless offset of the source's
    carrier.
    """
    if y.ndim < 4 or y.shape[-4] < 4 or not y.any():
        return
    earlier, later = y[..., :-1, :, :, :], y[..., 1:, :, :, :]
    overlap = np.vdot(earlier, later)
    is_steady = abs(overlap) > 0.8 * np.linalg.norm(earlier) * np.linalg.norm(later)
    if is_steady and abs(np.angle(overlap)) > 5 * _HARMLESS_PHASE:
        warnings.warn(
            f"{MAY_MOVE}, by {np.angle(overlap, True):.3g} degrees, as that of a moving source "
            "does. If the antennas are sampled in turn, that motion is now in the calibration: "
            "give the times (with_motion, or a file's motion_times and motion_rx_times)",
            stacklevel=4,
        )
