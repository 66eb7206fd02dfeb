"""Fresh rich channels for every step of `ChannelTraining`."""

import math
from functools import partial
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor

from mfanm_torch.batching import per_channel
from mfanm_torch.model.channel import power
from mfanm_torch.model.checks import one_of, whole_number
from mfanm_torch.model.factors.synthesis import ideal_channel
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.model.measurement.operator import Measurement
from mfanm_torch.model.simulation import laplacian
from mfanm_torch.model.simulation.clusters import draw_rays
from mfanm_torch.model.simulation.scenarios import SCENARIOS
from mfanm_torch.solvers.sampling import random_mask, random_pilots

from .batch import Steps
from .geometry import GeometryConfig
from .shapes import cells_of, chain_errors, random_geometry, subcarrier_mask

MEASUREMENTS = ("whole", "mask", "subcarriers", "comb", "beams", "paired")
_TRAINING, _VALIDATION = 1, 2
# With random geometries: the shares of the steps with snapshots and with uncalibrated chains, and
# that of the channels which are up to so many dB cleaner than `snr_db`.
_WITH_SNAPSHOTS, _WITH_CHAIN_ERRORS = 0.1, 0.08
_CLEANER, _CLEANER_DB = 0.06, 25.0
# A random geometry's batch has about as many cells as `batch_size` channels of 8x8x32.
_USUAL_CELLS, _MOST_CHANNELS = 16_384, 64


