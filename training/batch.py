"""One step's channels, which travel through Lightning as a dictionary of tensors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor

from mfanm_torch.model.antennas.directions import params_of
from mfanm_torch.model.measurement.pilots import Pilots
from mfanm_torch.model.simulation.simulate import Channels
from mfanm_torch.solvers.base import Solver

_PILOT_KEYS = ("rx_beams", "tx_beams", "paired")


class Steps:
    """An epoch of `length` batches, each drawn for the step that the trainer is about to take."""

    def __init__(
        self, draw: Callable[..., dict[str, Tensor]], length: int, trainer: lightning.Trainer
    ) -> None:
        self.draw, self.length, self.trainer = draw, length, trainer

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        trainer = self.trainer
        for index in range(self.length):
            part = index % trainer.accumulate_grad_batches
            yield self.draw(trainer.global_rank, trainer.global_step, part)


def packed_pilots(pilots: Pilots | None) -> dict[str, Tensor]:
    if pilots is None:
        return {}
    values = (pilots.rx, pilots.tx, torch.tensor(pilots.paired))
    return {name: own for name, own in zip(_PILOT_KEYS, values, strict=True) if own is not None}


def unpacked_pilots(tensors: dict[str, Tensor]) -> Pilots | None:
    rx, tx, paired = (tensors.get(name) for name in _PILOT_KEYS)
    return None if paired is None else Pilots(rx, tx, bool(paired))


@dataclass(frozen=True)
class Batch:
    """`channels` carry their pilots. `mask` is like their `y`, and true where it was measured."""

    channels: Channels
    mask: Tensor | None = None

    @classmethod
    def unpacked(cls, tensors: dict[str, Tensor]) -> "Batch":
        if "clean" not in tensors:
            raise ValueError("channels from a file need model.target: angles or channel")
        fields: dict[str, Any] = dict(tensors)
        mask, fields["pilots"] = fields.pop("mask", None), unpacked_pilots(tensors)
        for name in _PILOT_KEYS:
            fields.pop(name, None)
        return cls(Channels(**fields), mask)

    def packed(self) -> dict[str, Tensor]:
        fields: dict[str, Any] = vars(self.channels) | {"mask": self.mask}
        fields |= packed_pilots(fields.pop("pilots"))
        return {name: field for name, field in fields.items() if field is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that say how `channels.y` was measured."""
        return {"mask": self.mask, "pilots": self.channels.pilots}


def line_angles(solver: Solver, paths: Any) -> tuple[Tensor, Tensor]:
    """The angles (B, L) on the solver's two lines of anything with paths' angles; NaN stays NaN."""
    geometry = solver.geometry
    if not any(geometry.positions):
        return paths.doa, paths.dod
    directions = ((paths.doa, paths.doa_elevation), (paths.dod, paths.dod_elevation))
    params = [params_of(a, *own) for a, own in zip(geometry.arrays, directions, strict=True)]
    angles = solver.embedding.sines(torch.cat(params, -1)).clamp(-1, 1).asin()
    padding = paths.doa.isnan() & paths.dod.isnan()
    doa, dod = (
        angles[..., side].masked_fill(padding | (n == 1), torch.nan)
        for side, n in enumerate(solver.problem.geometry.shape[1:])
    )
    return doa, dod


def on_lines(solver: Solver, channels: Channels) -> Channels:
    """The channels with their `line_angles`."""
    doa, dod = line_angles(solver, channels)
    return replace(channels, doa=doa, dod=dod)
