"""What a training run writes: resumable checkpoints, and the network for users."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from mfanm_torch.atomic import atomic_write

from .channel_module import ChannelTraining
from .module import NetworkTraining

# Format 2 adds the numbers of a chain that is trained end to end. Without them it starts untrained.
FORMAT = 2
_FORMAT_KEY = "mfanm_format"


class SafeCheckpoints(TorchCheckpointIO):
    """Writes atomically, and reads nothing but tensors and plain values."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            torch.save(checkpoint | {_FORMAT_KEY: FORMAT}, stream)

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if not Path(path).is_file():
            raise ValueError(f"{path}: no such checkpoint file")
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version = int(checkpoint[_FORMAT_KEY])
        except Exception:  # torch reports damage with many kinds of error
            raise ValueError(
                f"{path} is damaged or not a checkpoint of mfanm-train "
                "(pickled objects are never loaded)"
            ) from None
        if version > FORMAT:
            raise ValueError(
                f"{path} has checkpoint format {version}, newer than this release's {FORMAT}: "
                "upgrade mfanm-torch"
            )
        return checkpoint


class ExportNetwork(lightning.Callback):
    """Keeps `network.safetensors` in the run's folder up to date, with the config that made it."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        assert isinstance(module, NetworkTraining | ChannelTraining)
        if trainer.is_global_zero:
            module.save(run_folder(trainer) / "network.safetensors", self.config)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.on_train_epoch_end(trainer, module)
        module.print(f"The network is in {run_folder(trainer) / 'network.safetensors'}")


def run_folder(trainer: lightning.Trainer) -> Path:
    """The run's own folder, so that a new run never overwrites an earlier one's network."""
    logged = trainer.logger.log_dir if trainer.logger else None
    folder = Path(logged or trainer.default_root_dir)
    folder.mkdir(parents=True, exist_ok=True)
    return folder
