"""From an observation to the problem that a solver sees: unit scale, a data term and `tau`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..batching import per_channel
from ..model.channel import safe_sqrt
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation, to_unit_rms
from ..model.measurement.noise import estimate_noise, noise_by_pursuit
from ..model.measurement.operator import Measurement
from .data_term import Decomposed, data_term, path_energies
from .embedding import Embedding
from .relaxation.arithmetic import as_complex
from .relaxation.problem import noise_weight

# If the measurement's weights differ by less than this share, the noise on `X` is treated as white,
# and the estimate for a whole channel is used.
_EVEN = 0.02


@dataclass(frozen=True)
class Posed:
    """A problem whose `X` has about unit RMS.

    Attributes:
        scale: (B,) from `X` to the ideal channel in the user's units; 0 for an empty channel.
        noise_std: (B,) in the user's units.
        gain: the factor that was taken out of `K`.
        noise_share: (B,) about the largest share of the energy of `y` that noise gives one path.
    """

    data: Decomposed
    tau: Tensor
    scale: Tensor
    noise_std: Tensor
    gain: Tensor | float
    noise_share: Tensor


def pose(
    geometry: Geometry, embedding: Embedding, observation: Observation, dtype: torch.dtype
) -> Posed:
    """The problem of an observation, in the complex `dtype`."""
    y, noise_std, unit = to_unit_rms(observation.y.to(dtype), observation.noise_std)
    measurement, gain = of_unit_gain(observation.measurement, dtype)
    mask = observation.mask
    plain = mask is None and not measurement.tables
    energies = None
    if not plain or y.shape[1] > 1:
        energies = path_energies(measurement, y, mask)
        level = energies.sum(1) / y.shape[1:].numel()
        level = level.where(level > 0, 1).sqrt()
        y, unit = y * per_channel(level, y), unit / level
        noise_std = None if noise_std is None else noise_std * level
    data = data_term(embedding, measurement, y, mask)
    if noise_std is None and plain and embedding.complete:
        noise_std = estimate_noise(as_complex(data.guess))
    elif noise_std is None:
        noise_std = _noise_of(geometry, measurement, y, mask, data)
    # An all-zero channel has the optimum 0, wherever the iteration has got to.
    unit = unit * (y != 0).flatten(1).any(1)
    tau = noise_weight(geometry, noise_std, energies)
    total = y.shape[1:].numel() if energies is None else energies.sum(1).clamp(min=1e-12)
    share = y.shape[1:3].numel() * (tau / total).square()
    return Posed(data, tau, unit / gain, noise_std * unit, gain, share)


def of_unit_gain(
    measurement: Measurement, dtype: torch.dtype
) -> tuple[Measurement, Tensor | float]:
    """The measurement with no entry above 1, which keeps its squares in range, and the factor."""
    gain: Tensor | float = 1.0
    for name, values in measurement.tables.items():
        peak = values.detach().abs().amax()
        peak = peak.where(peak > 0, 1)
        scaled: dict = {name: (values / peak).to(dtype)}
        measurement, gain = replace(measurement, **scaled), gain * peak.to(scaled[name].real.dtype)
    return measurement, gain


def _noise_of(
    geometry: Geometry, measurement: Measurement, y: Tensor, mask: Tensor | None, data: Decomposed
) -> Tensor:
    """The noise level (B,): by a whole channel's estimate if `y` amounts to one, or by pursuit."""
    least, largest = data.weight_range()
    whole = as_complex(data.fit(torch.zeros_like(data.guess), torch.zeros_like(least)))
    weight = path_energies(measurement, y, mask).sum(1) / whole.shape[1:].numel()
    return torch.where(
        least > (1 - _EVEN) * largest,
        estimate_noise(whole) * safe_sqrt(weight),
        noise_by_pursuit(geometry, measurement, y, mask),
    )
