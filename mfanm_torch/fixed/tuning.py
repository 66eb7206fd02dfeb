"""The chain's own numbers, which are learned with the layers."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from ..solvers import checkpoint


class Tuning(nn.Module):
    """The learned numbers, which start frozen. They have no units, so they suit any geometry.

    Pairs are for the first two Gauss-Newton steps. The last of several steps is always a plain
    one, so that no training can bias the result.

    Attributes:
        log_floor: the eigenvalue, as a share of the moment matrix's norm, that counts as noise.
        log_twin: how far the twins stand from a deep dip, in resolutions.
        log_ridge: (2,) on the gains and on the step, as a share of an atom's energy.
        log_length: (2,) the factor on the step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_floor = _logarithm(0.05)
        self.log_twin = _logarithm(0.25)
        self.log_ridge = _logarithm([1e-2, 1e-3])
        self.log_length = _logarithm([1.0, 1.0])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Tuning":
        """The numbers in a network's file, or the untrained ones if it has none."""
        tuning, stored = cls(), checkpoint.read(path).chain
        shapes = {name: tensor.shape for name, tensor in tuning.state_dict().items()}
        if stored and shapes != {name: tensor.shape for name, tensor in stored.items()}:
            raise ValueError(f"{path} is damaged: its tensors are not the numbers of a chain")
        tuning.load_state_dict(stored, assign=True)
        return tuning

    def value(self, name: str, like: Tensor) -> Tensor:
        """The number called `name`, with the logarithm undone, in the dtype of `like`."""
        return getattr(self, f"log_{name}").to(like.dtype).exp()

    def schedule(self) -> dict[str, list[float]]:
        """Every number by name, with the logarithm undone, as lists."""
        return {
            name.removeprefix("log_"): parameter.detach().exp().flatten().tolist()
            for name, parameter in self.named_parameters()
        }

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # A state from before these numbers existed has none of them.
        if not any(name.startswith(prefix) for name in state):
            state.update(Tuning().state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *args)


def _logarithm(value: float | list[float]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value).log(), requires_grad=False)
