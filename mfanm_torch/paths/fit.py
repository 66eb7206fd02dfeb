"""Least-squares fits of paths to channels, with the gains projected out.

A path's parameters are its two sines and, in the delayed model, its delay times the bandwidth.
Phases refer to the centres of the arrays and of the band, where the parameters are nearly
uncorrelated. The two models differ in one thing: free gains make each frequency a least-squares
problem of its own, and delayed gains pool all frequencies into one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batching import map_tensors, put
from ..model.channel import energy, phasor, power
from ..model.geometry import Geometry

# Paths that alias at one frequency make its Gram matrix singular.
RIDGE = 1e-10
# Two paths are near-copies above this coherence.
_NEAR_COPY = 0.8


@dataclass(frozen=True)
class Model:
    """The free-gain or the delayed path model of a geometry, on a device."""

    geometry: Geometry
    delayed: bool
    device: torch.device

    shared_by_batch: ClassVar[bool] = True

    @property
    def n_params(self) -> int:
        return 2 + self.delayed

    @property
    def bandwidth(self) -> float:
        return max(self.geometry.frequencies) - min(self.geometry.frequencies)

    @cached_property
    def slopes(self) -> tuple[Tensor, ...]:
        """Phase per unit of each parameter: (P, 1, n_rx), (P, 1, n_tx) and (P, 1, 1)."""
        slopes = [side.slopes for side in self.geometry.sides]
        if self.delayed:
            hertz = np.array(self.geometry.frequencies)[:, None]
            slopes.append(-2 * np.pi * (hertz - hertz.mean()) / self.bandwidth)
        return tuple(torch.tensor(slope[:, None], device=self.device) for slope in slopes)

    @cached_property
    def resolution(self) -> Tensor:
        """Each parameter's distance from a peak to its first null."""
        widths = [min(side.resolution, 2.0) for side in self.geometry.sides] + [1.0] * self.delayed
        return torch.tensor(widths, dtype=torch.float64, device=self.device)

    @cached_property
    def bounds(self) -> Tensor:
        """Each parameter's largest magnitude. Periodic ones are wrapped after the fit instead."""
        bounds = [math.inf if side.alias_period else 1.0 for side in self.geometry.sides]
        return self.resolution.new_tensor(bounds + [math.inf] * self.delayed)

    @property
    def n_unknowns(self) -> int:
        """The real unknowns of a path, besides its gains."""
        return sum(side.n > 1 for side in self.geometry.sides) + self.delayed


@lru_cache(maxsize=32)
def make_model(geometry: Geometry, delayed: bool, device: torch.device) -> Model:
    """A shared `Model`, so that its tables are computed once."""
    model = Model(geometry, delayed, device)
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False):
        _ = model.slopes, model.resolution, model.bounds
    return model


@dataclass(frozen=True)
class Data:
    """Unit-RMS channels `y` (B, P, n_rx, n_tx) in complex128, and what is known of their noise.

    Attributes:
        live: (B, P) false at all-zero frequencies, which count as not measured.
        variance: (B,) the noise variance if it was given, else NaN.
        floor: (B,) the variance of rounding errors, below which nothing is a path.
    """

    model: Model
    y: Tensor
    live: Tensor
    variance: Tensor
    floor: Tensor

    @property
    def n_gains(self) -> Tensor:
        """The complex gains (B,) of one path."""
        count = self.live.sum(1).double()
        return torch.ones_like(count) if self.model.delayed else count

    def spare(self, count: Tensor) -> Tensor:
        """The complex degrees of freedom (B,) that `count` paths leave to the noise."""
        entries = self.live.sum(1) * self.y.shape[2:].numel()
        return (entries - count * (self.n_gains + self.model.n_unknowns / 2)).clamp(min=0.5)


@dataclass(frozen=True)
class Fit:
    """Paths in L slots per channel. The first `count` slots are in use.

    Attributes:
        params: (B, L, D) the parameters.
        gains: (B, L, P) at the arrays' centres.
        rss: (B,) the residual's energy.
        worth: (B, L) the rise of `rss` if a path were dropped with the others held in place.
        cancellation: (B, L) the energy of a path and its near-copies over that of their sum.
    """

    params: Tensor
    count: Tensor
    gains: Tensor
    rss: Tensor
    worth: Tensor
    cancellation: Tensor

    @property
    def used(self) -> Tensor:
        return slots_in_use(self.count, self.params.shape[1])


@dataclass(frozen=True)
class Slope:
    """Minus half the gradient (B, D L) of `rss`, and half its Gauss-Newton Hessian."""

    descent: Tensor
    hessian: Tensor


def slots_in_use(count: Tensor, slots: int) -> Tensor:
    return torch.arange(slots, device=count.device) < count[:, None]


def locally_best(model: Model, params: Tensor, score: Tensor, reach: float) -> Tensor:
    """Which paths (B, L) have no higher `score` within `reach` resolutions of them."""
    near = ((params[:, :, None] - params[:, None]).abs() < reach * model.resolution).all(-1)
    return ~(near & (score[:, None, :] > score[:, :, None])).any(-1)


def resized(values: Tensor, slots: int) -> Tensor:
    """`values` (B, L, ...) cut or padded with zeros to `slots` paths; (B,) is left alone."""
    if values.ndim < 2 or values.shape[1] == slots:
        return values
    return pad(values, (0, 0) * (values.ndim - 2) + (0, slots - values.shape[1]))


def merge(fit: Fit, rows: Tensor, part: Fit) -> Fit:
    """`fit` with `part` in the channels `rows`, in as few slots as hold every channel's paths."""
    slots = max(int(fit.count.index_copy(0, rows, part.count).max()), 1)
    fit, part = map_tensors(lambda field: resized(field, slots), (fit, part))
    return put(fit, rows, part)


def atoms(data: Data, params: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's responses (B, P, L, n), with 0 for unused slots and unmeasured frequencies."""
    rx, tx = (data.model.slopes[i] * params[:, None, :, i, None] for i in range(2))
    mask = (data.live[:, :, None] & used[:, None, :])[..., None].to(rx.dtype)
    return torch.complex(rx.cos() * mask, rx.sin() * mask), phasor(tx)


def superpose(rx: Tensor, tx: Tensor, gains: Tensor) -> Tensor:
    """The channel of `atoms` with `gains` (B, L, P)."""
    return (rx * gains.mT[..., None]).mT @ tx


def residual(data: Data, fit: Fit) -> Tensor:
    return data.y - superpose(*atoms(data, fit.params, fit.used), fit.gains)


def residual_variance(data: Data, fit: Fit) -> Tensor:
    return (fit.rss / data.spare(fit.count)).maximum(data.floor)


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
    fit = Fit(params, count, per_frequency, rss, worth, cancellation)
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


def with_model(data: Data, delayed: bool) -> Data:
    return replace(data, model=make_model(data.model.geometry, delayed, data.model.device))
