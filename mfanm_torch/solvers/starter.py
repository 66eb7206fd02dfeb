"""A network of one or two layers, which is enough to start the search."""

from dataclasses import replace

from torch import nn

from ..batching import collect, over_chunks
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation, to_unit_rms
from .base import Relaxed
from .choice import frequencies_of, thinned
from .unrolled import UnrolledADMM, default_network

_FREQUENCIES = 4
# A share of the RMS. With none, weak beams and antennas would have their noise blown up.
_ASSUMED_NOISE = 0.1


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

    def relax(self, observation: Observation) -> Relaxed:
        """As `Solver.relax`, for an observation at all of the geometry's frequencies.

        So few layers hardly denoise, so the noise level is neither used nor estimated, and the
        result's is a stand-in.
        """
        y, mask = observation.y[:, :, self.frequencies], observation.mask
        if mask is not None and mask.shape[2] > 1:
            mask = mask[:, :, self.frequencies]
        measurement = observation.measurement.at(self.frequencies)
        noise_std = y.real.new_zeros(len(y))
        if measurement.tables:
            noise_std = _ASSUMED_NOISE * to_unit_rms(y, None)[2]
        own = replace(observation, y=y, mask=mask, noise_std=noise_std, measurement=measurement)
        network = self.network
        parts = over_chunks(
            lambda _, part: network.relax_chunk(part), (y, own), network.entries(own), len(y)
        )
        return collect(parts, len(y))
