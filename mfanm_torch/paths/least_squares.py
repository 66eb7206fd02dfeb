"""Least-squares fits of paths to channels, with the gains projected out.

The two path models differ in one thing: free gains make each frequency a least-squares problem of
its own, and delayed gains pool all frequencies into one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.channel import energy, phasor, power
from .fit import Data, Fit, Model, atoms, slots_in_use, superpose

# Paths that alias at one frequency make its Gram matrix singular.
RIDGE = 1e-10
# Two paths are near-copies above this coherence.
_NEAR_COPY = 0.8


@dataclass(frozen=True)
class Slope:
    """Minus half the gradient (B, D L) of `rss`, and half its Gauss-Newton Hessian."""

    descent: Tensor
    hessian: Tensor


def evaluate(data: Data, params: Tensor, count: Tensor) -> tuple[Fit, Slope]:
    """The best gains for `params` (B, L, D), and the slope of the residual's energy there."""
    model, slots = data.model, params.shape[1]
    rx, tx = atoms(data, params, slots_in_use(count, slots))
    gram, match = _normal_equations(model, data.y, rx, tx)
    if model.delayed:
        turns = _turns(model, params)
        gram, match = _pooled(gram, match, turns, model.slopes[2])

    plain = gram[..., :slots, :slots]
    whiten = _whitener(data, plain, RIDGE)
    gains = _apply(whiten.mH, _apply(whiten, match[..., :slots]))
    per_frequency = (gains * turns if model.delayed else gains).mT
    rss = energy(data.y - superpose(rx, tx, per_frequency))

    cross = gram[..., :slots, slots:]
    repeated = gains.repeat(1, 1, model.n_params)
    descent = (repeated.conj() * (match[..., slots:] - _apply(cross.mH, gains))).real.sum(1)
    overlap = whiten @ cross
    curvature = gram[..., slots:, slots:] - overlap.mH @ overlap
    products = _outer(repeated, curvature)
    hessian = (curvature * products).real.sum(1)

    with torch.no_grad():
        worth = (power(gains) / power(whiten).sum(-2)).sum(1)
        cancellation = _cancellation(plain, products[..., :slots, :slots])
    unknown = torch.zeros_like(params), torch.full_like(rss, torch.inf)
    fit = Fit(params, count, per_frequency, rss, worth, cancellation, *unknown)
    return fit, Slope(descent, hessian)


def gain_solver(
    data: Data, params: Tensor, rx: Tensor, tx: Tensor
) -> Callable[[Tensor | float], Tensor]:
    """From a ridge to the best gains (B, L, P) of these `atoms`: `evaluate` without slopes."""
    gram, match = _inner_products(data.y, rx, tx)
    turns: Tensor | float = 1.0
    if data.model.delayed:
        turns = _turns(data.model, params)
        gram = (gram * _outer(turns, turns)).sum(1, keepdim=True)
        match = (match * turns.conj()).sum(1, keepdim=True)

    def solve(ridge: Tensor | float) -> Tensor:
        whiten = _whitener(data, gram, ridge)
        return (_apply(whiten.mH, _apply(whiten, match)) * turns).mT

    return solve


def _turns(model: Model, params: Tensor) -> Tensor:
    """The delays' phasors (B, P, L)."""
    return phasor(model.slopes[2][..., 0] * params[:, None, :, 2])


def _whitener(data: Data, gram: Tensor, ridge: Tensor | float) -> Tensor:
    """The inverse Cholesky factor. `ridge`, a number or (B, 1, 1, 1), is in atoms' energies."""
    ridge = ridge * data.y.shape[2:].numel()
    if data.model.delayed:
        ridge = ridge * data.live.sum(1).clamp(min=1).double()[:, None, None, None]
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky_ex(gram + eye * ridge).L
    return torch.linalg.solve_triangular(factor, eye, upper=False)


def real_products(first: Tensor, second: Tensor) -> Tensor:
    """Inner products of the rows of responses, which are real about an array's centre."""
    return torch.view_as_real(first).flatten(-2) @ torch.view_as_real(second).flatten(-2).mT


def _normal_equations(model: Model, y: Tensor, rx: Tensor, tx: Tensor) -> tuple[Tensor, Tensor]:
    """Each frequency's inner products of the atoms and their two derivatives, (B, P, 3 L, 3 L),
    and their inner products with `y`, (B, P, 3 L).
    """
    rx = torch.cat([rx, 1j * model.slopes[0] * rx, rx], 2)
    tx = torch.cat([tx, tx, 1j * model.slopes[1] * tx], 2)
    return _inner_products(y, rx, tx)


def _inner_products(y: Tensor, rx: Tensor, tx: Tensor) -> tuple[Tensor, Tensor]:
    match = ((rx.conj() @ y) * tx.conj()).sum(-1)
    return real_products(rx, rx) * real_products(tx, tx), match


def _pooled(gram: Tensor, match: Tensor, turns: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """The normal equations of delayed atoms, (B, 1, 4 L, 4 L) and (B, 1, 4 L).

    `turns` (B, P, L) are the delays' phasors, and `slope` (P, 1, 1) their phase per unit delay.
    """
    slots = turns.shape[-1]
    between = (turns.conj()[..., :, None] * turns[..., None, :])[:, :, None, :, None]
    blocks = gram.unflatten(3, (3, slots)).unflatten(2, (3, slots))
    real, imag = (blocks * part.contiguous() for part in (between.real, between.imag))
    angles = torch.complex(real.sum(1), imag.sum(1)).reshape(len(gram), 3 * slots, 3 * slots)
    first = torch.complex(real[..., 0, :], imag[..., 0, :]).flatten(2, 3)
    mixed = 1j * (slope * first).sum(1)
    delays = (slope.square() * first[:, :, :slots]).sum(1)
    gram = torch.cat([torch.cat([angles, mixed], 2), torch.cat([mixed.mH, delays], 2)], 1)
    match = match * turns.conj().repeat(1, 1, 3)
    match = torch.cat([match, -1j * slope[..., 0] * match[..., :slots]], -1).sum(1)
    return gram[:, None], match[:, None]


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Real or complex matrices times complex vectors."""
    if matrices.is_complex():
        return (matrices @ vectors[..., None])[..., 0]
    return torch.view_as_complex(matrices @ torch.view_as_real(vectors.resolve_conj()))


def _outer(gains: Tensor, like: Tensor) -> Tensor:
    """`conj(c_l) c_k`, or only its real part if `like` is real."""
    if like.is_complex():
        return gains.conj()[..., :, None] * gains[..., None, :]
    parts = torch.view_as_real(gains)
    return parts @ parts.mT


def _cancellation(gram: Tensor, gain_products: Tensor) -> Tensor:
    products = (gram * gain_products).real.sum(1)
    own = products.diagonal(dim1=-2, dim2=-1)
    likeness = power(gram).sum(1)
    near = (likeness > _NEAR_COPY**2 * likeness.amax((1, 2), keepdim=True)).to(own.dtype)
    apart = own[:, :, None] + own[:, None, :]
    in_pairs = (near * apart / (apart + 2 * products).clamp(min=1e-300)).amax(-1)
    # Three or more can cancel although no two of them do.
    together = ((near @ products) * near).sum(-1)
    return in_pairs.maximum((near * own[:, None]).sum(-1) / together.clamp(min=1e-300))
