"""`mfanm-train`: LightningCLI for training, validation and sharded prediction."""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
import yaml
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from mfanm_torch.cli.errors import reporting_errors
from mfanm_torch.solvers.checkpoint import holds_channel_network
from mfanm_torch.solvers.choice import network_file

from . import config_files
from .array import ArrayTraining, CaptureFile
from .channel_config import ChannelNetworkTraining
from .channel_file import ChannelFile
from .clustered import ClusteredChannels
from .data import SyntheticChannels
from .from_file import FileChannels
from .module import NetworkTraining
from .predict import ChannelShards, Prediction
from .storage import ExportNetwork, SafeCheckpoints, check_folder, newest_checkpoint, unused_folder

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
    # A resumed run has a new folder on purpose.
    "The dirpath has changed",
    # Random geometries include tiny ones on purpose, and the log shows how well training goes.
    ".*measurements cannot tell noise",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)

    def add_class_arguments(self, kind: Any, *args: Any, **options: Any) -> list[str]:
        if kind is NetworkTraining:
            # A built network can be given only in Python, and this key selects ChannelTraining.
            options["skip"] = {"network"}
        return super().add_class_arguments(kind, *args, **options)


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

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        if self.model_class is ChannelNetworkTraining:
            parser.link_arguments("data.snr_db", "model.snr_db", apply_on="instantiate")
        if self.datamodule_class is ClusteredChannels:
            # Each of these channels is of another place.
            parser.set_defaults({"model.learn_site": False})

    def after_instantiate_classes(self) -> None:
        # The default of 0 leaves the draws to `data.seed` alone.
        if run_seed := self._get(self.config, "seed_everything"):
            seeds = np.random.SeedSequence([self.datamodule.seed, run_seed])
            self.datamodule.seed = int(seeds.generate_state(1)[0])
        arguments = self.config_init[self.subcommand]
        if arguments.get("ckpt_path") == "last":
            arguments["ckpt_path"] = self._last_checkpoint()

    def _last_checkpoint(self) -> str | None:
        """Lightning looks only in the new run's own folder, which is empty."""
        root = self._get(self.config_init, "trainer").get("default_root_dir") or os.curdir
        runs = Path(getattr(self.trainer.logger, "root_dir", None) or root)
        named = [
            getattr(callback, "dirpath", None) for callback in self.trainer.checkpoint_callbacks
        ]
        folders = [Path(folder) for folder in named if folder] or [runs]
        if newest := newest_checkpoint(folders):
            return str(newest)
        absence = f"--ckpt_path last found no checkpoint in {folders[0]}"
        if self.subcommand != "fit":
            raise ValueError(absence)
        # A job that may be stopped and queued again uses this flag from its first start.
        warnings.warn(f"{absence}, so the run starts from the beginning", stacklevel=1)
        return None

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self._get(self.config_init, "trainer")
        dumped = self._parser(self.subcommand).dump(self.config[self.subcommand], format="json")
        config = json.loads(dumped)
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
        root, logger = settings.get("default_root_dir"), settings.get("logger")
        if logger in (None, True):
            kwargs["logger"] = CSVLogger(check_folder(root or "runs"), name="")
        elif not logger:
            kwargs["default_root_dir"] = unused_folder(check_folder(root or os.curdir))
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


def _setting(arguments: list[str], section: str, key: str) -> Any:
    """What the last flag or config gives for this `key` of a `section`, or `None`."""
    name, found = f"{section}.{key}", None
    for word, following in zip(arguments, [*arguments[1:], ""], strict=True):
        flag, joined, value = word.partition("=")
        if flag == f"--{name}":
            found = value if joined else following
        elif word in ("--config", "-c") and following:
            config = yaml.load(Path(following).read_text("ascii"), yaml.BaseLoader)
            nested = config.get(section)
            found = config.get(name, nested.get(key, found) if isinstance(nested, dict) else found)
    return found


def _classes(arguments: list[str]) -> tuple[Any, Any]:
    """The module and the data that the keys ask for."""

    def is_set(section: str, key: str) -> bool:
        return _setting(arguments, section, key) is not None

    if is_set("model", "parts"):
        return ArrayTraining, CaptureFile
    has_file, start = is_set("data", "file"), _setting(arguments, "model", "start_from")
    if (
        is_set("model", "weights")
        or is_set("model", "network")
        or is_set("data", "holds")
        or _is_channel_network(start)
    ):
        return ChannelNetworkTraining, ChannelFile if has_file else ClusteredChannels
    return NetworkTraining, FileChannels if has_file else SyntheticChannels


def _is_channel_network(name: Any) -> bool:
    try:
        return isinstance(name, str) and holds_channel_network(network_file(name))
    except ValueError:
        # It may be YAML's null. Any real fault is reported when the module reads the file.
        return False


@contextmanager
def _users_modules(arguments: list[str]) -> Iterator[None]:
    """Look for the modules that `model` names in the current folder too, as Python's scripts do."""
    names = (_setting(arguments, "model", key) for key in ("layer", "loss", "network"))
    usual = list(sys.path)
    if any("." in str(name) for name in names):
        sys.path.append(os.getcwd())
    try:
        yield
    finally:
        sys.path[:] = usual


def main(arguments: list[str] | None = None) -> int:
    return reporting_errors(
        "mfanm-train", lambda: _run(sys.argv[1:] if arguments is None else arguments)
    )


def _run(arguments: list[str]) -> None:
    for message in _IDLE_WARNINGS:
        warnings.filterwarnings("ignore", message)
    shared: dict[str, Any] = {"seed_everything_default": 0, "auto_configure_optimizers": False}
    # The search needs float64, which the GPU that Lightning would pick on a Mac lacks.
    for_the_search = {"accelerator": "cpu"} if MPSAccelerator.is_available() else {}
    with tempfile.TemporaryDirectory() as scratch:
        arguments = _with_clean_configs(arguments, Path(scratch))
        if arguments[:1] == ["predict"]:
            defaults = _TRAINER_DEFAULTS | {"logger": False, "inference_mode": False}
            defaults |= for_the_search
            _Predict(
                Prediction, ChannelShards, None, trainer_defaults=defaults, args=arguments, **shared
            )
            return
        if "OMP_NUM_THREADS" not in os.environ:
            # Small eigendecompositions slow down on several threads; use more processes instead.
            torch.set_num_threads(1)
        model, data = _classes(arguments)
        defaults = _TRAINER_DEFAULTS | {
            "max_epochs": 8,
            "gradient_clip_val": None if model is ChannelNetworkTraining else 5.0,
            "log_every_n_steps": 10,
            # The modules validate in full before the first step.
            "num_sanity_val_steps": 0,
        }
        defaults |= for_the_search if model is ArrayTraining else {}
        # A folder is used twice only if the user's own logger names it.
        shared["save_config_kwargs"] = {"overwrite": True}
        with _users_modules(arguments):
            _Train(model, data, trainer_defaults=defaults, args=arguments, **shared)


if __name__ == "__main__":
    sys.exit(main())
