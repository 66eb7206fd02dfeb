"""Angles that files and flags give in degrees."""

import warnings
from typing import Any

import numpy as np


def warn_if_radians(name: str, degrees: Any) -> None:
    """Warn of `degrees` that are so small, or so small and odd, that they are likelier radians."""
    sizes = np.abs(np.asarray(degrees, float))
    widest = sizes.max(initial=0)
    # People who mean a few degrees give whole or half ones.
    is_round = np.allclose(2 * sizes, np.round(2 * sizes), rtol=0, atol=1e-4)
    if 0 < widest <= (np.pi / 2 if is_round else 2 * np.pi + 1e-3):
        warnings.warn(
            f"{name} is read in degrees, but reaches only {widest:.3g}: if that is in radians, "
            f"give it in degrees ({np.degrees(widest):.3g})",
            stacklevel=3,
        )
