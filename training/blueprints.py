"""Networks and geometries as plain values, from which a checkpoint's module is built again.

They name no code: only the library's own classes are ever built from them.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfanm_torch.channel_admm.layer import ChannelLayer
from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.fixed.estimator import FixedEstimator
from mfanm_torch.model.antennas.pattern import Pattern
from mfanm_torch.model.antennas.sector import Sector
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.model.measurement.calibration import Calibration
from mfanm_torch.model.motion import Motion
from mfanm_torch.solvers.layer import ADMMLayer
from mfanm_torch.solvers.unrolled import UnrolledADMM

NETWORKS: dict[str, Any] = {
    kind.__name__: kind for kind in (ChannelADMM, UnrolledADMM, FixedEstimator)
}
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Geometry, Calibration, Sector, Motion, Pattern)
}
_PATTERN_FIELDS = ("response", "azimuths", "elevations", "whole", "frequencies")
# The attributes that each network's constructor takes under the same names.
_OPTIONS = {
    "ChannelADMM": ("weights", "earliest_delay"),
    "UnrolledADMM": ("norm", "sign_steps"),
    "FixedEstimator": ("n_paths", "steps", "at_most"),
}


def blueprint_of(network: Any) -> dict[str, Any]:
    """All but the parameters. Of a user's own module or layer, it holds the name alone."""
    name = type(network).__name__
    if type(network) is not NETWORKS.get(name):
        return {"class": name}
    blueprint = {
        "class": name,
        "geometry": _plain(network.geometry),
        "options": {option: _plain(getattr(network, option)) for option in _OPTIONS[name]},
    }
    if isinstance(network, FixedEstimator):
        return blueprint | {"network": blueprint_of(network.network)}
    blueprint["options"]["layers"] = len(network.layers)
    classes = {type(layer) for layer in network.layers} - {ADMMLayer, ChannelLayer}
    return blueprint | {"layer": " and ".join(sorted(kind.__name__ for kind in classes))}


def network_from(blueprint: dict[str, Any], layer: Any, geometry: Geometry | None) -> nn.Module:
    """An untrained network, with the user's `layer` class, on the stored `geometry` by default."""
    name = blueprint["class"]
    if "options" not in blueprint:
        raise ValueError(
            f"the checkpoint is of a {name}, whose code is not in the file: build one, and pass "
            "it as load_from_checkpoint(path, network=that_module)"
        )
    options = dict(blueprint["options"])
    if "network" in blueprint:
        options["network"] = network_from(blueprint["network"], layer, geometry)
    elif layer is not None:
        options["layer"] = layer
    elif blueprint["layer"]:
        raise ValueError(
            f"the checkpoint has layers of the class {blueprint['layer']!r}, whose code is not in "
            "the file: use load_from_checkpoint(path, layer=that_class)"
        )
    return NETWORKS[name](geometry or _restored(blueprint["geometry"]), **options)


def _plain(value: Any) -> Any:
    """A geometry or a part of one, in what torch's `weights_only` loader reads."""
    if (name := type(value).__name__) in _RECORDS:
        names = _PATTERN_FIELDS if name == "Pattern" else [field.name for field in fields(value)]
        return {"class": name, "fields": {key: _plain(getattr(value, key)) for key in names}}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, bytes):
        return {"hex": value.hex()}
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_restored, value))
    if isinstance(value, Tensor):
        return value.numpy()
    if not isinstance(value, dict):
        return value
    if "hex" in value:
        return bytes.fromhex(value["hex"])
    return _RECORDS[value["class"]](
        **{key: _restored(part) for key, part in value["fields"].items()}
    )
