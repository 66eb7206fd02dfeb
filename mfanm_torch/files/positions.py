"""Element positions from files, and whether they suit the band."""

import csv
import os
import warnings
from pathlib import Path

import numpy as np

from ..limits import MAX_ANTENNAS
from ..model.antennas.positions import typical_spacing
from ..model.checks import one_of, real_array
from .containers import first_bytes, open_container
from .length_units import METRES
from .position_documents import document_table, is_document, xml_table
from .position_table import Table, coordinates
from .position_text import text_table
from .text import plain_text

_MOST_BYTES = 2**20
# The plausible spacing and width, in wavelengths. The first is low enough to catch inches that were
# read as metres, which turn half a wavelength into 20.
_WIDEST_SPACING, _LEAST_WIDTH = 5.0, 0.1


def read_positions(source: str | os.PathLike[str], unit: str | None = None) -> np.ndarray:
    """The table of a text, JSON, YAML, XML or .npy file, in metres and in the channels' order.

    `unit` is that of numbers that name none. Where the file names its coordinates, the result is
    (n, 3).
    """
    path = Path(source)
    if unit is not None:
        one_of("the position unit", unit, METRES)
    head = first_bytes(path)
    if head.startswith(b"\x93NUMPY"):
        with open_container(path) as container:
            values = container.entries["y"].load(3 * MAX_ANTENNAS)
        return real_array(str(path), values) * METRES[unit or "m"]
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"is far too long for the limit of {MAX_ANTENNAS:,} positions")
        return coordinates(_table(plain_text(path.read_bytes()), path.suffix.lower()), unit)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _table(text: str, suffix: str) -> Table:
    if text.lstrip().startswith("<"):
        return xml_table(text)
    if suffix in (".json", ".yaml", ".yml") or is_document(text):
        return document_table(text)
    return text_table(text)


def one_row_each(name: str, positions: np.ndarray) -> np.ndarray:
    """`positions` with a row for each element, if they were plainly given as columns."""
    if positions.ndim == 2 and (len(positions) == 1 or len(positions) <= 3 < positions.shape[1]):
        return positions.T
    if positions.shape in ((2, 2), (3, 3)) and positions[:, -1].any() > positions[-1].any():
        warnings.warn(
            f"reading each row of the {name} positions as one element: if the rows are the "
            "coordinates, transpose them",
            stacklevel=2,
        )
    return np.atleast_1d(positions)


def check_size(points: np.ndarray, speed: float, low: float, high: float) -> None:
    """Warn if `points` (n, 3) are too far apart or too close for waves of `low` to `high` Hz."""
    spacing, middle = typical_spacing(points), np.sqrt(low * high)
    if not spacing:
        return
    width = np.linalg.norm(np.ptp(points, axis=0))
    if spacing * middle / speed > _WIDEST_SPACING:
        size = f"elements are {spacing:.3g} m apart, {spacing * middle / speed:.3g} wavelengths"
        size += f" at {middle:.3g} Hz"
    elif width * high / speed < _LEAST_WIDTH:
        size = (
            f"width is {width:.3g} m, only {width * high / speed:.2g} wavelengths at {high:.3g} Hz"
        )
    else:
        return
    warnings.warn(
        f"the array's {size}: check the unit of its spacing or positions (--position-unit), the "
        "frequencies and the speed",
        stacklevel=2,
    )
