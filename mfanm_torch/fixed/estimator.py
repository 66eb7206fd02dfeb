"""`FixedEstimator`: the same operations for every channel."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..batching import collect, holds_values, is_captured, needs_gradient, over_chunks, per_channel
from ..model.antennas.directions import direction_of, frame_of
from ..model.checks import whole_number
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation, computing
from ..model.measurement.pilots import Pilots
from ..paths.capacity import most_paths
from ..solvers.base import Moments
from ..solvers.choice import named_network
from ..solvers.extraction.vandermonde import moment_matrix
from ..solvers.posing import Posed, pose
from ..solvers.relaxation.table import Table
from ..solvers.unrolled import UnrolledADMM, default_network, run_layers
from .candidates import Pairing
from .export import write_program
from .fitting import PlaneWaves

_MOST_STEPS = 100
# A share of the RMS. An estimate of the noise would cost more than a layer, and gain little.
_ASSUMED_NOISE = 0.1
# Pairing keeps what was measured, and takes only the rest from the network's channel.
_FILLING_ODDS = 0.1


class FixedPaths(NamedTuple):
    """`n_paths` paths of each channel, strongest first. The fields mean what those of `Paths` do.

    Attributes:
        doa, dod, doa_elevation, dod_elevation: (..., L) radians; NaN where unseen.
        gains: (..., L, P), or (..., S, L, P) with snapshots.
        channel: (..., P, n_rx, n_tx), or with an axis S: the whole channel that the paths make.
    """

    doa: Tensor
    dod: Tensor
    gains: Tensor
    channel: Tensor
    doa_elevation: Tensor
    dod_elevation: Tensor


@dataclass(frozen=True)
class Start:
    """The network's answer to an `observation`. `channel` is ideal, and on its two lines."""

    observation: Observation
    posed: Posed
    moments: Moments
    channel: Tensor


