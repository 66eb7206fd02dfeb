"""Fresh synthetic channels for every training step."""

import math
from functools import partial
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfanm_torch.batching import concatenate
from mfanm_torch.model.checks import one_of, whole_number
from mfanm_torch.model.simulation.collation import with_path_slots
from mfanm_torch.model.simulation.simulate import GAIN_MODELS, simulate
from mfanm_torch.solvers.sampling import MEASUREMENTS, random_mask, random_pilots

from .batch import Batch, Steps
from .geometry import GeometryConfig

_TRAINING, _VALIDATION = 1, 2


class SyntheticChannels(lightning.LightningDataModule):
    """Channels that depend only on the seed, the rank and the step, so a run resumes exactly.

    Args:
        geometry: The arrays and frequencies.
        n_paths: The fewest and the most paths of a channel.
        snr_db: The lowest and the highest SNR.
        gains: The gain models to draw from: fading, equal, delayed. Repeat one to favour it.
        gap: The least distance between two sines on a side.
        max_sine: Sines are uniform within plus and minus this.
        spread_db: Half of the channels have paths weakened at random by up to this many dB.
        batch_size: Channels per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Channels in the fixed validation set.
        seed: The seed of all channels.
        measurements: Each step draws one of these: whole, mask, beams, paired. Repeat one to
            favour it.
        measured: The least and the most measurements of the last three, per entry of a channel.
        same_count: All channels of a step have the same number of paths, which makes training
            end to end several times faster.
    """

    def __init__(
        self,
        geometry: GeometryConfig,
        n_paths: tuple[int, int] = (1, 6),
        snr_db: tuple[float, float] = (0.0, 30.0),
        gains: tuple[str, ...] = GAIN_MODELS,
        gap: float = 0.05,
        max_sine: float = 0.95,
        spread_db: float = 10.0,
        batch_size: int = 16,
        steps_per_epoch: int = 100,
        validation_size: int = 128,
        seed: int = 0,
        measurements: tuple[str, ...] = ("whole",),
        measured: tuple[float, float] = (0.3, 1.0),
        same_count: bool = False,
    ) -> None:
        super().__init__()
        self.geometry = geometry.build()
        fewest = whole_number("the fewest paths", n_paths[0], 1)
        self.n_paths = fewest, whole_number("the most paths", n_paths[1], fewest)
        if not gains or not -math.inf < snr_db[0] <= snr_db[1] < math.inf:
            raise ValueError("expected at least one gain model, and snr_db as finite [low, high]")
        self.snr_db, self.gains, self.spread_db = snr_db, gains, spread_db
        self.layout: dict[str, Any] = {"gap": gap, "max_sine": max_sine}
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, 1)
        self.validation_size = whole_number("validation_size", validation_size, 1)
        self.seed = seed
        if not measurements or not 0 < measured[0] <= measured[1] <= 1:
            raise ValueError(
                "expected at least one measurement, and 0 < measured <= 1 as [low, high]"
            )
        for kind in measurements:
            one_of("a measurement", kind, MEASUREMENTS)
        self.measurements, self.measured, self.same_count = measurements, measured, same_count
        # Fail now, not at whichever step first draws a setting that cannot be met.
        for model in gains:
            simulate(
                self.geometry,
                n_paths=n_paths[1],
                gains=model,
                spread_db=spread_db,
                seed=seed,
                **self.layout,
            )

    def draw(self, size: int, *key: int, kind: str | None = None) -> dict[str, Tensor]:
        """A packed `Batch` of `size` channels, with paths padded by NaN angles and zero gains.

        Validation names the `kind` of measurement, and always mixes the counts.
        """
        seed = (self.seed, *key)
        rng = np.random.default_rng(seed)
        # A stream of its own, so that the scenes do not depend on how they are measured.
        (measuring,) = rng.spawn(1)
        shared = self.same_count and kind is None
        kind = kind or self.measurements[measuring.integers(len(self.measurements))]
        share = measuring.uniform(*self.measured)
        pilots, channels = random_pilots(measuring, self.geometry, kind, share), []
        count = int(measuring.integers(*self.n_paths, endpoint=True))
        for index in range(size):
            one = simulate(
                self.geometry,
                n_paths=count if shared else int(rng.integers(*self.n_paths, endpoint=True)),
                snr_db=rng.uniform(*self.snr_db),
                gains=self.gains[rng.integers(len(self.gains))],
                spread_db=self.spread_db * int(rng.integers(2)),
                seed=(*seed, index + 1),
                dtype=torch.complex64,
                pilots=pilots,
                **self.layout,
            )
            channels.append(with_path_slots(one, self.n_paths[1]))
        drawn = concatenate(channels)
        return Batch(drawn, random_mask(measuring, drawn.y, kind, share)).packed()

    def train_dataloader(self) -> Steps:
        assert self.trainer is not None
        return Steps(
            partial(self.draw, self.batch_size, _TRAINING), self.steps_per_epoch, self.trainer
        )

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        assert self.trainer is not None
        kinds, rank = dict.fromkeys(self.measurements), self.trainer.global_rank
        size = -(-self.validation_size // (self.trainer.world_size * len(kinds)))
        batches: Any = [self.draw(size, _VALIDATION, rank, kind=kind) for kind in kinds]
        return torch.utils.data.DataLoader(batches, batch_size=None)
