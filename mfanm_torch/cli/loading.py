"""From the shared flags to channels, a device and a network."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files.channels import load_channels
from ..model.checks import whole_number
from ..model.geometry import Geometry

if TYPE_CHECKING:
    import torch


def read_channels(options: Namespace) -> tuple[Geometry, np.ndarray, range]:
    """The geometry, all channels as a flat batch, and the indices that were asked for."""
    names = ("key", "axes", "frequencies", "spacing", "speed", "carrier", "conjugate")
    geometry, y = load_channels(options.file, **{name: getattr(options, name) for name in names})
    y = y.reshape(-1, *geometry.shape)
    if options.channel is None:
        return geometry, y, range(len(y))
    index = whole_number("--channel", options.channel, 0, len(y) - 1)
    return geometry, y, range(index, index + 1)


def describe(options: Namespace, geometry: Geometry, count: int) -> str:
    band = f"{min(geometry.frequencies):.5g} to {max(geometry.frequencies):.5g} Hz"
    return (
        f"{Path(options.file).name}: {count} channel{'s' * (count != 1)}, {geometry.n_rx} rx x "
        f"{geometry.n_tx} tx, {geometry.n_freq} frequencies from {band}"
    )


def usable_device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way to be absent
        raise ValueError(f"cannot use the device {name!r}: {str(error)[:120]}") from None
    return device
