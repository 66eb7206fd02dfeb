"""A file of clean channels, of noisy captures or of both, for `ChannelTraining`."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mfanm_torch.files.containers import open_container
from mfanm_torch.files.keys import Keys, as_complex
from mfanm_torch.files.measured import Measured, Signs
from mfanm_torch.limits import MAX_FILE_ENTRIES
from mfanm_torch.model.checks import one_of, real_array

from .from_file import FileBatches, read_batch

# Where `mfanm simulate` writes the channels without their noise.
_USUAL_CLEAN_KEY = "true_channel"


class ChannelFile(FileBatches):
    """A file's channels, with its geometry, masks, beams and snapshots.

    Args:
        file: A channel file, as `mfanm estimate` reads it.
        holds: What to learn from: clean channels, which get fresh noise; pairs of the file's noisy
            channels and clean ones; or its noisy captures alone.
        clean_key: The name of the clean channels. Null takes true_channel, and for holds: clean
            the file's usual channel if it has no such key.
        noise_std: That of one complex entry: a number, or the name of a key with one for each
            channel. Null estimates it, or for clean channels draws it from snr_db.
        snr_db: The lowest and the highest SNR of the noise that clean channels get.
        options: Those of `load_measurement`, such as {spacing: 0.005, axes: "batch,freq,rx,tx"}.
        batch_size: Channels per step and process.
        steps_per_epoch: Steps between validations and checkpoints; null for one pass's worth.
        validation_size: Channels held out for validation; at most a fifth of them.
        seed: The seed of that split and of the batches.
    """

    def __init__(
        self,
        file: str,
        holds: Literal["clean", "pairs", "captures"],
        clean_key: str | None = None,
        noise_std: float | str | None = None,
        snr_db: tuple[float, float] = (0.0, 25.0),
        options: dict[str, Any] | None = None,
        batch_size: int = 16,
        steps_per_epoch: int | None = None,
        validation_size: int = 64,
        seed: int = 0,
    ) -> None:
        one_of("holds", holds, ("clean", "pairs", "captures"))
        options = options or {}
        if options.get("covariance"):
            raise ValueError("a covariance has no phases, so it cannot teach a channel")
        data = read_batch(file, options)
        super().__init__(data, batch_size, 1 if steps_per_epoch is None else steps_per_epoch, seed)
        self.snr_db, usable = snr_db, self.is_measured
        if holds != "clean":
            self.each["y"] = torch.from_numpy(data.y)
        if holds != "captures":
            clean = _clean_channels(file, clean_key, options, data, is_paired=holds == "pairs")
            self.each["clean"] = torch.from_numpy(clean)
            usable = usable & clean.reshape(len(clean), -1).any(1)
        if data.mask is not None:
            self.each["mask"] = torch.from_numpy(~np.isnan(data.y))
        if noise_std is not None:
            self.each["noise_std"] = _noise_levels(file, noise_std, options, len(data.y))
        if usable.sum() < 2:
            raise ValueError(f"{file}: training needs at least 2 channels that are not all zero")
        self._split(np.flatnonzero(usable), validation_size)
        if steps_per_epoch is None:
            self.steps_per_epoch = math.ceil(len(self.training) / self.batch_size)

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        parts = np.array_split(self.validation, math.ceil(len(self.validation) / self.batch_size))
        batches: Any = [self._batch(rows) for rows in parts]
        return torch.utils.data.DataLoader(batches, batch_size=None)


def _clean_channels(
    file: str, key: str | None, options: dict[str, Any], data: Measured, is_paired: bool
) -> np.ndarray:
    """The channels (B, [S,] P, n_rx, n_tx) behind the file's `data`."""
    with open_container(file) as container:
        keys = Keys(file, container, options.get("key"))
        entry = keys.find(_USUAL_CLEAN_KEY) if key is None else keys.chosen(key, "data.clean_key")
        if entry is None and (is_paired or data.pilots):
            raise ValueError(
                f"{file} has no {_USUAL_CLEAN_KEY}: name its clean channels in data.clean_key, or "
                "learn without them by data.holds: captures"
            )
        if is_paired and entry is keys.channel:
            raise ValueError(f"{file}: pairs need two arrays, but both would be {key!r}")
        shape = (*data.y.shape[: 1 + data.snapshots], *data.geometry.shape)
        if entry is None:
            clean = data.y
        elif data.pilots is None:
            clean = read_batch(file, options | {"key": entry.name, "mask": "none"}).y
        else:
            # The file's axes are those of the beams, so they say nothing of these channels.
            clean = as_complex(entry, entry.load(2 * MAX_FILE_ENTRIES))
            if clean.shape[-3:] == shape[-3:] and clean.size == math.prod(shape):
                signs = Signs(options.get("conjugate", False), options.get("reverse"))
                clean = np.ascontiguousarray(signs.applied(clean.reshape(shape)))
    if clean.shape != shape:
        raise ValueError(f"{file}: the clean channels must have shape {shape}, got {clean.shape}")
    if not np.isfinite(clean).all():
        raise ValueError(
            f"{file}: clean channels must be whole and finite, with no mask and no NaN: learn from "
            "what was measured by data.holds: captures"
        )
    return clean


def _noise_levels(file: str, given: float | str, options: dict[str, Any], count: int) -> Tensor:
    """One (B,) for each channel."""
    values: Any = given
    if isinstance(given, str):
        with open_container(file) as container:
            entry = Keys(file, container, options.get("key")).chosen(given, "data.noise_std")
            values = entry.load(MAX_FILE_ENTRIES)
    levels = real_array("data.noise_std", values).ravel()
    if len(levels) not in (1, count) or not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(f"data.noise_std must be 1 or {count} numbers, finite and at least 0")
    return torch.tensor(levels, dtype=torch.float32).expand(count)
