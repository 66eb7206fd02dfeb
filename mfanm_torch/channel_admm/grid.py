"""The delays and directions on which the atoms lie, with two points to a resolution cell.

Each axis has a table of responses, which is scaled so that `table @ table^H` has a unit diagonal.
Where that product is at most the identity, the table is a tight frame, and the layers' linear
system is diagonal.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..limits import MAX_GRID_CELLS, MAX_GRID_DIRECTIONS, MAX_GRID_TABLE
from ..model.antennas.array import Array, Domain
from ..model.antennas.directions import direction_of
from ..model.channel import phasor, power
from ..model.factors.atom import waves_of
from ..model.geometry import Geometry, evenly_spread
from ..solvers.layout import panel_grid

OVERSAMPLING = 2
# Directions whose squared coherence is above this are neighbours. On a line, that is one on each
# side, and on a panel the diagonal ones too.
_NEIGHBOURLY = 0.15
# Radians at an array's edge. Below this squint, a grating lobe is the same atom as its path.
_NO_SQUINT = 0.05
# A frame whose largest eigenvalue is below this counts as tight. The layers' step is then too long
# by at most that factor, which ADMM tolerates, and saves them the conjugate gradients.
_TIGHT = 1.1
# On an uneven set of frequencies the delays do not wrap, and start this share of the range early.
_EARLY_SHARE = 1 / 8
# Above this many delays, an FFT is faster than a product with their table.
_MOST_TABLED_DELAYS = 256


@dataclass(frozen=True, eq=False)
class DirectionGrid:
    """G directions of an array of n elements.

    Attributes:
        steering: (P or 1, n, G) complex responses, about the array's centre.
        angles: (G, 2) azimuths and elevations in radians. They are NaN where the array cannot see
            them, and for cells that no real direction has.
        blur: (G, G) each row's weights average a cell with its neighbours.
        taper: (n,) a Hann window over the elements.
    """

    params: Tensor
    steering: Tensor
    angles: Tensor
    blur: Tensor
    taper: Tensor
    scale: float
    is_tight: bool

    @property
    def size(self) -> int:
        return len(self.params)


@dataclass(frozen=True, eq=False)
class DelayGrid:
    """So many delays (`size`), evenly spread over a `range` of seconds from the `first`.

    Attributes:
        offsets: (P,) the frequencies in Hz, less the `lowest`.
        teeth: (P,) their places on the comb that holds them, if there is one. Delays then wrap.
        crowding: (P,) a diagonal that bounds `table @ table^H` from above, by Gershgorin's theorem.
            It is 1 on a comb, and more for frequencies that are repeated or close together.
        taper: (P,) a Hann window over the band.
    """

    size: int
    first: float
    range: float
    lowest: float
    offsets: Tensor
    teeth: Tensor | None
    crowding: Tensor
    taper: Tensor

    @property
    def seconds(self) -> Tensor:
        return self.first + self.range * torch.arange(self.size, dtype=torch.float64) / self.size

    @property
    def scale(self) -> float:
        """The factor on each response `exp(-2j pi offset delay)`."""
        return self.size**-0.5

    @property
    def uses_fft(self) -> bool:
        return self.teeth is not None and self.size > _MOST_TABLED_DELAYS

    def table(self) -> Tensor:
        """The responses (P, D)."""
        return self.scale * phasor(-2 * math.pi * self.offsets[:, None] * self.seconds)


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells `(D, G_rx, G_tx)` of a geometry. All its tensors are in double precision."""

    geometry: Geometry
    earliest_delay: float | None
    delays: DelayGrid
    rx: DirectionGrid
    tx: DirectionGrid

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.delays.size, self.rx.size, self.tx.size

    def check_size(self, n_snapshots: int = 1) -> None:
        _check_cells(self.shape, n_snapshots)


@lru_cache(maxsize=16)
def grid_of(geometry: Geometry, earliest_delay: float | None) -> Grid:
    """The grid, or a `ValueError` that says why the geometry has none."""
    if geometry.nearest:
        raise ValueError("ChannelADMM has no range axis, so no near field: use Estimator")
    if geometry.motion:
        raise ValueError(
            "ChannelADMM has no Doppler axis: use Estimator, or leave out the motion and pass the "
            "times as snapshots"
        )
    # Tables made in inference mode could never enter a later gradient.
    with torch.inference_mode(False), torch.device("cpu"):
        delays = _delay_grid(geometry, earliest_delay)
        params = [_direction_params(geometry, side) for side in range(2)]
        _check_cells((delays.size, *map(len, params)), 1)
        rx, tx = (_direction_grid(geometry, side, params[side]) for side in range(2))
    return Grid(geometry, earliest_delay, delays, rx, tx)


def steering_of(geometry: Geometry, side: int, params: Tensor) -> Tensor:
    """One side's unscaled responses (P or 1, n, G) to the directions `params` (G, n_params)."""
    array = geometry.arrays[side]
    if not array.table and (geometry.carrier or array.n == 1):
        geometry = geometry.bare.at(geometry.frequencies[:1])
    _check_table(f"{array.name} array's directions", geometry.n_freq * array.n * len(params))
    return waves_of(geometry)[side].respond(params).mT


