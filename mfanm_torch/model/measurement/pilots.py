"""Analogue beams, through which a large array is measured."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...batching import holds_values
from ..checks import complex_array, one_of
from .precision import widest_complex


@dataclass(frozen=True, eq=False, repr=False)
class Pilots:
    """Beams that measure `y[p] = rx @ H[p] @ tx.T`, with no conjugate, and white noise on `y`.

    Args:
        rx: (K, n_rx) or (P, K, n_rx), real or complex. `None` is the identity.
        tx: (J, n_tx) or (P, J, n_tx), likewise. `y` is then (..., P, K, J).
        paired: beam k of one side is used with beam k of the other alone, so that
            `y[p, k] = rx[k] @ H[p] @ tx[k]` and `y` is (..., P, K).

    Tensors are kept as they are, so gradients reach them.
    """

    rx: Any = None
    tx: Any = None
    paired: bool = False

    shared_by_batch: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("paired", self.paired, (True, False))
        for name in ("rx", "tx"):
            if (beams := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked_beams(name, beams))

    def whitened(self, y: Any) -> tuple["Pilots", Tensor]:
        """Pilots and `y` (..., P, K, J) with white noise, if the noise enters at the antennas.

        That is `y[p] = rx @ (H[p] @ tx.T + noise)`, with all K beams combining the same noise at
        once. The new `rx` has orthonormal rows, and `noise_std` is then that of one antenna. Paired
        beams are used one after the other, so each is only scaled to unit length.
        """
        y = torch.as_tensor(y)
        if self.rx is None:
            return self, y
        rx = self.rx.to(y.device, widest_complex(y.device))
        if y.ndim < 2 or y.shape[-1 if self.paired else -2] != rx.shape[-2]:
            raise ValueError(f"y of shape {tuple(y.shape)} was not measured through {self}")
        if self.paired:
            lengths = rx.norm(dim=-1)
            lengths = lengths.where(lengths > 0, 1)
            return Pilots(rx / lengths[..., None], self.tx, True), (y / lengths).to(y.dtype)
        if (torch.linalg.matrix_rank(rx.detach(), rtol=1e-6) < rx.shape[-2]).any():
            raise ValueError("the receive beams are linearly dependent: leave out the spare ones")
        factor = torch.linalg.cholesky(rx @ rx.mH)
        white = torch.linalg.solve_triangular(factor, y.to(rx.dtype), upper=False)
        return Pilots(torch.linalg.solve_triangular(factor, rx, upper=False), self.tx), white.to(
            y.dtype
        )

    def __repr__(self) -> str:
        rx, tx = (None if beams is None else tuple(beams.shape) for beams in (self.rx, self.tx))
        return f"Pilots(rx={rx}, tx={tx}, paired={self.paired})"


def _checked_beams(name: str, beams: Any) -> Tensor:
    if not isinstance(beams, Tensor):
        beams = torch.from_numpy(complex_array(f"the {name} beams", beams))
    if beams.ndim not in (2, 3) or not beams.numel():
        raise ValueError(
            f"the {name} beams must have shape (beams, n_{name}) or (P, beams, n_{name}), "
            f"got {tuple(beams.shape)}"
        )
    if holds_values(beams):
        if not beams.isfinite().all():
            raise ValueError(f"the {name} beams must be finite, got NaN or infinity")
        if not beams.any():
            raise ValueError(f"the {name} beams are all zero, so they measure nothing")
    return beams
