"""A `FixedEstimator` as a program that needs nothing but torch."""

import io
import os
from contextlib import suppress
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..atomic import atomic_write
from ..model.checks import one_of, whole_number
from ..model.measurement.operator import Measurement
from ..model.measurement.pilots import Pilots

if TYPE_CHECKING:
    from .estimator import FixedEstimator

# Older torch cannot prove a slice whole unless the batch has some bound.
_MOST_CHANNELS = 2**40


class Program(nn.Module):
    """An estimator with its pilots. A named tuple as the result would need this package."""

    def __init__(self, fixed: "FixedEstimator", snapshots: bool, pilots: Pilots | None) -> None:
        super().__init__()
        self.fixed, self.snapshots, self.pilots = fixed, snapshots, pilots

    def forward(self, y: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        return self.fixed(y, snapshots=self.snapshots, mask=mask, pilots=self.pilots)._asdict()


def write_program(
    fixed: "FixedEstimator",
    path: str | os.PathLike[str],
    snapshots: int | None,
    masked: bool,
    pilots: Pilots | None,
    dtype: torch.dtype,
) -> None:
    one_of("dtype", dtype, (torch.complex64, torch.complex128))
    one_of("masked", masked, (True, False))
    device = fixed.network.problem.device
    measurement = Measurement.of(fixed.geometry, pilots, device, dtype)
    if pilots is not None:
        rx, tx = (None if own is None else own.detach() for own in (measurement.rx, measurement.tx))
        pilots = Pilots(rx, tx, pilots.paired)
    looks = () if snapshots is None else (whole_number("snapshots", snapshots, 1),)
    shape = (2, *looks, *measurement.shape[: 2 if measurement.paired else 3])
    inputs = [torch.ones(shape, dtype=dtype, device=device)]
    if masked:
        inputs.append(torch.ones(shape, dtype=torch.bool, device=device))
    program, batch = (
        Program(fixed, bool(looks), pilots),
        torch.export.Dim("batch", max=_MOST_CHANNELS),
    )
    with torch.no_grad():
        # Bad settings get their own error here, which export would bury.
        program(*inputs)
        exported = torch.export.export(
            program, tuple(inputs), dynamic_shapes=[{0: batch}] * len(inputs), strict=False
        )
    # The loader would unpickle these. Older torch insists on keeping them.
    with suppress(ValueError):
        exported.example_inputs = None
    torch.export.save(exported, stored := io.BytesIO())
    with atomic_write(path) as stream:
        stream.write(stored.getvalue())
