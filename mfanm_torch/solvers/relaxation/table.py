"""Constants that follow a module to any device, and keep their precision there."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Table(nn.Module):
    """A real constant in single and in double precision.

    The doubles are held as their bits: Apple's MPS takes no float64 buffer, and `module.float()`
    would round one for good.
    """

    single: Tensor
    bits: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        # `torch.export.save` warns of a buffer that is a view.
        values = values.clone(memory_format=torch.contiguous_format)
        self.register_buffer("single", values.float(), persistent=False)
        self.register_buffer("bits", values.double().view(torch.int64), False)

    def at(self, dtype: torch.dtype) -> Tensor:
        return self.bits.view(dtype) if dtype == torch.float64 else self.single.to(dtype)


def tables_of(values: Iterable[Any]) -> nn.ModuleList:
    return nn.ModuleList(Table(torch.tensor(own, dtype=torch.float64)) for own in values)


def tables_at(tables: Iterable[Any], dtype: torch.dtype) -> list[Tensor]:
    return [table.at(dtype) for table in tables]
