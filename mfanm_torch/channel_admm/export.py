"""A `ChannelADMM` as a file that runs without this package."""

import os
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..atomic import atomic_write
from ..exporting import is_onnx, onnx_bytes, program_bytes
from ..fixed.export import Signature
from ..model.channel import as_real
from ..solvers.relaxation.arithmetic import as_complex
from .grid import Grid
from .readout import Fit
from .result import delays_of, spectrum_of

# The version of the files' inputs and outputs.
FORMAT = 1

# From the parts of `y` (B, S, P, K, J, 2) and a mask to the last layer's fit.
RealNetwork = Callable[[Tensor, Tensor | None], Fit]


class _Program(nn.Module):
    """`run` does the work of `network`, which is held here for the exporter to find its tensors."""

    def __init__(
        self, network: nn.Module, run: RealNetwork, grid: Grid, signature: Signature
    ) -> None:
        super().__init__()
        self.network, self.run, self.grid = network, run, grid
        self.snapshots, self.measured_shape = signature.snapshots, signature.measurement.shape

    def forward(self, y: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        shape = (-1, y.shape[1] if self.snapshots else 1, *self.measured_shape)
        parts = as_real(y).reshape(*shape, 2)
        if mask is not None:
            mask = mask.reshape(shape)
            parts = parts.where(mask[..., None], 0.0)
        fit = self.run(parts, mask)
        channel = as_complex(fit.channel) if y.is_complex() else fit.channel
        return {
            "channel": channel if self.snapshots else channel[:, 0],
            "channel_variance": fit.channel_variance
            if self.snapshots
            else fit.channel_variance[:, 0],
            "noise_std": fit.noise_std,
            "spectrum": spectrum_of(fit),
            "delays": delays_of(self.grid, fit.window_start),
        }


def write(
    path: str | os.PathLike[str],
    network: nn.Module,
    run: RealNetwork,
    grid: Grid,
    signature: Signature,
) -> None:
    """Write ONNX or a `torch.export` program, as the suffix asks."""
    program, metadata = (
        _Program(network, run, grid, signature),
        {"mfanm_channel_format": str(FORMAT)},
    )
    with torch.no_grad(), atomic_write(path) as stream:
        # A layer's own errors show here, where a tracer would bury them.
        program(*signature.inputs)
        if is_onnx(path):
            stream.write(onnx_bytes(program, signature.real_inputs, metadata))
        else:
            stream.write(program_bytes(program, signature.inputs, metadata))
