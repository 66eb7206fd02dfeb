"""`ChannelTraining`, with a network that a config describes."""

import inspect
import pkgutil
from typing import Any, Literal

import safetensors.torch
from torch import nn

from mfanm_torch.channel_admm.layer import ChannelLayer
from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.fixed.estimator import FixedEstimator
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.solvers import checkpoint
from mfanm_torch.solvers.choice import network_file
from mfanm_torch.solvers.unrolled import UnrolledADMM

from .blueprints import NETWORKS
from .channel_module import ChannelTraining
from .module import copy_parameters


class ChannelNetworkTraining(ChannelTraining):
    """Trains an estimator of channels. Setting model.network or model.weights selects this.

    Args:
        geometry: The arrays and frequencies.
        weights: A ChannelADMM's weights. Null takes those of start_from, or else learned.
        layers: The number of ADMM steps. Null takes that of start_from, or else the usual one.
        start_from: The name or file of a network to go on training.
        learning_rate: Adam's highest rate. Null is 0.01 for new layers, and else 0.001.
        decay_steps: The steps after which the rate has fallen; null for the whole run.
        learn_site: Add a table of the site, which ties a ChannelADMM to its geometry. Null does so
            with start_from and learned weights.
        network: ChannelADMM, UnrolledADMM, FixedEstimator, or your class, as my_module.MyNetwork.
            It is given the geometry if it takes one.
        options: The other arguments of that class, such as {n_paths: 3}.
        layer: Your subclass of ChannelLayer or ADMMLayer, as my_module.MyLayer.
        loss: Your function of the estimated channels and their targets, as my_module.my_loss.
        layer_weights: One for each layer, to take the weighted mean of their losses.
        snr_db: That of the data.
    """

    def __init__(
        self,
        geometry: Geometry,
        weights: Literal["learned", "equal"] | None = None,
        layers: int | None = None,
        start_from: str | None = None,
        learning_rate: float | None = None,
        decay_steps: int | None = None,
        learn_site: bool | None = None,
        network: str = "ChannelADMM",
        options: dict[str, Any] | None = None,
        layer: str | None = None,
        loss: str | None = None,
        layer_weights: list[float] | None = None,
        snr_db: tuple[float, float] = (0.0, 25.0),
    ) -> None:
        kind = NETWORKS.get(network) or _imported("network", network)
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise ValueError(f"model.network must name a class of torch modules, got {network}")
        named = {"weights": weights, "layers": layers, "layer": layer and _imported("layer", layer)}
        arguments = (options or {}) | {key: part for key, part in named.items() if part is not None}
        if "geometry" in inspect.signature(kind).parameters:
            arguments["geometry"] = geometry
        try:
            inspect.signature(kind).bind(**arguments)
        except TypeError as error:
            raise ValueError(f"model.options do not suit {kind.__name__}: {error}") from None
        super().__init__(
            kind(**arguments) if start_from is None else _started(kind, arguments, start_from),
            None if loss is None else _imported("loss", loss),
            snr_db,
            layer_weights=layer_weights,
            learning_rate=learning_rate,
            decay_steps=decay_steps,
            learn_site=learn_site,
        )


def _imported(key: str, name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"model.{key}: cannot import {name!r} ({error}): give it as my_module.name, with "
            "my_module.py in the current folder or installed"
        ) from None


def _started(kind: Any, arguments: dict[str, Any], start_from: str) -> nn.Module:
    """The network of the class `kind`, with the parameters of a shipped network or a file."""
    if issubclass(kind, FixedEstimator):
        return kind(**arguments, network=start_from)
    if issubclass(kind, ChannelADMM):
        return _started_channel_network(kind, arguments, start_from)
    if issubclass(kind, UnrolledADMM):
        stored = checkpoint.read(network_file(start_from))
        shape = {"layers": stored.layers, "norm": stored.norm, "sign_steps": stored.sign_steps}
        network = kind(**shape | arguments)
        copy_parameters(start_from, network)
        network.training_config = stored.config or {}
        return network
    network = kind(**arguments)
    try:
        network.load_state_dict(safetensors.torch.load_file(start_from))
    except (RuntimeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{start_from} holds no state of this {kind.__name__}: {error}") from None
    return network


def _started_channel_network(kind: Any, arguments: dict[str, Any], start_from: str) -> nn.Module:
    """A subclass of the layers may start from plain ones."""
    stored, tensors = checkpoint.read_channel_network(network_file(start_from))
    for key in ("weights", "layers"):
        if arguments.get(key, stored[key]) != stored[key]:
            raise ValueError(f"start_from has {key} {stored[key]}, expected {arguments[key]}")
    if stored["layer"] not in (None, arguments.get("layer", ChannelLayer).__name__):
        raise ValueError(
            f"start_from has layers of the class {stored['layer']!r}: give it as layer"
        )
    settings = {key: stored[key] for key in ("weights", "layers", "earliest_delay")}
    network = kind(**settings | arguments)
    network.load_state_dict(network.state_dict() | tensors)
    network.is_trained = True
    return network