def _delay_grid(geometry: Geometry, earliest_delay: float | None) -> DelayGrid:
    hertz = torch.tensor(geometry.frequencies, dtype=torch.float64)
    lowest = min(geometry.frequencies)
    offsets, span, teeth = hertz - lowest, geometry.delay_range, None
    if math.isnan(span):
        count, first, span = 1, 0.0, 0.0
    elif step := geometry.delay_step:
        teeth = (offsets / step).round().long()
        count = OVERSAMPLING * (int(teeth.max()) + 1)
        count = count if count <= _MOST_TABLED_DELAYS else next_fast_len(count, real=True)
        first, offsets = earliest_delay or 0.0, teeth.double() * step
    else:
        count = math.ceil(OVERSAMPLING * (span * float(offsets.max()) + 1))
        first = -_EARLY_SHARE * span if earliest_delay is None else earliest_delay
        _check_table("delays, at frequencies that lie on no even comb,", len(hertz) * count)
    if teeth is None:
        seconds = span * torch.arange(count, dtype=torch.float64) / count
        table = phasor(-2 * math.pi * offsets[:, None] * seconds)
        crowding = (table @ table.mH).abs().sum(1) / count
    else:
        crowding = teeth.bincount()[teeth].double()
    taper = _hann((offsets - offsets.max() / 2)[:, None])
    return DelayGrid(count, first, span, lowest, offsets, teeth, crowding, taper)


def _direction_params(geometry: Geometry, side: int) -> Tensor:
    """The parameters (G, n_params) of a side's factor, on which its cells lie."""
    array, wave = geometry.arrays[side], waves_of(geometry)[side]
    lattice = _lattice(array)
    if lattice is None:
        params = wave.grid(wave.resolution / OVERSAMPLING)
    else:
        steps, counts = lattice
        lengths = np.linalg.norm(steps, axis=1)
        ticks = [_ticks(array, *axis) for axis in zip(lengths, counts, strict=True)]
        sines = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, array.rank)
        params = torch.tensor(sines @ np.linalg.inv(steps / lengths[:, None]).T)
    if len(params) > MAX_GRID_DIRECTIONS:
        raise ValueError(
            f"the {array.name} array needs {len(params):,} directions, over ChannelADMM's limit of "
            f"{MAX_GRID_DIRECTIONS:,}: use Estimator"
        )
    return params


def _lattice(array: Array) -> tuple[np.ndarray, list[int]] | None:
    """The steps (rank, rank), in metres, and the elements along each, of an even line or panel."""
    if array.domain is not Domain.COSINES or array.sector or array.table:
        return None
    if array.line:
        return np.ptp(array.places).reshape(1, 1) / (array.n - 1), [array.n]
    if array.rank == 2 and (panel := panel_grid(array)) and panel.exact:
        return panel.steps, (panel.index.max(0) + 1).tolist()
    return None


def _ticks(array: Array, spacing: float, n: int) -> np.ndarray:
    """Sines along one axis of a lattice, for `n` elements that are `spacing` metres apart.

    They cover one period of the response, even where part of it lies past end-fire, since that
    makes the frame tight. If the squint tells grating lobes apart, they cover all directions.
    """
    top = spacing * array.cycles.max()
    squint = math.pi * (n - 1) * np.ptp(array.cycles) / array.cycles.max() / 2
    periods = max(2 * top, 1.0) if squint > _NO_SQUINT else 1.0
    count = math.ceil(OVERSAMPLING * n * periods - 1e-6)
    return ((np.arange(count) + 0.5) / count - 0.5) * periods / top


def _direction_grid(geometry: Geometry, side: int, params: Tensor) -> DirectionGrid:
    array, steering = geometry.arrays[side], steering_of(geometry, side, params)
    scale = float(power(steering).sum(-1).mean()) ** -0.5
    steering = scale * steering
    hertz = np.array(geometry.frequencies)[: len(steering)]
    samples = steering[sorted({hertz.argmin(), *evenly_spread(hertz, 3), hertz.argmax()})]
    # A grating lobe is coherent with its path at some frequencies, and a neighbour at all.
    coherence = torch.stack([_coherence(table) for table in samples]).amin(0)
    blur = coherence * (coherence > _NEIGHBOURLY)
    angles = direction_of(array, params)[:, :2]
    if array.domain is Domain.COSINES:
        angles = angles.masked_fill(params.norm(dim=1, keepdim=True) > 1 + 1e-9, math.nan)
    return DirectionGrid(
        params,
        steering,
        angles,
        blur / blur.sum(1, keepdim=True).clamp(min=1),
        _hann(torch.tensor(array.places)),
        scale,
        is_tight=max(map(_largest_eigenvalue, samples)) < _TIGHT,
    )


def _coherence(table: Tensor) -> Tensor:
    """The squared cosines (G, G) between the columns of `table` (n, G)."""
    columns = torch.nn.functional.normalize(table, dim=0)
    return power(columns.mH @ columns)


def _largest_eigenvalue(table: Tensor) -> float:
    return float(torch.linalg.eigvalsh(table @ table.mH)[-1])


def _hann(places: Tensor) -> Tensor:
    """A window (n,) over centred `places` (n, axes), which reaches 0 one step past the ends."""
    per_axis = max(len(places) ** (1 / max(places.shape[1], 1)), 2)
    reach = places.abs().amax(0).clamp(min=1e-300) * (per_axis + 1) / (per_axis - 1)
    return (math.pi / 2 * places / reach).cos().square().prod(1)


def _check_cells(shape: tuple[int, ...], n_snapshots: int) -> None:
    if n_snapshots * math.prod(shape) > MAX_GRID_CELLS:
        snapshots = f" in {n_snapshots:,} snapshots" * (n_snapshots > 1)
        raise ValueError(
            f"a grid of {' x '.join(map(str, shape))} delays and directions{snapshots} is over "
            f"ChannelADMM's limit of {MAX_GRID_CELLS:,} cells: estimate parts of the band, or of "
            "the snapshots, alone"
        )


def _check_table(what: str, entries: int) -> None:
    if entries > MAX_GRID_TABLE:
        raise ValueError(
            f"the table of the {what} has {entries:,} entries, over ChannelADMM's limit of "
            f"{MAX_GRID_TABLE:,}: estimate parts of the band alone"
        )
