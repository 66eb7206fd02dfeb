"""Files that run a fixed-work estimator without this package: ONNX, or a `torch.export` program."""

import io
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from ..atomic import atomic_write
from ..model.checks import one_of, whole_number
from ..model.geometry import Geometry
from ..model.measurement.operator import Measurement
from ..model.measurement.pilots import Pilots
from .result import COMPLEX_FIELDS, Fields

# The version of the files' inputs and outputs. Version 1 returned six fields, and had no mark.
FORMAT = 2
# Older torch cannot prove a slice whole unless the batch has some bound.
_MOST_CHANNELS = 2**40

# From the parts of `y` (B, S, P, K, J, 2), a mask and the beams to the fields, by name.
RealChain = Callable[[Tensor, Tensor | None, Measurement], Fields]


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
        lead = (2,) if snapshots is None else (2, whole_number("snapshots", snapshots, 1))
        shape = (*lead, *measurement.shape[: 2 if measurement.paired else 3])
        kinds = (dtype, torch.bool) if masked else (dtype,)
        inputs = tuple(torch.ones(shape, dtype=kind, device=device) for kind in kinds)
        return cls(inputs, snapshots is not None, pilots, measurement)


class Program(nn.Module):
    """An estimator with its pilots. A `FixedPaths` as the result would need this package."""

    def __init__(self, fixed: nn.Module, snapshots: bool, pilots: Pilots | None) -> None:
        super().__init__()
        self.fixed, self.snapshots, self.pilots = fixed, snapshots, pilots

    def forward(self, y: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        return self.fixed(y, snapshots=self.snapshots, mask=mask, pilots=self.pilots)._asdict()


def is_onnx(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".onnx"


def write(
    path: str | os.PathLike[str], fixed: nn.Module, chain: RealChain, signature: Signature
) -> None:
    """Write the module `fixed`, whose work in real tensors is `chain`, as its suffix asks."""
    program = Program(fixed, signature.snapshots, signature.pilots)
    with torch.no_grad(), atomic_write(path) as stream:
        # Bad settings get their own error here, which a tracer would bury.
        program(*signature.inputs)
        stream.write(
            _onnx(chain, signature) if is_onnx(path) else _torch_program(program, signature)
        )


def _onnx(chain: RealChain, signature: Signature) -> bytes:
    if signature.inputs[0].dtype != torch.complex64:
        raise ValueError("an ONNX file works in single precision: for complex128, write a .pt2")
    if find_spec("onnx") is None:
        raise ValueError("writing ONNX needs the onnx package: pip install 'mfanm-torch[onnx]'")
    from .onnx_writer import to_onnx

    shape = signature.measurement.shape

    def run(y: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        y = y.reshape(1, -1, *shape, 2)
        if mask is not None:
            mask = mask.reshape(1, -1, *shape)
            y = y.where(mask[..., None], 0)
        fields = chain(y, mask, signature.measurement)
        if not signature.snapshots:
            fields |= {name: fields[name][:, 0] for name in COMPLEX_FIELDS}
        return fields

    y, *mask = (own[:1] for own in signature.inputs)
    inputs = dict(zip(("y", "mask"), (torch.view_as_real(y), *mask), strict=False))
    return to_onnx(run, inputs, {"mfanm_format": str(FORMAT)})


def _torch_program(program: Program, signature: Signature) -> bytes:
    batch = {0: torch.export.Dim("batch", max=_MOST_CHANNELS)}
    exported = torch.export.export(
        program, signature.inputs, dynamic_shapes=[batch] * len(signature.inputs), strict=False
    )
    for node in exported.graph.nodes:
        # It names the files of this installation, once for each operation.
        node.meta.pop("stack_trace", None)
    # The loader would unpickle these. Older torch insists on keeping them.
    with suppress(ValueError):
        exported.example_inputs = None
    torch.export.save(exported, stored := io.BytesIO(), extra_files={"mfanm_format": str(FORMAT)})
    return stored.getvalue()
