"""The deterministic Cramer-Rao bound, with the gains unknown."""

import math

import torch
from torch import Tensor

from .channel import sines_of, steering
from .geometry import Geometry
from .simulate import Channels


def cramer_rao_bound(geometry: Geometry, channels: Channels, delayed: bool = False) -> Tensor:
    """Least standard deviations (B, L, 3) of `sin(doa)`, `sin(dod)` and the delay (s).

    With `delayed`, a path has one unknown gain and a delay; otherwise it has an unknown gain at
    each frequency. What the model or the geometry lacks is NaN.
    """
    sines = sines_of(channels.doa, channels.dod).double()
    gains = channels.gains.to(torch.complex128).mT
    known = [side.n > 1 for side in geometry.sides] + [delayed]
    # Phase per unit of each parameter, over (P, n_rx, n_tx). The delay is in units of its range.
    rx, tx = (sines.new_tensor(side.nu)[:, None] * torch.arange(side.n) for side in geometry.sides)
    hertz = sines.new_tensor(geometry.frequencies)
    turns = (hertz - hertz.mean()) * geometry.delay_range
    slopes = torch.broadcast_tensors(rx[:, :, None], tx[:, None, :], turns[:, None, None])
    rates = -2j * math.pi * torch.stack(slopes).flatten(2)[known]

    bound = sines.new_full((*sines.shape[:2], 3), math.nan)
    for index, (pair, c) in enumerate(zip(sines, gains, strict=True)):
        a, b = (steering(side, pair[:, i]) for i, side in enumerate(geometry.sides))
        paths = torch.einsum("plm,pln,pl->pmnl", a, b, c).flatten(1, 2)
        jacobian = torch.einsum("dpk,pkl->pkld", rates, paths).flatten(2)
        if delayed:
            paths, jacobian = paths.flatten(0, 1)[None], jacobian.flatten(0, 1)[None]
        span = torch.linalg.qr(paths).Q
        jacobian = jacobian - span @ (span.mH @ jacobian)
        fisher = 2 * (jacobian.mH @ jacobian).real.sum(0)
        bound[index, :, known] = torch.linalg.inv(fisher).diagonal().sqrt().reshape(len(pair), -1)
    return (
        bound * channels.noise_std[:, None, None] * bound.new_tensor([1, 1, geometry.delay_range])
    )
