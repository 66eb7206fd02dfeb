"""`certify`: a proof that paths are the unique decomposition of least atomic norm."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..limits import MAX_PATHS
from ..model.channel import sines_of, steering
from ..model.checks import one_of, real_array
from ..model.geometry import Geometry
from ..model.inputs import checked_inputs, complex_tensor
from ..model.noise import estimate_noise
from .check import check, independent
from .conditions import Condition, theorem_two
from .duals import METHODS, build_dual
from .gap import duality_gaps

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Certificate:
    """The outcome of `certify`. False in `unique` means "not certified", never "not unique".

    Attributes:
        unique: whether Theorem I holds for the channel that these paths make.
        peak: the highest local maximum of `norm(chi)` away from the paths.
        reason: a sentence that says what was proved, or what failed.
        dual: `Q` (P, n_rx, n_tx), built by `method`.
        conditions: those of Theorem II, each met or not. `unique` does not depend on them.
        gap: given a noisy `y`, a bound on how far the paths' objective is above the optimum, as a
            share of that objective.
        angle_gap: the same with the gains refitted to the objective, which shrinks them. It is
            the fair measure for least-squares gains, such as an `Estimator`'s.
    """

    unique: bool
    peak: float
    reason: str
    dual: Tensor
    method: str
    conditions: tuple[Condition, ...]
    gap: float | None
    angle_gap: float | None
    geometry: Geometry

    def polynomial(self, doa: Any, dod: Any) -> Tensor:
        """`chi` (..., P) at angles (...) in radians, which broadcast against each other."""
        angles = (torch.from_numpy(real_array("angles", side)) for side in (doa, dod))
        rx, tx = (
            steering(side, angle.nan_to_num().sin()[..., None])
            for side, angle in zip(self.geometry.sides, angles, strict=True)
        )
        return torch.einsum("...pn,...pn->...p", (rx @ self.dual.conj())[..., 0, :], tx[..., 0, :])


@torch.no_grad()
def certify(
    geometry: Geometry,
    doa: Any,
    dod: Any,
    gains: Any,
    method: str = "auto",
    *,
    y: Any = None,
    noise_std: Any = None,
) -> Certificate:
    """Check Theorem I for one channel's paths, between grid points too, on the CPU.

    Args:
        doa, dod: (L,) radians; NaN or `None` for a side with one antenna.
        gains: (L, P) complex. Paths whose gains are all 0 are padding, and are left out.
        method: where the dual comes from: "least_squares", "fejer", "sdp", or "auto" for each in
            turn until one passes.
        y: a noisy channel (P, n_rx, n_tx), against which to measure the duality gap.
        noise_std: that of `y`; `None` estimates it.
    """
    one_of("method", method, ("auto", *METHODS))
    sines, gains = _checked_paths(geometry, doa, dod, gains)
    gaps = _gaps(geometry, sines, gains, y, noise_std)
    if not len(sines):
        dual = torch.zeros(geometry.shape, dtype=torch.complex128)
        reason = "certified: a channel of no paths has no other decomposition"
        return Certificate(True, 0.0, reason, dual, method, (), *gaps, geometry)

    signs = gains / gains.abs().amax(1, keepdim=True)
    signs = signs / signs.norm(dim=1, keepdim=True)
    distinct, attempts = independent(geometry, sines, signs), []
    for source in METHODS if method == "auto" else (method,):
        dual = build_dual(geometry, sines, signs, source)
        flaw, peak = check(geometry, dual, sines, signs)
        attempts.append(
            (flaw if distinct else "the paths' atoms are not independent", peak, dual, source)
        )
        if flaw is None or not distinct:
            break
    flaw, peak, dual, source = min(
        attempts, key=lambda attempt: (attempt[0] is not None, attempt[1])
    )
    proved = "certified: norm(chi) is 1 at the paths and below 1 everywhere else"
    reason = proved if flaw is None else f"not certified: {flaw}"
    conditions = theorem_two(geometry, sines, signs)
    return Certificate(flaw is None, peak, reason, dual, source, conditions, *gaps, geometry)


def _checked_paths(geometry: Geometry, doa: Any, dod: Any, gains: Any) -> tuple[Tensor, Tensor]:
    gains = complex_tensor("gains", gains, _CPU).to(_CPU, torch.complex128)
    if gains.ndim != 2 or gains.shape[1] != geometry.n_freq or len(gains) > MAX_PATHS:
        raise ValueError(
            f"gains must have shape (L, P) = (L, {geometry.n_freq}) for one channel with at most "
            f"{MAX_PATHS} paths, got {tuple(gains.shape)}"
        )
    real, angles = (gains != 0).any(1), []
    for name, values, side in zip(("doa", "dod"), (doa, dod), geometry.sides, strict=True):
        if side.n == 1:
            angles.append(torch.zeros(int(real.sum()), dtype=torch.float64))
            continue
        radians = torch.from_numpy(real_array(name, values))
        if radians.shape != real.shape:
            raise ValueError(f"{name} must have shape ({len(real)},), got {tuple(radians.shape)}")
        if not (radians[real].abs() <= torch.pi / 2 + 1e-6).all():
            raise ValueError(f"{name} must be radians from -pi/2 to pi/2, not degrees or NaN")
        angles.append(radians[real])
    return sines_of(*angles), gains[real]


def _gaps(
    geometry: Geometry, sines: Tensor, gains: Tensor, y: Any, noise_std: Any
) -> tuple[float | None, float | None]:
    if y is None:
        if noise_std is not None:
            raise ValueError("noise_std needs the channel y that it belongs to")
        return None, None
    inputs = checked_inputs(geometry, y, noise_std, _CPU)
    if inputs.batch_shape:
        raise ValueError(f"y must be one channel, got a batch of shape {inputs.batch_shape}")
    channel = inputs.y.to(_CPU, torch.complex128)
    level = estimate_noise(channel) if inputs.noise_std is None else inputs.noise_std
    if not level > 0:
        return None, None
    return duality_gaps(geometry, sines, gains, channel[0], level[0].to(_CPU, torch.float64))
