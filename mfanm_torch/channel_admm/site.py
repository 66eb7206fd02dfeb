"""What a network has learned about one place: where its power usually comes from."""

import torch
from torch import Tensor, nn

from .grid import Grid
from .weights import CELL_UNITS

_FEATURES = 2


class Site(nn.Module):
    """A few numbers for each cell, which start at 0 and go to every layer's learned weights.

    Each is the sum of the cell's own part, and of parts that it shares with its three planes and
    its three lines. The shared ones see many cells' data, so they are learned from few captures.

    Attributes:
        mixing: (layers, CELL_UNITS + 1, features) how they enter the hidden units and the gate.
        signature: the band, the elements' positions and the delays that the cells belong to.
    """

    signature: Tensor

    def __init__(self, grid: Grid, n_layers: int) -> None:
        super().__init__()
        n_delays, n_rx, n_tx = grid.shape
        shapes = {(d, r, t) for d in (1, n_delays) for r in (1, n_rx) for t in (1, n_tx)}
        self.parts = nn.ParameterList(torch.zeros(_FEATURES, *shape) for shape in sorted(shapes))
        # Fixed numbers, so that adding a site draws none of the user's random ones.
        seeded = torch.Generator().manual_seed(0)
        mixing = 0.3 * torch.randn(n_layers, CELL_UNITS + 1, _FEATURES, generator=seeded)
        mixing[:, -1] = torch.eye(_FEATURES)[0]
        self.mixing = nn.Parameter(mixing)
        self.register_buffer("signature", signature_of(grid))

    def forward(self) -> Tensor:
        """The table (features, cells)."""
        first, *others = self.parts
        return sum(others, first).flatten(1)


def signature_of(grid: Grid) -> Tensor:
    """Numbers that are close for two grids exactly if their cells stand for the same paths."""
    geometry, delays = grid.geometry, grid.delays
    band = torch.tensor([delays.lowest, delays.range, delays.first], dtype=torch.float64)
    # In wavelengths and resolution cells, so that one tolerance serves them all.
    places = [torch.tensor(geometry.points(side)) for side in range(2)]
    places = [(points - points[0]).flatten() * delays.lowest / geometry.speed for points in places]
    band = torch.stack([100 * band[0].log(), *band[1:] * delays.offsets.max()])
    return torch.cat([band, *places, grid.rx.params.flatten(), grid.tx.params.flatten()]).float()


def check_signature(stored: Tensor, grid: Grid) -> None:
    expected = signature_of(grid)
    if stored.shape != expected.shape or not torch.allclose(
        stored.cpu().float(), expected, 1e-5, 0.01
    ):
        raise ValueError(
            "the network has learned a site, and its table belongs to the arrays, the band and the "
            f"earliest_delay that it was trained on, not to {grid.geometry}: load it on those, or "
            "leave the table out with ChannelADMM.load(path, geometry, site=False)"
        )