class ClusteredChannels(lightning.LightningDataModule):
    """Channels that depend only on the seed, the rank and the step, so a run resumes exactly.

    Args:
        geometry: The arrays and frequencies. Null draws new ones for each step, for a network that
            serves any; the other two models then take their published set-ups.
        model: The channels: "clusters" as simulate(clustered=True) draws them, Gaussian ones with
            "laplacian" clusters, or the "millimetre" scenario through its beams.
        snr_db: The lowest and the highest SNR.
        measurements: Each step draws one of these: whole, mask (of entries), subcarriers (guard
            bands or scattered pilots), comb, beams, paired. Repeat one to favour it.
        measured: The least and the most measurements per entry of a channel, where they are few.
        noise_given: The share of the steps in which the network is told the noise level.
        batch_size: Channels per step and process. Smaller random geometries get more.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Batches in the fixed validation set.
        seed: The seed of all channels.
    """

    def __init__(
        self,
        geometry: GeometryConfig | Geometry | None = None,
        model: Literal["clusters", "laplacian", "millimetre"] = "clusters",
        snr_db: tuple[float, float] = (-5.0, 25.0),
        measurements: tuple[str, ...] = ("whole",),
        measured: tuple[float, float] = (0.3, 1.0),
        noise_given: float = 0.4,
        batch_size: int = 4,
        steps_per_epoch: int = 100,
        validation_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        one_of("model", model, ("clusters", "laplacian", "millimetre"))
        if model == "millimetre" and (geometry is not None or set(measurements) != {"whole"}):
            raise ValueError("the millimetre scenario has its own geometry and beams")
        self.varies = geometry is None and model == "clusters"
        if geometry is None:
            # A network needs some geometry to be built on, even if each step brings its own.
            geometry = (
                laplacian.GEOMETRY if model == "laplacian" else SCENARIOS["millimetre"].geometry
            )
        self.geometry = geometry if isinstance(geometry, Geometry) else geometry.build()
        if not -math.inf < snr_db[0] <= snr_db[1] < math.inf:
            raise ValueError(f"snr_db must be finite [low, high], got {list(snr_db)}")
        if not measurements or not 0 < measured[0] <= measured[1] <= 1:
            raise ValueError(
                "expected at least one measurement, and 0 < measured <= 1 as [low, high]"
            )
        for kind in measurements:
            one_of("a measurement", kind, MEASUREMENTS)
        if not 0 <= noise_given <= 1:
            raise ValueError(f"noise_given is a share from 0 to 1, got {noise_given}")
        self.model, self.snr_db, self.noise_given = model, snr_db, noise_given
        self.measurements, self.measured = measurements, measured
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, 1)
        self.validation_size = whole_number("validation_size", validation_size, 1)
        self.seed = whole_number("seed", seed, 0)

    def draw(self, *key: int) -> dict[str, Any]:
        """One batch for `ChannelTraining`."""
        rng = np.random.default_rng((self.seed, *key))
        batch = self._millimetre(rng) if self.model == "millimetre" else self._measured(rng)
        seen = batch.pop("seen")
        snr_db = rng.uniform(*self.snr_db, len(seen))
        if self.varies:
            snr_db += (rng.uniform(size=len(seen)) < _CLEANER) * rng.uniform(
                0, _CLEANER_DB, len(seen)
            )
        level = power(seen).flatten(1).mean(1).sqrt()
        noise_std = level * torch.from_numpy(10 ** (-snr_db / 20)).float()
        parts = rng.standard_normal((*seen.shape, 2), np.float32) * 0.5**0.5
        batch["y"] = seen + per_channel(noise_std, seen) * torch.view_as_complex(
            torch.from_numpy(parts)
        )
        batch |= {"noise_std": noise_std, "tell_noise": bool(rng.uniform() < self.noise_given)}
        return {name: value for name, value in batch.items() if value is not None}

    def _millimetre(self, rng: np.random.Generator) -> dict[str, Any]:
        seed = int(rng.integers(2**62))
        drawn = SCENARIOS["millimetre"].simulate(
            self.batch_size, seed, snr_db=math.inf, dtype=torch.complex64
        )
        return {"clean": drawn.clean, "seen": drawn.y, "pilots": drawn.pilots}

    def _measured(self, rng: np.random.Generator) -> dict[str, Any]:
        """Clean channels, what is `seen` of them without noise, and how."""
        geometry = random_geometry(rng) if self.varies else self.geometry
        kind, share = (
            self.measurements[rng.integers(len(self.measurements))],
            rng.uniform(*self.measured),
        )
        stride = int(rng.integers(2, 5)) if kind == "comb" and geometry.n_freq >= 16 else 1
        size, n_snapshots = self.batch_size, 1
        if self.varies:
            n_snapshots = int(rng.choice([2, 2, 4, 8])) if rng.uniform() < _WITH_SNAPSHOTS else 1
            size = round(size * _USUAL_CELLS / (n_snapshots * cells_of(geometry)))
            size = min(max(size, 1), _MOST_CHANNELS)
        if self.model == "laplacian":
            ideal = laplacian.draw_laplacian(rng, geometry, size).clean[:, None].to(torch.complex64)
        else:
            ideal = _clustered(rng, geometry, size, n_snapshots, 1 / stride)
        if self.varies and rng.uniform() < _WITH_CHAIN_ERRORS:
            ideal = ideal * chain_errors(rng, size, geometry)
        pilots = random_pilots(rng, geometry, kind, share)
        measurement = Measurement.of(geometry, pilots, ideal.device, ideal.dtype)
        clean = measurement.calibrated(ideal if n_snapshots > 1 else ideal[:, 0])
        seen = measurement.beamed(clean)
        seen = seen[..., 0] if measurement.paired else seen
        mask = random_mask(rng, seen, kind, share)
        if kind == "subcarriers":
            mask = subcarrier_mask(rng, geometry.n_freq, share)
        elif stride > 1:
            mask = torch.arange(geometry.n_freq)[:, None, None] % stride == int(
                rng.integers(stride)
            )
        batch = {"clean": clean, "seen": seen, "mask": mask, "pilots": pilots}
        return batch | {"geometry": geometry if self.varies else None}

    def train_dataloader(self) -> Steps:
        assert self.trainer is not None
        return Steps(partial(self.draw, _TRAINING), self.steps_per_epoch, self.trainer)

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        assert self.trainer is not None
        count, rank = -(-self.validation_size // self.trainer.world_size), self.trainer.global_rank
        batches: Any = [self.draw(_VALIDATION, rank, index) for index in range(count)]
        return torch.utils.data.DataLoader(batches, batch_size=None, collate_fn=dict)


def _clustered(
    rng: np.random.Generator, geometry: Geometry, size: int, n_snapshots: int, delay_share: float
) -> Tensor:
    """Ideal channels (B, S, P, n_rx, n_tx) in single precision."""
    rays = draw_rays(rng, geometry, size, delay_share)
    gains = rays.gains(rng, geometry, n_snapshots).to(torch.complex64)
    rx, tx = (params.float()[:, None] for params in rays.params)
    return ideal_channel(geometry, (rx, tx), gains)
