"""One step's channels, which travel through Lightning as a dictionary of tensors."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mfanm_torch.model.directions import params_of
from mfanm_torch.model.pilots import Pilots
from mfanm_torch.model.simulate import Channels
from mfanm_torch.solvers.base import Solver


@dataclass(frozen=True)
class Batch:
    """`channels` carry their pilots. `mask` is like their `y`, and true where it was measured."""

    channels: Channels
    mask: Tensor | None = None

    @classmethod
    def unpacked(cls, tensors: dict[str, Tensor]) -> "Batch":
        fields: dict[str, Any] = dict(tensors)
        mask, rx, tx = (fields.pop(name, None) for name in ("mask", "rx_beams", "tx_beams"))
        if rx is not None or tx is not None:
            fields["pilots"] = Pilots(rx, tx, paired=fields["y"].ndim == 3)
        return cls(Channels(**fields), mask)

    def packed(self) -> dict[str, Tensor]:
        fields: dict[str, Any] = vars(self.channels) | {"mask": self.mask}
        if pilots := fields.pop("pilots"):
            fields |= {"rx_beams": pilots.rx, "tx_beams": pilots.tx}
        return {name: field for name, field in fields.items() if field is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that say how `channels.y` was measured."""
        return {"mask": self.mask, "pilots": self.channels.pilots}


def line_angles(solver: Solver, paths: Any) -> tuple[Tensor, Tensor]:
    """The angles (B, L) on the solver's two lines of `Channels` or `Paths`; NaN stays NaN."""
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
