"""`certify`: a proof that paths are the unique decomposition of least atomic norm."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batching import take
from ..limits import MAX_PATHS
from ..model.antennas.directions import params_of
from ..model.channel import synthesize
from ..model.checks import one_of, real_array
from ..model.factors.atom import waves_of
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation, checked_observation, complex_tensor
from ..solvers.embedding import Embedding, whole_embedding
from .check import check, independent
from .conditions import Condition, theorem_two
from .duals import METHODS, build_dual
from .fit import DataFit, fit_to_data

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Certificate:
    """The outcome of `certify`. False in `unique` means "not certified", never "not unique".

    Attributes:
        unique: whether Theorem I holds for the channel that these paths make. It says nothing of
            `y`; `explains_y` does.
        peak: the highest local maximum of `norm(chi)` away from the paths.
        reason: a sentence that says what was proved, or what failed. If the paths do not explain
            `y`, it says that first.
        dual: `Q` (P, n_rx, n_tx), built by `method`. It belongs to the uncalibrated channel.
        conditions: those of Theorem II, each met or not. `unique` does not depend on them.
        gap: given a noisy `y`, a bound on how far the paths' objective is above the optimum, as a
            share of that objective.
        angle_gap: the same with the gains refitted to the objective, which shrinks them. It is
            the fair measure for least-squares gains, such as an `Estimator`'s.
        explains_y: given `y`, whether what the paths leave of it could be noise. It is false if
            some further path would fit that residual far better than it fits noise.
        unexplained: given `y`, the residual's energy over that of `y`.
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
    explains_y: bool | None = None
    unexplained: float | None = None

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


class Certificates(list[Certificate]):
    """The certificate of each channel of a batch."""

    @property
    def unique(self) -> Tensor:
        """Each one's `unique` (B,)."""
        return torch.tensor([certificate.unique for certificate in self], dtype=torch.bool)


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
) -> Any:
    """Check Theorem I for a channel's paths, between grid points too, on the CPU.

    One channel gives a `Certificate`. With a batch axis before every shape below, the result is a
    list of them, whose `unique` is a boolean tensor (B,).

    The arrays must be evenly spaced lines, or one rectangular panel facing a single antenna.

    Args:
        doa, dod: (L,) radians; NaN or `None` for a side with one antenna.
        gains: (L, P) complex. Paths whose gains are all 0 are padding, and are left out.
        method: where the dual comes from: "least_squares", "fejer", "sdp", or "auto" for each in
            turn until one passes.
        y: a noisy channel (P, n_rx, n_tx), which the paths should explain. It gives the gaps.
        noise_std: that of `y`, one number or one per channel; `None` estimates it.
        doa_elevation, dod_elevation: (L,) radians, for an array that sees them.
    """
    one_of("method", method, ("auto", *METHODS))
    embedding = whole_embedding(geometry, "certify")
    gains = complex_tensor("gains", gains, _CPU).to(_CPU, torch.complex128)
    if (
        gains.ndim not in (2, 3)
        or gains.shape[-1] != geometry.n_freq
        or gains.shape[-2] > MAX_PATHS
    ):
        raise ValueError(
            f"gains must have shape (L, P) = (L, {geometry.n_freq}), or (B, L, P) for a batch, "
            f"with at most {MAX_PATHS} paths, got {tuple(gains.shape)}"
        )
    real = (gains != 0).any(-1)
    params = _checked_params(geometry, ((doa, doa_elevation), (dod, dod_elevation)), real)
    seen = _checked_channels(geometry, y, noise_std, tuple(gains.shape[:-2]))
    if gains.ndim == 2:
        return _certify_one(geometry, embedding, params[real], gains[real], method, seen)
    return Certificates(
        _certify_one(
            geometry,
            embedding,
            params[i, kept],
            gains[i, kept],
            method,
            take(seen, slice(i, i + 1)),
        )
        for i, kept in enumerate(real)
    )


def _certify_one(
    geometry: Geometry,
    embedding: Embedding,
    params: Tensor,
    gains: Tensor,
    method: str,
    seen: Observation | None,
) -> Certificate:
    """For one channel's paths without their padding: `params` (L, D) and `gains` (L, P)."""
    lines = embedding.lines
    sines = embedding.sines(params)
    # Gains refer to the first element, which need not be the lines' first.
    unit_paths = synthesize(lines, sines[:, None], torch.ones_like(gains[:, None]))
    gains = gains / embedding(unit_paths)[..., 0, 0]
    fit = DataFit() if seen is None else fit_to_data(geometry, embedding, sines, gains, seen)
    if not len(sines):
        dual = torch.zeros(geometry.shape, dtype=torch.complex128)
        reason = fit.verdict("certified: a channel of no paths has no other decomposition")
        return Certificate(True, 0.0, reason, dual, method, (), geometry=geometry, **vars(fit))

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
    reason = fit.verdict(proved if flaw is None else f"not certified: {flaw}")
    conditions = theorem_two(lines, sines, signs)
    dual = embedding(dual)
    return Certificate(
        flaw is None, peak, reason, dual, source, conditions, geometry=geometry, **vars(fit)
    )


def _checked_params(
    geometry: Geometry, directions: tuple[tuple[Any, Any], ...], real: Tensor
) -> Tensor:
    """The parameters (..., L, D) of the paths. `real` (..., L) is false for padding."""
    params = []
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
    return torch.cat(params, -1)


def _checked_angles(name: str, values: Any, real: Tensor, whole_turn: bool) -> Tensor:
    radians = torch.from_numpy(real_array(name, values))
    if radians.shape != real.shape:
        raise ValueError(f"{name} must have shape {tuple(real.shape)}, got {tuple(radians.shape)}")
    bound, written = (torch.pi, "pi") if whole_turn else (torch.pi / 2, "pi/2")
    if not (radians[real].abs() <= bound + 1e-6).all():
        raise ValueError(f"{name} must be radians from -{written} to {written}, not degrees or NaN")
    return radians.where(real, 0)


def _checked_channels(
    geometry: Geometry, y: Any, noise_std: Any, batch_shape: tuple[int, ...]
) -> Observation | None:
    if y is None:
        if noise_std is not None:
            raise ValueError("noise_std needs the channel y that it belongs to")
        return None
    seen, shape = checked_observation(geometry, complex_tensor("y", y, _CPU).cpu(), noise_std, _CPU)
    if shape != batch_shape:
        wanted = f"a batch of {batch_shape[0]} channels" if batch_shape else "one channel"
        raise ValueError(f"y must be {wanted}, as the paths are, got the batch shape {shape}")
    return seen
