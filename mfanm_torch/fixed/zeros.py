"""What is all zero in `y` (B, S, P, K, J, 2), and so counts as not measured."""

from torch import Tensor


def live_antennas(y: Tensor) -> Tensor:
    """A mask (B, 1, 1, K, J) that is false in the rows and the columns that are all zero."""
    peaks = y.detach().abs().amax((1, 2, 5))[:, None, None]
    return peaks.amax(4, keepdim=True).minimum(peaks.amax(3, keepdim=True)) != 0


def has_dead_antenna(y: Tensor) -> Tensor:
    """Which channels (B,) have an antenna that is all zero, beside others that are not."""
    live = live_antennas(y).flatten(1).to(y.dtype)
    return live.amin(1) < live.amax(1)


def live_blocks(y: Tensor) -> Tensor:
    """Ones (B, S, P, 1), and zeros where all of one snapshot at one frequency is zero."""
    return y.detach().abs().flatten(3).amax(3, keepdim=True).sign()
