"""Gauss-Newton's Hessian of the cost in an array's parameters, with the paths refitted.

Most parameters change one antenna's entries alone, by one of F features: the entries themselves
for a gain, a neighbour's for the coupling. Only the positions need whole columns of the Jacobian.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batching import take
from ..model.measurement.normal import coupled, superpose, whole_atoms
from ..model.measurement.projection import gauss_newton, project
from ..paths.objective.evidence import Fit, whitener
from ..paths.objective.view import View
from ..paths.search.refine import walled
from .elements import Elements
from .known import cosines_of
from .response import ArrayResponse

# Captures are processed in chunks of about this many entries, which trades memory for speed.
_WORKING_ENTRIES = 2**21


def free_parameters(array: ArrayResponse) -> list[Tensor]:
    return [parameter for parameter in array.parameters() if parameter.requires_grad]


@dataclass(frozen=True)
class _Ties:
    """Entry i says that parameter `parameters[i]` adds `factors[i]` times feature `features[i]`."""

    features: Tensor
    parameters: Tensor
    factors: Tensor

    @classmethod
    def of(cls, array: ArrayResponse) -> "_Ties":
        parts, feature, parameter = [], 0, 0
        for side in array.sides:
            n, widths = side.array.n, _widths(side)
            side_features = feature + torch.arange(n * sum(widths), device=side.phases.device)
            local, shift = side_features.split([n * sum(widths[:3]), n * widths[3]])
            gain, lag, coupling = local.view(n, -1).split(widths[:3], 1)
            real_and_imag = torch.arange(2, device=side_features.device)
            both = coupling[..., None].expand(-1, -1, 2), 1j**real_and_imag
            for values, features, factors in (
                (side.levels, gain, 1),
                (side.phases, gain, 1j),
                (side.lags, lag, 1),
                (side.by_distance, *both),
                (side.by_pair, *both),
                (side.shifts, shift, 1),
            ):
                if values.requires_grad:
                    places = torch.arange(features.numel(), device=side_features.device)
                    if values is side.by_distance:
                        places = (2 * side.classes[..., None] + real_and_imag).flatten()
                    factors = factors * torch.ones_like(features, dtype=torch.complex128)
                    parts.append((features.flatten(), parameter + places, factors.flatten()))
                    parameter += values.numel()
            feature += side_features.numel()
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def real(self, values: Tensor) -> Tensor:
        """From products (..., E) with the features to those (..., K) with the parameters."""
        terms = (values[..., self.features] * self.factors).real
        sums = terms.new_zeros(*terms.shape[:-1], int(self.parameters.max()) + 1)
        return sums.index_add(-1, self.parameters, terms)

    def both(self, gram: Tensor) -> Tensor:
        """The same on both axes of a Gram matrix (E, E)."""
        rows = self.real(self.factors.conj()[:, None] * gram[self.features])
        return rows.new_zeros(rows.shape[1], rows.shape[1]).index_add(0, self.parameters, rows)


def curvature(array: ArrayResponse, view: View, fit: Fit) -> tuple[Tensor, Tensor]:
    """The Hessian (K, K) in the array's parameters, and the paths' sensitivities (B, L, D, K).

    The Hessian is the Schur complement that eliminates the paths' parameters. A sensitivity says
    how far a path's parameter falls when one of the array's rises by 1.
    """
    ties, (batch, slots, size) = _Ties.of(array), fit.params.shape
    width = sum(sum(_widths(side)) + side.shifts.numel() for side in array.sides)
    per_capture = view.y.shape[1:3].numel() * int(ties.features.max() + 1) * slots * (1 + size)
    step = max(1, _WORKING_ENTRIES // (per_capture + view.y[0].numel() * width))
    gram, refit, following = torch.zeros(()), torch.zeros(()), []
    for start in range(0, batch, step):
        chunk_gram, cross, path_cholesky = _products(
            array, *take((view, fit), slice(start, start + step))
        )
        cross = ties.real(cross)
        following.append(torch.cholesky_solve(cross, path_cholesky))
        gram, refit = (
            gram + chunk_gram,
            refit + cross.flatten(0, 1).mT @ following[-1].flatten(0, 1),
        )
    moves = torch.cat(following).unflatten(1, (size, slots)).transpose(1, 2)
    return ties.both(gram) - refit, moves


def _products(array: ArrayResponse, view: View, fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
    """Three blocks of the Hessian, with the gains projected out.

    They are the features' block (E, E), the block (B, D L, E) between the paths' parameters and the
    features, and the Cholesky factor (B, D L, D L) of the paths' block.
    """
    atom, slots, scale = view.atom, fit.params.shape[1], (2 / fit.variance).sqrt()
    gram, match = (block.to(view.y.dtype) for block in view.normal(fit.params, fit.used, True))
    whiten = whitener(gram[..., :slots, :slots], fit.log_power)[0]
    sides, weights = atom.sides(fit.params, True), view.weights.telling
    columns = whole_atoms(atom.geometry, view.measurement, weights, sides)[:, 0].conj()
    columns = columns * fit.used.repeat(1, 1 + atom.size)[:, None, :, None, None]
    features = [
        (axis, feature * scale.view(-1, *[1] * 5))
        for side in range(2)
        for axis, feature in _features(array, view, fit, side)
    ]
    matches = torch.cat(
        [
            torch.einsum(f"bpckj,bspkjf->bpcs{axis}f", columns, feature).flatten(4)
            for axis, feature in features
        ],
        4,
    )
    parts = project(gram, matches.flatten(3), whiten)
    inside, across = (
        block.unflatten(3, matches.shape[3:]) for block in (parts.white, parts.correlation)
    )
    inside = inside.flatten(0, 3)
    plain = torch.cat([torch.cat([_gram(*a, *b) for b in features], 1) for a in features])

    gains = fit.gains * scale.view(-1, 1, 1, 1)
    cross = torch.einsum("blps,bpdlse->bdle", gains.conj(), across.unflatten(2, (-1, slots)))
    descent, hessian = gauss_newton(project(gram, match, whiten))
    hessian = walled(atom, fit, descent, hessian * scale.square().view(-1, 1, 1))[0]
    # This ridge is far weaker than the search's prior, which would resist a shift of all paths.
    hessian = hessian + (1e-3 + 1e-12 * hessian.diagonal(dim1=1, dim2=2)).diag_embed()
    return plain - inside.mH @ inside, cross.flatten(1, 2), torch.linalg.cholesky_ex(hessian).L


def _widths(side: Elements) -> list[int]:
    """How many features an antenna has for its gain, delay, coupling and position."""
    parts = side.phases, side.lags, side.by_distance, side.shifts
    sizes = 1, 1, side.neighbours.shape[1], side.array.rank
    return [size * parameter.requires_grad for parameter, size in zip(parts, sizes, strict=True)]


def _gram(first_axis: str, first: Tensor, second_axis: str, second: Tensor) -> Tensor:
    """The inner products of two kinds of `_features`."""
    if first_axis and first_axis == second_axis:
        blocks = torch.einsum(f"bspkjf,bspkjg->{first_axis}fg", first.conj(), second)
        return torch.block_diag(*blocks)
    both = torch.einsum(f"bspkjf,bspkjg->{first_axis}f{second_axis}g", first.conj(), second)
    return both.flatten(0, len(first_axis)).flatten(1)


def _features(array: ArrayResponse, view: View, fit: Fit, side: int) -> list[tuple[str, Tensor]]:
    """One side's features (B, S, P, n_rx, n_tx, F), each with the name of an einsum axis.

    A feature with an axis stands for one feature per antenna along it. The positions' have none.
    """
    elements, widths = array.sides[side], _widths(array.sides[side])
    ideal = view.atom.sides(fit.params)
    coupled_steering = coupled(array.measurement(), ideal)
    amplitudes, chains = view.amplitudes(fit.params, fit.gains), elements.chains[..., None, None]

    def channel_with(steering: Tensor, factors: Tensor | float = 1.0) -> Tensor:
        return superpose(steering, coupled_steering[1 - side], amplitudes * factors)

    channel, local, kinds = channel_with(coupled_steering[side])[..., None], [], []
    if widths[0]:
        local.append(channel)
    if widths[1]:
        local.append(-1j * elements.detuning[:, None, None, None] * channel)
    if widths[2]:
        local.append(chains * channel_with(ideal[side])[:, :, :, elements.neighbours].mT)
    if local:
        kinds.append(("kj"[side], torch.cat(local, -1)))
    if widths[3]:
        rates = -2j * torch.pi * chains.new_tensor(elements.array.cycles) / elements.wavenumber
        cosines = fit.params[..., cosines_of(view, side)].unbind(-1)
        moved = [
            channel_with(ideal[side], rates[:, None] * cosine[:, None, None]) for cosine in cosines
        ]
        heard = torch.einsum("mn,bspnjr->bspmjnr", elements.coupling, torch.stack(moved, -1))
        kinds.append(("", chains * heard.flatten(5)))
    weights = view.weights.whole()[..., None]
    return [
        (axis, (feature.transpose(3, 4) if side else feature) * weights) for axis, feature in kinds
    ]
