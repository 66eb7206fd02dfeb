"""What a training run writes: resumable checkpoints, and the network for users."""

import io
import os
from pathlib import Path
from typing import IO, Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from mfanm_torch.atomic import atomic_write, check_writable
from mfanm_torch.files.versions import FORMAT_KEY, UPGRADE

# Format 2 adds the numbers of a chain that is trained end to end. Without them it starts untrained.
FORMAT = 2


class SafeCheckpoints(TorchCheckpointIO):
    """Writes atomically, and reads nothing but tensors and plain values."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        # In memory first, since torch's writer hides a full disk behind an error of its own.
        content = io.BytesIO()
        torch.save(checkpoint | {FORMAT_KEY: FORMAT}, content)
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as stream:
                stream.write(content.getbuffer())
        except OSError as error:
            raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def read_checkpoint(source: str | os.PathLike[str] | IO[bytes]) -> dict[str, Any]:
    """A checkpoint of `mfanm-train`, or one that Lightning's own writer made of our modules."""
    if isinstance(source, str | os.PathLike) and not Path(source).is_file():
        raise ValueError(f"{source}: no such checkpoint file")
    try:
        checkpoint = torch.load(source, map_location="cpu", weights_only=True)
        version, _ = int(checkpoint.get(FORMAT_KEY, 1)), checkpoint["state_dict"]
    except Exception:  # torch reports damage with many kinds of error
        raise ValueError(
            f"{source} is damaged or not a training checkpoint (pickled objects are never loaded)"
        ) from None
    if version > FORMAT:
        raise ValueError(
            f"{source} has checkpoint format {version}, newer than this release's {FORMAT}: "
            + UPGRADE
        )
    return checkpoint


class ExportNetwork(lightning.Callback):
    """Keeps `network.safetensors` in the run's folder up to date, with the config that made it."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            module.save(run_folder(trainer) / "network.safetensors", self.config)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.on_train_epoch_end(trainer, module)
        if trainer.is_global_zero:
            module.print(f"The network is in {run_folder(trainer) / 'network.safetensors'}")


def run_folder(trainer: lightning.Trainer) -> Path:
    """The run's own folder, so that a new run never overwrites an earlier one's network."""
    logged = trainer.logger.log_dir if trainer.logger else None
    return check_folder(logged or trainer.default_root_dir)


def check_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the `folder` if need be, or raise `ValueError` if it takes no files."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write to the folder {folder}: {error.strerror}") from None
    check_writable(Path(folder) / "network.safetensors")
    return Path(folder)


def unused_folder(root: str | os.PathLike[str]) -> Path:
    """For a run without a logger: `root`, or a new folder in it if an earlier run has used it."""
    folder, number = Path(root), 0
    if not any((folder / name).exists() for name in ("config.yaml", "network.safetensors")):
        return folder
    while (folder / f"version_{number}").exists():
        number += 1
    return folder / f"version_{number}"


def newest_checkpoint(folders: list[Path]) -> Path | None:
    """The one written last in any of the `folders`, or in the runs that they hold."""
    patterns = ("*.ckpt", "checkpoints/*.ckpt", "version_*/checkpoints/*.ckpt")
    found = [path for folder in folders for pattern in patterns for path in folder.glob(pattern)]
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)
