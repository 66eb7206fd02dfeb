"""`FixedEstimator`: the same operations for every channel."""

import os
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batching import (
    collect,
    concatenate,
    holds_values,
    is_captured,
    over_chunks,
    per_channel,
    rows_where,
    take,
)
from ..exporting import is_onnx
from ..model.channel import as_real
from ..model.checks import one_of, whole_number
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.inputs import Observation, checked_observation, computing
from ..model.measurement.operator import Measurement
from ..model.measurement.pilots import Pilots
from ..paths.capacity import most_paths
from ..solvers import checkpoint
from ..solvers.choice import network_file
from ..solvers.extraction.vandermonde import moment_matrix
from ..solvers.layer import ADMMLayer
from ..solvers.layout import on_its_grid
from ..solvers.relaxation.problem import check_size
from ..solvers.unrolled import LayerType, UnrolledADMM, default_network, stored_form
from .chain import Chain, Start, pairs_for
from .export import RealChain, Signature, write
from .result import Fields, FixedPaths, paths_of, with_complex_fields
from .sensing import Sensing
from .tuning import Tuning
from .zeros import has_dead_antenna

# A bound on `steps`, since every step is unrolled into a compiled or exported graph.
_MOST_STEPS = 100


class FixedEstimator(nn.Module):
    """Finds paths with free gains, with no branch, loop or shape that depends on the data.

    The one exception is a channel with an all-zero antenna, which is given a mask.

    Args:
        network: an `UnrolledADMM` on this geometry, which stays trainable, or the name or file of
            one. `None` is a shipped one. Those that are loaded here are frozen.
        steps: the Gauss-Newton steps. From 3 on, arrays with grating lobes take one more.
        at_most: `n_paths` is an upper bound, and the data tell the count.
        layer: the class of the layers in the file `network`, if it was saved with your own.

    The chain's own numbers are those in the network's file, if it has any. They are frozen until
    `requires_grad_()` is called on this module.
    """

    def __init__(
        self,
        geometry: Geometry,
        n_paths: int,
        network: UnrolledADMM | str | os.PathLike[str] | None = None,
        steps: int = 3,
        *,
        at_most: bool = False,
        layer: LayerType = ADMMLayer,
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        if any(geometry.sectors):
            raise ValueError("FixedEstimator cannot keep to a sector: use Estimator")
        one_of("at_most", at_most, (True, False))
        self.geometry, self.at_most, self._bare = geometry, at_most, geometry.bare
        self.network, self.tuning = _learned_parts(on_its_grid(geometry), network, layer)
        self._capacity = capacity(self.network)
        self.n_paths = whole_number("n_paths", n_paths, 1, self._capacity)
        self.steps = whole_number("steps", steps, 0, _MOST_STEPS)
        self.chain, self._default = Chain(geometry, self.network), network is None

    def forward(
        self, y: Any, *, snapshots: bool = False, mask: Any = None, pilots: Pilots | None = None
    ) -> FixedPaths:
        """The paths of complex `y` (..., P, n_rx, n_tx). The keywords are those of `Estimator`."""
        seen, batch_shape = self.observed(y, snapshots, mask, pilots)
        if is_captured() and not _under_autocast(seen.y):
            # A compiler cannot fuse operations across a context manager, so we avoid one here.
            fields = self._fields(seen)
        else:
            with computing(seen, self.parameters()):
                fields = self._fields(seen) if is_captured() else self._sorted_out(seen)
        return paths_of(field.reshape((*batch_shape, *field.shape[1:])) for field in fields)

    def observed(
        self, y: Any, snapshots: bool, mask: Any, pilots: Pilots | None
    ) -> tuple[Observation, tuple[int, ...]]:
        """As `checked_observation`, in the precision of `y`. It measures by the pilots alone."""
        _check_network_is_plain(self.network)
        device = self.network.problem.device
        seen, batch_shape = checked_observation(
            self._bare, y, None, device, snapshots, mask, pilots, in_double=False
        )
        measured = seen.y.shape[3] * seen.y.shape[4]
        if seen.mask is not None and holds_values(seen.mask) and len(seen.y):
            # An empty channel is no error.
            most = seen.mask.expand(seen.y.shape).sum((3, 4)).amax((1, 2))
            measured = int(most.masked_fill(most == 0, measured).min())
        if measured <= self.n_paths:
            raise ValueError(
                f"{self.n_paths} paths with free gains need more than {measured} measurements at "
                "each frequency"
            )
        if seen.y.shape[1] > 1:
            check_size(self.network.problem.geometry, self.network.norm, seen.y.shape[1])
        return seen, batch_shape

    def start(self, y: Tensor, mask: Tensor | None, pilots: Measurement) -> Start:
        """The layers, on the parts (B, S, P, K, J, 2) of a checked batch."""
        return self.chain.start(self.network, self._sensing(pilots, y), y, mask)

    def candidates(self, start: Start, n_paths: int) -> list[Tensor]:
        """The sines (B, K) that the layers suggest on each line."""
        return self.chain.candidates(self.network.problem, start.moments, n_paths, self.tuning)

    def real_chain(self, pilots: Measurement, like: Tensor) -> RealChain:
        """The whole chain in real tensors such as `like`. Its complex tables are built here."""
        return partial(self._in_real_tensors, self._sensing(pilots, like))

    def _sensing(self, pilots: Measurement, like: Tensor) -> Sensing:
        return self.chain.antennas.sensing(self.network.embedding, pilots, like)

    def _in_real_tensors(self, sensing: Sensing, y: Tensor, mask: Tensor | None) -> Fields:
        if mask is None and is_captured():
            # Leaving an antenna out takes the slower chain of masks, to which a graph cannot
            # branch. It cannot raise either, so it answers as it does to a NaN.
            y = y.masked_fill(per_channel(has_dead_antenna(y), y), torch.nan)
        start, spare = self.chain.start(self.network, sensing, y, mask), self._spare(y, mask)
        candidates = self.candidates(start, self.n_paths + spare)
        return self.chain.paths(
            start, candidates, self.tuning, self.n_paths, self.steps, self.at_most, spare
        )

    def _spare(self, y: Tensor, mask: Tensor | None) -> int:
        """The paths past `n_paths` that counting must fit, for `y` (B, S, P, K, J, ...)."""
        if not self.at_most:
            return 0
        blocks, entries = y.shape[1] * y.shape[2], y.shape[3] * y.shape[4]
        probed = self.chain.counting.probed(blocks, entries, mask is not None)
        return max(min(probed, self._capacity) - self.n_paths, 0)

    def _fields(self, seen: Observation) -> tuple[Tensor, ...]:
        y = as_real(seen.y)
        fields = self.real_chain(seen.measurement, y)(y, seen.mask)
        return with_complex_fields(fields, seen.snapshots)

    def _sorted_out(self, seen: Observation) -> tuple[Tensor, ...]:
        """The fields, with a mask for just those channels that have an all-zero antenna."""
        if seen.mask is not None or not holds_values(seen.y):
            return self._in_chunks(seen)
        dead = has_dead_antenna(as_real(seen.y))
        if not dead.any():
            return self._in_chunks(seen)
        # The chain takes the all-zero antennas out of any mask.
        masked = replace(seen, mask=torch.ones_like(dead).view(-1, 1, 1, 1, 1))
        rows = rows_where(~dead), rows_where(dead)
        parts = [self._in_chunks(take(seen, rows[0])), self._in_chunks(take(masked, rows[1]))]
        return take(concatenate(parts), torch.cat(rows).argsort())

    def _in_chunks(self, seen: Observation) -> tuple[Tensor, ...]:
        parts = over_chunks(lambda _, part: self._fields(part), (seen.y, seen), self._entries(seen))
        return collect(parts, len(seen.y))

    def _entries(self, seen: Observation) -> int:
        """The working size of one channel: the layers', the pairs' or the atoms'.

        The last two count several times, as their many passes are quick only inside the cache.
        """
        problem = self.network.problem
        slots = pairs_for(self.n_paths + self._spare(seen.y, seen.mask))
        blocks = seen.y.shape[1] * self.geometry.n_freq
        layers = 4 * (problem.entries + (seen.y.shape[1] - 1) * problem.block_entries)
        pairs = blocks * 24 * self.chain.pairing.lobes * slots**2
        needs_whole_atoms = (
            seen.mask is not None or seen.measurement.paired or not self.chain.antennas.separable
        )
        entries = max(seen.y.shape[3:].numel(), self.geometry.n_rx * self.geometry.n_tx)
        return max(layers, pairs, blocks * 48 * slots * entries * needs_whole_atoms)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network and the chain's own numbers to a safetensors file, atomically."""
        checkpoint.write(path, stored_form(self.network, self.tuning.state_dict()))

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        snapshots: int | None = None,
        masked: bool = False,
        pilots: Pilots | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        """Write a file, atomically, that runs without this package and at any batch size.

        A name that ends in `.onnx` gives ONNX, whose `y` is float32 with a last axis of the real
        and the imaginary part. Any other gives a `torch.export` program, whose `y` is complex.
        If `masked`, both take a boolean `mask` too. They return the fields of `FixedPaths` by
        name. The number of `snapshots` and the `pilots` are fixed here.
        """
        problem = self.network.problem
        if snapshots is not None:
            check_size(problem.geometry, self.network.norm, whole_number("snapshots", snapshots, 1))
        if is_onnx(path) and self.network.sign_steps is None:
            raise ValueError("ONNX has no eigh: use a network with sign_steps, or write a .pt2")
        if is_onnx(path) and (addition := _addition_to(self, FixedEstimator)):
            raise ValueError(
                f"ONNX has no complex tensors, so its file cannot run {addition}: write a .pt2, or "
                "make the change in a subclass of ADMMLayer"
            )
        signature = Signature.checked(self._bare, snapshots, masked, pilots, dtype, problem.device)
        chain = self.real_chain(signature.measurement, signature.inputs[0].real)
        write(path, self, chain, signature)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # An earlier release's default network had more layers, and its states bring them along.
        network, start = self.network, f"{prefix}network.layers."
        count = sum(name.startswith(start) and name.endswith(".log_rho") for name in state)
        if self._default and count > len(network.layers):
            network.layers.extend(
                deepcopy(network.layers[0]) for _ in range(count - len(network.layers))
            )
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"n_paths={self.n_paths}, steps={self.steps}, at_most={self.at_most}"


def _under_autocast(y: Tensor) -> bool:
    return not y.is_meta and torch.is_autocast_enabled(y.device.type)


def _addition_to(module: nn.Module, plain: type[nn.Module]) -> str | None:
    """In words, what a call of `module` runs beyond the `forward` of the class `plain`."""
    name = type(module).__name__
    if "forward" in vars(module) or type(module).forward is not plain.forward:
        return f"the forward of this {name}"
    hooks = (module._forward_pre_hooks, module._forward_hooks)
    if any((*hooks, module._backward_pre_hooks, module._backward_hooks)):
        return f"the hooks on this {name}"
    return None


def _check_network_is_plain(network: UnrolledADMM) -> None:
    if addition := _addition_to(network, UnrolledADMM):
        raise ValueError(
            f"FixedEstimator runs a network's layers on its own real data term, so it cannot call "
            f"{addition}: make the change in a subclass of ADMMLayer, put the hooks on "
            "network.layers, or use Estimator"
        )


def _learned_parts(
    geometry: Geometry, network: Any, layer: LayerType
) -> tuple[UnrolledADMM, Tuning]:
    if network is None:
        network = f"{default_network(geometry)}-chain"
    if isinstance(network, str | os.PathLike):
        path = network_file(os.fspath(network))
        return UnrolledADMM.load(path, geometry, layer).requires_grad_(False), Tuning.load(path)
    if not isinstance(network, UnrolledADMM):
        raise ValueError(
            f"network must be an UnrolledADMM, whose work is fixed, got {type(network).__name__}"
        )
    if network.geometry != geometry:
        raise ValueError(f"the network was built for {network.geometry}, expected {geometry}")
    if layer is not ADMMLayer:
        raise ValueError("layer is for a network that is loaded here: give it to UnrolledADMM")
    _check_network_is_plain(network)
    return network, Tuning().to(network.problem.device)


def capacity(network: UnrolledADMM) -> int:
    """The most paths that the data, and the pairs of the lines' roots, can hold."""
    pairs = 1
    for _, lift in network.problem.arrays:
        pairs *= moment_matrix(lift, lift.near.new_zeros(1, lift.size).float()).shape[-1] - 1
    geometry = network.geometry
    return min(most_paths(geometry, False), geometry.n_rx * geometry.n_tx - 1, pairs)
