"""The LightningModule that trains an unrolled network."""

import copy
import math
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from mfanm_torch.batching import take
from mfanm_torch.estimator import Estimator
from mfanm_torch.fixed.tuning import Tuning
from mfanm_torch.model.checks import one_of, positive_number, whole_number
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.model.simulation.metrics import FAILURE_ERROR, relative_error_db, sine_errors
from mfanm_torch.paths.capacity import most_paths
from mfanm_torch.solvers import checkpoint
from mfanm_torch.solvers.admm import ADMM
from mfanm_torch.solvers.base import Solution
from mfanm_torch.solvers.choice import network_file
from mfanm_torch.solvers.layer import ADMMLayer
from mfanm_torch.solvers.moments import side_moments, solved_moments, true_moments
from mfanm_torch.solvers.unrolled import UnrolledADMM

from .base import Training
from .batch import Batch, line_angles, on_lines
from .blueprints import blueprint_of, network_from
from .end_to_end import EndToEnd
from .leakage import leakage_db

# Far closer to the optimum than any few layers come.
_TEACHER_TOLERANCE, _TEACHER_STEPS = 1e-3, 120
# Relaxation and momentum are not logarithms, and a step in them goes further.
_LINEAR_RATE = 1 / 3
# A polynomial that strays far no longer projects.
_BEND_RATE = 1 / 15
_FINAL_RATE = 0.01
_USUAL_LAYERS = 10


