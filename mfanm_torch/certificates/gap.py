"""How far paths are from minimising `0.5 norm(y - calibration X)^2 + tau atomic_norm(X)`."""

import torch
from torch import Tensor

from ..model.channel import power, steering, synthesize
from ..model.geometry import Geometry
from ..model.measurement.operator import Measurement
from ..solvers.admm import ADMM
from ..solvers.relaxation.problem import noise_weight
from .polynomial import Polynomial

# The rounds of reweighted least squares. Fewer are faster, and leave `angle_gap` a looser bound.
_SHRINK_STEPS = 200


def duality_gaps(
    geometry: Geometry, sines: Tensor, gains: Tensor, y: Tensor, noise_std: Tensor
) -> tuple[float, float]:
    """The gap over the objective, for the gains as given and for the best gains at these sines.

    Any paths bound the optimum from above, and any `Q` with `norm(chi) <= 1` from below.
    """
    chains = Measurement.of(geometry, None, y.device, y.dtype).calibrated(torch.ones_like(y))
    tau = float(noise_weight(geometry, noise_std, power(chains).sum((1, 2))[None]))

    def misfit(c: Tensor) -> Tensor:
        return y - chains * synthesize(geometry, sines, c)

    shrunk = _shrunk_gains(geometry, chains, sines, y, tau)
    given, best = (
        float(power(misfit(c)).sum() / 2 + tau * c.norm(dim=1).sum()) for c in (gains, shrunk)
    )
    solved = ADMM(geometry, tol=1e-5, max_iter=1000)(y, noise_std).dual
    lower = max(_lower_bound(geometry, chains, y, tau, q) for q in (solved, misfit(shrunk) / tau))
    return (1 - lower / given, 1 - lower / min(given, best)) if given else (0.0, 0.0)


def _lower_bound(geometry: Geometry, chains: Tensor, y: Tensor, tau: float, dual: Tensor) -> float:
    """The dual objective at the best multiple of `dual` that is feasible."""
    size, match = float(power(dual).sum()), float((dual.conj() * y).real.sum())
    if not size or match <= 0:
        return 0.0
    scale = min(match / size, tau / Polynomial(geometry, chains.conj() * dual).supremum())
    return scale * match - scale**2 * size / 2


def _shrunk_gains(
    geometry: Geometry, chains: Tensor, sines: Tensor, y: Tensor, tau: float
) -> Tensor:
    """The group lasso over the paths' gains (L, P), by reweighted least squares."""
    rx, tx = (steering(side, sines[:, i]) for i, side in enumerate(geometry.sides))
    atoms = (rx[..., None] * tx[..., None, :] * chains[:, None]).flatten(2)
    gram, match = atoms.conj() @ atoms.mT, (atoms.conj() @ y.flatten(1)[..., None])[..., 0]
    gains = match / power(chains).sum((1, 2))[:, None]
    for _ in range(_SHRINK_STEPS if len(sines) else 0):
        penalty = tau / gains.norm(dim=0).clamp(min=1e-12 * tau)
        gains = torch.linalg.solve(gram + penalty.diag(), match[..., None])[..., 0]
    return gains.T
