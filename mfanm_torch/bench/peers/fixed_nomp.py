"""Newtonised OMP with a fixed amount of work, in real tensors so that it exports as ours does."""

import math

import torch
from torch import Tensor, nn

from ...fixed.sweeps import inverted, ridged, swept
from ...model.geometry import Geometry

# The ridge, as a share of an atom's energy, and the RMS phase in radians that a step may move.
_RIDGE, _REACH = 1e-3, 0.7


class FixedNOMP(nn.Module):
    """Adds the residual's peak on a grid, then takes `steps` Gauss-Newton steps on all paths.

    After the last path it takes `last_steps`. The geometry is two uniform lines, on which a unitary
    turn makes every response the real `cos + sin` of its phase.
    """

    def __init__(
        self, geometry: Geometry, n_paths: int, oversampling: float, steps: int, last_steps: int
    ) -> None:
        super().__init__()
        self.schedule = [steps] * (n_paths - 1) + [last_steps]
        self.sizes = geometry.shape[1:]
        slopes = [torch.tensor(side.slopes).float() for side in geometry.sides]
        grids = [torch.tensor(side.grid(oversampling)).float() for side in geometry.sides]
        rates = [float(slope.square().mean().sqrt()) for slope in slopes]
        tables = {"points": torch.cartesian_prod(*grids), "rates": torch.tensor(rates)}
        for name, slope, grid in zip(("rx", "tx"), slopes, grids, strict=True):
            tables[f"{name}_grid"] = _waves(slope[:, None] * grid[:, None])
        # Each side's rows for an atom, and for its derivatives by the two sines.
        tables["slopes"] = torch.stack(
            [torch.block_diag(*pair) for pair in zip(*slopes, strict=True)]
        )
        sides = torch.block_diag(*map(torch.ones, self.sizes))
        moves = torch.cat([0 * sides[:1], sides])
        lengths = torch.cat([torch.full((n,), math.sqrt(2 / n)) for n in self.sizes])
        turning = torch.cat([slope / rate for slope, rate in zip(slopes, rates, strict=True)], 1)
        tables["offsets"] = (math.pi / 4 + math.pi / 2 * moves)[:, None]
        tables["lengths"] = (turning[:, None].where(moves > 0, 1) * lengths)[:, :, None]
        tables["turn"] = _turn(*self.sizes)
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def forward(self, y: Tensor) -> dict[str, Tensor]:
        """The `doa` and `dod` (B, L) of the real and imaginary parts `y` (B, P, n_rx, n_tx, 2)."""
        table = self.get_buffer
        y = y / torch.linalg.vector_norm(y, dim=[1, 2, 3, 4], keepdim=True)
        y = (y.flatten(2) @ table("turn")).unflatten(2, (2, *self.sizes))
        residual = y
        found: list[Tensor] = []
        for index, steps in enumerate(self.schedule):
            beams = table("rx_grid")[:, None] @ (residual @ table("tx_grid")[:, None].mT)
            peak = beams.flatten(3).square().sum((1, 2)).argmax(1)
            sines = torch.cat([*found, table("points").index_select(0, peak)[:, None]], 1)
            for _ in range(steps):
                sines = self._step(y, sines)
            found = [sines]
            if index + 1 < len(self.schedule):
                rx, tx, fit = self._fit(y, sines, 1)
                gains = fit[..., index + 1 :].mT[..., None]
                residual = y - rx.mT[:, :, None] @ (gains * tx[:, :, None])
        doa, dod = found[0].clamp(-1, 1).asin().unbind(-1)
        return {"doa": doa, "dod": dod}

    def _fit(self, y: Tensor, sines: Tensor, blocks: int) -> tuple[Tensor, Tensor, Tensor]:
        """Both sides' rows, and the normal equations with the atoms eliminated."""
        table = self.get_buffer
        phases = (sines[:, None] @ table("slopes"))[:, :, None] + table("offsets")[:blocks]
        rows = (phases.sin() * table("lengths")[:, :blocks]).flatten(2, 3)
        rx, tx = rows.split(self.sizes, -1)
        match = ((tx @ y.flatten(2, 3).mT).unflatten(3, (2, -1)) * rx[:, :, :, None]).sum(-1)
        normal = torch.cat([(rx @ rx.mT) * (tx @ tx.mT), match], 3)
        return rx, tx, swept(ridged(normal, _RIDGE), sines.shape[1])

    def _step(self, y: Tensor, sines: Tensor) -> Tensor:
        count, fit = sines.shape[1], self._fit(y, sines, 3)[2]
        gains = torch.cat([fit[:, :, :count, -2:]] * 2, 2)
        hessian = (fit[:, :, count:, count:-2] * (gains @ gains.mT)).sum(1)
        descent = (fit[:, :, count:, -2:] * gains).sum((1, 3))[..., None]
        move = (inverted(hessian, 8) @ descent).clamp(-_REACH, _REACH).reshape(-1, 2, count)
        return sines + move.mT / self.get_buffer("rates")


def _waves(phases: Tensor) -> Tensor:
    return (phases.cos() + phases.sin()) / math.sqrt(phases.shape[-1])


def _turn(n_rx: int, n_tx: int) -> Tensor:
    """From a channel's parts in turn, to the real and then the imaginary part of the turned one."""
    rx, tx = (((1 - 1j) * torch.eye(n) + (1 + 1j) * torch.eye(n).flip(0)) / 2 for n in (n_rx, n_tx))
    images = torch.kron(rx, tx).T[:, None] * torch.tensor([[1], [1j]])
    return torch.cat([images.real, images.imag], 2).flatten(0, 1)
