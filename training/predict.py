"""`mfanm-train predict`: the paths of a file's channels, sharded over devices and nodes."""

from typing import Any, Literal

import lightning
import torch
from torch import Tensor

from mfanm_torch.estimator import Estimator
from mfanm_torch.files import results as result_files
from mfanm_torch.files.channels import load_channels
from mfanm_torch.files.outputs import check_output
from mfanm_torch.model.checks import whole_number
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.solvers.choice import named_network


class ChannelShards(lightning.LightningDataModule):
    """Deals the batches of a channel file to the processes in turn, none of them twice.

    Args:
        file: A .npz, .npy, .mat or HDF5 file that every node can read.
        batch_size: Channels per step and process.
        key: The channel's name in the file.
        axes: The stored axes in order, such as batch,freq,rx,tx.
        frequencies: Hz, to supply or override the file's.
        spacing: Metres, to supply or override the file's.
        speed: Metres per second, to supply or override the file's.
        carrier: Hz to add to baseband frequencies.
        conjugate: For data with the opposite phase sign.
    """

    def __init__(
        self,
        file: str,
        batch_size: int = 256,
        key: str | None = None,
        axes: str | None = None,
        frequencies: list[float] | None = None,
        spacing: float | list[float] | None = None,
        speed: float | None = None,
        carrier: float | None = None,
        conjugate: bool = False,
    ) -> None:
        super().__init__()
        self.file, self.batch_size = file, whole_number("batch_size", batch_size, 1)
        self.geometry, y = load_channels(
            file,
            key=key,
            axes=axes,
            frequencies=frequencies,
            spacing=spacing,
            speed=speed,
            carrier=carrier,
            conjugate=conjugate,
        )
        self.y = torch.from_numpy(y).reshape(-1, *self.geometry.shape)

    def predict_dataloader(self) -> torch.utils.data.DataLoader:
        assert self.trainer is not None
        batches = list(enumerate(self.y.split(self.batch_size)))
        # A process with nothing to do still has to reach the gathering at the end.
        own: Any = batches[self.trainer.global_rank :: self.trainer.world_size] or [
            (-1, self.y[:0])
        ]
        return torch.utils.data.DataLoader(own, batch_size=None)


class Prediction(lightning.LightningModule):
    """Runs an `Estimator`, and has the first process write all results in input order.

    Args:
        geometry: That of the file.
        source: The channel file, which is never overwritten.
        out: The .json, .csv, .npz or .mat file to write.
        network: A .safetensors file or a shipped network's name; null for the default.
        n_paths: The number of paths; null takes it from the data.
        noise_std: That of one complex entry; null estimates it.
        refine: Whether to refine the network's angles.
        delays: Whether to fit delays: auto, true or false.
    """

    def __init__(
        self,
        geometry: Geometry,
        source: str,
        out: str,
        network: str | None = None,
        n_paths: int | None = None,
        noise_std: float | None = None,
        refine: bool = True,
        delays: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__()
        check_output(out, result_files.SUFFIXES, source, network)
        solver = None if network is None else named_network(geometry, network, refine)
        self.estimator = Estimator(geometry, solver, refine, delays)
        self.out, self.n_paths, self.noise_std = out, n_paths, noise_std
        self.parts: dict[int, result_files.Results] = {}

    def predict_step(self, batch: tuple[int, Tensor], index: int) -> None:
        place, y = batch
        if len(y):
            self.parts[place] = result_files.tabulate(
                self.estimator(y, self.n_paths, self.noise_std), y
            )

    def on_predict_end(self) -> None:
        shards: list[Any] = [self.parts] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.gather_object(
                self.parts, shards if self.trainer.is_global_zero else None
            )
        if self.trainer.is_global_zero:
            parts = {place: part for shard in shards for place, part in shard.items()}
            results = result_files.join([parts[place] for place in sorted(parts)])
            result_files.save_results(self.out, results, self.estimator.geometry.frequencies)
