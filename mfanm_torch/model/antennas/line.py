"""A uniform line in wavelengths, which is all that the relaxation knows of an array."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def common_step(values: np.ndarray, most_steps: int, slack: float) -> float | None:
    """The largest step of which all positive `values` are multiples, to within `slack`."""
    smallest, largest = values.min(), values.max()
    for parts in range(1, int(most_steps * smallest / largest + 1e-6) + 1):
        step = largest / round(largest * parts / smallest)
        if np.abs(values / step - np.round(values / step)).max() <= min(slack / step, 0.02):
            return float(step)
    return None


@dataclass(frozen=True)
class Side:
    """A uniform line of `n` elements that are `nu[p]` wavelengths apart at frequency p."""

    n: int
    nu: tuple[float, ...]

    @cached_property
    def base(self) -> float | None:
        """The largest number of which every `nu[p]` is a whole multiple, if there is one."""
        return common_step(np.array(self.nu), 1024, 1e-10 * max(self.nu))

    @property
    def alias_period(self) -> float | None:
        """The shift of a sine that changes nothing, if one fits between -1 and 1."""
        return 1 / self.base if self.base and self.base > 0.5 - 1e-9 and self.n > 1 else None

    @property
    def resolution(self) -> float:
        """The sine from a beam's peak to its first null, at the highest frequency."""
        return 1 / (max(self.nu) * self.n) if self.n > 1 else math.inf

    @cached_property
    def slopes(self) -> np.ndarray:
        """Phase per unit sine (P, n), in radians, about the array's centre."""
        return -2 * np.pi * np.outer(self.nu, np.arange(self.n) - (self.n - 1) / 2)

    def grid(self, oversampling: float) -> np.ndarray:
        """Sines that cover the distinguishable directions, `oversampling` per resolution."""
        width = self.alias_period or 2.0
        count = max(1, math.ceil(oversampling * width / self.resolution))
        return ((np.arange(count) + 0.5) / count - 0.5) * width
