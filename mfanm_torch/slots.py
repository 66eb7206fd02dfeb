"""Batches in which each channel uses the first `count` of L slots for its paths."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batching import map_tensors, per_channel, rows_where

Record = TypeVar("Record")


def slots_in_use(count: Tensor, slots: int) -> Tensor:
    return torch.arange(slots, device=count.device) < count[:, None]


def slots_for(count: Tensor) -> int:
    """The fewest slots that hold every channel's paths, and at least 1."""
    return max(int(count.max()), 1)


def resized(record: Record, slots: int) -> Record:
    """Each tensor (B, L, ...) cut or padded with zeros to `slots` paths; (B,) is left alone."""

    def resize(values: Tensor) -> Tensor:
        if values.ndim < 2 or values.shape[1] >= slots:
            return values if values.ndim < 2 else values[:, :slots]
        return pad(values, (0, 0) * (values.ndim - 2) + (0, slots - values.shape[1]))

    return map_tensors(resize, record)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """`values` (B, L, ...) at each channel's own `places` (B, K)."""
    return values.gather(1, per_channel(places, values).expand(*places.shape, *values.shape[2:]))


def rank_of(score: Tensor) -> Tensor:
    """Each slot's place (B, L) among its channel's scores, from 0 for the highest."""
    return score.argsort(dim=1, descending=True, stable=True).argsort(dim=1)


def leading(score: Tensor, linked: Tensor) -> Tensor:
    """Which slots (B, L) have the highest `score` among those `linked` (B, L, L) to them."""
    rank = rank_of(score)
    return ~(linked & (rank[:, None, :] < rank[:, :, None])).any(-1)


def centred(values: Tensor, weights: Tensor) -> Tensor:
    """`values` (B, n) less their mean under `weights`, and 0 where those are."""
    mean = (values * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(min=1e-300)
    return (values - mean) * (weights > 0)


def lowest_of(owners: Tensor, costs: Tensor, ceiling: Tensor) -> tuple[Tensor, Tensor]:
    """The channels whose lowest trial cost is under their `ceiling` (B,), and those trials'
    indices.

    `owners` (T,) gives the channel to which each of the `costs` (T,) belongs.
    """
    costs, order = costs.nan_to_num(torch.inf), torch.arange(len(owners), device=owners.device)
    least = ceiling.scatter_reduce(0, owners, costs, "amin")
    winning = order.masked_fill((costs > least[owners]) | (costs >= ceiling[owners]), len(owners))
    first = order.new_full(ceiling.shape, len(owners)).scatter_reduce(0, owners, winning, "amin")
    winners = rows_where(first < len(owners))
    return winners, first[winners]
