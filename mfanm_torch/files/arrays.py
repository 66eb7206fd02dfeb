"""From what a file and the flags say about the arrays to a `Geometry`, and back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..limits import MAX_ANTENNAS, MAX_FREQUENCIES
from ..model.antennas.pattern import Pattern
from ..model.checks import one_of, positive_number, real_array, whole_number
from ..model.geometry import SPEED_OF_LIGHT, Geometry
from .degrees import warn_if_radians
from .keys import Keys
from .length_units import METRES
from .positions import one_row_each, read_positions

_SIDES = ("rx", "tx")
SECTOR_ANGLES = ("doa", "dod", "doa_elevation", "dod_elevation")


@dataclass(frozen=True)
class Arrays:
    """Both arrays, in metres, m/s, Hz and radians. A side with positions needs no spacing.

    A side whose pattern is whole needs neither, as its table holds the positions' phases.
    """

    spacing: Any = None
    positions: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    speed: Any = None
    no_squint_carrier: Any = None
    near_field: Any = None
    sector: Mapping[str, Any] | None = None
    patterns: tuple[Pattern | None, Pattern | None] = (None, None)

    @classmethod
    def given(
        cls,
        spacing: Any = None,
        rx_positions: Any = None,
        tx_positions: Any = None,
        position_unit: str | None = None,
        speed: float | None = None,
        no_squint: bool = False,
        carrier: float | None = None,
        near_field: float | None = None,
        sector: Any = None,
    ) -> "Arrays":
        """As a user gives them. Positions are numbers or a file's name."""
        if no_squint and carrier is None:
            raise ValueError("--no-squint needs the --carrier that sets the arrays' phases")
        rx, tx = (
            _given("rx", rx_positions, position_unit),
            _given("tx", tx_positions, position_unit),
        )
        return cls(
            spacing,
            (rx, tx),
            speed,
            carrier if no_squint else None,
            near_field,
            _named_sector(sector),
        )

    def completed(self, keys: Keys, sizes: tuple[int, int], unit: str | None) -> "Arrays":
        """With what the file says where nothing was given. Its positions are in `unit`."""
        rx, tx = (
            _given(name, keys.reals(f"{name}_positions", 3 * MAX_ANTENNAS), unit)
            if given is None and self.spacing is None
            else given
            for name, given in zip(_SIDES, self.positions, strict=True)
        )
        wanted = ["speed", "no_squint_carrier", "near_field"]
        unplaced = [
            side for side, known in enumerate((rx, tx)) if known is None and sizes[side] > 1
        ]
        if unplaced:
            wanted.append("spacing")
        found: dict[str, Any] = {
            name: keys.reals(name, MAX_FREQUENCIES)
            for name in wanted
            if getattr(self, name) is None
        }
        if (
            "spacing" in found
            and found["spacing"] is None
            and not all(map(self.is_whole, unplaced))
        ):
            raise ValueError(f"{keys.path} holds no spacing: pass --spacing, or the positions")
        if self.sector is None:
            found["sector"] = _stored_sector(keys)
        return replace(self, positions=(rx, tx), **found)

    def is_whole(self, side: int) -> bool:
        pattern = self.patterns[side]
        return pattern is not None and pattern.whole

    def geometry(self, n_rx: int, n_tx: int, hertz: Any) -> Geometry:
        speed = SPEED_OF_LIGHT if self.speed is None else self.speed
        if self.spacing is not None and all(side is None for side in self.positions):
            geometry = Geometry.ula(n_rx, n_tx, hertz, self.spacing, speed)
            geometry = geometry.with_pattern(*self.patterns)
        else:
            rx, tx = self.side(0, n_rx), self.side(1, n_tx)
            geometry = Geometry.from_positions(rx, tx, hertz, speed, patterns=self.patterns)
        if self.no_squint_carrier is not None:
            geometry = geometry.without_squint(self.no_squint_carrier)
        geometry = geometry.with_sector(**self.sector) if self.sector else geometry
        return geometry if self.near_field is None else geometry.with_near_field(self.near_field)

    def side(self, side: int, count: int) -> np.ndarray | None:
        """The positions of the `count` elements of the receive (0) or the transmit (1) array."""
        name, positions = _SIDES[side], self.positions[side]
        whole_number(f"n_{name}", count, 1, MAX_ANTENNAS)
        if positions is None:
            if count == 1:
                return None
            if self.spacing is None and self.is_whole(side):
                return np.zeros((count, 3))
            if self.spacing is None:
                raise ValueError(f"the {name} array needs --spacing or --{name}-positions")
            spacing = real_array("spacing", self.spacing).ravel()[-side]
            return positive_number("spacing", spacing) * np.arange(count)
        # A single antenna's three numbers are its point, which plays no part.
        if count == 1 and positions.size <= 3:
            return None
        if len(positions) != count:
            raise ValueError(
                f"there are {len(positions)} {name} positions, but the data has {count} antennas: "
                "give one row for each"
            )
        return positions


def _stored_sector(keys: Keys) -> dict[str, np.ndarray]:
    """The arguments of `with_sector`, from a file's keys in degrees."""
    sector = {}
    for angle in SECTOR_ANGLES:
        if (degrees := keys.reals(f"{angle}_sector_deg", 2)) is not None:
            warn_if_radians(f"{keys.path}: {angle}_sector_deg", degrees)
            sector[angle] = np.radians(degrees.ravel())
    return sector


def _named_sector(sector: Any) -> Mapping[str, Any] | None:
    """The arguments of `with_sector`. A bare `(low, high)` limits the DOA."""
    if sector is None:
        return None
    named = sector if isinstance(sector, Mapping) else {"doa": sector}
    for name in named:
        one_of("a sector's angle", name, SECTOR_ANGLES)
    return named


def _given(name: str, positions: Any, unit: str | None) -> np.ndarray | None:
    one_of("the position unit", unit or "m", METRES)
    if positions is None:
        return None
    if isinstance(positions, str | os.PathLike):
        return one_row_each(name, read_positions(positions, unit))
    return one_row_each(name, real_array(f"{name} positions", positions) * METRES[unit or "m"])


def geometry_keys(geometry: Geometry) -> dict[str, Any]:
    """The keys from which `geometry` is read back."""
    keys = {
        "frequencies": geometry.frequencies,
        "speed": geometry.speed,
        "no_squint_carrier": geometry.carrier,
        "near_field": geometry.nearest,
        "calibration": geometry.calibration and geometry.calibration.values,
    }
    for name, coupling in zip(_SIDES, geometry.couplings, strict=True):
        keys[f"{name}_coupling"] = coupling and coupling.values
    for angle, sector in zip(SECTOR_ANGLES, geometry.sectors, strict=False):
        if sector and sector.azimuth:
            low, high = np.degrees(sector.azimuth)
            keys[f"{angle}_sector_deg"] = (low, high - 360 * (high > 360))
        if sector and sector.elevation:
            keys[f"{angle}_elevation_sector_deg"] = tuple(np.degrees(sector.elevation))
    if any(geometry.positions):
        keys |= {f"{name}_positions": geometry.points(i) for i, name in enumerate(_SIDES)}
    else:
        keys["spacing"] = (
            geometry.spacing if len(set(geometry.spacing)) > 1 else geometry.spacing[0]
        )
    return {name: value for name, value in keys.items() if value is not None}
