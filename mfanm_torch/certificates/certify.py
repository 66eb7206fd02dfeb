"""`certify`: a proof that paths are the unique decomposition of least atomic norm."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..limits import MAX_PATHS
from ..model.antennas.directions import params_of
from ..model.channel import synthesize
from ..model.checks import one_of, real_array
from ..model.factors.atom import waves_of
from ..model.geometry import Geometry
from ..model.measurement.inputs import checked_observation, complex_tensor
from ..solvers.embedding import Embedding, whole_embedding
from ..solvers.posing import pose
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
        dual: `Q` (P, n_rx, n_tx), built by `method`. It belongs to the uncalibrated channel.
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

    def polynomial(
        self, doa: Any, dod: Any, doa_elevation: Any = 0.0, dod_elevation: Any = 0.0
    ) -> Tensor:
        """`chi` (..., P) at angles (...) in radians, which broadcast against each other."""
        responses = []
        for wave, *direction in zip(
            waves_of(self.geometry), (doa, dod), (doa_elevation, dod_elevation), strict=True
        ):
            angles = (torch.from_numpy(real_array("angles", angle)) for angle in direction)
            params = params_of(wave.array, *torch.broadcast_tensors(*angles))
            waves = wave.respond(params[..., None, :])
            responses.append(waves / waves[..., :1])
        rx, tx = responses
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
    doa_elevation: Any = None,
    dod_elevation: Any = None,
) -> Certificate:
    """Check Theorem I for one channel's paths, between grid points too, on the CPU.

    The arrays must be evenly spaced lines, or one rectangular panel facing a single antenna.

    Args:
        doa, dod: (L,) radians; NaN or `None` for a side with one antenna.
        gains: (L, P) complex. Paths whose gains are all 0 are padding, and are left out.
        method: where the dual comes from: "least_squares", "fejer", "sdp", or "auto" for each in
            turn until one passes.
        y: a noisy channel (P, n_rx, n_tx), against which to measure the duality gap.
        noise_std: that of `y`; `None` estimates it.
        doa_elevation, dod_elevation: (L,) radians, for an array that sees them.
    """
    one_of("method", method, ("auto", *METHODS))
    embedding = whole_embedding(geometry, "certify")
    lines, directions = embedding.lines, ((doa, doa_elevation), (dod, dod_elevation))
    params, gains = _checked_paths(geometry, directions, gains)
    sines = embedding.sines(params)
    # Gains refer to the first element, which need not be the lines' first.
    unit_paths = synthesize(lines, sines[:, None], torch.ones_like(gains[:, None]))
    gains = gains / embedding(unit_paths)[..., 0, 0]
    gaps = _gaps(geometry, embedding, sines, gains, y, noise_std)
    if not len(sines):
        dual = torch.zeros(geometry.shape, dtype=torch.complex128)
        reason = "certified: a channel of no paths has no other decomposition"
        return Certificate(True, 0.0, reason, dual, method, (), *gaps, geometry)

    signs = gains / gains.abs().amax(1, keepdim=True)
    signs = signs / signs.norm(dim=1, keepdim=True)
    distinct, attempts = independent(lines, sines, signs), []
    for source in METHODS if method == "auto" else (method,):
        dual = build_dual(lines, sines, signs, source)
        flaw, peak = check(lines, dual, sines, signs)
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
    conditions = theorem_two(lines, sines, signs)
    dual = embedding(dual)
    return Certificate(flaw is None, peak, reason, dual, source, conditions, *gaps, geometry)


def _checked_paths(
    geometry: Geometry, directions: tuple[tuple[Any, Any], ...], gains: Any
) -> tuple[Tensor, Tensor]:
    """The parameters (L, D) and the gains of the paths that are not padding."""
    gains = complex_tensor("gains", gains, _CPU).to(_CPU, torch.complex128)
    if gains.ndim != 2 or gains.shape[1] != geometry.n_freq or len(gains) > MAX_PATHS:
        raise ValueError(
            f"gains must have shape (L, P) = (L, {geometry.n_freq}) for one channel with at most "
            f"{MAX_PATHS} paths, got {tuple(gains.shape)}"
        )
    real, params = (gains != 0).any(1), []
    for name, (azimuth, elevation), array, positions in zip(
        ("doa", "dod"), directions, geometry.arrays, geometry.positions, strict=True
    ):
        if not array.rank:
            continue
        azimuth = _checked_angles(name, azimuth, real, whole_turn=positions is not None)
        if array.sees_elevation and elevation is None:
            raise ValueError(f"the {array.name} array sees elevations, so give {name}_elevation")
        if array.sees_elevation:
            elevation = _checked_angles(f"{name}_elevation", elevation, real, whole_turn=False)
        params.append(params_of(array, azimuth, elevation if array.sees_elevation else None))
    return torch.cat(params, -1), gains[real]


def _checked_angles(name: str, values: Any, real: Tensor, whole_turn: bool) -> Tensor:
    radians = torch.from_numpy(real_array(name, values))
    if radians.shape != real.shape:
        raise ValueError(f"{name} must have shape ({len(real)},), got {tuple(radians.shape)}")
    bound, written = (torch.pi, "pi") if whole_turn else (torch.pi / 2, "pi/2")
    if not (radians[real].abs() <= bound + 1e-6).all():
        raise ValueError(f"{name} must be radians from -{written} to {written}, not degrees or NaN")
    return radians[real]


def _gaps(
    geometry: Geometry, embedding: Embedding, sines: Tensor, gains: Tensor, y: Any, noise_std: Any
) -> tuple[float | None, float | None]:
    if y is None:
        if noise_std is not None:
            raise ValueError("noise_std needs the channel y that it belongs to")
        return None, None
    y = complex_tensor("y", y, _CPU).cpu()
    observation, batch_shape = checked_observation(geometry, y, noise_std, _CPU)
    if batch_shape:
        raise ValueError(f"y must be one channel, got a batch of shape {batch_shape}")
    level = observation.noise_std
    if level is None:
        level = pose(geometry, embedding, observation, torch.complex128).noise_std
    if not level > 0:
        return None, None
    if any(geometry.couplings):
        raise ValueError(
            "the duality gaps know no coupling: leave out y, or undo the coupling in it"
        )
    lines, channel = embedding.lines, embedding.adjoint(observation.y[0, 0].to(torch.complex128))
    if (chains := observation.measurement.calibration) is not None:
        lines = lines.with_calibration(embedding.adjoint(chains.expand(geometry.shape)))
    return duality_gaps(lines, sines, gains, channel, level[0].double())
