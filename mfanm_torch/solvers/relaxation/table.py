"""Constants of a geometry, which follow a module to any device and keep their values there."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

Constructor = TypeVar("Constructor", bound=Callable[..., None])


class WithConstants(nn.Module):
    """A module with buffers that no state dict holds, since they follow from the geometry.

    `to("meta")` and `to_empty` discard a buffer's values, and `load_state_dict` cannot bring these
    back. So the module remembers them, and fills them in again after every move. Casts such as
    `half()` leave them as they are.
    """

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[str, np.ndarray] = {}

    def register_constant(self, name: str, values: Tensor | None) -> None:
        """Use this in place of `register_buffer(name, values, persistent=False)`."""
        self.register_buffer(name, None, persistent=False)
        if values is not None:
            self._constants[name] = values.numpy(force=True).copy()
            self._fill(name, values.device)

    def _fill(self, name: str, device: torch.device) -> None:
        # An inference tensor could not take part in training later.
        with torch.inference_mode(False):
            self._buffers[name] = torch.from_numpy(self._constants[name]).to(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name in self._constants:
            if (moved := self.get_buffer(name)) is not before[name]:
                self._fill(name, moved.device)
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        # `load_state_dict(assign=True)` leaves the meta device with no call to `_apply`.
        if metadata.get("assign_to_params_buffers"):
            for name in self._constants:
                if self.get_buffer(name).is_meta:
                    self._fill(name, torch.device("cpu"))
        super()._load_from_state_dict(state, prefix, metadata, *args)


def built_on_cpu(constructor: Constructor) -> Constructor:
    """Decorates an `__init__` that computes constants, which `torch.device("meta")` would lose.

    The module is built on the CPU and then moved to the default device, with its submodules. So do
    not use it on a module that adopts one of the caller's.
    """

    @wraps(constructor)
    def build(module: nn.Module, *args: Any, **options: Any) -> None:
        device = torch.empty(0).device
        if device.type == "cpu":
            constructor(module, *args, **options)
            return
        with torch.device("cpu"):
            constructor(module, *args, **options)
        module.to(device)

    return cast(Constructor, build)


class Table(WithConstants):
    """A real constant in single and in double precision.

    The doubles are held as their bits, since Apple's MPS takes no float64 buffer.
    """

    single: Tensor
    bits: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_constant("single", values.float())
        self.register_constant("bits", values.double().view(torch.int64))

    def at(self, dtype: torch.dtype) -> Tensor:
        return self.bits.view(dtype) if dtype == torch.float64 else self.single.to(dtype)


class DeviceAnchor(WithConstants):
    """Tells where a module is, even if that has no tensor of its own."""

    @built_on_cpu
    def __init__(self) -> None:
        super().__init__()
        self.register_constant("empty", torch.zeros(0))

    @property
    def device(self) -> torch.device:
        return self.get_buffer("empty").device


def tables_of(rows: Iterable[Any]) -> nn.ModuleList:
    return nn.ModuleList(Table(torch.tensor(row, dtype=torch.float64)) for row in rows)


def tables_at(tables: Iterable[Any], dtype: torch.dtype) -> list[Tensor]:
    return [table.at(dtype) for table in tables]
