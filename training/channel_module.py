"""The LightningModule that trains any estimator of channels."""

import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.channel_admm.result import ChannelEstimate
from mfanm_torch.model.channel import power
from mfanm_torch.model.checks import positive_number, whole_number
from mfanm_torch.model.simulation.metrics import relative_error_db

from .channel_batches import Example, example_of
from .resuming import resume_within_epoch

# From estimated channels (B, ...) and their targets to one number, or to one for each channel.
Loss = Callable[[Tensor, Tensor], Tensor]

_TRAINING, _VALIDATION = 1, 2
# Adam's rates: from scratch; for parameters that are trained already, where more would fit a few
# hundred captures' noise; and for a site's table, which starts at 0.
_NEW_RATE, _TRAINED_RATE, _SITE_RATE = 1e-2, 1e-3, 2e-2
_WARM_UP_STEPS, _FINAL_RATE = 30, 0.01
# An unusual batch can have a far larger gradient than the others, and would undo many steps.
_LARGEST_GRADIENT = 3.0
# Beside the channel's error in dB. More calibrates the variance sooner, at the channel's cost.
_VARIANCE_WEIGHT, _NOISE_WEIGHT = 0.3, 1.0


class ChannelTraining(lightning.LightningModule):
    """Minimises the mean error, in dB, of the `channel` that a network gives.

    A batch is a dict of complex tensors (B, [S,] P, n_rx, n_tx). `clean` alone gets fresh noise at
    `snr_db`. `y` and `clean` are used as they are. `y` alone is learned without any truth.
    `noise_std` (B,), `mask` and `pilots` are optional.

    Args:
        network: Any module that takes `y`, and returns a channel or a result with one.
        loss: A function of the estimated channels and their targets, in place of the error in dB.
        snr_db: The lowest and the highest SNR, for batches of clean channels alone.
        learning_rate: Adam's highest rate. Null takes a lower one for a trained ChannelADMM.
        decay_steps: The steps after which the rate has fallen; null for the whole run.
        learn_site: Give a ChannelADMM a table of the site, which ties it to its geometry. Null does
            so for one with learned weights that was loaded from a file.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Loss | None = None,
        snr_db: tuple[float, float] = (0.0, 25.0),
        *,
        learning_rate: float | None = None,
        decay_steps: int | None = None,
        learn_site: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise ValueError(f"network must be a torch module, got {type(network).__name__}")
        if len(snr_db) != 2 or not -math.inf < snr_db[0] <= snr_db[1] < math.inf:
            raise ValueError(f"snr_db must be finite (low, high), got {snr_db}")
        is_trained = isinstance(network, ChannelADMM) and network.is_trained
        if learn_site is None:
            learn_site = is_trained and network.weights == "learned"
        if learn_site:
            if not isinstance(network, ChannelADMM):
                raise ValueError(f"only a ChannelADMM learns a site, got {type(network).__name__}")
            network.add_site()
        self.network, self.loss, self.snr_db = network, loss or relative_error_db, snr_db
        default_rate = _TRAINED_RATE if is_trained else _NEW_RATE
        self.learning_rate = (
            default_rate
            if learning_rate is None
            else positive_number("learning_rate", learning_rate)
        )
        self.decay_steps = (
            None if decay_steps is None else whole_number("decay_steps", decay_steps, 1)
        )
        self.seed = torch.initial_seed()

    def training_step(self, batch: Any, index: int) -> Tensor:
        example = self._example(batch, _TRAINING, self.global_step, index)
        result = self._result(batch, example)
        loss = self.loss(example.comparable(_channel_of(result)), example.target).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(example.y))
        return loss + _calibration_loss(result, example)

    def validation_step(self, batch: Any, index: int) -> None:
        example = self._example(batch, _VALIDATION, index)
        channel = example.comparable(_channel_of(self._result(batch, example)))
        metrics = {"val_loss": self.loss(channel, example.target).mean()}
        if example.is_clean:
            metrics["val_channel_db"] = relative_error_db(channel, example.target).mean()
        self.log_dict(metrics, prog_bar=True, batch_size=len(example.y), sync_dist=True)

    def _example(self, batch: Any, *key: int) -> Example:
        """Its added noise depends on the seed, the rank and the `key` alone, so a run resumes."""
        rng = np.random.default_rng((self.seed, self.global_rank, *key))
        return example_of(batch, rng, self.snr_db, self._noise_of)

    @torch.no_grad()
    def _noise_of(self, y: Tensor, **options: Any) -> Tensor:
        """By the shipped network, since the one in training could drift to suit its own loss."""
        geometry = getattr(self.network, "geometry", None)
        if geometry is None:
            raise ValueError("captures without clean channels need a noise_std in each batch")
        if "_noise_network" not in vars(self):
            # Not a submodule, so that it is neither trained nor stored.
            vars(self)["_noise_network"] = ChannelADMM.pretrained(geometry).to(y.device)
        return vars(self)["_noise_network"](y, **options).noise_std

    def _result(self, batch: Any, example: Example) -> Any:
        network, options = self.network, example.options
        if (geometry := batch.get("geometry")) is not None:
            if not isinstance(network, ChannelADMM):
                raise ValueError(
                    "only a ChannelADMM trains on changing geometries: give the data one"
                )
            network = network.on(geometry)
        noise_std = inspect.signature(network.forward).parameters.get("noise_std")
        if noise_std and (example.tell_noise or noise_std.default is noise_std.empty):
            options["noise_std"] = example.noise_std
        return network(example.y, **options)

    def save(self, path: Path, config: dict[str, Any]) -> None:
        network: Any = self.network
        network.training_config = config
        network.save(path)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        """Lightning's own would refuse a `Geometry` or `Pilots`, which it cannot rebuild."""
        if not isinstance(batch, dict):
            return batch
        return {
            key: value.to(device) if isinstance(value, Tensor) else value
            for key, value in batch.items()
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None:
            resume_within_epoch(checkpoint, self.trainer.accumulate_grad_batches)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None:
            gradient_clip_val = _LARGEST_GRADIENT
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        site = getattr(self.network, "site", None)
        of_site = set(site.parameters()) if isinstance(site, nn.Module) else set()
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trainable:
            raise ValueError("the network has nothing to train: call network.requires_grad_()")
        groups = [
            {"params": [p for p in trainable if p not in of_site], "lr": self.learning_rate},
            {"params": [p for p in trainable if p in of_site], "lr": _SITE_RATE},
        ]
        optimizer = torch.optim.Adam(
            [group for group in groups if group["params"]], betas=(0.9, 0.98)
        )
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


def _channel_of(result: Any) -> Tensor:
    channel = result["channel"] if isinstance(result, dict) else getattr(result, "channel", result)
    if not isinstance(channel, Tensor):
        raise ValueError(f"the network's result has no channel: it is a {type(result).__name__}")
    return channel


def _calibration_loss(result: Any, example: Example) -> Tensor | float:
    """What teaches a `ChannelADMM` its error variance and the noise level, where they are known."""
    if not isinstance(result, ChannelEstimate):
        return 0.0
    # DDP wants a gradient for every parameter, also for those that this batch cannot teach.
    loss = 0 * (result.channel_variance.sum() + result.noise_std.sum())
    if example.is_clean:
        # The Gaussian likelihood of the errors. The cap keeps one outlier from taking over a step.
        variance = result.channel_variance.clamp(min=torch.finfo(result.noise_std.dtype).tiny)
        surprise = (power(result.channel.detach() - example.target) / variance).flatten(1).mean(1)
        loss = loss + _VARIANCE_WEIGHT * (variance.log().mean() + surprise.clamp(max=10).mean())
    if example.noise_std is not None and (known := example.noise_std > 0).any():
        ratios = result.noise_std[known] / example.noise_std[known]
        loss = loss + _NOISE_WEIGHT * ratios.clamp(min=1e-6).log().abs().mean()
    return loss
