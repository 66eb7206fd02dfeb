"""Channel files that hold sample covariances."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from .containers.entry import Entry
from .keys import as_complex
from .measured import Measured

HINT = (
    "is square and Hermitian, like a covariance: if it is one, pass --covariance with the number "
    "of snapshots in it"
)
# The entries of one scene's snapshots, and of all scenes'.
_MOST_EACH, _MOST_IN_ALL = 2**22, 2**26
_ROUNDING = 1e-4


def check_covariances(matrices: np.ndarray) -> None:
    """Refuse (..., n, n) whose NaNs are not those of whole antennas."""
    missing = np.isnan(matrices.diagonal(0, -2, -1))[..., None]
    if (np.isnan(matrices) != (missing | missing.swapaxes(-1, -2))).any():
        raise ValueError("a covariance may lack whole antennas or frequencies, but no single entry")


def with_snapshots_of(data: Measured) -> Measured:
    """`data` with snapshots (..., S, P, n, 1) in place of its covariances, if it holds those."""
    if (count := data.covariance) is None:
        return data
    from ..model.measurement.covariance import snapshots_from

    scenes, (n_freq, n) = math.prod(data.y.shape[:-3]), data.y.shape[-3:-1]
    most = max(min(_MOST_EACH, _MOST_IN_ALL // scenes) // (n_freq * n), n)
    if count > most:
        warnings.warn(
            f"to bound the memory, the covariance counts as {most:,} snapshots, not {count:,}: "
            f"error bars are up to {math.sqrt(count / most):.2g} times wider, and the weakest "
            "sources may be missed",
            stacklevel=3,
        )
    y = snapshots_from(np.nan_to_num(data.y), min(count, most))
    np.copyto(y, np.nan, where=np.isnan(data.y.diagonal(0, -2, -1))[..., None, :, :, None])
    return replace(data, y=y, snapshots=True, covariance=None)


def looks_like_covariance(matrices: np.ndarray) -> bool:
    """Whether all of (..., n, n) are Hermitian, with powers on their diagonals."""
    if matrices.ndim < 2 or not 1 < matrices.shape[-1] == matrices.shape[-2]:
        return False
    # A row and its column first, which is all that a large batch of channels costs.
    for part in (slice(1), slice(None)):
        rows, columns = matrices[..., part, :], matrices[..., part].swapaxes(-1, -2)
        slack = _ROUNDING * np.fmax.reduce(np.abs(rows), axis=(-2, -1), keepdims=True)
        if (np.abs(rows - columns.conj()) > slack).any():
            return False
    powers = matrices.diagonal(0, -2, -1).real
    return bool((powers > 0).any() and not (powers < 0).any())


@contextmanager
def hinting(entry: Entry) -> Iterator[None]:
    """Adds to a refusal that the channel `entry` looks like a covariance, if it does."""
    try:
        yield
    except ValueError as error:
        likely = False
        with suppress(ValueError):
            values = as_complex(entry, entry.load(_MOST_EACH))
            likely = looks_like_covariance(values) or looks_like_covariance(values.T)
        if not likely:
            raise
        raise ValueError(f"{error}. Also, {entry.name!r} {HINT}") from None
