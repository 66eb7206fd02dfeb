"""ADMM unrolled into a network, with learnable penalties."""

import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from ..batching import map_tensors
from ..limits import MAX_LAYERS
from ..model.checks import whole_number
from ..model.geometry import Geometry
from . import checkpoint, step
from .base import Solver
from .lifts import HarmonicLift, make_lift
from .problem import Problem, Variables


class ADMMLayer(nn.Module):
    """One ADMM step. Its parameters are pure numbers, so they carry over between geometries."""

    def __init__(self, project_toeplitz: bool) -> None:
        super().__init__()
        self.project_toeplitz = project_toeplitz
        self.log_rho = nn.Parameter(torch.tensor([math.log(rho) for rho in step.GOOD_RHO]))
        self.log_tau = nn.Parameter(torch.zeros(()))
        self.alpha = nn.Parameter(torch.full((2,), step.GOOD_ALPHA))
        self.momentum = nn.Parameter(torch.zeros(()))

    def forward(
        self, problem: Problem, y: Tensor, tau: Tensor, state: step.State, before: Variables
    ) -> step.State:
        """The state after `state`. `before` holds the variables one layer earlier."""
        log_rho, log_tau, alpha, momentum = (
            parameter.to(tau.dtype)
            for parameter in (self.log_rho, self.log_tau, self.alpha, self.momentum)
        )
        x = map_tensors(lambda now, then: now + momentum * (now - then), state.x, before)
        penalties = step.scaled_penalties(problem, log_rho.exp().expand(len(y), 2))
        alphas = (alpha[0], *[alpha[1]] * len(problem.lifted))
        points = step.aim(state, problem.cones(x), penalties, alphas)
        return step.advance(
            problem, y, tau * log_tau.exp(), points, penalties, self.project_toeplitz
        )


class UnrolledADMM(Solver):
    """A fixed number of ADMM steps, each an `nn.Module` with its own learnable parameters.

    Args:
        layers: the number of steps. Untrained, each is a step with good fixed values.
        norm: "l2", or "linf" for gains of equal modulus.
        toeplitz_layers: how many of the last layers project the large `T` cones; `None` for all.
    """

    works_in_double = False

    def __init__(
        self,
        geometry: Geometry,
        layers: int = 10,
        norm: str = "l2",
        *,
        toeplitz_layers: int | None = None,
    ) -> None:
        super().__init__(geometry, norm)
        layers = whole_number("layers", layers, 1, MAX_LAYERS)
        if toeplitz_layers is None:
            toeplitz_layers = layers
        self.toeplitz_layers = whole_number("toeplitz_layers", toeplitz_layers, 0, layers)
        self.layers = nn.ModuleList(
            ADMMLayer(index >= layers - toeplitz_layers) for index in range(layers)
        )
        self.training_config: dict[str, Any] | None = None

    @classmethod
    def pretrained(cls, geometry: Geometry, name: str | None = None) -> "UnrolledADMM":
        """A shipped network. By default "harmonic" or "wideband", as suits the geometry's lift.

        "optimum" is trained to solve the semidefinite problem rather than to find the true paths.
        """
        return cls.load(checkpoint.shipped(name or default_network(geometry)), geometry)

    @classmethod
    def load(cls, path: str | os.PathLike[str], geometry: Geometry) -> "UnrolledADMM":
        """The network that `save` wrote, on any geometry."""
        stored = checkpoint.read(path)
        network = cls(geometry, stored.layers, stored.norm, toeplitz_layers=stored.toeplitz_layers)
        shapes = {name: tensor.shape for name, tensor in network.state_dict().items()}
        if shapes != {name: tensor.shape for name, tensor in stored.tensors.items()}:
            raise ValueError(f"{path} is damaged: its tensors are not {stored.layers} layers")
        network.load_state_dict(stored.tensors, assign=True)
        network.training_config = stored.config
        return network

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layers and `training_config` to a safetensors file, atomically."""
        shape = (len(self.layers), self.norm, self.toeplitz_layers)
        checkpoint.write(path, checkpoint.Stored(self.state_dict(), *shape, self.training_config))

    def schedule(self) -> dict[str, list[float]]:
        """Each parameter's value in every layer."""
        log_rho, log_tau, alpha, momentum = (
            torch.stack([layer.get_parameter(name) for layer in self.layers])
            for name in ("log_rho", "log_tau", "alpha", "momentum")
        )
        columns = {
            "rho blocks": log_rho[:, 0].exp(),
            "rho T": log_rho[:, 1].exp(),
            "tau factor": log_tau.exp(),
            "alpha blocks": alpha[:, 0],
            "alpha T": alpha[:, 1],
            "momentum": momentum,
        }
        return {name: column.tolist() for name, column in columns.items()}

    def _solve(self, y: Tensor, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        state = step.start(self.problem, y)
        before = state.x
        for layer in self.layers:
            state, before = layer(self.problem, y, tau, state, before), state.x
        return state.x, step.dual(self.problem, state), torch.zeros_like(tau, dtype=torch.bool)


def default_network(geometry: Geometry) -> str:
    """The name of the shipped network that was trained on this geometry's kind of lift."""
    longest = max(geometry.sides, key=lambda side: side.n)
    return "harmonic" if isinstance(make_lift(longest), HarmonicLift) else "wideband"
