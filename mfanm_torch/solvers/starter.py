"""A network of one or two layers, which is enough to start the search for a known path count."""

import torch
from torch import Tensor, nn

from ..batching import collect, over_chunks
from ..model.geometry import Geometry
from ..model.inputs import to_unit_rms
from .choice import frequencies_of, thinned
from .moments import Moments
from .unrolled import UnrolledADMM, default_network, run_layers

_FREQUENCIES = 4
# On shorter arrays its starts fail more often than those of a deep network.
LEAST_ANTENNAS = 5


class Starter(nn.Module):
    """The shipped starter of a geometry, as a constant: no optimiser or state dict sees it."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        own = thinned(geometry, _FREQUENCIES)
        self.network = UnrolledADMM.pretrained(own, f"{default_network(own)}-starter")
        self.frequencies = frequencies_of(self.network, geometry)
        for module in self.network.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach(), persistent=False)

    def forward(self, y: Tensor, dtype: torch.dtype) -> Moments:
        """Each side's moments (B, size), up to a factor, of channels (B, P, n_rx, n_tx)."""
        chunks = (y[:, self.frequencies].to(dtype),)
        parts = over_chunks(self._moments, chunks, 4 * self.network.problem.entries, len(y))
        return collect(parts, len(y))

    def _moments(self, y: Tensor) -> Moments:
        # So few layers hardly denoise, so the noise level is not worth estimating.
        tau = y.real.new_zeros(len(y))
        return run_layers(self.network, to_unit_rms(y, None)[0], tau).x.moments
