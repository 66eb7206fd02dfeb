"""What all training modules share: their checks, their log and their checkpoints."""

import os
from collections import defaultdict
from collections.abc import Mapping
from itertools import islice
from typing import IO, Any, Self

import lightning
import torch
from torch import Tensor, nn

from mfanm_torch.batching import map_tensors
from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.model.measurement.precision import widest_complex
from mfanm_torch.solvers.unrolled import UnrolledADMM

from .resuming import resume_within_epoch
from .storage import check_folder, read_checkpoint

_SETTINGS_KEY = "mfanm_settings"


class Training(lightning.LightningModule):
    """A subclass gives `training_step`, `configure_optimizers` and `validation_figures`."""

    # The solvers keep autocast out, since half precision is too coarse for them.
    precisions: tuple[str, ...] = ("32-true",)

    def validation_figures(self, batch: Any, index: int) -> tuple[dict[str, Tensor], int]:
        """The figures to log for one batch, and its number of channels."""
        raise NotImplementedError

    def validation_step(self, batch: Any, index: int) -> None:
        figures, size = self.validation_figures(batch, index)
        self.log_dict(figures, prog_bar=True, batch_size=size, sync_dist=True)

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.precision not in self.precisions:
            raise ValueError(
                f"this training does not run in the precision {trainer.precision}: set the "
                f"trainer's precision to {' or '.join(self.precisions)}"
            )
        if stage == "fit" and trainer.is_global_zero:
            for callback in trainer.checkpoint_callbacks:
                folder = getattr(callback, "dirpath", None)
                if folder and "://" not in str(folder):
                    check_folder(folder)

    def on_train_start(self) -> None:
        if self.global_step == 0 and self.loggers and self.trainer.enable_validation:
            self._write_to_log(self._figures_before_training())

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        trainer = self.trainer
        starts_a_step = index % trainer.accumulate_grad_batches == 0
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.loggers and starts_a_step and interval and self.global_step % interval == 0:
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            self._write_to_log({"learning_rate": rate} | _penalties(self))

    def _write_to_log(self, figures: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(figures | {"epoch": self.current_epoch}, step=self.global_step)

    @torch.no_grad()
    def _figures_before_training(self) -> dict[str, float]:
        """A whole validation. Lightning's sanity check sees two batches, and logs nothing."""
        trainer, sums, count = self.trainer, defaultdict[str, float](float), 0
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
        loader: Any = trainer.val_dataloaders
        loader = loader[0] if isinstance(loader, list | tuple) else loader
        (limit,) = trainer.num_val_batches
        modes = {module: module.training for module in self.modules()}
        self.eval()
        # A loader draws random numbers, and having a log must not change the training.
        with torch.random.fork_rng(devices=[]), trainer.precision_plugin.val_step_context():
            for index, batch in enumerate(
                islice(loader, None if limit == torch.inf else int(limit))
            ):
                batch = self._on_before_batch_transfer(batch)
                batch = trainer.strategy.batch_to_device(batch)
                figures, size = self.validation_figures(batch, index)
                count += size
                for name, figure in figures.items():
                    sums[name] += size * float(figure)
        for module, is_training in modes.items():
            module.training = is_training
        totals = torch.tensor([count, *sums.values()], dtype=torch.float32, device=self.device)
        totals = trainer.strategy.reduce(totals, reduce_op="sum")
        return dict(zip(sums, (totals[1:] / totals[0]).tolist(), strict=True))

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        """Leaves a `Geometry` and `Pilots` in place, which Lightning would try to rebuild.

        The public hook would do, but Lightning warns of it whenever there is a DataModule.
        """
        if widest_complex(device or self.device) == torch.complex64:
            batch = _in_single_precision(batch)
        if not isinstance(batch, Mapping):
            return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)
        shared = {key: part for key, part in batch.items() if hasattr(part, "shared_by_batch")}
        others = {key: part for key, part in batch.items() if key not in shared}
        moved = super()._apply_batch_transfer_handler(others, device, dataloader_idx)
        return moved | shared if shared else moved

    def stored_settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values, which a checkpoint keeps."""
        return {}

    @classmethod
    def restored_arguments(cls, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from the `stored_settings` and those that are `given`."""
        return settings | given

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_SETTINGS_KEY] = self.stored_settings()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None:
            resume_within_epoch(checkpoint, self.trainer.accumulate_grad_batches)

    def load_state_dict(self, *args: Any, **options: Any) -> Any:
        try:
            return super().load_state_dict(*args, **options)
        except RuntimeError as error:
            if self._trainer is None:
                raise
            cause = " ".join(str(error).splitlines()[1:2]).strip()[:200]
            raise ValueError(f"the checkpoint is of a run with another network: {cause}") from None

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | os.PathLike[str] | IO[bytes],
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """The module of a run's checkpoint. Nothing is unpickled, whatever `weights_only` says.

        `arguments` take the place of the constructor's stored ones. A checkpoint holds no code, so
        pass your own `layer`, `loss` or `network` again.
        """
        settings = read_checkpoint(checkpoint_path).get(_SETTINGS_KEY, {})
        if not isinstance(checkpoint_path, str | os.PathLike):
            checkpoint_path.seek(0)
        source: Any = checkpoint_path
        arguments = cls.restored_arguments(settings, arguments)
        return super().load_from_checkpoint(
            source, map_location, hparams_file, strict, weights_only=True, **arguments
        )


def _penalties(module: nn.Module) -> dict[str, float]:
    """Those of the first unrolled network in `module`, under names such as `rho_T/3`."""
    for network in module.modules():
        if isinstance(network, UnrolledADMM | ChannelADMM):
            return {
                f"{title.replace(' ', '_')}/{depth}": penalty
                for title, column in network.schedule().items()
                if title in ("rho", "rho blocks", "rho T")
                for depth, penalty in enumerate(column, 1)
            }
    return {}


def _in_single_precision(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return {key: _in_single_precision(part) for key, part in batch.items()}
    narrower = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return map_tensors(lambda tensor: tensor.to(narrower.get(tensor.dtype, tensor.dtype)), batch)
