"""`mfanm-train predict`: the paths of a file's channels, sharded over devices and nodes."""

import math
from typing import Any, Literal

import lightning
import torch

from mfanm_torch.cli import notes
from mfanm_torch.estimator import Estimator
from mfanm_torch.files.channels import load_measurement
from mfanm_torch.files.measured import Measured, Signs
from mfanm_torch.files.outputs import check_output
from mfanm_torch.files.result_files import ARRAY_SUFFIXES, SUFFIXES, keeps_arrays, save_results
from mfanm_torch.files.results import Results, join, tabulate, without_phases
from mfanm_torch.model.checks import whole_number
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.solvers.choice import named_network


class ChannelShards(lightning.LightningDataModule):
    """Deals the batches of a channel file to the processes in turn, none of them twice.

    Args:
        file: A channel file that every node can read.
        batch_size: Channels per step and process.
        key: The channel's name in the file.
        axes: The stored axes in order, such as batch,snapshot,freq,rx,tx.
        frequencies: Hz, to supply or override the file's.
        spacing: Metres, to supply or override the file's.
        speed: Metres per second, to supply or override the file's.
        carrier: Hz to add to baseband frequencies.
        conjugate: For data whose phase advances with delay.
        mask: The mask's name in the file, or none.
        rx_positions: A text or CSV file of the receive elements' positions.
        tx_positions: Likewise for the transmit elements.
        position_unit: That of positions that name none: m, cm, mm, um or in.
        no_squint: Whether the arrays' phases are those of the carrier at every frequency.
        near_field: The metres from which spherical waves are looked for.
        calibration: A file that mfanm calibrate wrote, or none.
        reverse: rx, tx or both, for lines whose angles come out mirrored.
        whiten: For noise that enters before the receive beams.
        sector: The lowest and the highest DOA that a path can have, in degrees.
        covariance: For a file of covariances, the number of snapshots in each.
        rx_pattern: A file with the receive elements' table, or none.
        tx_pattern: Likewise for the transmit elements.
        whole_pattern: Whether the tables hold the positions' phases too.
        times: The snapshots' seconds, or the key that holds them, for Doppler shifts.
        rx_times: When each receive antenna is sampled within a snapshot, likewise.
        tx_times: When each transmit antenna is.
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
        mask: str | None = None,
        rx_positions: str | None = None,
        tx_positions: str | None = None,
        position_unit: str | None = None,
        no_squint: bool = False,
        near_field: float | None = None,
        calibration: str | None = None,
        reverse: str | None = None,
        whiten: bool = False,
        sector: list[float] | None = None,
        covariance: int | None = None,
        rx_pattern: str | None = None,
        tx_pattern: str | None = None,
        whole_pattern: bool = False,
        times: list[float] | str | None = None,
        rx_times: list[float] | str | None = None,
        tx_times: list[float] | str | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.data = load_measurement(
            file,
            key=key,
            axes=axes,
            mask=mask,
            frequencies=frequencies,
            spacing=spacing,
            rx_positions=rx_positions,
            tx_positions=tx_positions,
            position_unit=position_unit,
            speed=speed,
            carrier=carrier,
            no_squint=no_squint,
            near_field=near_field,
            calibration=calibration,
            conjugate=conjugate,
            reverse=reverse,
            whiten=whiten,
            sector=sector and [math.radians(end) for end in sector],
            covariance=covariance,
            as_snapshots=False,
            rx_pattern=rx_pattern,
            tx_pattern=tx_pattern,
            whole_pattern=whole_pattern,
            times=times,
            rx_times=rx_times,
            tx_times=tx_times,
        ).flat()
        self.covariance = covariance
        self.geometry, self.signs = self.data.geometry, Signs(conjugate, reverse)
        self.files = (file, rx_positions, tx_positions, calibration, rx_pattern, tx_pattern)

    def part(self, first: int) -> Measured:
        return self.data.flat(slice(first, first + self.batch_size))

    def predict_dataloader(self) -> torch.utils.data.DataLoader:
        """The first channel of each of this process's batches."""
        assert self.trainer is not None
        count = len(self.data.y)
        firsts = range(0, count, self.batch_size)
        # A process with nothing to do still has to reach the gathering at the end.
        own: Any = firsts[self.trainer.global_rank :: self.trainer.world_size] or [count]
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
        false_alarm: The chance that noise alone gives a path.
        earliest_delay: The seconds from which delays are reported.
        assume_ideal: Whether the antennas are known to be matched, and the noise to be white.
        clusters: Whether to report one entry per distinct arrival.
        with_channel: Whether to add the rebuilt channel to a .npz or .mat file.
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
        false_alarm: float = 1e-3,
        earliest_delay: float = 0.0,
        assume_ideal: bool = False,
        clusters: bool = False,
        with_channel: bool = False,
    ) -> None:
        super().__init__()
        check_output(out, ARRAY_SUFFIXES if with_channel else SUFFIXES, source, network)
        self.estimator = Estimator(
            geometry,
            None if network is None else named_network(geometry, network, refine),
            refine,
            delays,
            false_alarm=false_alarm,
            earliest_delay=earliest_delay,
            assume_ideal=assume_ideal,
        )
        self.out, self.n_paths, self.noise_std = out, n_paths, noise_std
        self.view = {"clusters": clusters, "arrays": keeps_arrays(out), "channel": with_channel}
        self.parts: dict[int, Results] = {}

    @property
    def shards(self) -> ChannelShards:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def on_predict_start(self) -> None:
        check_output(self.out, SUFFIXES, *self.shards.files)
        if self.shards.covariance:
            if self.estimator.delays is True or self.view["channel"]:
                raise ValueError("delays and with_channel need phases, and a covariance has none")
            self.estimator.delays = False

    def predict_step(self, first: int, index: int) -> None:
        part = self.shards.part(first)
        if len(part.y):
            y = torch.tensor(part.y, device=self.device)
            paths = self.estimator(y, self.n_paths, self.noise_std, **part.keywords)
            results = tabulate(paths, **self.view)
            self.parts[first] = without_phases(results) if self.shards.covariance else results

    def on_predict_end(self) -> None:
        gathered: list[Any] = [self.parts] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.gather_object(
                self.parts, gathered if self.trainer.is_global_zero else None
            )
        if not self.trainer.is_global_zero:
            return
        parts = {first: part for own in gathered for first, part in own.items()}
        total = sum(len(part["count"]) for part in parts.values())
        results = self.shards.signs.restored(join((parts[first] for first in sorted(parts)), total))
        save_results(self.out, results, self.estimator.geometry.frequencies)
        data = self.shards.data
        doubts = notes.doubts(results, data, self.view["clusters"])
        hints = notes.hints(results, data, self.estimator.earliest_delay)
        for remark in (*notes.allowances(results, data), *doubts, *hints):
            print(notes.for_predict(remark))
