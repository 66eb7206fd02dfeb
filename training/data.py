"""Fresh synthetic channels for every training step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mfanm_torch.batching import concatenate
from mfanm_torch.model.checks import whole_number
from mfanm_torch.model.geometry import SPEED_OF_LIGHT, Geometry
from mfanm_torch.model.simulate import GAIN_MODELS, Channels, simulate

_TRAINING, _VALIDATION = 1, 2


@dataclass
class GeometryConfig:
    """The arrays and frequencies to train on.

    Args:
        n_rx: Receive antennas.
        n_tx: Transmit antennas.
        n_freq: The number of frequencies. Alone, it gives the harmonic geometry.
        band: The lowest and the highest of `n_freq` evenly spaced frequencies, in Hz.
        frequencies: Any frequencies in Hz, in place of `band` and `n_freq`.
        spacing: Metres between antennas: one number, or [rx, tx].
        speed: Metres per second.
    """

    n_rx: int = 8
    n_tx: int = 8
    n_freq: int = 4
    band: tuple[float, float] | None = None
    frequencies: list[float] | None = None
    spacing: float | list[float] | None = None
    speed: float = SPEED_OF_LIGHT

    def build(self) -> Geometry:
        if self.band and self.frequencies:
            raise ValueError("give the geometry a band or frequencies, not both")
        hertz = list(np.linspace(*self.band, self.n_freq)) if self.band else self.frequencies
        if (hertz is None) != (self.spacing is None):
            raise ValueError(
                "a geometry needs both a spacing and a band or frequencies, or neither"
            )
        if hertz is None:
            return Geometry.harmonic(self.n_rx, self.n_tx, self.n_freq)
        return Geometry.ula(self.n_rx, self.n_tx, hertz, self.spacing, self.speed)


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

    def draw(self, size: int, *key: int) -> dict[str, Tensor]:
        """The fields of `size` `Channels`, with paths padded by NaN angles and zero gains."""
        seed = (self.seed, *key)
        rng = np.random.default_rng(seed)
        channels = []
        for index in range(size):
            one = simulate(
                self.geometry,
                n_paths=int(rng.integers(*self.n_paths, endpoint=True)),
                snr_db=rng.uniform(*self.snr_db),
                gains=self.gains[rng.integers(len(self.gains))],
                spread_db=self.spread_db * int(rng.integers(2)),
                seed=(*seed, index + 1),
                dtype=torch.complex64,
                **self.layout,
            )
            channels.append(_padded(one, self.n_paths[1]))
        return {
            name: field for name, field in vars(concatenate(channels)).items() if field is not None
        }

    def train_dataloader(self) -> "_Steps":
        assert self.trainer is not None
        return _Steps(self, self.trainer)

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        assert self.trainer is not None
        size = -(-self.validation_size // self.trainer.world_size)
        batches: Any = [self.draw(size, _VALIDATION, self.trainer.global_rank)]
        return torch.utils.data.DataLoader(batches, batch_size=None)


class _Steps:
    """An epoch of batches, each drawn for the step that the trainer is about to take."""

    def __init__(self, source: SyntheticChannels, trainer: lightning.Trainer) -> None:
        self.source, self.trainer = source, trainer

    def __len__(self) -> int:
        return self.source.steps_per_epoch

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        trainer = self.trainer
        for index in range(len(self)):
            key = (
                trainer.global_rank,
                trainer.global_step,
                index % trainer.accumulate_grad_batches,
            )
            yield self.source.draw(self.source.batch_size, _TRAINING, *key)


def _padded(channels: Channels, slots: int) -> Channels:
    missing = slots - channels.doa.shape[1]
    fields = {
        name: pad(getattr(channels, name), (0, missing), value=math.nan)
        for name in ("doa", "dod", "delay")
    }
    fields["gains"] = pad(channels.gains, (0, 0, 0, missing))
    return Channels(**(vars(channels) | fields))
