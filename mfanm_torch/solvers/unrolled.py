"""ADMM unrolled into a network, with learnable penalties."""

import os
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from ..batching import unflatten
from ..limits import MAX_LAYERS
from ..model.checks import whole_number
from ..model.geometry import Geometry
from ..model.measurement.inputs import Observation
from ..model.measurement.pilots import Pilots
from . import checkpoint, step
from .base import Solution, Solver
from .data_term import DataTerm, Decomposed
from .embedding import served_layout
from .layer import ADMMLayer as ADMMLayer
from .layer_classes import class_name, require_class, warn_of_other_class
from .relaxation.lifts import harmonic_base
from .relaxation.problem import Variables
from .schedule import schedule_of

# `ADMMLayer`, a subclass, or anything else that makes one from `sign_steps`.
LayerType = Callable[[int | None], ADMMLayer]


class UnrolledADMM(Solver):
    """A fixed number of ADMM steps, each an `nn.Module` with its own learnable parameters.

    Args:
        layers: the number of steps. Untrained, each is a step with good fixed values.
        norm: "l2", or "linf" for gains of equal modulus.
        sign_steps: `None` projects exactly, with `eigh`. 1 applies one learnable polynomial
            instead, which is by far the fastest and enough for a trained network. More take that
            many Newton-Schulz steps.
        layer: the class of the layers: `ADMMLayer`, or a subclass with your own method.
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
        layer: LayerType = ADMMLayer,
    ) -> None:
        super().__init__(geometry, norm)
        layers = whole_number("layers", layers, 1, MAX_LAYERS)
        self.sign_steps = (
            None if sign_steps is None else whole_number("sign_steps", sign_steps, 1, 12)
        )
        self.warmth = nn.Parameter(torch.ones(()))
        self.layers = nn.ModuleList(_new_layer(layer, self.sign_steps) for _ in range(layers))
        self.training_config: dict[str, Any] | None = None

    @classmethod
    def pretrained(cls, geometry: Geometry, name: str | None = None) -> "UnrolledADMM":
        """A shipped network, by default the one that suits the geometry.

        That is "harmonic" or "wideband", by the lift. An uneven line gets "uneven", or
        "wideband-masked" if it faces another array.
        "optimum" is trained to solve the semidefinite problem rather than to find the true paths.
        """
        return cls.load(checkpoint.shipped(name or _suited_network(geometry)), geometry)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], geometry: Geometry, layer: LayerType = ADMMLayer
    ) -> "UnrolledADMM":
        """The network that `save` wrote, on any geometry.

        A file holds no code, so one that was saved with your own `layer` needs that class again.
        """
        stored = checkpoint.read(path)
        # A subclass's constructor need not take `layer`.
        options = {} if layer is ADMMLayer else {"layer": layer}
        network = cls(geometry, stored.layers, stored.norm, sign_steps=stored.sign_steps, **options)
        _check_fit(os.fspath(path), stored, network)
        network.load_state_dict(stored.tensors, assign=True)
        network.training_config = stored.config
        return network.to(network.problem.device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layers and `training_config` to a safetensors file, atomically."""
        checkpoint.write(path, stored_form(self, {}))

    def iterates(
        self,
        y: Any,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
    ) -> list[Solution]:
        """Each layer's solution, with gradients. The arguments are those of `forward`.

        The layers' hooks run. The network's own hooks, and a subclass's `forward`, do not.
        """

        def solutions(part: Observation) -> tuple[Solution, ...]:
            posed = self._pose(part)
            states = islice(_states(self, posed.data, posed.tau), 1, None)
            return tuple(self._reported(part, posed, *_answer(state)) for state in states)

        observation, batch_shape = self._observed(
            y, noise_std, snapshots=snapshots, mask=mask, pilots=pilots
        )
        return list(unflatten(self._over_batch(solutions, observation), batch_shape))

    def schedule(self, y: Any = None, **options: Any) -> dict[str, list[float]]:
        """Each parameter's value in every layer, with the logarithms undone; not `bend`.

        A subclass's tensors follow as they are, entry by entry if they are small, or as their RMS.
        Given channels `y`, with any other arguments of `forward`, the two columns of `rho` hold the
        geometric means of the penalties that the layers choose for those channels.
        """
        columns = schedule_of(self.state_dict(), len(self.layers))
        if y is not None:
            with torch.no_grad():
                rho = self._over_batch(self._penalties, self._observed(y, **options)[0])
            columns["rho blocks"], columns["rho T"] = rho.log().mean(0).exp().tolist()
        return columns

    def _penalties(self, observation: Observation) -> Tensor:
        """The pure numbers `rho` (B, 2, layers) that each channel gets."""
        posed = self._pose(observation)
        units = self.problem.penalty_units(posed.data.guess.shape[1])
        states = islice(_states(self, posed.data, posed.tau), 1, None)
        penalties = torch.stack([torch.stack(state.penalties[:2], 1) for state in states], 2)
        return penalties / penalties.new_tensor(units[:2])[:, None]

    def _solve(self, data: Decomposed, tau: Tensor) -> tuple[Variables, Tensor, Tensor]:
        return _answer(run_layers(self, data, tau))


