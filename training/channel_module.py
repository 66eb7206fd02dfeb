"""The LightningModule that trains any estimator of channels."""

import inspect
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from mfanm_torch.atomic import atomic_write
from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.channel_admm.result import ChannelEstimate
from mfanm_torch.files.versions import FORMAT_KEY
from mfanm_torch.fixed.estimator import FixedEstimator
from mfanm_torch.model.checks import positive_number, real_array, whole_number
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.model.simulation.metrics import relative_error_db
from mfanm_torch.solvers.unrolled import UnrolledADMM

from .base import Training
from .blueprints import blueprint_of, network_from
from .channel_batches import Example, example_of, fields_of
from .error_bars import calibration_loss

# From estimated channels (B, ...) and their targets to one number, or to one for each channel.
Loss = Callable[[Tensor, Tensor], Tensor]

_TRAINING, _VALIDATION = 1, 2
# Adam's rates: for new layers, and for all else. At the first, trained layers would lose more than
# a few hundred captures can teach them.
_NEW_RATE, _USUAL_RATE = 1e-2, 1e-3
# The rates of a site's table, which starts at 0, and of the factors by which it enters the layers.
_TABLE_RATE, _MIXING_RATE = 0.05, 3e-3
# The table decays toward 0, so it keeps only what many captures agree on, however long the run.
# Less decay fits a site more closely, and a place that has no fixed paths worse. The numbers that
# cells share are few, and need less.
_CELL_DECAY, _SHARED_DECAY = 0.5, 0.15
_WARM_UP_STEPS, _FINAL_RATE = 30, 0.01
# An unusual batch can have a far larger gradient than the others, and would undo many steps.
_LARGEST_GRADIENT = 3.0
# Captures teach the variance through one more pass, which is made in one of so many steps.
_MIRROR_EVERY = 3
_RANDOM_STATE_KEY = "mfanm_random_state"


