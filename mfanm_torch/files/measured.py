"""What a file says was measured, in the form that an estimator takes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.antennas.pattern import Pattern
from ..model.checks import one_of
from ..model.geometry import Geometry

if TYPE_CHECKING:
    from ..model.measurement.pilots import Pilots


@dataclass(frozen=True, eq=False)
class Measured:
    """Use it as `Estimator(data.geometry)(data.y, **data.keywords)`.

    Attributes:
        y: (..., P, n_rx, n_tx), or what the `pilots` measure of that; NaN where not measured.
        snapshots: whether `y` has an axis of snapshots before P.
        snapshot_axes: if a batch was only guessed, the `axes` that would read it as snapshots.
        covariance: if `y` is (..., P, n, n), the means of `x x^H`: the count of snapshots in each.
    """

    geometry: Geometry
    y: np.ndarray
    snapshots: bool = False
    pilots: "Pilots | None" = None
    snapshot_axes: str | None = None
    covariance: int | None = None

    @property
    def mask(self) -> np.ndarray | None:
        """True where measured, with length 1 along the axes that it does not depend on."""
        mask = ~np.isnan(self.y)
        if mask.all():
            return None
        for axis in range(mask.ndim):
            first = mask.take([0], axis)
            mask = first if (mask == first).all() else mask
        return mask

    @property
    def keywords(self) -> dict[str, Any]:
        """`snapshots`, `mask` and `pilots`, for an estimator or a solver, and any `covariance`."""
        keywords = {"snapshots": self.snapshots, "mask": self.mask, "pilots": self.pilots}
        return keywords | ({"covariance": self.covariance} if self.covariance else {})

    def flat(self, rows: slice = slice(None)) -> "Measured":
        """The channels `rows`, on one batch axis."""
        core = 3 + self.snapshots - bool(self.pilots and self.pilots.paired)
        return replace(self, y=self.y.reshape(-1, *self.y.shape[-core:])[rows])

    def whitened(self) -> "Measured":
        """The same with white noise on `y`, for noise that enters before the receive beams."""
        if self.pilots is None or self.pilots.rx is None:
            raise ValueError("--whiten needs receive beams, and the file has no rx_beams")
        mask = self.mask
        if mask is not None and not self.pilots.paired and mask.shape[-2] > 1:
            raise ValueError("--whiten mixes the receive beams, so all or none must be measured")
        pilots, y = self.pilots.whitened(np.nan_to_num(self.y))
        if self.covariance:
            y = self.pilots.whitened(y.mH)[1]
        return replace(self, pilots=pilots, y=np.where(np.isnan(self.y), self.y, y.numpy()))


@dataclass(frozen=True)
class Signs:
    """How a file's signs differ from the project's. Applying them twice changes nothing."""

    conjugate: bool = False
    reverse: str | None = None

    def __post_init__(self) -> None:
        one_of("reverse", self.reverse, (None, "rx", "tx", "both"))

    def reverses(self, side: int) -> bool:
        return self.reverse in (("rx", "tx")[side], "both")

    def restored(self, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`results` whose rebuilt channel and antenna gains match the file, entry for entry."""
        axes = {"channel": (-2, -1), "channel_variance": (-2, -1)}
        antennas = axes | {"rx_gain": (-1, None), "tx_gain": (None, -1)}
        return results | {
            name: self.applied(results[name], *antenna_axes)
            for name, antenna_axes in antennas.items()
            if name in results
        }

    def coupling(self, side: int, matrix: np.ndarray | None) -> np.ndarray | None:
        """A side's coupling in the other convention."""
        if matrix is None or matrix.ndim < 2:
            return matrix
        matrix = matrix.conj() if self.conjugate else matrix
        return matrix[..., ::-1, ::-1] if self.reverses(side) else matrix

    def pattern(self, side: int, pattern: Pattern | None) -> Pattern | None:
        """A side's `Pattern` in the other convention."""
        if pattern is None or not (self.conjugate or self.reverses(side)):
            return pattern
        response = self.applied(pattern.response, *[(1, None), (None, 1)][side])
        angles = pattern.azimuths, pattern.elevations
        return Pattern(response, *angles, pattern.whole, frequencies=pattern.frequencies)

    def applied(self, values: np.ndarray, rx: int | None = -2, tx: int | None = -1) -> np.ndarray:
        """`values` in the other convention. `rx` and `tx` are their antenna axes, if any."""
        axes = [axis for i, axis in enumerate((rx, tx)) if axis is not None and self.reverses(i)]
        return np.flip(values.conj() if self.conjugate else values, tuple(axes))
