"""Learning an array from more captures than one pass of `learn_array` should take."""

import math
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfanm_torch.arrays.anchor import is_anchored, turned_to_known
from mfanm_torch.arrays.captures import Captures, known_angles
from mfanm_torch.arrays.elements import PARTS
from mfanm_torch.arrays.fitting import Fitted
from mfanm_torch.arrays.learn import RELATIVE, learned
from mfanm_torch.arrays.response import ArrayResponse
from mfanm_torch.model.checks import positive_number, whole_number
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.model.measurement.precision import widest_complex

from .base import Training
from .batch import Steps
from .from_file import read_batch
from .storage import run_folder


class CaptureFile(lightning.LightningDataModule):
    """Batches that depend only on the seed, the rank and the step, so a run resumes exactly.

    Args:
        file: A channel file with a batch of captures, as `mfanm calibrate` reads it.
        known: The strongest path's angles in degrees, by capture: {0: [25]} for a DOA. The DOD
            and both elevations may follow.
        options: Those of `load_measurement`, such as {spacing: 0.005, axes: "batch,freq,rx,tx"}.
        start_size: Captures from which `learn_array` finds the start, and that anchor the result.
        batch_size: Captures per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Captures held out for validation; at most a fifth of them.
        seed: The seed of that split and of the batches.
    """

    def __init__(
        self,
        file: str,
        known: dict[int, list[float]] | None = None,
        options: dict[str, Any] | None = None,
        start_size: int = 200,
        batch_size: int = 64,
        steps_per_epoch: int = 50,
        validation_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__()
        data = read_batch(file, {"calibration": "none", **(options or {})})
        if data.pilots:
            raise ValueError(f"{file} was measured through beams, not antenna by antenna")
        self.geometry, self.seed = data.geometry, whole_number("seed", seed, 0)
        self.y = data.y if data.snapshots else data.y[:, None]
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, 1)
        given = {index: np.radians(degrees) for index, degrees in (known or {}).items()}
        self.angles = known_angles(given.items(), len(self.y))
        order = np.random.default_rng(seed).permutation(len(self.y))
        order = order[np.argsort([index not in given for index in order], kind="stable")]
        held = min(whole_number("validation_size", validation_size, 1), -(-len(order) // 5))
        self.training, self.validation = np.split(order, [len(order) - held])
        self.first = self.training[: whole_number("start_size", start_size, 1)]

    def captures(self, rows: np.ndarray, device: torch.device) -> Captures:
        angles = {name: values[rows] for name, values in self.angles.items()}
        return Captures.of(self.geometry, np.nan_to_num(self.y[rows]), True, None, device, **angles)

    def draw(self, *key: int) -> dict[str, Tensor]:
        rng, size = (
            np.random.default_rng((self.seed, *key)),
            min(self.batch_size, len(self.training)),
        )
        return {
            "y": torch.from_numpy(np.nan_to_num(self.y[rng.choice(self.training, size, False)]))
        }

    def train_dataloader(self) -> Steps:
        assert self.trainer is not None
        return Steps(self.draw, self.steps_per_epoch, self.trainer)

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        batches: Any = [{"y": torch.from_numpy(np.nan_to_num(self.y[self.validation]))}]
        return torch.utils.data.DataLoader(batches, batch_size=None)


class ArrayTraining(Training):
    """Starts an `ArrayResponse` with `learn_array`, and lowers its `loss` on all captures.

    Args:
        geometry: That of the file.
        parts: Some of gains, delays, coupling and positions, or auto for those that help the start.
        learning_rate: Adam's first, in radians and nepers. It falls to 0 over the run.
    """

    # The array's parameters are in double precision either way.
    precisions = ("32-true", "64-true")

    def __init__(
        self, geometry: Geometry, parts: str | list[str] = "auto", learning_rate: float = 1e-3
    ) -> None:
        super().__init__()
        self.choose = parts == "auto"
        self.array = ArrayResponse(geometry, PARTS if self.choose else parts)
        self.learning_rate = positive_number("learning_rate", learning_rate)

    @property
    def source(self) -> CaptureFile:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @torch.inference_mode(False)
    def setup(self, stage: str) -> None:
        """Every process finds the same start. A checkpoint then takes its place."""
        super().setup(stage)
        if widest_complex(self.device) != torch.complex128:
            raise ValueError(
                f"learning an array needs float64, which {self.device.type} lacks: set the "
                "trainer's accelerator to cpu"
            )
        if stage == "fit" and self.trainer.is_global_zero:
            run_folder(self.trainer)  # raises now if the result could not be written
        wanted, first = self.array.learn, self._first_captures()
        self.array = learned(self.array, first, self.choose)
        if not self.choose:
            self.array.learn = wanted
        if stage == "fit" and not self.array.learn:
            raise ValueError(
                f"the nominal array fits the first {len(first)} captures as well as any, so there "
                "is nothing to train: raise data.start_size, or name some in model.parts"
            )

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        loss = self.array.loss(batch["y"], snapshots=True)
        self.log("train_loss", loss, batch_size=len(batch["y"]))
        return loss

    def validation_figures(self, batch: Any, index: int) -> tuple[dict[str, Tensor], int]:
        return {"val_loss": self.array.loss(batch["y"], snapshots=True)}, len(batch["y"])

    def on_train_epoch_end(self) -> None:
        if self.trainer.is_global_zero:
            self._export()

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            relative = "" if self._export().anchored else f". Note that {RELATIVE}: set data.known"
            self.print(f"The array is in {run_folder(self.trainer) / 'array.npz'}{relative}")

    def configure_optimizers(self) -> Any:
        free = [parameter for parameter in self.array.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(free, self.learning_rate)
        steps = max(self.trainer.estimated_stepping_batches, 1)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def _first_captures(self) -> Captures:
        """On the array's device. In `setup`, `self.device` is where it has yet to be moved to."""
        return self.source.captures(self.source.first, next(self.array.parameters()).device)

    @torch.no_grad()
    def _export(self) -> ArrayResponse:
        """The loss knows no angles, so the shift that it leaves open is fixed again."""
        state = turned_to_known(Fitted.searched(self.array, self._first_captures()))
        state.array.anchored = is_anchored(state)
        state.array.save(run_folder(self.trainer) / "array.npz")
        return state.array
