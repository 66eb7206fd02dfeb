"""The file format of a trained network: safetensors, with a JSON header of our own."""

import hashlib
import json
import os
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ..atomic import atomic_write
from ..model.checks import one_of

# Format 2 adds the numbers of a `FixedEstimator`'s chain. Format 3 adds layers of the user's own
# class, and `ChannelADMM`. A file gets the lowest format that can hold it.
FORMAT = 3
_CHAIN = "chain."
_LARGEST_FILE = 2**28
# The header's key, for a file that holds a `ChannelADMM`.
_CHANNEL_KEY = "channel_network"


@dataclass(frozen=True)
class Stored:
    """An `UnrolledADMM`. `layer` is the name of its layers' class, if that is the user's own."""

    tensors: dict[str, Tensor]
    layers: int
    norm: str
    sign_steps: int | None
    config: dict[str, Any] | None
    chain: dict[str, Tensor]
    layer: str | None = None


def shipped(name: str) -> Path:
    """The file of the shipped network called `name`."""
    folder = Path(str(files("mfanm_torch.checkpoints")))
    one_of(
        "a shipped network's name", name, sorted(path.stem for path in folder.glob("*.safetensors"))
    )
    return folder / f"{name}.safetensors"


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    settings = dict(vars(stored))
    tensors = settings.pop("tensors") | {_CHAIN + k: v for k, v in settings.pop("chain").items()}
    if stored.layer is None:
        del settings["layer"]
    _write(path, settings, tensors, 3 if stored.layer else 2 if stored.chain else 1)


def read(path: str | os.PathLike[str]) -> Stored:
    settings, tensors = _read(path)
    if _CHANNEL_KEY in settings:
        raise ValueError(
            f"{path} holds a ChannelADMM, not an UnrolledADMM: use it with ChannelADMM.load or "
            "mfanm channel"
        )
    chain = {k.removeprefix(_CHAIN): tensors.pop(k) for k in list(tensors) if k.startswith(_CHAIN)}
    return Stored(tensors, **settings, chain=chain)


def write_channel_network(
    path: str | os.PathLike[str], settings: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    _write(path, {_CHANNEL_KEY: settings}, tensors, 3)


def read_channel_network(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The settings and the tensors of a `ChannelADMM`."""
    settings, tensors = _read(path)
    if _CHANNEL_KEY not in settings:
        raise ValueError(
            f"{path} holds an UnrolledADMM, not a ChannelADMM: use it with UnrolledADMM.load or "
            "mfanm estimate"
        )
    return settings[_CHANNEL_KEY], tensors


def holds_channel_network(path: str | os.PathLike[str]) -> bool:
    return _CHANNEL_KEY in _read(path)[0]


def _write(
    path: str | os.PathLike[str], settings: dict[str, Any], tensors: dict[str, Tensor], version: int
) -> None:
    # Copies, since safetensors refuses tensors that share their memory.
    tensors = {name: tensor.detach().cpu().clone().contiguous() for name, tensor in tensors.items()}
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"not writing {path}: the network's parameters are not finite")
    header = json.dumps(settings)
    metadata = {"format": str(version), "network": header, "sha256": _digest(header, tensors)}
    with atomic_write(path) as stream:
        stream.write(safetensors.torch.save(tensors, metadata))


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not Path(path).is_file():
        raise ValueError(f"{path}: no such checkpoint file")
    if Path(path).stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is far too large to be an mfanm-torch checkpoint")
    try:
        with safetensors.safe_open(path, "pt") as archive:
            metadata = archive.metadata() or {}
            tensors = {name: archive.get_tensor(name).clone() for name in archive.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise ValueError(
            f"{path} is damaged or not a safetensors checkpoint (pickled files are never opened)"
        ) from None
    version = metadata.get("format", "")
    if version.isdecimal() and int(version) > FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {version}, newer than this release's {FORMAT}: "
            "upgrade, with git pull and pip install . in your clone"
        )
    if version not in ("1", "2", "3") or "network" not in metadata:
        raise ValueError(f"{path} is not an mfanm-torch checkpoint")
    if metadata.get("sha256") != _digest(metadata["network"], tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return json.loads(metadata["network"]), tensors


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    """Safetensors has no checksum, and a changed byte would load as a different network."""
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].double().numpy().astype("<f8").tobytes())
    return digest.hexdigest()
