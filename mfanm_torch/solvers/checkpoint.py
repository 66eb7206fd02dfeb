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

# Format 2 adds the numbers of a `FixedEstimator`'s chain. Files without them stay format 1.
FORMAT = 2
_CHAIN = "chain."
_LARGEST_FILE = 2**24


@dataclass(frozen=True)
class Stored:
    tensors: dict[str, Tensor]
    layers: int
    norm: str
    sign_steps: int | None
    config: dict[str, Any] | None
    chain: dict[str, Tensor]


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
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"not writing {path}: the network's parameters are not finite")
    header, version = json.dumps(settings), FORMAT if stored.chain else 1
    metadata = {"format": str(version), "network": header, "sha256": _digest(header, tensors)}
    with atomic_write(path) as stream:
        stream.write(safetensors.torch.save(tensors, metadata))


def read(path: str | os.PathLike[str]) -> Stored:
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
            "upgrade mfanm-torch"
        )
    if version not in ("1", "2") or "network" not in metadata:
        raise ValueError(f"{path} is not an mfanm-torch checkpoint")
    if metadata.get("sha256") != _digest(metadata["network"], tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    chain = {k.removeprefix(_CHAIN): tensors.pop(k) for k in list(tensors) if k.startswith(_CHAIN)}
    return Stored(tensors, **json.loads(metadata["network"]), chain=chain)


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    """Safetensors has no checksum, and a changed byte would load as a different network."""
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].double().numpy().astype("<f8").tobytes())
    return digest.hexdigest()