class ChannelTraining(Training):
    """Minimises the mean error, in dB, of the `channel` that a network gives.

    A batch is `Channels`, or a dict of complex tensors (B, [S,] P, n_rx, n_tx). `clean` alone gets
    fresh noise at `snr_db`. `y` and `clean` are used as they are. `y` alone is learned without any
    truth. `noise_std` (B,), `mask` and `pilots` are optional.

    Args:
        network: Any module that takes `y`, and returns a channel or a result with one. It is also
            given those of `noise_std`, `mask`, `pilots` and `snapshots` that its `forward` takes.
            One of the library's networks is unfrozen if it has nothing else to train.
        loss: A function of the estimated channels and their targets, in place of the error in dB.
        snr_db: The lowest and the highest SNR, for batches of clean channels alone.
        layer_weights: One for each of the network's `iterates`. The loss is then the weighted mean
            of theirs.
        learning_rate: Adam's highest rate. `None` is 0.01 for a new ChannelADMM or UnrolledADMM,
            and 0.001 otherwise.
        decay_steps: The steps after which the rate has fallen; `None` for the whole run.
        learn_site: Give a ChannelADMM a table of the site, which ties it to its geometry. `None`
            does so for one with learned weights that was loaded from a file.
    """

    # Mixed precision is for a user's own module. The library's stay in single precision under it.
    precisions = ("32-true", "bf16-mixed", "16-mixed")

    def __init__(
        self,
        network: nn.Module,
        loss: Loss | None = None,
        snr_db: tuple[float, float] = (0.0, 25.0),
        *,
        layer_weights: Sequence[float] | None = None,
        learning_rate: float | None = None,
        decay_steps: int | None = None,
        learn_site: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise ValueError(f"network must be a torch module, got {type(network).__name__}")
        if loss is not None and not callable(loss):
            raise ValueError(f"loss must be a function of (estimate, target), got {loss!r}")
        limits = real_array("snr_db", snr_db)
        if limits.shape != (2,) or not -math.inf < limits[0] <= limits[1] < math.inf:
            raise ValueError(f"snr_db must be finite (low, high), got {snr_db}")
        self.network, self.loss = network, relative_error_db if loss is None else loss
        self.snr_db = float(limits[0]), float(limits[1])
        self.layer_weights = _checked_weights(network, layer_weights)
        if learning_rate is None:
            learning_rate = _NEW_RATE if _is_new(network) else _USUAL_RATE
        self.learning_rate = positive_number("learning_rate", learning_rate)
        self.decay_steps = (
            None if decay_steps is None else whole_number("decay_steps", decay_steps, 1)
        )
        self.seed = torch.initial_seed()
        if isinstance(network, ChannelADMM):
            has_a_start = network.is_trained and network.weights == "learned"
            if learn_site or (learn_site is None and has_a_start):
                network.add_site()
        elif learn_site:
            raise ValueError(f"only a ChannelADMM learns a site, got {type(network).__name__}")
        is_frozen = not any(parameter.requires_grad for parameter in network.parameters())
        if is_frozen and isinstance(network, ChannelADMM | UnrolledADMM | FixedEstimator):
            network.requires_grad_()

    def forward(self, *args: Any, **options: Any) -> Any:
        """That of the network."""
        return self.network(*args, **options)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # A checkpoint keeps one seed, so all processes must share it.
        self.seed = self.trainer.strategy.broadcast(self.seed)

    def training_step(self, batch: Any, index: int) -> Tensor:
        example, estimate = self._posed(batch, _TRAINING, self.global_step, index)
        results = estimate(example.y)
        loss = self._loss_of(example, results)
        if not loss.isfinite():
            raise ValueError(
                f"the loss is {float(loss.detach())} at step {self.global_step}: look for a clean "
                "channel that is all zero, or lower the learning_rate"
            )
        self.log("loss", loss, prog_bar=True, batch_size=len(example.y))
        if not isinstance(results[-1], ChannelEstimate):
            return loss
        mirrored, added = None, example.added_noise
        if added is not None and example.pilots is None and self.global_step % _MIRROR_EVERY == 0:
            with torch.no_grad():
                mirrored = estimate(example.y - 2 * added)[-1].channel
        return loss + calibration_loss(results[-1], example, mirrored)

    def validation_figures(self, batch: Any, index: int) -> tuple[dict[str, Tensor], int]:
        example, estimate = self._posed(batch, _VALIDATION, index)
        results = estimate(example.y)
        figures = {"val_loss": self._loss_of(example, results)}
        if example.is_clean:
            errors = relative_error_db(_channel_of(results[-1]), example.target)
            figures["val_channel_db"] = errors.mean()
        return figures, len(example.y)

    def _posed(self, batch: Any, stage: int, *key: int) -> tuple[Example, Callable[[Tensor], list]]:
        """A batch's example, and what gives for its `y` the network's result, or all iterates."""
        fields, network = fields_of(batch), self.network
        if "geometry" in fields:
            if not isinstance(network, ChannelADMM):
                raise ValueError(
                    "only a ChannelADMM trains on changing geometries: give the data one"
                )
            network = network.on(fields["geometry"])
        # Any added noise depends on the seed, the rank and the key alone, so a run resumes.
        rng = np.random.default_rng((self.seed, self.global_rank, stage, *key))
        noise_of = partial(self._noise_of, getattr(network, "geometry", None))
        example = example_of(fields, rng, self.snr_db, noise_of)
        tells_noise = True
        if isinstance(network, ChannelADMM | UnrolledADMM):
            # These are used with the noise level and without it, so they must learn both.
            tells_noise = rng.random() < 0.5 if stage == _TRAINING else "noise_std" in fields
        options = example.options
        if fields.get("tell_noise", tells_noise):
            options["noise_std"] = example.noise_std
        options = _accepted(network.forward, options)
        if self.layer_weights is None:
            return example, lambda y: [network(y, **options)]
        iterates: Any = network.iterates
        return example, lambda y: list(iterates(y, **options))

    def _loss_of(self, example: Example, results: list[Any]) -> Tensor:
        losses = [
            self.loss(example.comparable(_channel_of(result)), example.target) for result in results
        ]
        if not all(isinstance(loss, Tensor) and loss.is_floating_point() for loss in losses):
            raise ValueError(
                "the loss must give a real tensor: one number, or one for each channel"
            )
        if self.layer_weights is None:
            return losses[0].mean()
        if len(losses) != len(self.layer_weights):
            raise ValueError(
                f"layer_weights must have one number for each of the {len(losses)} layers, got "
                f"{len(self.layer_weights)}"
            )
        means = torch.stack([loss.mean() for loss in losses])
        return (means * means.new_tensor(self.layer_weights)).sum() / sum(self.layer_weights)

    @torch.no_grad()
    def _noise_of(self, geometry: Geometry | None, y: Tensor, **options: Any) -> Tensor:
        """By the shipped network, since the one in training could drift to suit its own loss."""
        if not isinstance(geometry, Geometry):
            raise ValueError(
                "captures without clean channels need a noise_std in each batch, or a network with "
                "a geometry attribute, from which it can be estimated"
            )
        if "_noise_network" not in vars(self):
            # Not a submodule, so that it is neither trained nor stored.
            vars(self)["_noise_network"] = ChannelADMM.pretrained(geometry)
        return vars(self)["_noise_network"].to(y.device).on(geometry)(y, **options).noise_std

    def save(self, path: Path, config: dict[str, Any]) -> None:
        """Write the network's own file, or for a user's module its state dict as safetensors."""
        network = self.network
        if isinstance(network, ChannelADMM | UnrolledADMM | FixedEstimator):
            layers = network.network if isinstance(network, FixedEstimator) else network
            layers.training_config = config
            network.save(path)
            return
        # Copies, since safetensors refuses tensors that share their memory.
        tensors = {
            name: part.cpu().clone().contiguous() for name, part in network.state_dict().items()
        }
        with atomic_write(path) as stream:
            metadata = {FORMAT_KEY: "1", "config": json.dumps(config)}
            stream.write(safetensors.torch.save(tensors, metadata))

    def stored_settings(self) -> dict[str, Any]:
        return {
            "network": blueprint_of(self.network),
            "has_users_loss": self.loss is not relative_error_db,
            "snr_db": self.snr_db,
            "layer_weights": self.layer_weights,
            "learning_rate": self.learning_rate,
            "decay_steps": self.decay_steps,
        }

    @classmethod
    def restored_arguments(cls, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        if "snr_db" not in settings:
            raise ValueError("this is no checkpoint of ChannelTraining")
        if settings["has_users_loss"] and "loss" not in given:
            warnings.warn(
                "the run had a loss of its own, whose code is not in the file: pass it as loss, or "
                "further training will use the default",
                stacklevel=3,
            )
        network = given.get("network")
        if network is None:
            network = network_from(settings["network"], given.get("layer"), given.get("geometry"))
        if isinstance(network, ChannelADMM):
            network.is_trained = True
        # If the run had a site, its table comes with the parameters.
        return settings | {"learn_site": False} | given | {"network": network}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[_RANDOM_STATE_KEY] = self.seed, torch.get_rng_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if _RANDOM_STATE_KEY not in checkpoint:
            return
        self.seed, torch_state = checkpoint[_RANDOM_STATE_KEY]
        # A loader shuffles by torch's generator. Under DDP, Lightning's sampler needs none, and the
        # first process's state would make all of them draw alike.
        trainer = self._trainer
        if trainer is not None and trainer.state.fn == "fit" and trainer.world_size == 1:
            torch.set_rng_state(torch_state.cpu())

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None:
            gradient_clip_val = _LARGEST_GRADIENT
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self._parameter_groups(), betas=(0.9, 0.98))
        steps = self.decay_steps or self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        warm_up = min(_WARM_UP_STEPS, steps / 10)

        def share(step: int) -> float:
            """It rises, stays for half of the run, and then falls along a line."""
            return min((step + 1) / warm_up, 1.0, max(2 * (1 - step / steps), _FINAL_RATE))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def _parameter_groups(self) -> list[dict[str, Any]]:
        rates: dict[Tensor, tuple[float, float]] = {}
        for module in self.modules():
            if isinstance(module, ChannelADMM) and module.site is not None:
                *shared, of_cells = module.site.parts
                rates |= dict.fromkeys(shared, (_TABLE_RATE, _SHARED_DECAY))
                rates |= {of_cells: (_TABLE_RATE, _CELL_DECAY)}
                rates |= {module.site.mixing: (_MIXING_RATE, 0.0)}
        groups: dict[tuple[float, float], list[Tensor]] = {}
        for parameter in self.parameters():
            if parameter.requires_grad:
                setting = rates.get(parameter, (self.learning_rate, 0.0))
                groups.setdefault(setting, []).append(parameter)
        if not groups:
            raise ValueError("the network has nothing to train: call network.requires_grad_()")
        return [
            {"params": parameters, "lr": rate, "weight_decay": decay}
            for (rate, decay), parameters in groups.items()
        ]


def _is_new(network: nn.Module) -> bool:
    if isinstance(network, ChannelADMM):
        return not network.is_trained
    return isinstance(network, UnrolledADMM) and network.training_config is None


def _checked_weights(network: nn.Module, layer_weights: Any) -> list[float] | None:
    if layer_weights is None:
        return None
    if not hasattr(network, "iterates"):
        raise ValueError(f"layer_weights need iterates, which a {type(network).__name__} lacks")
    weights = real_array("layer_weights", layer_weights)
    if weights.ndim != 1 or not (weights >= 0).all() or not 0 < weights.sum() < math.inf:
        raise ValueError("layer_weights must be a list of finite numbers of at least 0, not all 0")
    return weights.tolist()


def _accepted(forward: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """The `options` that `forward` takes."""
    parameters = inspect.signature(forward).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    # A wrapper's `**options` may go to a FixedEstimator, which takes no noise level.
    return {
        name: option
        for name, option in options.items()
        if name in parameters or (takes_any and name != "noise_std")
    }


def _channel_of(result: Any) -> Tensor:
    if isinstance(result, Mapping):
        channel = result.get("channel")
    else:
        channel = getattr(result, "channel", result)
    if not isinstance(channel, Tensor):
        raise ValueError(f"the network's result has no channel: it is a {type(result).__name__}")
    return channel
