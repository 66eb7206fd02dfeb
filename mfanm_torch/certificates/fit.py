"""Whether paths explain a measured channel, which Theorem I never looks at."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.channel import power, synthesize
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation
from ..solvers.embedding import Embedding
from ..solvers.posing import pose
from ..solvers.relaxation.problem import noise_weight
from .gap import duality_gaps
from .polynomial import Polynomial

# Noise alone correlates with some path by about `tau`, and so does the optimum's residual. A
# residual that reaches this many times `tau` still holds a path. A lower limit notices weaker
# paths, and more often takes noise for one.
_EXCESS = 1.5
# A residual under this share of the energy is a solver's tolerance, even if `y` has no noise.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class DataFit:
    """What `Certificate` says of `y`, under the same names. All are `None` without one."""

    gap: float | None = None
    angle_gap: float | None = None
    explains_y: bool | None = None
    unexplained: float | None = None

    def verdict(self, on_paths: str) -> str:
        """The verdict `on_paths`, preceded by a warning if the paths do not explain `y`."""
        if self.explains_y is not False:
            return on_paths
        gap = "" if self.gap is None else f", and the duality gap is {100 * self.gap:.3g}%"
        assert self.unexplained is not None
        return (
            "not certified for y, which they do not explain: they leave "
            f"{100 * self.unexplained:.3g}% of its energy, more than noise would{gap}. "
            f"For the channel that they make themselves, they are {on_paths}"
        )


def fit_to_data(
    geometry: Geometry, embedding: Embedding, sines: Tensor, gains: Tensor, seen: Observation
) -> DataFit:
    """How the paths with `sines` (L, 2) and `gains` (L, P) on the lines fit the one channel."""
    noise_std = seen.noise_std
    if noise_std is None:
        noise_std = pose(geometry, embedding, seen, torch.complex128).noise_std
    noise_std, y = noise_std[0].double(), seen.y[0, 0].to(torch.complex128)
    lines, measurement = embedding.lines, seen.measurement.to(y.dtype)

    residual = y - measurement.forward(embedding(synthesize(lines, sines, gains)))
    explained, unexplained = True, float((power(residual).sum() / power(y).sum()).nan_to_num(0))
    if unexplained > _NEGLIGIBLE:
        tau = noise_weight(lines, noise_std, measurement.gains(y).sum((1, 2))[None])
        correlation = Polynomial(lines, embedding.adjoint(measurement.adjoint(residual)))
        explained = correlation.supremum(1e-2) <= _EXCESS * float(tau)
    if not noise_std > 0:
        return DataFit(None, None, explained, unexplained)

    if any(geometry.couplings):
        raise ValueError(
            "the duality gaps know no coupling: leave out y, or undo the coupling in it"
        )
    if (chains := measurement.calibration) is not None:
        lines = lines.with_calibration(embedding.adjoint(chains.expand(geometry.shape)))
    gaps = duality_gaps(lines, sines, gains, embedding.adjoint(y), noise_std)
    return DataFit(*gaps, explained, unexplained)