class NetworkTraining(Training):
    """Minimises the mean error, in dB, of a network's moments and channel, or of its paths.

    Args:
        geometry: The arrays and frequencies.
        layers: The number of ADMM steps.
        norm: The norm that the steps minimise.
        sign_steps: 1 projects by a learned polynomial, more by Newton-Schulz steps, null exactly.
        target: Train the moments toward the true paths or toward the optimum of the semidefinite
            problem; or train end to end, on a FixedEstimator's angles or its rebuilt channel.
        learn: Train all of the network, only its penalties, or the whole chain: the network and
            the FixedEstimator's own numbers, which needs a target of angles or channel.
        channel_weight: The weight of the channel's error beside that of the moments.
        learning_rate: Adam's first rate, which decays along a cosine.
        decay_steps: The steps of that decay; null for the whole run.
        leakage_weight: The weight of the true paths' leakage out of the moments' leading subspace,
            in dB. It makes unrefined angles more precise. End to end, it is that of the shallowness
            of the chain's dips at the true paths.
        steps: The FixedEstimator's Gauss-Newton steps, in training end to end.
        start_from: The name or file of a network with the same layers, norm and sign_steps.
        network: The UnrolledADMM to train, in place of a new one of layers, norm and sign_steps.
            Its frozen parameters stay so, unless all of them are frozen.
        layer: The class of the layers: a subclass of ADMMLayer, in a config as my_module.MyLayer.
    """

    def __init__(
        self,
        geometry: Geometry,
        layers: int = _USUAL_LAYERS,
        norm: Literal["l2", "linf"] = "l2",
        sign_steps: int | None = None,
        target: Literal["paths", "optimum", "angles", "channel"] = "paths",
        learn: Literal["all", "rho", "chain"] = "all",
        channel_weight: float = 0.1,
        learning_rate: float = 0.06,
        decay_steps: int | None = None,
        leakage_weight: float = 0.0,
        steps: int = 3,
        start_from: str | None = None,
        network: UnrolledADMM | None = None,
        layer: type[ADMMLayer] | None = None,
    ) -> None:
        super().__init__()
        one_of("target", target, ("paths", "optimum", "angles", "channel"))
        one_of("learn", learn, ("all", "rho", "chain"))
        if network is None:
            network = UnrolledADMM(
                geometry, layers, norm, sign_steps=sign_steps, layer=layer or ADMMLayer
            )
        else:
            _check_network(network, geometry, layers, norm, sign_steps, layer)
        self.network, self.target, self.learn, self.steps = network, target, learn, steps
        if start_from is not None:
            copy_parameters(start_from, network)
        self.chain = None
        if target in ("angles", "channel"):
            self.chain = EndToEnd(self.network, target, steps, leakage_weight)
            if start_from is not None:
                self.chain.fixed.tuning = Tuning.load(network_file(start_from))
            self.chain.fixed.tuning.requires_grad_(learn == "chain")
        elif learn == "chain":
            raise ValueError("model.learn: chain needs model.target: angles or channel")
        self.teacher = (
            ADMM(geometry, network.norm, _TEACHER_TOLERANCE, _TEACHER_STEPS)
            if target == "optimum"
            else None
        )
        if leakage_weight != 0:
            positive_number("a leakage_weight other than 0", leakage_weight)
        self.channel_weight, self.leakage_weight = channel_weight, leakage_weight
        self.learning_rate = positive_number("learning_rate", learning_rate)
        self.decay_steps = (
            None if decay_steps is None else whole_number("decay_steps", decay_steps, 1)
        )
        if not any(parameter.requires_grad for parameter in network.parameters()):
            network.requires_grad_()
        for name, parameter in network.named_parameters():
            if learn == "rho" and not name.endswith("log_rho"):
                parameter.requires_grad_(False)

    def _errors(self, batch: Batch, solution: Solution) -> tuple[Tensor, Tensor]:
        """The mean errors, in dB, of the moments and of the channel."""
        problem, channels = self.network.problem, on_lines(self.network, batch.channels)
        if self.teacher is None:
            moments, channel = true_moments(problem, channels), channels.clean
        else:
            optimum = self.teacher(channels.y, **batch.options)
            moments, channel = solved_moments(problem, optimum), optimum.channel
        # A noisy channel's optimum can be 0, and no error is relative to that.
        kept = channel.flatten(1).norm(dim=1) > 0.01 * channels.clean.flatten(1).norm(dim=1)
        errors = (
            relative_error_db(solved_moments(problem, solution)[kept], moments[kept]),
            relative_error_db(solution.channel[kept], channel[kept]),
        )
        count = kept.sum().clamp(min=1)
        return errors[0].sum() / count, errors[1].sum() / count

    def training_step(self, tensors: dict[str, Tensor], index: int) -> Tensor:
        loss = self._moment_loss(tensors) if self.chain is None else self.chain.loss(tensors)
        self.log("loss", loss, prog_bar=True, batch_size=len(tensors["y"]))
        return loss

    def validation_figures(self, batch: Any, index: int) -> tuple[dict[str, Tensor], int]:
        metrics = self._metrics(batch) if self.chain is None else self.chain.metrics(batch)
        return metrics, len(batch["y"])

    def _moment_loss(self, tensors: dict[str, Tensor]) -> Tensor:
        batch, problem = Batch.unpacked(tensors), self.network.problem
        channels = on_lines(self.network, batch.channels)
        solution = self.network(channels.y, **batch.options)
        moment_db, channel_db = self._errors(batch, solution)
        loss = moment_db + self.channel_weight * channel_db
        if self.leakage_weight:
            leakage = leakage_db(problem, side_moments(problem, solution), channels)
            loss = loss + self.leakage_weight * leakage
        return loss

    def _metrics(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        batch = Batch.unpacked(tensors)
        errors = _unrefined_errors(self.network, tensors).float().to(self.device)
        moment_db, channel_db = self._errors(batch, self.network(batch.channels.y, **batch.options))
        return {
            "val_sine_error": errors.median(),
            "val_failures": (errors > FAILURE_ERROR).float().mean(),
            "val_moment_db": moment_db,
            "val_channel_db": channel_db,
        }

    def save(self, path: Path, config: dict[str, Any]) -> None:
        """Write the network, with the chain's own numbers if it was trained inside one."""
        self.network.training_config = config
        (self.network if self.chain is None else self.chain.fixed).save(path)

    def stored_settings(self) -> dict[str, Any]:
        return {
            "network": blueprint_of(self.network),
            "target": self.target,
            "learn": self.learn,
            "channel_weight": float(self.channel_weight),
            "learning_rate": self.learning_rate,
            "decay_steps": self.decay_steps,
            "leakage_weight": float(self.leakage_weight),
            "steps": int(self.steps),
        }

    @classmethod
    def restored_arguments(cls, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        if not settings:
            if "geometry" not in given:
                raise ValueError(
                    "this checkpoint is from before they held their settings: pass the geometry, "
                    "and the model's keys in the run's config.yaml, to load_from_checkpoint"
                )
            return given
        network = given.get("network") or network_from(
            settings["network"], given.get("layer"), given.get("geometry")
        )
        return settings | {"geometry": network.geometry} | given | {"network": network}

    def configure_optimizers(self) -> Any:
        groups: dict[float, list[Tensor]] = {1.0: [], _LINEAR_RATE: [], _BEND_RATE: []}
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                share = _BEND_RATE if name.endswith(".bend") else _LINEAR_RATE
                groups[1.0 if ".log_" in name and ".tuning." not in name else share].append(
                    parameter
                )
        optimizer = torch.optim.Adam(
            [
                {"params": group, "lr": share * self.learning_rate}
                for share, group in groups.items()
                if group
            ],
            betas=(0.9, 0.99),
        )
        steps = self.decay_steps or max(self.trainer.estimated_stepping_batches, 1)

        def decay(step: int) -> float:
            return max(_FINAL_RATE, (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }


def _unrefined_errors(network: UnrolledADMM, tensors: dict[str, Tensor]) -> Tensor:
    """The sine errors (B,) of the network alone: refinement would hide what training changes.

    `Estimator` needs float64, which not every GPU has, so it runs on the CPU.
    """
    if network.problem.device.type != "cpu":
        network = copy.deepcopy(network).cpu()
    batch = Batch.unpacked({name: tensor.cpu() for name, tensor in tensors.items()})
    estimator = Estimator(network.geometry, network, refine=False)
    counts = (batch.channels.gains != 0).any(-1).sum(1)
    counts, errors = counts.clamp(max=most_paths(network.geometry, False)), []
    for count in counts.unique().tolist():
        part = take(batch, counts == count)
        options = {name: value for name, value in part.options.items() if value is not None}
        paths = estimator(part.channels.y, count, **options)
        errors.append(
            sine_errors(*line_angles(network, paths), *line_angles(network, part.channels))
        )
    return torch.cat(errors)


def _check_network(
    network: Any, geometry: Geometry, layers: int, norm: str, sign_steps: int | None, layer: Any
) -> None:
    """Raise `ValueError` unless the other arguments have their defaults, or describe `network`."""
    if not isinstance(network, UnrolledADMM):
        raise ValueError(
            f"network must be an UnrolledADMM, got {type(network).__name__}: ChannelTraining "
            "trains other modules"
        )
    if network.geometry != geometry:
        raise ValueError(f"the network was built for {network.geometry}, expected {geometry}")
    for name, given, default, found in (
        ("layers", layers, _USUAL_LAYERS, len(network.layers)),
        ("norm", norm, "l2", network.norm),
        ("sign_steps", sign_steps, None, network.sign_steps),
        ("layer", layer, None, type(network.layers[0])),
    ):
        if given not in (default, found):
            raise ValueError(f"{name} is {given!r}, but the network has {found!r}: leave it out")


def copy_parameters(start_from: str, network: UnrolledADMM) -> None:
    """From a network's name or file. A subclass of the layers may start from plain ones."""
    stored = checkpoint.read(network_file(start_from))
    found = stored.layers, stored.norm, stored.sign_steps
    wanted = len(network.layers), network.norm, network.sign_steps
    if found != wanted:
        raise ValueError(f"start_from has (layers, norm, sign_steps) = {found}, expected {wanted}")
    if stored.layer not in (None, type(network.layers[0]).__name__):
        raise ValueError(f"start_from has layers of the class {stored.layer!r}: give it as layer")
    network.load_state_dict(network.state_dict() | stored.tensors)
