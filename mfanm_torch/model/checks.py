"""Checks of scalar arguments, with errors that say what was expected."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, got {value!r}")
    return number


def as_array(value: Any) -> np.ndarray:
    """`value` (a number, sequence, array or tensor) as an array; of objects if it is ragged."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj()
    try:
        return np.asarray(value)
    except (TypeError, ValueError):
        return np.asarray(None)


def complex_array(name: str, value: Any) -> np.ndarray:
    """Real or complex `value` as a finite complex128 array."""
    array = as_array(value)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got {str(value)[:40]!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array.astype(np.complex128)


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 array."""
    array = as_array(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, got {str(value)[:40]!r}")
    return array.astype(np.float64)


def positive_number(name: str, value: Any) -> float:
    array = real_array(name, value)
    if array.size != 1 or not 0 < array.item() < math.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {str(value)[:40]}")
    return array.item()


def finite_number(name: str, value: Any) -> float:
    array = real_array(name, value)
    if array.size != 1 or not math.isfinite(array.item()):
        raise ValueError(f"{name} must be one finite number, got {str(value)[:40]}")
    return array.item()


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
