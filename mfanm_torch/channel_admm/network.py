"""`ChannelADMM`: the module, its files and its work on a batch."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from ..batching import collect, is_captured, over_chunks, uncompiled, unflatten
from ..fixed.export import Signature
from ..limits import MAX_LAYERS
from ..model.channel import as_real
from ..model.checks import one_of, whole_number
from ..model.geometry import Geometry, check_geometry, checked_earliest_delay
from ..model.measurement.inputs import Observation, checked_observation, computing
from ..model.measurement.operator import Measurement
from ..model.measurement.pilots import Pilots
from ..solvers import checkpoint
from ..solvers.layer_classes import class_name, require_class, warn_of_other_class
from ..solvers.relaxation.arithmetic import as_complex
from . import export
from .dictionary import Tables, tables_of
from .grid import Grid, grid_of
from .layer import ChannelLayer, State
from .problem import pose
from .readout import Fit, Readout
from .result import ChannelEstimate, delays_of
from .sensing import Sensing
from .site import Site, check_signature
from .weights import Memory

# `ChannelLayer`, or a subclass that takes the same arguments.
LayerType = Callable[[str, bool], ChannelLayer]
# A cell's working entries. This sizes the chunks so that a layer's passes stay in the CPU's cache.
_ENTRIES_PER_CELL = 32
# A result keeps its coefficients if they are fewer than this, and otherwise works them out anew.
_KEPT_CELLS = 2**22
# Autograd keeps about a kilobyte for each cell. Above this many it runs each chunk again instead,
# which makes a backward pass a third slower.
_RECORDED_CELLS = 2**20
# With fewer measurements than this, an estimated noise level is little more than the prior's.
_FEWEST_FOR_NOISE = 24


class ChannelADMM(nn.Module):
    """Estimates channels `(..., P, n_rx, n_tx)` by a few ADMM steps over delay and directions.

    It minimises an atomic norm whose atoms lie on a grid with two points to a resolution cell. No
    parameter depends on the grid's size, so one network serves every geometry.

    Args:
        layers: the number of steps, each a `ChannelLayer` with a learned penalty.
        weights: "equal" is the plain atomic norm. "learned" takes each atom's weight from the data.
        earliest_delay: the seconds at which the range of delays starts. `None` cuts the circle of
            delays where each channel has the least power, or just before 0 if no place is clearly
            quieter. It matters only between the measured frequencies.
        layer: the class of the layers: `ChannelLayer`, or a subclass with your own method.

    Attributes:
        site: the table of a learned site, or `None`. See `add_site`.
        is_trained: whether the parameters came from a file.
    """

    def __init__(
        self,
        geometry: Geometry,
        layers: int = 8,
        *,
        weights: Literal["learned", "equal"] = "learned",
        earliest_delay: float | None = None,
        layer: LayerType = ChannelLayer,
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        one_of("weights", weights, ("learned", "equal"))
        count = whole_number("layers", layers, 1, MAX_LAYERS)
        self.geometry, self.weights = geometry, weights
        if earliest_delay is not None:
            earliest_delay = checked_earliest_delay(geometry, earliest_delay)
        self.earliest_delay = earliest_delay
        grid_of(geometry, self.earliest_delay)
        self.layers = nn.ModuleList(
            _new_layer(layer, weights, index == 0) for index in range(count)
        )
        self.readout = Readout()
        self.site: Site | None = None
        self.is_trained = False
        self.training_config: dict[str, Any] | None = None

    @classmethod
    def pretrained(
        cls, geometry: Geometry, name: str | None = None, *, earliest_delay: float | None = None
    ) -> "ChannelADMM":
        """A shipped network: by default "channel", which serves any rich channel.

        "channel-equal" has equal weights. "channel-laplacian" and "channel-millimetre" are trained
        on the published set-ups of those names.
        """
        return cls.load(
            checkpoint.shipped(name or "channel"), geometry, earliest_delay=earliest_delay
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        geometry: Geometry,
        layer: LayerType = ChannelLayer,
        *,
        earliest_delay: float | None = None,
        site: bool = True,
    ) -> "ChannelADMM":
        """The network that `save` wrote. Without a learned `site`, it serves any geometry.

        A file holds no code, so one that was saved with your own `layer` needs that class again.
        An `earliest_delay` takes the place of the stored one.
        """
        settings, tensors = checkpoint.read_channel_network(path)
        earliest = settings["earliest_delay"] if earliest_delay is None else earliest_delay
        # Building draws parameters, which must not move the user's random numbers on.
        with torch.random.fork_rng(devices=[]):
            network = cls(
                geometry,
                settings["layers"],
                weights=settings["weights"],
                earliest_delay=earliest,
                layer=layer,
            )
        given = class_name(network.layers, ChannelLayer)
        require_class(path, settings["layer"], given, "ChannelADMM")
        warn_of_other_class(path, settings["layer"], given, stacklevel=3)
        kept = {
            name: values for name, values in tensors.items() if site or not name.startswith("site.")
        }
        try:
            network.load_state_dict(kept, assign=True)
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()[:200]
            raise ValueError(f"{path} does not hold the tensors of these layers: {cause}") from None
        network.is_trained, network.training_config = True, settings["config"]
        return network

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layers, any site and `training_config` to a safetensors file, atomically."""
        settings = {
            "layers": len(self.layers),
            "weights": self.weights,
            "earliest_delay": self.earliest_delay,
            "layer": class_name(self.layers, ChannelLayer),
            "config": self.training_config,
        }
        checkpoint.write_channel_network(path, settings, self.state_dict())

    def add_site(self) -> None:
        """Add a table of trainable numbers for each cell, which ties the network to its geometry.

        They start at 0, and change nothing until training finds where a site's power comes from.
        """
        if self.weights != "learned":
            raise ValueError('a site changes the atoms\' weights, so it needs weights="learned"')
        if self.site is None:
            self.site = Site(self._grid, len(self.layers)).to(self._a_parameter)

    def on(self, geometry: Geometry) -> "ChannelADMM":
        """A network for another geometry that shares this one's layers, and so its training."""
        check_geometry(geometry)
        other = copy.copy(self)
        other.geometry = geometry
        grid = other._grid
        if self.site is not None:
            check_signature(self.site.signature, grid)
        return other

    def forward(
        self,
        y: Any,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> ChannelEstimate:
        """The channels behind complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        Args:
            noise_std: the standard deviation of one complex entry of `y`, one number or one per
                channel. `None` estimates it.
            snapshots: `y` is (..., S, P, n_rx, n_tx): S snapshots whose power comes from the same
                delays and directions, each with gains of its own.
            mask: boolean, and broadcasts to `y`. Where it is false, `y` may hold anything. A
                frequency, antenna or snapshot that is all zero counts as not measured too.
            pilots: the beams through which `y` (..., P, K, J) or (..., P, K) was measured.
        """
        return self._estimates(
            *self._observed(y, noise_std, snapshots, mask, pilots), [len(self.layers)]
        )[0]

    def iterates(
        self,
        y: Any,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> list[ChannelEstimate]:
        """Each layer's estimate, with gradients. The arguments are those of `forward`.

        The variance and the noise level are calibrated for the last layer alone.
        """
        depths = list(range(1, len(self.layers) + 1))
        return self._estimates(*self._observed(y, noise_std, snapshots, mask, pilots), depths)

    def schedule(self) -> dict[str, list[float]]:
        """Each of the layers' single numbers in every layer, with the logarithms undone.

        With learned weights, a layer moves `rho`, `alpha` and `carry` from these for each channel.
        """
        return schedule_of(self.state_dict(), len(self.layers))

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

        A name that ends in `.onnx` gives ONNX, whose `y` and `channel` are float32 with a last axis
        of the real and the imaginary part. Any other gives a `torch.export` program, in which they
        are complex. If `masked`, both take a boolean `mask` too. They estimate the noise level, and
        return `channel`, `channel_variance`, `noise_std`, `spectrum` and `delays` by name. The
        number of `snapshots` and the `pilots` are fixed here.
        """
        if (
            type(self).forward is not ChannelADMM.forward
            or self._forward_hooks
            or self._forward_pre_hooks
        ):
            raise ValueError(
                "a file would lack this network's own forward and hooks: put the change in a "
                "ChannelLayer, whose methods and hooks are exported"
            )
        device = self._a_parameter.device
        signature = Signature.checked(self.geometry, snapshots, masked, pilots, dtype, device)
        grid, tables, sensing = self._operators(
            signature.measurement, signature.inputs[0], snapshots or 1
        )

        def run(y: Tensor, mask: Tensor | None) -> Fit:
            return self._fits(grid, tables, sensing, [len(self.layers)], y, mask, None)[0]

        export.write(path, self, run, grid, signature)

    def _observed(
        self, y: Any, noise_std: Any, snapshots: bool, mask: Any, pilots: Pilots | None
    ) -> tuple[Observation, tuple[int, ...]]:
        device = self._a_parameter.device
        seen, batch_shape = checked_observation(
            self.geometry, y, noise_std, device, snapshots, mask, pilots, in_double=False
        )
        if noise_std is None and (entries := seen.y.shape[1:].numel()) < _FEWEST_FOR_NOISE:
            warnings.warn(
                f"{entries} measurements cannot tell noise from a rich channel, so the estimate "
                "may be worse than y: give the noise level (noise_std, --noise-std)",
                stacklevel=5,
            )
        return seen, batch_shape

    def _estimates(
        self, seen: Observation, batch_shape: tuple[int, ...], depths: list[int]
    ) -> list[ChannelEstimate]:
        """The estimates after so many layers."""
        grid = self._grid
        with computing(seen, self.parameters()):
            n_cells = seen.y.shape[0] * seen.y.shape[1] * math.prod(grid.shape)
            keep = is_captured() or torch.is_grad_enabled() or n_cells <= _KEPT_CELLS
            parts = (
                tuple(fit if keep else replace(fit, cells=fit.cells[:, :0]) for fit in fits)
                for fits in self._in_chunks(seen, depths)
            )
            fits = next(parts) if is_captured() else collect(parts, len(seen.y))
        # Copies, since the user may change `y` or train on before asking for the spectrum.
        frozen = None if keep else (copy.deepcopy(self).requires_grad_(False), seen.copied())
        estimates = []
        for depth, fit in zip(depths, fits, strict=True):
            channel, variance = as_complex(fit.channel), fit.channel_variance
            if not seen.snapshots:
                channel, variance = channel[:, 0], variance[:, 0]
            fields = channel, variance, fit.noise_std, delays_of(grid, fit.window_start)
            source: Callable[[], Iterable[Fit]] = (
                partial(list, [fit]) if frozen is None else partial(_fitted_anew, *frozen, depth)
            )
            estimates.append(ChannelEstimate(*unflatten(fields, batch_shape), grid, source))
        return estimates

    def _in_chunks(self, seen: Observation, depths: list[int]) -> Iterator[tuple[Fit, ...]]:
        grid, tables, sensing = self._operators(seen.measurement, seen.y, seen.y.shape[1])
        run = partial(self._fits, grid, tables, sensing, depths)
        inputs = as_real(seen.y), seen.mask, seen.noise_std
        if is_captured():
            return iter([run(*inputs)])
        n_cells = seen.y.shape[1] * math.prod(grid.shape)
        if torch.is_grad_enabled() and len(seen.y) * n_cells > _RECORDED_CELLS:
            run = partial(torch.utils.checkpoint.checkpoint, run, use_reentrant=False)
        return over_chunks(run, inputs, _ENTRIES_PER_CELL * n_cells)

    @uncompiled
    def _operators(
        self, measurement: Measurement, y: Tensor, n_snapshots: int
    ) -> tuple[Grid, Tables, Sensing]:
        """All that does not depend on the values of the complex `y`."""
        grid = self._grid
        grid.check_size(n_snapshots)
        tables = tables_of(grid, y.device, y.dtype.to_real())
        return grid, tables, Sensing.of(grid, tables, measurement)

    def _fits(
        self,
        grid: Grid,
        tables: Tables,
        sensing: Sensing,
        depths: list[int],
        y: Tensor,
        mask: Tensor | None,
        noise_std: Tensor | None,
    ) -> tuple[Fit, ...]:
        """The whole network in real tensors, on `y` (B, S, P, K, J, 2)."""
        problem = pose(grid, tables, sensing, y, mask, noise_std)
        table = None if self.site is None else self.site()
        state, fits = State(None, None, Memory.empty(y)), []
        for depth, layer in enumerate(self.layers, 1):
            if self.site is not None and table is not None:
                state.memory.site = (self.site.mixing[depth - 1] @ table).to(y.dtype)
            state = layer(problem, state)
            if depth in depths:
                fits.append(self.readout(problem, state))
        return tuple(fits)

    @property
    @uncompiled
    def _grid(self) -> Grid:
        return grid_of(self.geometry, self.earliest_delay)

    @property
    def _a_parameter(self) -> Tensor:
        """It shows the module's device and precision."""
        return self.readout.noise.weight

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if (signature := state.get(f"{prefix}site.signature")) is not None:
            check_signature(signature, self._grid)
            self.add_site()
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"{self.geometry}, weights={self.weights!r}"


def schedule_of(state: dict[str, Tensor], layers: int) -> dict[str, list[float]]:
    """`ChannelADMM.schedule` from a state dict, which needs none of the layers' code."""
    columns: dict[str, list[float]] = {}
    for key, value in state.items():
        if key.startswith("layers.") and value.numel() == 1 and ".weights." not in key:
            _, index, name = key.split(".", 2)
            column = columns.setdefault(name.removeprefix("log_"), [math.nan] * layers)
            column[int(index)] = float(value.exp() if name.startswith("log_") else value)
    return {"rho": columns.pop("rho")} | columns


def _fitted_anew(network: ChannelADMM, seen: Observation, depth: int) -> Iterator[Fit]:
    with computing(seen, ()):
        chunks = network._in_chunks(seen, [depth])
    return (fits[0] for fits in chunks)


def _new_layer(layer: LayerType, weights: str, first: bool) -> ChannelLayer:
    made = None if isinstance(layer, nn.Module) or not callable(layer) else layer(weights, first)
    if not isinstance(made, ChannelLayer):
        raise ValueError(f"layer must be the class ChannelLayer or a subclass of it, got {layer!r}")
    return made
