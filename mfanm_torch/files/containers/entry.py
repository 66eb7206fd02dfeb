"""An array in a file, whose shape is known before it is loaded."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_LONGEST_TEXT = 256
# The refusal of an empty value that is stored without a shape, such as Python's `None`.
EMPTY = "is empty"


@dataclass(frozen=True)
class Entry:
    """An array in a file. `refusal` says why it cannot be read, and `doubt` why it may be wrong.

    `is_complex` is `None` where the file's listing does not tell. A field of a struct is named
    as in MATLAB, `run.H` or `runs(2).H`, and a member of an HDF5 group `run/H`.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    is_complex: bool | None
    fetch: Callable[[], Any]
    refusal: str | None = None
    doubt: str | None = None

    @classmethod
    def refused(cls, path: Path, name: str, refusal: str) -> "Entry":
        return cls(path, name, (), None, lambda: None, refusal)

    @classmethod
    def holding(cls, path: Path, name: str, values: np.ndarray) -> "Entry":
        return cls(path, name, values.shape, values.dtype.kind == "c", lambda: values)

    @property
    def is_empty(self) -> bool:
        """Whether it is `[]`, which people save for what they do not have."""
        return self.refusal == EMPTY or 0 in self.shape

    def check(self, most_entries: int) -> None:
        if self.refusal:
            raise ValueError(f"{self.path}: {self.name!r} {self.refusal}")
        if math.prod(self.shape) > most_entries:
            raise ValueError(
                f"{self.path}: {self.name!r} has shape {self.shape}, over the limit of "
                f"{most_entries:,} entries"
            )

    def load(self, most_entries: int) -> np.ndarray:
        self.check(most_entries)
        if self.doubt:
            warnings.warn(f"{self.path}: {self.name!r} {self.doubt}", stacklevel=2)
        with damage_reported(self.path):
            return np.asarray(self.fetch())


class RefusedError(ValueError):
    """A refusal with its own message, which is not to be reported as damage."""


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except RefusedError:
        raise
    except MemoryError:
        raise ValueError(
            f"{path} does not fit in the memory: split it into several files"
        ) from None
    except Exception as error:  # each library reports damage with errors of its own
        raise ValueError(f"{path} is truncated or damaged ({str(error)[:120]})") from None


def refusal_of(dtype: np.dtype) -> str | None:
    if dtype.hasobject:
        return "holds pickled objects, which are never opened: save plain numeric arrays"
    if dtype.itemsize > (4 * _LONGEST_TEXT if dtype.kind in "SU" else 32):
        return "does not hold numbers"
    return None
