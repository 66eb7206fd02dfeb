"""Factors whose one parameter turns each entry's phase at a fixed rate."""

import numpy as np
import torch
from torch import Tensor

from ..channel import phasor
from .base import Factor


class Ramp(Factor):
    """`exp(1j rates parameter)`, with `rates` (P,) or (P, size) in radians per unit."""

    rates: np.ndarray

    def respond(self, params: Tensor) -> Tensor:
        return phasor(self._rates_like(params) * params[..., None, :, :])

    def jacobian(self, params: Tensor, repeats: tuple[int, int] = (0, 0)) -> Tensor:
        own = self.respond(params)
        derivative = own * (1j * self._rates_like(params))
        return torch.stack([own] * (1 + repeats[0]) + [derivative] + [own] * repeats[1], -3)

    def _rates_like(self, params: Tensor) -> Tensor:
        return params.new_tensor(self.rates).reshape(len(self.rates), 1, -1)
