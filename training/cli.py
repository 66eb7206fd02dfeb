"""`mfanm-train`: LightningCLI for training, validation and sharded prediction."""

import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from mfanm_torch.cli.errors import reporting_errors

from . import config_files
from .array import ArrayTraining, CaptureFile
from .channel_config import ChannelNetworkTraining
from .clustered import ClusteredChannels
from .data import SyntheticChannels
from .from_file import FileChannels
from .module import NetworkTraining
from .predict import ChannelShards, Prediction
from .storage import ExportNetwork, SafeCheckpoints

# Channels are drawn or sharded by rank already, and a loader's workers would have nothing to do.
_TRAINER_DEFAULTS: dict[str, Any] = {
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "devices": 1,
}
_IDLE_WARNINGS = (
    ".*does not have many workers",
    ".*LightningCLI's args parameter",
    ".*LeafSpec",
    ".*your dataloader is not resumable",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _Command(LightningCLI):
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        kwargs.setdefault("dump_header", ["mfanm-train config"])
        parser = _Parser(**kwargs)
        parser.add_argument(
            "-c", "--config", action="config", help="A YAML file, or a shipped config's name."
        )
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--format", type=int, default=config_files.FORMAT, help="The config's format version."
        )
        parser.link_arguments("data.geometry", "model.geometry", apply_on="instantiate")

    def _parse_ckpt_path(self) -> None:
        """Only the config sets hyperparameters. Checks the checkpoint before anything is built."""
        path = self.config[self.config.subcommand].get("ckpt_path")
        if path and path not in ("last", "best"):
            SafeCheckpoints().load_checkpoint(path)


class _Train(_Command):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # `predict` is listed for the help text; `main` hands it to its own command.
        return {name: skip for name, skip in LightningCLI.subcommands().items() if name != "test"}

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self._get(self.config_init, "trainer")
        own = self._parser(self.subcommand).dump(self.config[self.subcommand], format="json")
        config = json.loads(own)
        config.pop("ckpt_path", None)
        callbacks = _as_list(settings.get("callbacks"))
        if settings.get("enable_checkpointing") is not False and not any(
            isinstance(callback, ModelCheckpoint) for callback in callbacks
        ):
            callbacks.append(ModelCheckpoint(filename="last", enable_version_counter=False))
        if isinstance(self.model, NetworkTraining | ChannelNetworkTraining):
            callbacks.append(ExportNetwork(config))
        kwargs["callbacks"] = callbacks
        kwargs["plugins"] = [*_as_list(settings.get("plugins")), SafeCheckpoints()]
        if settings.get("logger") in (None, True):
            kwargs["logger"] = CSVLogger(settings.get("default_root_dir") or "runs", name="")
        return super().instantiate_trainer(**kwargs)


class _Predict(_Command):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"predict": LightningCLI.subcommands()["predict"] | {"ckpt_path", "weights_only"}}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.link_arguments("data.file", "model.source")


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def _with_clean_configs(arguments: list[str], scratch: Path) -> list[str]:
    parts = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith(("--config=", "-c=")) else [word])
    ]
    for index in range(1, len(parts)):
        if parts[index - 1] in ("--config", "-c"):
            folder = scratch / str(index)
            folder.mkdir()
            parts[index] = str(config_files.clean_copy(parts[index], folder))
    return parts


def _sets(arguments: list[str], section: str, key: str) -> bool:
    """Whether a flag or a config sets this `key` of a `section`."""
    for flag, value in zip(arguments, [*arguments[1:], ""], strict=True):
        if flag.split("=")[0] == f"--{section}.{key}":
            return True
        if flag in ("--config", "-c") and value:
            config = yaml.load(Path(value).read_text("ascii"), yaml.BaseLoader)
            if f"{section}.{key}" in config or (
                isinstance(config.get(section), dict) and key in config[section]
            ):
                return True
    return False


def main(arguments: list[str] | None = None) -> int:
    return reporting_errors(
        "mfanm-train", lambda: _run(sys.argv[1:] if arguments is None else arguments)
    )


def _run(arguments: list[str]) -> None:
    for message in _IDLE_WARNINGS:
        warnings.filterwarnings("ignore", message)
    shared: dict[str, Any] = {"seed_everything_default": 0, "auto_configure_optimizers": False}
    with tempfile.TemporaryDirectory() as scratch:
        arguments = _with_clean_configs(arguments, Path(scratch))
        if arguments[:1] == ["predict"]:
            defaults = _TRAINER_DEFAULTS | {"logger": False, "inference_mode": False}
            _Predict(
                Prediction, ChannelShards, None, trainer_defaults=defaults, args=arguments, **shared
            )
            return
        if "OMP_NUM_THREADS" not in os.environ:
            # Small eigendecompositions slow down on several threads; use more processes instead.
            torch.set_num_threads(1)
        defaults = _TRAINER_DEFAULTS | {
            "max_epochs": 8,
            "gradient_clip_val": 5.0,
            "log_every_n_steps": 10,
        }
        model: Any = NetworkTraining
        data: Any = FileChannels if _sets(arguments, "data", "file") else SyntheticChannels
        if _sets(arguments, "model", "parts"):
            model, data = ArrayTraining, CaptureFile
        elif _sets(arguments, "model", "weights"):
            model, data = ChannelNetworkTraining, ClusteredChannels
            defaults["gradient_clip_val"] = None
        _Train(model, data, trainer_defaults=defaults, args=arguments, **shared)


if __name__ == "__main__":
    sys.exit(main())
