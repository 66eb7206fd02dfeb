"""A real array's response, as a module whose parameters can be learned."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..files.calibration import CalibrationFile
from ..model.antennas.array import Domain
from ..model.antennas.directions import params_of
from ..model.checks import one_of
from ..model.factors.atom import Atom, waves_of
from ..model.geometry import Geometry, check_geometry
from ..model.measurement.operator import Measurement
from ..paths.objective.evidence import PathSet, evaluate
from ..paths.objective.view import View
from .captures import Captures
from .elements import PARTS, Elements
from .scenes import find_paths, view_of


class ArrayResponse(nn.Module):
    """Both arrays' departures from a `geometry`. It starts ideal.

    Args:
        geometry: the nominal arrays. Its own calibration and coupling play no part.
        learn: the parts that get gradients: "gains" (with the phases), cable "delays", "coupling"
            and "positions". Elements move only within their array's line or plane.

    Attributes:
        rx, tx: each side's `gains` (n,), `delays` (n,) in seconds, `coupling` (n, n) and `offsets`
            (n, 3) in metres.
        anchored: whether `learn_array` found that the angles are absolute. If not, all of them
            may be off by one shift of their direction cosines.
        held_out: from `learn_array`, the share of held-out captures' energy that their paths left
            unexplained on the nominal array and on this one, in dB.
    """

    def __init__(self, geometry: Geometry, learn: Iterable[str] = tuple(PARTS)) -> None:
        super().__init__()
        check_geometry(geometry)
        charted = any(array.domain is not Domain.COSINES for array in geometry.arrays)
        if geometry.motion or any(geometry.patterns) or charted:
            raise ValueError(
                "only exact lines and planes with no patterns and no motion can be learned, not "
                f"{geometry}: calibrate it from one known source, with calibration_from or "
                "mfanm calibrate --doa"
            )
        self.nominal, hertz = geometry.bare, np.array(geometry.frequencies)
        self.rx, self.tx = (Elements(array, hertz) for array in self.nominal.arrays)
        self.anchored = False
        self.held_out: tuple[float, float] | None = None
        self.learn = checked_parts(learn)

    @property
    def sides(self) -> tuple[Elements, Elements]:
        return self.rx, self.tx

    @property
    def learn(self) -> tuple[str, ...]:
        """The parts that get gradients."""
        return self._learn

    @learn.setter
    def learn(self, parts: Iterable[str]) -> None:
        self._learn = tuple(part for part in PARTS if part in parts)
        for side in self.sides:
            for part, names in PARTS.items():
                able = side.array.n > 1 and (part != "delays" or side.rms_bandwidth > 0)
                for name in names:
                    side.get_parameter(name).requires_grad_(able and part in self._learn)

    @property
    @torch.no_grad()
    def geometry(self) -> Geometry:
        """The arrays as they now stand, for an estimator, a solver or `simulate`."""
        return self._file().applied_to(self.nominal)

    def forward(
        self, doa: Any, dod: Any = 0.0, doa_elevation: Any = 0.0, dod_elevation: Any = 0.0
    ) -> Tensor:
        """The channel (..., P, n_rx, n_tx) of a far path of gain 1, at angles (...) in radians."""
        given = (doa, doa_elevation, dod, dod_elevation)
        angles = torch.broadcast_tensors(
            *(torch.as_tensor(angle, dtype=torch.float64, device=self._device) for angle in given)
        )
        rx, tx = (
            wave.respond(params_of(wave.array, *side_angles)[..., None, :])
            for wave, side_angles in zip(self._waves(), (angles[:2], angles[2:]), strict=True)
        )
        return self.measurement().calibrated((rx / rx[..., :1]).mT @ (tx / tx[..., :1]))

    def loss(self, captures: Any, *, snapshots: bool = False, mask: Any = None) -> Tensor:
        """How badly a few paths explain the `captures`, which are as for `learn_array`.

        It is sparse Bayesian learning's cost, in nats an entry. The paths are searched on the array
        as it stands, so it leads to the nearest optimum. From random phases, start with
        `learn_array`.
        """
        reduced = Captures.of(self.nominal, captures, snapshots, mask, self._device)
        with torch.no_grad():
            view = view_of(self.geometry, reduced)
            paths = find_paths(view, PathSet.empty(view))
        return self.costs(view, paths).sum() / view.entries.sum().clamp(min=1)

    def costs(self, view: View, paths: PathSet) -> Tensor:
        """Each capture's cost (B,) with these `paths`, and its gradient in the parameters."""
        measurement, atom = self.measurement(), Atom(self.nominal, self._waves(), self._device)
        view = replace(view, atom=atom, measurement=measurement, back=measurement.adjoint(view.y))
        return evaluate(view, paths)[0].cost

    @torch.no_grad()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file for `calibration=` and `--calibration`, atomically."""
        self._file().save(path)

    def get_extra_state(self) -> Tensor:
        """A tensor, since safetensors stores nothing else.

        It holds a flag for each of `PARTS`, then `anchored`, then whether there is a `held_out`,
        and last its two figures.
        """
        flags = [*(part in self.learn for part in PARTS), self.anchored, self.held_out is not None]
        return torch.tensor([*flags, *(self.held_out or (0, 0))], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor | dict[str, Any]) -> None:
        if isinstance(state, dict):  # as an earlier release stored it
            self.learn, self.anchored = state["learn"], state["anchored"]
            self.held_out = state["held_out"]
            return
        *learned, anchored, has_held_out, nominal_db, learned_db = state.tolist()
        self.learn = [part for part, flag in zip(PARTS, learned, strict=True) if flag]
        self.anchored = bool(anchored)
        self.held_out = (nominal_db, learned_db) if has_held_out else None

    def extra_repr(self) -> str:
        return f"{self.nominal}, learn={self.learn}, anchored={self.anchored}"

    @property
    def _device(self) -> torch.device:
        return self.rx.phases.device

    def _waves(self) -> tuple[Any, ...]:
        pairs = zip(waves_of(self.nominal), self.sides, strict=True)
        return tuple(wave.moved(side.moves) for wave, side in pairs)

    def measurement(self) -> Measurement:
        """Each side's chains and coupling, as one matrix."""
        rx, tx = (side.chains[..., None] * side.coupling for side in self.sides)
        return Measurement(self.nominal.shape, rx_coupling=rx, tx_coupling=tx)

    def _file(self) -> CalibrationFile:
        constant = not any(side.lags.any() for side in self.sides)
        rx, tx = (side.chains[: 1 if constant else None].cpu().numpy() for side in self.sides)
        rx_coupling, tx_coupling = (
            coupling.cpu().numpy() if coupling.count_nonzero() > len(coupling) else None
            for coupling in (side.coupling for side in self.sides)
        )
        rx_offsets, tx_offsets = (
            side.offsets.cpu().numpy() if side.shifts.any() else None for side in self.sides
        )
        return CalibrationFile(
            rx[:, :, None] * tx[:, None],
            None if constant else np.array(self.nominal.frequencies),
            (rx_coupling, tx_coupling),
            (rx_offsets, tx_offsets),
            self.anchored,
        )


def checked_parts(learn: Any) -> tuple[str, ...]:
    if not isinstance(learn, Iterable):
        raise ValueError(f"learn must name parts among {', '.join(PARTS)}, got {learn!r}")
    parts = (learn,) if isinstance(learn, str) else tuple(learn)
    for part in parts:
        one_of("learn", part, PARTS)
    return parts
