"""One array's beams over a grid of its parameters, in single precision."""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from ...model.array import Array
from ...model.channel import power
from ...model.responses import respond

_OVERSAMPLING = 2.0
# A short array's lobes are nearly level, and cheap to scan finely.
_LEAST_SAMPLING = 16
_BAND_ENTRIES, _KEPT_ENTRIES = 2**20, 2**25


class Beams:
    """Conjugate responses to `params` (G, n_params), with a mean squared modulus of 1."""

    def __init__(self, array: Array, params: Tensor) -> None:
        self.array, self.params = array, params
        self.rates = params.new_tensor(-2 * math.pi * array.cycles)
        self._kept: Tensor | None = None
        if len(self.rates) * len(params) * array.n <= _KEPT_ENTRIES:
            self._kept = torch.cat([table for _, table in self._bands()])

    def formed(self, values: Tensor) -> Tensor:
        """The beams (P, M, G) of each frequency's rows `values` (P, M, n)."""
        parts = [values[band] @ table.mT for band, table in self._bands()]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _bands(self) -> Iterator[tuple[slice, Tensor]]:
        if self._kept is not None:
            yield slice(None), self._kept
            return
        width = max(1, _BAND_ENTRIES // (len(self.params) * self.array.n))
        for start in range(0, len(self.rates), width):
            band = slice(start, start + width)
            table = respond(self.array, self.params.float(), rates=-self.rates[band].float())
            yield band, table * power(table[:1]).mean(-1, keepdim=True).rsqrt()


def oversampling_of(array: Array) -> float:
    return max(_OVERSAMPLING, _LEAST_SAMPLING / array.n)


@lru_cache(maxsize=4)
def scan_beams(array: Array, device: torch.device) -> Beams:
    """The beams of the search's scan."""
    return Beams(array, torch.tensor(array.grid(oversampling_of(array)), device=device))
