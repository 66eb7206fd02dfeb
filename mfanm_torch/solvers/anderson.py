"""Anderson acceleration of a fixed-point iteration, separately for each channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

# How many past steps the extrapolation mixes. More usually save iterations, and each costs two
# stored copies of the state.
_MEMORY = 12


@dataclass
class History:
    """Recent differences of the images `f(w)` and residuals `f(w) - w`; updated in place.

    `usable` (B,) is false when the last image belongs to another map and must not be compared.
    """

    image: Tensor
    residual: Tensor
    image_steps: Tensor
    residual_steps: Tensor
    gram: Tensor
    usable: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> "History":
        batch, size = like.shape
        return cls(
            torch.zeros_like(like),
            torch.zeros_like(like),
            # Differences only steer the extrapolation, so single precision is enough.
            like.new_zeros(batch, _MEMORY, size, dtype=torch.float32),
            like.new_zeros(batch, _MEMORY, size, dtype=torch.float32),
            like.new_zeros(batch, _MEMORY, _MEMORY),
            like.new_zeros(batch, dtype=torch.bool),
        )

    def forget(self, channels: Tensor) -> None:
        if channels.any():
            for memory in (self.image_steps, self.residual_steps, self.gram, self.usable):
                memory[channels] = 0

    def extrapolate(self, image: Tensor, residual: Tensor, iteration: int) -> Tensor:
        """The next point (B, size): the mix of recent images with the least residual."""
        slot, usable = iteration % _MEMORY, self.usable[:, None]
        self.image_steps[:, slot] = (image - self.image) * usable
        self.residual_steps[:, slot] = (residual - self.residual) * usable
        self.image, self.residual, self.usable = image, residual, torch.ones_like(self.usable)

        probes = torch.stack([self.residual_steps[:, slot], residual.float()], 1)
        products = (probes @ self.residual_steps.mT).to(image.dtype)
        self.gram[:, slot] = self.gram[:, :, slot] = products[:, 0]
        ridge = 1e-5 * self.gram.diagonal(dim1=1, dim2=2)
        ridge = ridge + 1e-8 * residual.square().sum(1, keepdim=True) + 1e-200
        weights = torch.linalg.solve_ex(self.gram + ridge.diag_embed(), products[:, 1]).result
        return image - (weights.nan_to_num(0, 0, 0).float()[:, None] @ self.image_steps)[:, 0]