class FixedEstimator(nn.Module):
    """Finds `n_paths` paths with free gains, with no branch, loop or shape that depends on data.

    Args:
        network: an `UnrolledADMM` on this geometry, which stays trainable, or the name or file of
            one. `None` is a shipped one. Those that are loaded here are frozen.
        steps: the Gauss-Newton steps.

    It does not count paths, fit delays or test the model, and never says that a fit is poor.
    """

    def __init__(
        self,
        geometry: Geometry,
        n_paths: int,
        network: UnrolledADMM | str | os.PathLike[str] | None = None,
        steps: int = 3,
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        if any(geometry.sectors):
            raise ValueError("FixedEstimator cannot keep to a sector: use Estimator")
        self.geometry, self.network = geometry, _network_for(geometry, network)
        self.n_paths = whole_number("n_paths", n_paths, 1, capacity(self.network))
        self.steps = whole_number("steps", steps, 0, _MOST_STEPS)
        self.pairing, self.waves = Pairing(self.network.problem), PlaneWaves(geometry)
        # A compiler cannot read a geometry's calibration, so it is kept as a buffer.
        self.calibration = None
        if geometry.calibration:
            self.calibration = Table(torch.view_as_real(torch.tensor(geometry.calibration.values)))
        self._frames = [frame_of(array) for array in geometry.arrays]

    def forward(
        self, y: Any, *, snapshots: bool = False, mask: Any = None, pilots: Pilots | None = None
    ) -> FixedPaths:
        """The paths of complex `y` (..., P, n_rx, n_tx). The keywords are those of `Estimator`."""
        observation, batch_shape = self.observed(y, snapshots, mask, pilots)
        if is_captured() and not _under_autocast(observation.y):
            # A context would stand in the graph as a block that nothing is fused across.
            paths = self._paths(observation)
        else:
            with computing(observation, self.parameters()):
                paths = self._paths(observation) if is_captured() else self._in_chunks(observation)
        return FixedPaths(*(field.reshape(*batch_shape, *field.shape[1:]) for field in paths))

    def observed(
        self, y: Any, snapshots: bool, mask: Any, pilots: Pilots | None
    ) -> tuple[Observation, tuple[int, ...]]:
        """As `checked_observation`, in the precision of `y`."""
        device = self.network.problem.device
        seen, batch_shape = checked_observation(
            self.waves.ideal, y, None, device, snapshots, mask, pilots, in_double=False
        )
        measured = seen.y.shape[3] * seen.y.shape[4]
        if seen.mask is not None and holds_values(seen.mask):
            # An empty channel is no error.
            most = seen.mask.expand(seen.y.shape).sum((3, 4)).amax((1, 2))
            measured = int(most.masked_fill(most == 0, measured).min())
        if measured <= self.n_paths:
            raise ValueError(
                f"{self.n_paths} paths with free gains need more than {measured} measurements at "
                "each frequency"
            )
        if self.calibration is not None:
            chains = torch.view_as_complex(self.calibration.at(seen.y.real.dtype))
            seen = replace(seen, measurement=replace(seen.measurement, calibration=chains))
        return seen, batch_shape

    def start(self, observation: Observation) -> Start:
        """The layers, on a flat batch in one piece."""
        network, dtype = self.network, observation.y.dtype
        posed = pose(self.geometry, network.embedding, observation, dtype, _ASSUMED_NOISE)
        x = run_layers(network, posed.data, posed.tau).x
        channel = posed.data.fit(x.channel, torch.full_like(posed.tau, _FILLING_ODDS))
        channel = channel.unflatten(1, observation.y.shape[1:3])
        return Start(observation, posed, network.problem.angular(x), channel)

    def finish(self, start: Start, n_paths: int, steps: int) -> FixedPaths:
        """All that follows the layers. Training varies the count and the steps."""
        embedding, seen = self.network.embedding, start.posed.seen
        again, most = self.pairing.lobes > 1 and steps > 0, _pairs_for(n_paths)
        sines = self.pairing.roots(self.network.problem, start.moments, n_paths)
        params = embedding.params(
            self.pairing(start.channel, sines, most - 1 if again else most, False)
        )
        if steps:
            params = self.waves.step(seen, params, rough=True)
        if again:
            # Only precise sines tell a path from its lobes.
            sines = list(embedding.sines(params).unbind(-1))
            params = embedding.params(self.pairing(start.channel, sines, most, True))
        params = self.waves.pruned(seen, params, n_paths)
        for _ in range(steps - 1):
            params = self.waves.step(seen, params, rough=False)
        if needs_gradient(start.channel):
            # Pairing has no gradient, but DDP wants one for every parameter.
            params = params + per_channel(0 * start.channel.real.flatten(1).sum(1), params)
        return self._reported(start.observation, start.posed, params)

    def _paths(self, observation: Observation) -> tuple[Tensor, ...]:
        return tuple(self.finish(self.start(observation), self.n_paths, self.steps))

    def _in_chunks(self, observation: Observation) -> tuple[Tensor, ...]:
        inputs, entries = (observation.y, observation), self._entries(observation)
        parts = over_chunks(lambda _, part: self._paths(part), inputs, entries)
        return collect(parts, len(observation.y))

    def _reported(self, observation: Observation, posed: Posed, params: Tensor) -> FixedPaths:
        embedding = self.network.embedding
        sines = [
            self.pairing.wrapped(i, own).clamp(-1, 1)
            for i, own in enumerate(embedding.sines(params).unbind(-1))
        ]
        params = embedding.params(torch.stack(sines, -1))
        gains, channel = self.waves.fitted(posed.seen, params)
        order = gains.detach().abs().square().sum((1, 3)).argsort(dim=1, descending=True)
        params = params.gather(1, order[..., None].expand_as(params))
        gains = gains.gather(2, order[:, None, :, None].expand_as(gains))
        gains = gains * per_channel(posed.scale, gains)
        channel = observation.measurement.calibrated(channel * per_channel(posed.scale, channel))
        if not observation.snapshots:
            gains, channel = gains[:, 0], channel[:, 0]
        sides = params.split([frame.rank for frame in self._frames], -1)
        rx, tx = (direction_of(frame, own) for frame, own in zip(self._frames, sides, strict=True))
        # An empty channel has no direction.
        empty = per_channel(posed.scale == 0, rx)
        rx, tx = rx.masked_fill(empty, torch.nan), tx.masked_fill(empty, torch.nan)
        return FixedPaths(rx[..., 0], tx[..., 0], gains, channel, rx[..., 1], tx[..., 1])

    def _entries(self, observation: Observation) -> int:
        """The working size of one channel: the network's, the pairs' or the atoms'."""
        blocks, slots = observation.y.shape[1] * self.geometry.n_freq, _pairs_for(self.n_paths)
        pairs = blocks * slots * self.pairing.most_pairs(slots - 1)
        atoms = blocks * self.waves.entries(observation, slots)
        return max(self.network.entries(observation), pairs, atoms)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        snapshots: int | None = None,
        masked: bool = False,
        pilots: Pilots | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        """Write a `torch.export` program, atomically, that runs without this package.

        `torch.export.load(path).module()` takes `y` with one batch axis of any length, and if
        `masked` a mask of the same shape. It returns the fields of `FixedPaths` as a dictionary.
        The number of `snapshots` and the `pilots` are fixed here.
        """
        write_program(self, path, snapshots, masked, pilots, dtype)

    def extra_repr(self) -> str:
        return f"n_paths={self.n_paths}, steps={self.steps}"


def _pairs_for(n_paths: int) -> int:
    """A lobe that overlaps two paths explains more than either, and is needless once both are in.

    So more pairs are picked than there are paths, and more so the more paths can overlap.
    """
    return n_paths + 2 + n_paths // 5


def _under_autocast(y: Tensor) -> bool:
    return not y.is_meta and torch.is_autocast_enabled(y.device.type)


def _network_for(geometry: Geometry, network: Any) -> UnrolledADMM:
    if network is None:
        network = f"{default_network(geometry)}-fixed"
    if isinstance(network, str | os.PathLike):
        return named_network(geometry, os.fspath(network), refine=False).requires_grad_(False)
    if not isinstance(network, UnrolledADMM):
        raise ValueError(
            f"network must be an UnrolledADMM, whose work is fixed, got {type(network).__name__}"
        )
    if network.geometry != geometry:
        raise ValueError(f"the network was built for {network.geometry}, expected {geometry}")
    return network


def capacity(network: UnrolledADMM) -> int:
    """The most paths that the data, and the pairs of the lines' roots, can hold."""
    pairs = 1
    for _, lift in network.problem.arrays:
        pairs *= moment_matrix(lift, lift.near.new_zeros(1, lift.size).float()).shape[-1] - 1
    geometry = network.geometry
    return min(most_paths(geometry, False), geometry.n_rx * geometry.n_tx - 1, pairs)
