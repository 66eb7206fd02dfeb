"""A user's own channels, with or without their true angles."""

from functools import partial
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfanm_torch.files.channels import load_measurement, load_truth
from mfanm_torch.files.measured import Measured
from mfanm_torch.model.checks import whole_number

from .batch import Steps, packed_pilots


def read_batch(file: str, options: dict[str, Any]) -> Measured:
    """A file's channels on one batch axis, read with a config's `data.options`."""
    try:
        return load_measurement(file, **options).flat()
    except TypeError as error:
        raise ValueError(f"data.options: {error}") from None


class FileBatches(lightning.LightningDataModule):
    """Deals out a file's channels, of which a subclass has put the fields in `each` and `shared`.

    A batch depends only on the seed, the rank and the step, so a run resumes exactly.
    """

    def __init__(self, data: Measured, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.geometry, self.seed = data.geometry, whole_number("seed", seed, 0)
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, 1)
        self.each: dict[str, Tensor] = {}
        self.shared = packed_pilots(data.pilots)
        self.is_measured = np.nan_to_num(data.y).reshape(len(data.y), -1).any(1)

    def _split(self, usable: np.ndarray, validation_size: int) -> None:
        held = min(whole_number("validation_size", validation_size, 1), -(-len(usable) // 5))
        self.validation, self.training = np.split(
            np.random.default_rng(self.seed).permutation(usable), [held]
        )

    def _batch(self, rows: np.ndarray) -> dict[str, Tensor]:
        parts = {name: values[rows] for name, values in self.each.items()}
        return self.shared | {
            name: part.to(torch.complex64) if part.is_complex() else part
            for name, part in parts.items()
        }

    def draw(self, size: int, *key: int) -> dict[str, Tensor]:
        rng = np.random.default_rng((self.seed, *key))
        return self._batch(rng.choice(self.training, min(size, len(self.training)), replace=False))

    def train_dataloader(self) -> Steps:
        assert self.trainer is not None
        return Steps(partial(self.draw, self.batch_size), self.steps_per_epoch, self.trainer)

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        batches: Any = [self._batch(self.validation)]
        return torch.utils.data.DataLoader(batches, batch_size=None)


class FileChannels(FileBatches):
    """A file's channels for training end to end, with their true angles or a count of paths.

    Args:
        file: A channel file, as `mfanm estimate` reads it.
        n_paths: The paths to fit in each channel. Null takes the angles, and so their count, from
            the file's true_doa_deg and true_dod_deg.
        options: Those of `load_measurement`, such as {spacing: 0.005, axes: "batch,freq,rx,tx"}.
        batch_size: Channels per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Channels held out for validation; at most a fifth of them.
        seed: The seed of that split and of the batches.
    """

    def __init__(
        self,
        file: str,
        n_paths: int | None = None,
        options: dict[str, Any] | None = None,
        batch_size: int = 16,
        steps_per_epoch: int = 100,
        validation_size: int = 128,
        seed: int = 0,
    ) -> None:
        data = read_batch(file, options or {})
        super().__init__(data, batch_size, steps_per_epoch, seed)
        self.each["y"] = torch.from_numpy(data.y)
        if n_paths is None:
            self.each |= self._angles(file, len(data.y))
        else:
            self.each["count"] = torch.full((len(data.y),), whole_number("n_paths", n_paths, 1))
        if data.mask is not None:
            self.each["mask"] = ~self.each["y"].isnan()
        if data.snapshots:
            self.shared["snapshots"] = torch.tensor(True)

        usable = np.flatnonzero(self.is_measured & (self.each["count"].numpy() > 0))
        if len(usable) < 2:
            raise ValueError(f"{file}: training needs at least 2 channels that hold a path")
        self._split(usable, validation_size)

    def _angles(self, file: str, channels: int) -> dict[str, Tensor]:
        """Radians (B, L), with each channel's padding last, and the counts."""
        if any(array.sees_elevation for array in self.geometry.arrays):
            raise ValueError("files hold no true elevations: give data.n_paths for these arrays")
        try:
            truth = load_truth(file, channels)
        except ValueError as error:
            raise ValueError(f"{error}: give data.n_paths, to train without them") from None
        angles = torch.from_numpy(np.stack([truth["true_doa_deg"], truth["true_dod_deg"]], -1))
        seen = torch.tensor([n > 1 for n in self.geometry.shape[1:]])
        known = angles[..., seen].isfinite().all(-1)
        angles = angles.deg2rad().float().where(known[..., None] & seen, torch.nan)
        angles = angles.take_along_dim((~known).byte().argsort(dim=1, stable=True)[..., None], 1)
        return {"doa": angles[..., 0], "dod": angles[..., 1], "count": known.sum(1)}
