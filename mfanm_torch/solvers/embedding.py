"""Which geometries the solvers serve, and the map from the relaxation's two lines to them."""

import numpy as np
import torch
from torch import Tensor, nn

from ..model.geometry import Geometry, check_geometry, evenly_spread
from .layout import Layout, layout_of
from .relaxation.problem import check_size
from .relaxation.table import Table, WithConstants, built_on_cpu

# A solver that only starts the search needs few frequencies, and its cost grows with each.
SOLVER_FREQUENCIES = 16


def unserved(geometry: Geometry) -> str | None:
    """Why no solver serves the geometry, even on `SOLVER_FREQUENCIES` frequencies, or `None`."""
    try:
        layout_of(geometry)
        check_size(layout_of(thinned(geometry, SOLVER_FREQUENCIES)).lines, "l2")
    except ValueError as error:
        return str(error)
    return None


def served_layout(geometry: Geometry) -> Layout:
    try:
        return layout_of(geometry)
    except ValueError as error:
        raise ValueError(f"{error}. Estimator serves this geometry without a solver") from None


def thinned(geometry: Geometry, most: int) -> Geometry:
    """The geometry at no more than `most` of its frequencies."""
    if geometry.n_freq <= most:
        return geometry
    hertz = np.sort(geometry.frequencies)
    harmonic = hertz[0] * len(hertz) == hertz[-1] and (np.diff(hertz) == hertz[0]).all()
    # The lowest bins of an FFT have such long waves that they hardly resolve angles, so they are
    # chosen only if the aperture spans half a wavelength at the highest of them.
    aperture = max(2 * array.levers.max(initial=0) for array in geometry.arrays)
    if harmonic and not geometry.carrier and aperture * hertz[most - 1] > geometry.speed / 2:
        # The lowest harmonics keep the small lift that a spread over all of them would lose.
        return geometry.at(hertz[:most])
    return geometry.at(hertz[evenly_spread(hertz, most)])


class Embedding(WithConstants):
    """From ideal channels on two uniform `lines` to ideal channels on the real arrays."""

    places: Tensor | None

    @built_on_cpu
    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        layout = served_layout(geometry)
        self.lines, self.antennas = layout.lines, geometry.shape[1:]
        self.turn = Table(torch.tensor(layout.turn))
        self.turn_back = Table(torch.tensor(np.linalg.pinv(layout.turn)))
        self.mixers = nn.ModuleList(Table(torch.tensor(mixer)) for mixer in layout.mixers or ())
        places = None if layout.places is None else torch.tensor(layout.places)
        self.register_constant("places", places)

    @property
    def interpolates(self) -> bool:
        """Whether the real entries are interpolated. If not, each is an entry of the lines."""
        return len(self.mixers) > 0

    @property
    def complete(self) -> bool:
        """Whether the real entries are those of the lines, in some order."""
        n_rx, n_tx = self.antennas
        return not self.interpolates and n_rx * n_tx == self.lines.n_rx * self.lines.n_tx

    def mixer(self, side: int, dtype: torch.dtype) -> Tensor:
        """One side's interpolation (n, n on its line), in the complex `dtype`."""
        table = self.mixers[side]
        assert isinstance(table, Table)
        return table.at(torch.float64 if dtype == torch.complex128 else torch.float32).to(dtype)

    def overlap(self, side: int, like: Tensor) -> Tensor:
        """One side's factor (n, n on its line) of `adjoint` after `forward`, typed as `like`."""
        if self.interpolates:
            return self.mixer(side, like.dtype).T @ self.mixer(side, like.dtype)
        if self.complete:
            return like.new_ones(self.lines.sides[side].n).diag()
        occupied = self.adjoint(like.new_ones(self.antennas))
        return (occupied.sum(1 - side) / self.antennas[1 - side]).diag()

    def forward(self, channel: Tensor) -> Tensor:
        """Channels (..., n_rx, n_tx) on the real arrays, of those on the lines."""
        if self.interpolates:
            return self.mixer(0, channel.dtype) @ channel @ self.mixer(1, channel.dtype).T
        if self.places is None:
            return channel
        return channel.flatten(-2).index_select(-1, self.places).unflatten(-1, self.antennas)

    def adjoint(self, channel: Tensor) -> Tensor:
        if self.interpolates:
            return self.mixer(0, channel.dtype).T @ channel @ self.mixer(1, channel.dtype)
        if self.places is None:
            return channel
        _, rows, columns = self.lines.shape
        flat = channel.new_zeros(*channel.shape[:-2], rows * columns)
        return flat.index_add(-1, self.places, channel.flatten(-2)).unflatten(-1, (rows, columns))

    def params(self, sines: Tensor) -> Tensor:
        """The real arrays' parameters (..., L, D), rx's then tx's, of the sines (..., L, 2)."""
        return sines @ self.turn.at(sines.dtype)

    def sines(self, params: Tensor) -> Tensor:
        """The inverse of `params`, with 0 for a side that has one antenna."""
        return params @ self.turn_back.at(params.dtype)


def whole_embedding(geometry: Geometry, user: str) -> Embedding:
    """The embedding, for a `user` that needs every entry of the ideal channel on the two lines."""
    check_geometry(geometry)
    embedding = Embedding(geometry)
    if not embedding.complete:
        raise ValueError(f"{user} needs evenly spaced elements with no gaps, unlike {geometry}")
    if geometry.calibration and not geometry.calibration.values.all():
        raise ValueError(f"{user} needs every entry of the channel, but the calibration has zeros")
    return embedding
