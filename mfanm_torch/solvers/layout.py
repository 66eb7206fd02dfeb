"""Where a geometry's elements lie on two uniform lines, which is all that the relaxation knows."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np

from ..model.antennas.array import Array, Domain
from ..model.antennas.line import common_step
from ..model.geometry import Geometry

# Positions count as on a grid within this share of the array's length, which allows for positions
# that were written with six digits.
_ROUNDING = 1e-5
# The largest offset from a grid, in wavelengths. A panel whose elements are further off is too
# unlike the grid for a solution on that to be a useful start.
_MOST_OFFSET = 0.2
# Kaiser's design for errors of -60 dB: the window's shape, and its half-width times the guard band.
_KAISER_BETA, _KAISER_REACH = 6.2, 2.0


@dataclass(frozen=True, eq=False)
class Layout:
    """The real elements as a linear function of those of `lines`, a plain geometry.

    Attributes:
        places: (n_rx n_tx,) where each real entry is among those of `lines`, if it is one of them.
            `None` if they are the same entries in the same order, or if there are `mixers`.
        mixers: each side's matrix (n, n on its line), if a side must be interpolated.
        turn: (2, D) from the lines' two sines to the real arrays' parameters.
    """

    lines: Geometry
    places: np.ndarray | None
    mixers: tuple[np.ndarray, np.ndarray] | None
    turn: np.ndarray


@dataclass(frozen=True, eq=False)
class _Line:
    """`n` points, `spacing` metres apart. The real elements are at `index`, counted in points."""

    n: int
    spacing: float
    index: np.ndarray
    reach: int = 0

    def mixer(self) -> np.ndarray:
        offsets = self.index[:, None] - np.arange(self.n)
        if not self.reach:
            return (offsets == 0).astype(float)
        inside = np.clip(1 - (offsets / self.reach) ** 2, 0, None)
        window = np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA)
        return np.sinc(offsets) * window * (inside > 0)


@lru_cache(maxsize=16)
def layout_of(geometry: Geometry) -> Layout:
    """The layout, or a `ValueError` that says why there is none."""
    if geometry.nearest:
        raise ValueError("the relaxation models plane waves only, not the near field")
    if geometry.motion or any(geometry.patterns):
        lacking = "motion" if geometry.motion else "element patterns"
        raise ValueError(f"the relaxation models no {lacking}")
    ranks = [
        int(n > 1) if given is None else geometry.arrays[side].rank
        for side, (n, given) in enumerate(zip(geometry.shape[1:], geometry.positions, strict=True))
    ]
    for array in geometry.arrays if any(geometry.positions) else ():
        if array.domain is not Domain.COSINES:
            raise ValueError(
                f"the relaxation needs straight lines or a flat panel, and the {array.name} array "
                f"fills {'three' if array.rank == 3 else 'two'} dimensions"
            )
    if sum(ranks) > 2:
        raise ValueError(
            f"the relaxation has two angles, and these arrays see {sum(ranks)}: a planar array "
            "must face a single antenna"
        )
    mixers = None
    if 2 in ranks:
        rx, tx, turn = _panel(geometry.arrays[ranks.index(2)])
        places = rx.index * tx.n + tx.index
    else:
        rx, tx = (
            _Line(n, geometry.spacing[side], np.arange(n))
            if geometry.positions[side] is None
            else _line(geometry.arrays[side])
            for side, n in enumerate(geometry.shape[1:])
        )
        turn = np.eye(2)[:, np.array(ranks, bool)]
        places = (rx.index[:, None] * tx.n + tx.index).ravel()
        mixers = (rx.mixer(), tx.mixer()) if rx.reach or tx.reach else None
    # A single antenna takes the other side's spacing, as in `Geometry.ula`.
    spacing = (rx.spacing or tx.spacing, tx.spacing or rx.spacing)
    lines = replace(geometry.bare, n_rx=rx.n, n_tx=tx.n, spacing=spacing, positions=(None, None))
    unchanged = lines.shape == geometry.shape and (places == np.arange(len(places))).all()
    return Layout(lines, None if mixers or unchanged else places, mixers, turn)


def _line(array: Array) -> _Line:
    """The shorter of a uniform line that holds the elements, and one that interpolates them."""
    metres = array.places[:, 0] - array.places.min()
    length, top = float(metres.max()), float(array.cycles.max())
    # A longer kernel needs less oversampling.
    reaches = np.arange(math.ceil(_KAISER_REACH) + 1, 64)
    spacings = (1 - _KAISER_REACH / reaches) / (2 * top)
    sizes = np.ceil(length / spacings).astype(int) + 2 * reaches - 1
    best = sizes.argmin()
    most = max(sizes[best], array.n) - 1
    if step := common_step(metres[metres > 0], most, _ROUNDING * length):
        index = np.round(metres / step).astype(int)
        return _Line(int(index.max()) + 1, step, index)
    reach, spacing = int(reaches[best]), float(spacings[best])
    return _Line(int(sizes[best]), spacing, metres / spacing + reach - 1, reach)


def on_its_grid(geometry: Geometry) -> Geometry:
    """The geometry, with the elements of any nearly regular full panel moved onto its grid."""
    positions = list(geometry.positions)
    for side, array in enumerate(geometry.arrays):
        if array.rank == 2 and (grid := panel_grid(array)) and not grid.exact:
            points = geometry.points(side).mean(0) + grid.places @ array.axes
            if grid.offset * array.cycles.max() <= _MOST_OFFSET:
                positions[side] = tuple(map(tuple, points.tolist()))
    return replace(geometry, positions=(positions[0], positions[1]))


@dataclass(frozen=True, eq=False)
class PanelGrid:
    """The elements' rows and columns `index` (n, 2) on a grid of these `steps` (2, 2), in metres.

    The grid's own points are at `places`, at most `offset` from the elements along any axis.
    """

    index: np.ndarray
    steps: np.ndarray
    places: np.ndarray
    offset: float
    exact: bool


def panel_grid(array: Array) -> PanelGrid | None:
    """The grid that fits a plane's elements best, if they fill it."""
    corner = array.places[np.linalg.norm(array.places, axis=1).argmax()]
    offsets = array.places - corner
    nearest = offsets[np.linalg.norm(offsets, axis=1).argsort()[1:]]
    across = nearest @ [nearest[0, 1], -nearest[0, 0]] / np.linalg.norm(nearest[0])
    aside = np.abs(across) > 0.5 * np.linalg.norm(nearest, axis=1)
    if not aside.any():
        return None
    steps = np.array([nearest[0], nearest[aside][0]])
    # One pair's errors would add up across the panel, so each step is the mean of all like it.
    pairs = (array.places[:, None] - array.places).reshape(-1, 2)
    for _ in range(5):
        cells = np.round(pairs @ np.linalg.pinv(steps))
        like = [(cells == unit).all(1) for unit in np.eye(2)]
        if not all(matching.any() for matching in like):
            return None
        steps = np.array([pairs[matching].mean(0) for matching in like])
        for axis, sign in product((0, 1), (1, -1)):
            # The errors may have made a diagonal look like a side.
            side = steps[axis] + sign * steps[1 - axis]
            if np.linalg.norm(side) < 0.9 * np.linalg.norm(steps[axis]):
                steps[axis] = side
    cells = array.places @ np.linalg.pinv(steps)
    # A line of an even number of points has its centre between two.
    halves = (np.cos(2 * np.pi * cells).mean(0) < 0) / 2
    index = np.round(cells + halves).astype(int)
    index -= index.min(0)
    if (index.max(0) + 1).prod() != array.n or len(np.unique(index, axis=0)) < array.n:
        return None
    centred = index - index.mean(0)
    steps = np.linalg.lstsq(centred, array.places, rcond=None)[0]
    offset = float(np.abs(centred @ steps - array.places).max())
    exact = offset <= _ROUNDING * float(np.linalg.norm(2 * corner))
    return PanelGrid(index, steps, centred @ steps, offset, exact)


def _panel(array: Array) -> tuple[_Line, _Line, np.ndarray]:
    """The rows and the columns of a full rectangular grid, and the `turn`."""
    grid = panel_grid(array)
    if grid is None or not grid.exact:
        raise ValueError(
            f"the relaxation needs lines or a full rectangular panel, and the {array.name} array "
            "is neither"
        )
    spacing = np.linalg.norm(grid.steps, axis=1)
    rows, columns = (
        _Line(int(index.max()) + 1, float(step), index)
        for index, step in zip(grid.index.T, spacing, strict=True)
    )
    return rows, columns, np.linalg.inv(grid.steps / spacing[:, None]).T
