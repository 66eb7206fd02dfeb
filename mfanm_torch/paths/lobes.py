"""Grating lobes: a path whose gain is mostly at an aliased frequency fits almost as well there."""

import torch
from torch import Tensor

from ..model.channel import phasor, power
from ..model.line import Side
from ..model.lobes import line_shifts
from .fit import Data, Fit, Model, atoms, superpose
from .least_squares import RIDGE, real_products


def _shifts(side: Side) -> tuple[float, ...]:
    return (0.0, *line_shifts(side))


def has_lobes(model: Model) -> bool:
    return any(len(_shifts(side)) > 1 for side in model.geometry.sides)


def highest_lobes(side: Side, sines: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The highest lobe toward broadside of each candidate (B, K); none if the side has no lobes."""
    if len(_shifts(side)) == 1:
        return sines[:, :0], valid[:, :0]
    lobes = sines - _shifts(side)[1] * sines.sign()
    return lobes, valid & (lobes.abs() <= 1)


def best_hop(data: Data, fit: Fit) -> tuple[Tensor, Tensor]:
    """The parameters after the best move of one free-gain path to one of its lobes.

    Also gives the energy (B,) that the move gains, with all gains refitted and the other paths
    held in place.
    """
    model, slots = data.model, fit.params.shape[1]
    elements = data.y.shape[2:].numel()
    own = atoms(data, fit.params, fit.used)
    leftover = data.y - superpose(*own, fit.gains)
    places, probes, overlaps, grams = [], [], [], []
    for i, side in enumerate(model.geometry.sides):
        shifts = fit.params.new_tensor(_shifts(side))
        places.append(fit.params[:, :, i, None] + shifts)
        probe = own[i][:, :, :, None] * phasor(model.slopes[i] * shifts[:, None])[:, None]
        probes.append(probe.flatten(2, 3))
        overlap = real_products(probes[i], own[i]).unflatten(2, (slots, -1))
        overlaps.append(overlap)
        grams.append(overlap[:, :, :, 0])
    eye = torch.eye(slots, dtype=torch.float64, device=model.device)
    inverse = torch.linalg.inv_ex(grams[0] * grams[1] + 1e3 * RIDGE * elements * eye).inverse

    # Indices: channel, frequency, moved path, (rx shift, tx shift), other path.
    overlap = (overlaps[0][:, :, :, :, None] * overlaps[1][:, :, :, None]).flatten(3, 4)
    shares = (overlap.flatten(2, 3) @ inverse).view_as(overlap)
    own_share = shares.diagonal(dim1=2, dim2=4).mT
    lone = own_share / inverse.diagonal(dim1=-2, dim2=-1)[..., None]
    novelty = elements - (overlap * shares).sum(-1) + own_share * lone
    beams = (probes[0] @ leftover.conj()).unflatten(2, (slots, -1))
    match = (beams @ probes[1].unflatten(2, (slots, -1)).mT).flatten(3)
    match = match + lone * fit.gains.mT.conj()[..., None]
    explained = (power(match) / novelty.clamp(min=1e-4 * elements)).sum(1)

    rx_inside, tx_inside = (
        place.abs() < model.bounds[i] + model.resolution[i] / 2 for i, place in enumerate(places)
    )
    allowed = (rx_inside[..., :, None] & tx_inside[..., None, :]).flatten(2) & fit.used[..., None]
    allowed[..., 0] = False
    advantage = torch.where(allowed, explained - fit.worth[..., None], -torch.inf)
    best, index = advantage.flatten(1).max(1)
    path, lobe = index // advantage.shape[2], index % advantage.shape[2]
    rows, width = torch.arange(len(best), device=model.device), places[1].shape[2]
    moved = torch.stack(
        [places[0][rows, path, lobe // width], places[1][rows, path, lobe % width]], -1
    )
    return fit.params.index_put((rows, path), moved), best
