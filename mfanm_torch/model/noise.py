"""A first estimate of the noise level, made before any path is known."""

import torch
from torch import Tensor

from .channel import safe_sqrt

_MOST_ELEMENTS = 24
_MOST_FREQUENCIES = 16
_MOST_SHIFTS = 12


def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation (B,) of one complex entry's noise in `y` (B, P, n_rx, n_tx).

    Each path adds one eigenvalue to the covariance of shifted sub-arrays, and the remaining
    eigenvalues are noise. With more paths than three quarters of a sub-array it reads too high.
    """
    batch, n_freq, n_rx, n_tx = y.shape
    if n_freq > _MOST_FREQUENCIES:
        y = y[:, torch.linspace(0, n_freq - 1, _MOST_FREQUENCIES, device=y.device).round().long()]
    rows, columns = _subarray(n_rx, n_tx)
    windows = y.to(torch.complex128).unfold(2, rows, 1).unfold(3, columns, 1)
    if min(n_rx, n_tx) > 1:
        windows = windows[:, :, :_MOST_SHIFTS, :_MOST_SHIFTS]
    windows = windows.flatten(4).flatten(2, 3)
    # A path looks the same reversed and conjugated, which doubles the snapshots and makes the
    # covariance similar to a real matrix.
    count, size = 2 * windows.shape[-2], windows.shape[-1]
    forward = windows.mH @ windows
    both = forward + forward.flip(-2, -1).conj()
    spectrum = torch.linalg.eigvalsh(both.real - both.imag.flip(-1)).flip(-1) / count
    live = (spectrum[..., 0] > 0).sum(1, keepdim=True).clamp(min=1)
    spectrum = spectrum.sum(1) / live

    ranks = torch.arange(3 * size // 4 + 1, device=y.device)
    tails = spectrum.flip(-1).cumsum(-1).flip(-1)[:, : len(ranks)]
    variances = tails / ((size - ranks) * (1 - ranks / count))
    # The upper edge of a pure noise spectrum, with room for its scatter at few frequencies.
    edge = (1 + (size / count) ** 0.5) ** 2 * (1 + 2 / live.sqrt())
    stands_out = spectrum[:, : len(ranks) - 1] > edge * variances[:, 1:]
    rank = (stands_out * ranks[1:]).amax(1, keepdim=True)
    return safe_sqrt(variances.gather(1, rank)).reshape(batch).to(y.real.dtype)


def _subarray(n_rx: int, n_tx: int) -> tuple[int, int]:
    rows, columns = ((n + 1) // 2 for n in (n_rx, n_tx))
    if rows * columns == 1:
        return (2, 1) if n_rx > 1 else (1, 2)
    while rows * columns > _MOST_ELEMENTS:
        rows, columns = (rows - 1, columns) if rows > columns else (rows, columns - 1)
    return rows, columns
