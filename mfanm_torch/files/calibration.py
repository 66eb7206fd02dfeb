"""Calibration files.

Version 1 holds a `calibration`, in its capture's own signs. Version 2 holds a learned array, in
the project's signs. Its response is named `chains`, since the readers of version 1 look at no
version, and must not take it without the coupling.
"""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..limits import MAX_ANTENNAS, MAX_CHANNEL_ENTRIES, MAX_FREQUENCIES
from ..model.checks import complex_array
from ..model.geometry import Geometry
from ..model.measurement.calibration import Calibration
from .axes import aligned
from .containers import open_container
from .keys import Keys, load_numbers
from .measured import Signs
from .versions import save_arrays, version_of

FORMAT = 2
_SIDES = ("rx", "tx")

Pair = tuple[np.ndarray | None, np.ndarray | None]


@dataclass(frozen=True)
class CalibrationFile:
    """A `response` (P or 1, n_rx, n_tx), and its frequencies `hertz` if it depends on them.

    Attributes:
        couplings, offsets: each side's matrix (n, n), and metres (n, 3) from its nominal positions.
        anchored: whether a learned array's angles are absolute; `None` in version 1.
    """

    response: np.ndarray | None
    hertz: np.ndarray | None = None
    couplings: Pair = (None, None)
    offsets: Pair = (None, None)
    anchored: bool | None = None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "CalibrationFile":
        with open_container(path) as container:
            learned = version_of(path, container, "calibration", FORMAT) > 1
            learned &= "chains" in container.entries
            key = "chains" if learned else "y" if container.kind == "npy" else "calibration"
            if not any(name.lower().endswith(key) for name in container.entries):
                raise ValueError(f"{path} holds no 'calibration': mfanm calibrate writes one")
            keys = Keys(path, container, key)
            response = load_numbers(keys.channel, MAX_CHANNEL_ENTRIES)
            hertz = keys.reals("frequencies", MAX_FREQUENCIES)
            varies = hertz is not None and response.ndim == 3 and len(response) == hertz.size > 1
            stored = cls(response, hertz.ravel() if hertz is not None and varies else None)
            stored = replace(stored, couplings=couplings_in(keys))
            if not learned:
                return stored
            rx, tx = (keys.reals(f"{side}_offsets", 3 * MAX_ANTENNAS) for side in _SIDES)
            anchored = keys.find("anchored")
            stored = replace(stored, offsets=(rx, tx), anchored=bool(anchored and anchored.load(1)))
        if not stored.anchored:
            warnings.warn(
                f"{path} was learned with nothing to anchor it, so the angles are relative: all "
                "may be off by one shift of their sines. Learn it again with one known angle",
                stacklevel=3,
            )
        return stored

    def save(self, path: str | os.PathLike[str]) -> None:
        arrays: dict[str, Any] = {"frequencies": self.hertz, "anchored": self.anchored}
        for side, coupling, offsets in zip(_SIDES, self.couplings, self.offsets, strict=True):
            arrays |= {f"{side}_coupling": coupling, f"{side}_offsets": offsets}
        kept = {name: values for name, values in arrays.items() if values is not None}
        save_arrays(path, FORMAT, chains=self.response, **kept)

    def applied_to(self, geometry: Geometry, signs: Signs | None = None) -> Geometry:
        """The nominal `geometry` with all of this. `signs` are those of its channel file."""
        signs = signs if signs and self.anchored is None else Signs()
        if self.anchored is not None and self.response is not None:
            learned, given = self.response.shape[1:], geometry.shape[1:]
            if learned != given:
                raise ValueError(f"the array was learned for {learned} antennas, not for {given}")
        if any(offsets is not None for offsets in self.offsets):
            geometry = geometry.moved(*self.offsets)
        geometry = geometry.with_coupling(*map(signs.coupling, range(2), self.couplings))
        # Learned chains that are all 1 are not applied, as an uncalibrated geometry is faster.
        if self.response is None or (self.anchored is not None and (self.response == 1).all()):
            return geometry
        response = aligned("the calibration", self._at(self.response, geometry), geometry.shape)
        return geometry.with_calibration(signs.applied(response))

    def _at(self, response: np.ndarray, geometry: Geometry) -> np.ndarray:
        """The `response` at the frequencies of `geometry`."""
        if self.hertz is None:
            return complex_array("the calibration", response)
        known = Calibration.checked(response, (len(self.hertz), *geometry.shape[1:]))
        # Frequencies that were stored in single precision may lie just outside.
        wanted = np.array(geometry.frequencies)
        inside = wanted.clip(self.hertz.min(), self.hertz.max())
        wanted = np.where(np.isclose(inside, wanted, rtol=2e-7, atol=0), inside, wanted)
        return known.at(tuple(self.hertz), tuple(wanted)).values


def couplings_in(keys: Keys) -> Pair:
    """A file's `rx_coupling` and `tx_coupling`."""
    entries = (keys.find(f"{side}_coupling") for side in _SIDES)
    rx, tx = (
        None if entry is None else load_numbers(entry, MAX_CHANNEL_ENTRIES) for entry in entries
    )
    return rx, tx
