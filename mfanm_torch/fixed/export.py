"""What the exported files of a fixed-work estimator take and return."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..atomic import atomic_write
from ..exporting import is_onnx, onnx_bytes, program_bytes
from ..limits import MAX_CHANNEL_ENTRIES
from ..model.checks import one_of, whole_number
from ..model.geometry import Geometry
from ..model.measurement.operator import Measurement
from ..model.measurement.pilots import Pilots
from .result import COMPLEX_FIELDS, Fields

# The version of the files' inputs and outputs. Version 1 returned six fields, and had no mark.
FORMAT = 2

# From the parts of `y` (B, S, P, K, J, 2) and a mask to the fields, by name.
RealChain = Callable[[Tensor, Tensor | None], Fields]


@dataclass(frozen=True)
class Signature:
    """What a file takes. `inputs` are examples: a complex `y` of two channels, and any mask."""

    inputs: tuple[Tensor, ...]
    snapshots: bool
    pilots: Pilots | None
    measurement: Measurement

    @classmethod
    def checked(
        cls,
        geometry: Geometry,
        snapshots: int | None,
        masked: bool,
        pilots: Pilots | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> "Signature":
        one_of("dtype", dtype, (torch.complex64, torch.complex128))
        one_of("masked", masked, (True, False))
        measurement = Measurement.of(geometry, pilots, device, dtype).mapped(Tensor.detach)
        if pilots is not None:
            pilots = Pilots(measurement.rx, measurement.tx, pilots.paired)
        shape: tuple[int, ...] = measurement.shape[: 2 if measurement.paired else 3]
        if snapshots is not None:
            most = max(MAX_CHANNEL_ENTRIES // math.prod(shape), 1)
            shape = (whole_number("snapshots", snapshots, 1, most), *shape)
        kinds = (dtype, torch.bool) if masked else (dtype,)
        inputs = tuple(torch.ones(2, *shape, dtype=kind, device=device) for kind in kinds)
        return cls(inputs, snapshots is not None, pilots, measurement)

    @property
    def real_inputs(self) -> dict[str, Tensor]:
        """The examples as an ONNX file takes them, by name."""
        y, *mask = self.inputs
        if y.dtype != torch.complex64:
            raise ValueError("an ONNX file works in single precision: for complex128, write a .pt2")
        return dict(zip(("y", "mask"), (torch.view_as_real(y), *mask), strict=False))


class Program(nn.Module):
    """An estimator with its pilots. A `FixedPaths` as the result would need this package."""

    def __init__(self, fixed: nn.Module, snapshots: bool, pilots: Pilots | None) -> None:
        super().__init__()
        self.fixed, self.snapshots, self.pilots = fixed, snapshots, pilots

    def forward(self, y: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        return self.fixed(y, snapshots=self.snapshots, mask=mask, pilots=self.pilots)._asdict()


class RealProgram(nn.Module):
    """The same for ONNX, where a complex tensor has a last axis of its two parts.

    `chain` does the work of `fixed`, which is held here so that the exporter finds its tensors.
    """

    def __init__(self, fixed: nn.Module, chain: RealChain, signature: Signature) -> None:
        super().__init__()
        self.fixed, self.chain, self.snapshots = fixed, chain, signature.snapshots
        self.measured_shape = signature.measurement.shape

    def forward(self, y: Tensor, mask: Tensor | None = None) -> Fields:
        shape = (-1, y.shape[1] if self.snapshots else 1, *self.measured_shape)
        y = y.reshape(*shape, 2)
        if mask is not None:
            mask = mask.reshape(shape)
            y = y.where(mask[..., None], 0.0)
        fields = self.chain(y, mask)
        if not self.snapshots:
            fields |= {name: fields[name][:, 0] for name in COMPLEX_FIELDS}
        return fields


def write(
    path: str | os.PathLike[str], fixed: nn.Module, chain: RealChain, signature: Signature
) -> None:
    """Write the module `fixed`, whose work in real tensors is `chain`, as its suffix asks."""
    program = Program(fixed, signature.snapshots, signature.pilots)
    metadata = {"mfanm_format": str(FORMAT)}
    with torch.no_grad(), atomic_write(path) as stream:
        # Bad settings get their own error here, which a tracer would bury.
        program(*signature.inputs)
        if is_onnx(path):
            real_program = RealProgram(fixed, chain, signature)
            stream.write(onnx_bytes(real_program, signature.real_inputs, metadata))
        else:
            stream.write(program_bytes(program, signature.inputs, metadata))
