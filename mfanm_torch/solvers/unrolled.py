"""ADMM unrolled into a network, with learnable penalties."""

import os
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..batching import map_tensors
from ..limits import MAX_LAYERS
from ..model.checks import whole_number
from ..model.geometry import Geometry
from . import checkpoint, step
from .base import Solver
from .data_term import DataTerm, Decomposed
from .embedding import served_layout
from .relaxation.arithmetic import packed_product
from .relaxation.lifts import harmonic_base
from .relaxation.problem import Problem, Variables
from .relaxation.psd import (
    PLAIN_BEND,
    project_packed,
    project_psd,
    project_psd_by_polynomial,
    project_psd_roughly,
)


class ADMMLayer(nn.Module):
    """One ADMM step. Its parameters are pure numbers, so they carry over between geometries.

    Pairs are for the blocks and for the `T` cones. As built, the layer is a plain step.

    Attributes:
        log_rho: (2,) the penalties.
        log_tau: a factor on the norm's weight.
        alpha: (2,) the relaxation.
        momentum: extrapolates the variables.
        inertia: (2,) extrapolates the points that are projected.
        carry, reflection: (2,) the multipliers' weights in the projection and in the minimisation.
        bend: (2, 5) the polynomials that stand in for the projections, if `sign_steps` is 1.
    """

    def __init__(self, sign_steps: int | None) -> None:
        super().__init__()
        self.sign_steps = sign_steps
        self.log_rho = nn.Parameter(torch.tensor(step.GOOD_RHO).log())
        self.log_tau = nn.Parameter(torch.zeros(()))
        self.alpha = nn.Parameter(torch.tensor(step.GOOD_ALPHA))
        self.momentum = nn.Parameter(torch.zeros(()))
        self.inertia = nn.Parameter(torch.zeros(2))
        self.carry = nn.Parameter(torch.ones(2))
        self.reflection = nn.Parameter(torch.ones(2))
        if sign_steps == 1:
            self.bend = nn.Parameter(torch.tensor([PLAIN_BEND] * 2))
        self.names = [name for name, _ in self.named_parameters()]

    def forward(
        self, problem: Problem, data: DataTerm, tau: Tensor, state: step.State, before: step.State
    ) -> step.State:
        """The state after `state`. `before` is the state one layer earlier."""
        own = {name: getattr(self, name).to(tau.dtype) for name in self.names}
        x, penalties = state.x, step.scaled_penalties(problem, data, own["log_rho"].exp())
        if state.w:
            x = map_tensors(partial(torch.lerp, weight=-own["momentum"]), x, before.x)
        else:
            # A first layer has nothing to carry, but DDP wants a gradient for every parameter.
            own["alpha"] = own["alpha"] + 0 * (own["carry"] + own["inertia"] + own["momentum"])
        inertia = (own["inertia"], before.w)
        points = step.aim(state, problem.cones(x), penalties, own["alpha"], own["carry"], inertia)
        projections = self._projection(own, 0), self._projection(own, 1)
        tau = tau * own["log_tau"].exp()
        return step.advance(problem, data, tau, points, penalties, projections, own["reflection"])

    def _projection(self, own: dict[str, Tensor], cone: int) -> step.Projection:
        """That of the packed blocks (0), or of the symmetric `T` cones (1)."""
        if self.sign_steps is None:
            return project_psd if cone else project_packed
        product = torch.matmul if cone else packed_product
        if self.sign_steps == 1:
            return partial(project_psd_by_polynomial, bend=own["bend"][cone], product=product)
        return partial(project_psd_roughly, steps=self.sign_steps, product=product)


class UnrolledADMM(Solver):
    """A fixed number of ADMM steps, each an `nn.Module` with its own learnable parameters.

    Args:
        layers: the number of steps. Untrained, each is a step with good fixed values.
        norm: "l2", or "linf" for gains of equal modulus.
        sign_steps: `None` projects exactly, with `eigh`. 1 applies one learnable polynomial
            instead, which is by far the fastest and enough for a trained network. More take that
            many Newton-Schulz steps.
    """

    works_in_double = False
    fixed_work = True

    def __init__(
        self,
        geometry: Geometry,
        layers: int = 10,
        norm: str = "l2",
        *,
        sign_steps: int | None = None,
    ) -> None:
        super().__init__(geometry, norm)
        layers = whole_number("layers", layers, 1, MAX_LAYERS)
        self.sign_steps = (
            None if sign_steps is None else whole_number("sign_steps", sign_steps, 1, 12)
        )
        self.warmth = nn.Parameter(torch.ones(()))
        self.layers = nn.ModuleList(ADMMLayer(self.sign_steps) for _ in range(layers))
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
        network = cls(geometry, stored.layers, stored.norm, sign_steps=stored.sign_steps)
        shapes = {name: tensor.shape for name, tensor in network.state_dict().items()}
        if shapes != {name: tensor.shape for name, tensor in stored.tensors.items()}:
            raise ValueError(f"{path} is damaged: its tensors are not {stored.layers} layers")
        network.load_state_dict(stored.tensors, assign=True)
        network.training_config = stored.config
        return network

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layers and `training_config` to a safetensors file, atomically."""
        checkpoint.write(path, stored_form(self, {}))

    def schedule(self) -> dict[str, list[float]]:
        """Each parameter's value in every layer, with the logarithms undone; not `bend`."""
        columns = {}
        for name, _ in self.layers[0].named_parameters():
            if name == "bend":
                continue
            values = torch.stack([layer.get_parameter(name) for layer in self.layers])
            values = values.exp() if name.startswith("log_") else values
            suffixes = (" blocks", " T") if values.ndim > 1 else ("",)
            for suffix, column in zip(suffixes, values.reshape(len(values), -1).T, strict=True):
                columns[name.removeprefix("log_") + suffix] = column.tolist()
        return columns

    def _solve(self, data: Decomposed, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        state = run_layers(self, data, tau)
        return state.x, state.dual, torch.zeros_like(tau, dtype=torch.bool)


def stored_form(network: UnrolledADMM, chain: dict[str, Tensor]) -> checkpoint.Stored:
    """What its file holds, with the numbers of any `chain` that was trained around it."""
    shape = (len(network.layers), network.norm, network.sign_steps)
    return checkpoint.Stored(network.state_dict(), *shape, network.training_config, chain)


def run_layers(network: UnrolledADMM, data: DataTerm, tau: Tensor) -> step.State:
    """The last layer's state, for `tau` (B,)."""
    state = before = step.start(network.problem, data, network.warmth.to(tau.dtype))
    for layer in network.layers:
        state, before = layer(network.problem, data, tau, state, before), state
    return state


def default_network(geometry: Geometry) -> str:
    """The name of the shipped network that was trained on this geometry's kind of lift."""
    longest = max(served_layout(geometry).lines.sides, key=lambda side: side.n)
    return "harmonic" if harmonic_base(longest) else "wideband"