def run_layers(network: UnrolledADMM, data: DataTerm, tau: Tensor) -> step.State:
    """The last layer's state, for `tau` (B,)."""
    for state in _states(network, data, tau):
        last = state
    return last


def _states(network: UnrolledADMM, data: DataTerm, tau: Tensor) -> Iterator[step.State]:
    """The starting state, and then each layer's in turn."""
    state = before = step.start(network.problem, data, network.warmth.to(tau.dtype))
    yield state
    for layer in network.layers:
        state, before = layer(network.problem, data, tau, state, before), state
        yield state


def _answer(state: step.State) -> tuple[Variables, Tensor, Tensor]:
    """As `Solver._solve` gives it. A network never claims to have converged."""
    return state.x, state.dual, state.dual.new_zeros(state.dual.shape[0], dtype=torch.bool)


def _new_layer(layer: LayerType, sign_steps: int | None) -> ADMMLayer:
    made = None if isinstance(layer, nn.Module) or not callable(layer) else layer(sign_steps)
    if not isinstance(made, ADMMLayer):
        raise ValueError(f"layer must be the class ADMMLayer or a subclass of it, got {layer!r}")
    if made.sign_steps != sign_steps:
        raise ValueError(f"{type(made).__name__} must pass sign_steps on to ADMMLayer.__init__")
    return made


def stored_form(network: UnrolledADMM, chain: dict[str, Tensor]) -> checkpoint.Stored:
    """What its file holds, with the numbers of any `chain` that was trained around it."""
    shape = (len(network.layers), network.norm, network.sign_steps)
    return checkpoint.Stored(
        network.state_dict(),
        *shape,
        network.training_config,
        chain,
        layer=class_name(network.layers, ADMMLayer),
    )


def stored_schedule(path: str | os.PathLike[str]) -> dict[str, list[float]]:
    """`schedule()` of the network in a file, even if its layers are of a user's class."""
    stored = checkpoint.read(path)
    # The parameters are the same on every geometry.
    plain = UnrolledADMM(
        Geometry.harmonic(2, 2, 1), stored.layers, stored.norm, sign_steps=stored.sign_steps
    )
    missing = _shapes(plain.state_dict()) - _shapes(stored.tensors)
    if missing or (not stored.layer and len(stored.tensors) != len(plain.state_dict())):
        raise ValueError(f"{path} is damaged: its tensors are not {stored.layers} layers")
    return schedule_of(stored.tensors, stored.layers)


def _shapes(tensors: dict[str, Tensor]) -> set[tuple[str, torch.Size]]:
    return {(name, tensor.shape) for name, tensor in tensors.items()}


def _check_fit(path: str, stored: checkpoint.Stored, network: UnrolledADMM) -> None:
    """Raise `ValueError` unless the file's tensors are those of this network's layers."""
    given = class_name(network.layers, ADMMLayer)
    require_class(path, stored.layer, given, "UnrolledADMM")
    wanted, found = _shapes(network.state_dict()), _shapes(stored.tensors)
    if wanted != found and not given:
        raise ValueError(f"{path} is damaged: its tensors are not {stored.layers} layers")
    if wanted != found:
        raise ValueError(
            f"{path} holds layers of the class {stored.layer or 'ADMMLayer'!r}, whose tensors are "
            f"not those of the {given!r} given: they differ in {min(wanted ^ found)[0]!r}"
        )
    warn_of_other_class(path, stored.layer, given, stacklevel=4)


def _suited_network(geometry: Geometry) -> str:
    """An interpolated line is longer than what is measured, and its network must expect that."""
    if served_layout(geometry).mixers is None:
        return default_network(geometry)
    return "uneven" if min(geometry.n_rx, geometry.n_tx) == 1 else "wideband-masked"


def default_network(geometry: Geometry) -> str:
    """The name of the shipped network that was trained on this geometry's kind of lift."""
    longest = max(served_layout(geometry).lines.sides, key=lambda side: side.n)
    return "harmonic" if harmonic_base(longest) else "wideband"
