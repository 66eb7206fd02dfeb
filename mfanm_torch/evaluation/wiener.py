"""The linear estimate of least mean squared error, with a covariance learned from examples."""

from typing import Any

import torch
from torch import Tensor

from ..batching import per_channel
from ..model.channel import power
from ..model.checks import one_of
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation, complex_tensor
from ..model.measurement.pilots import Pilots

_CPU = torch.device("cpu")


class WienerFilter:
    """A Wiener filter for channels like the clean `examples` (..., P, n_rx, n_tx).

    The examples must be on the scale of the channels that it is to filter, and must not be the
    channels on which it is scored. It filters each snapshot alone.

    Args:
        separable: take the covariance as a Kronecker product over the frequencies and the two
            arrays. That needs few examples. The whole covariance needs several times more examples
            than the channels have dimensions, since it removes all that they do not span.
    """

    def __init__(self, geometry: Geometry, examples: Any, separable: bool = False) -> None:
        check_geometry(geometry)
        one_of("separable", separable, (True, False))
        examples = complex_tensor("examples", examples, _CPU).detach().to(torch.complex128)
        if examples.shape[-3:] != geometry.shape or not examples.any():
            raise ValueError(
                f"examples must be clean channels (..., P, n_rx, n_tx) that end in "
                f"{geometry.shape} and are not all zero, got shape {tuple(examples.shape)}"
            )
        self.geometry, self.separable = geometry, separable
        examples = examples.reshape(-1, *geometry.shape)
        # The covariance has the eigenvalues `_powers`. Its eigenvectors are the rows of the one
        # basis, or the products of the rows of three.
        if separable:
            axes = [torch.linalg.eigh(axis_covariance(examples, axis)) for axis in (1, 2, 3)]
            powers = torch.einsum("p,m,n->pmn", *(axis.eigenvalues.clamp(min=0) for axis in axes))
            self._powers = powers / power(examples).mean() ** 2
            self._bases = [axis.eigenvectors.T for axis in axes]
        else:
            _, values, basis = torch.linalg.svd(examples.flatten(1), full_matrices=False)
            self._powers, self._bases = values.square() / len(examples), [basis]

    def __call__(
        self,
        y: Any,
        noise_std: Any,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> Tensor:
        """The whole channels (..., [S,] P, n_rx, n_tx). The arguments are those of `Estimator`."""
        seen, batch_shape = checked_observation(
            self.geometry, y, noise_std, _CPU, snapshots, mask, pilots
        )
        if seen.noise_std is None:
            raise ValueError("a Wiener filter needs noise_std")
        y, noise = seen.y.to(torch.complex128), seen.noise_std.double().square()
        powers, bases = self._powers.to(y.device), [basis.to(y.device) for basis in self._bases]
        if seen.mask is not None or seen.measurement.has_beams:
            if self.separable:
                raise ValueError("masks and pilots mix the axes: use separable=False with them")
            channel = _partly_measured(seen, powers.sqrt()[:, None] * bases[0], noise)
        elif self.separable:
            modes = torch.einsum("bspmn,qp,im,jn->bsqij", y, *(basis.conj() for basis in bases))
            modes = modes * _shrinkage(powers, per_channel(noise, modes))
            channel = torch.einsum("bsqij,qp,im,jn->bspmn", modes, *bases)
        else:
            modes = y.flatten(2) @ bases[0].mH
            channel = modes * _shrinkage(powers, per_channel(noise, modes)) @ bases[0]
        axes = (*batch_shape, y.shape[1]) if snapshots else batch_shape
        return channel.reshape(*axes, *self.geometry.shape).to(seen.y.dtype)


def axis_covariance(examples: Tensor, axis: int) -> Tensor:
    """The covariance along one axis, averaged over all others."""
    rows = examples.movedim(axis, -1).flatten(0, -2)
    return rows.mT @ rows.conj() / len(rows)


def _shrinkage(powers: Tensor, noise: Tensor) -> Tensor:
    """The share of each mode that is signal. Without noise, a mode that is only rounding has 0."""
    return (powers / (powers + noise)).where(powers > 1e-12 * powers.max(), 0)


def _partly_measured(seen: Observation, root: Tensor, noise: Tensor) -> Tensor:
    """The estimates (B S, entries) of channels `g @ root`, for white `g` of unit power."""
    beamed = seen.measurement.beamed(root.unflatten(1, seen.measurement.channel_shape)).flatten(1)
    y = seen.y.to(root.dtype).flatten(2).flatten(0, 1)
    noise = noise.repeat_interleave(seen.y.shape[1])
    mask = y.new_ones((), dtype=torch.bool) if seen.mask is None else seen.mask
    mask = mask.expand(seen.y.shape).reshape(y.shape)
    channel = y.new_zeros(len(y), root.shape[1])
    # Channels with the same mask share one decomposition.
    patterns, groups = mask.unique(dim=0, return_inverse=True)
    for group, measured in enumerate(patterns):
        left, values, right = torch.linalg.svd(beamed * measured, full_matrices=False)
        rows = groups == group
        scales = _shrinkage(values.square(), noise[rows, None]) / values.where(values > 0, 1)
        channel[rows] = y[rows] @ right.mH * scales @ left.mH @ root
    return channel
