"""Channel files: read as their owners keep them, and written in the documented layout."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..limits import MAX_FILE_ENTRIES, MAX_FREQUENCIES, MAX_PATHS
from ..model.checks import positive_number, real_array
from ..model.geometry import SPEED_OF_LIGHT, Geometry
from .axes import arranged, find_axes, parse_axes, size_of, spelled
from .containers import Container, Entry, open_container

FORMAT = 1
# Not plain "format": other keys of a user's file are ignored, and that one may be theirs.
_FORMAT_KEY = "mfanm_format"
_NAMES = {
    "y": ("y", "h", "channel", "channels", "csi"),
    "frequencies": ("frequencies", "frequency", "freqs", "freq", "f"),
    "spacing": ("spacing", "d"),
    "speed": ("speed",),
}
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_TRUTH = ("true_doa_deg", "true_dod_deg", "true_delay_s", "true_power")


def load_channels(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    frequencies: Any = None,
    spacing: Any = None,
    speed: float | None = None,
    carrier: float | None = None,
    conjugate: bool = False,
) -> tuple[Geometry, np.ndarray]:
    """The geometry and the complex `y` (..., P, n_rx, n_tx) of a .npz, .npy, .mat or HDF5 file.

    Args:
        key: the channel's name in the file, if it is not a usual one.
        axes: the stored axes in order, such as "rx,tx,freq", if their lengths do not tell.
        frequencies, spacing, speed: Hz, metres and m/s, to supply or override the file's.
        carrier: Hz to add to frequencies that are baseband offsets.
        conjugate: for data whose phase advances with distance, `exp(+j k d)`.
    """
    with open_container(path) as container:
        _check_format(path, container)
        entry = _channel_entry(path, container, key)
        if math.prod(entry.shape) > 2 * MAX_FILE_ENTRIES or entry.refusal:
            entry.load(MAX_FILE_ENTRIES)
        hertz = _with_carrier(_setting(path, container, "frequencies", frequencies), carrier)
        spacing = _setting(path, container, "spacing", spacing)
        speed = _setting(path, container, "speed", speed, SPEED_OF_LIGHT)
        if axes is None and _FORMAT_KEY in container.entries and "axes" in container.entries:
            axes = str(container.entries["axes"].load(1).item())
        native = container.kind == "npz" and entry.name == "y"

        def layout(shape: tuple[int, ...]) -> tuple[str, Geometry]:
            if not math.prod(shape):
                raise ValueError(f"{path}: {entry.name!r} is empty, with shape {shape}")
            roles = (
                parse_axes(axes, shape, hertz.size)
                if axes
                else find_axes(shape, hertz.size, native)
            )
            sizes = (size_of(role, roles, shape) for role in "rt")
            return roles, Geometry.ula(next(sizes), next(sizes), hertz, spacing, speed)

        # Every limit is checked on the declared shape, before the channel is read.
        paired = entry.shape[-1:] == (2,) and entry.is_complex is not True
        if entry.is_complex is False and not paired:
            raise ValueError(_not_complex(entry))
        early = (
            None
            if paired and entry.is_complex is None
            else layout(entry.shape[: -1 if paired else None])
        )
        y = _as_complex(entry, entry.load(MAX_FILE_ENTRIES * (1 + paired)))
        roles, geometry = early or layout(y.shape)
    if not np.isfinite(y).all():
        raise ValueError(f"{path}: {entry.name!r} must be finite, but holds NaN or infinity")
    return geometry, np.ascontiguousarray(arranged(y.conj() if conjugate else y, roles))


def load_truth(path: str | os.PathLike[str], channels: int) -> dict[str, np.ndarray]:
    """The file's `true_*` keys, each (channels, L), with NaN for those that it lacks."""
    with open_container(path) as container:
        found = {
            name: real_array(name, container.entries[name].load(16 * MAX_PATHS * channels))
            for name in _TRUTH
            if name in container.entries
        }
    sizes = {values.size for values in found.values()}
    if len(sizes) != 1 or (size := sizes.pop()) % channels or not found.keys() & set(_TRUTH[:2]):
        raise ValueError(f"{path} has no true_doa_deg or true_dod_deg with one row per channel")
    return {name: found.get(name, np.full(size, np.nan)).reshape(channels, -1) for name in _TRUTH}


def save_channels(
    path: str | os.PathLike[str], geometry: Geometry, y: np.ndarray, **extra: Any
) -> None:
    """Write `y` (..., P, n_rx, n_tx) and its geometry to a .npz file, atomically."""
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"channels are written as .npz, got {path}")
    arrays: dict[str, Any] = {
        _FORMAT_KEY: FORMAT,
        "y": y,
        "axes": spelled("b" * (y.ndim - 3) + "frt"),
        "frequencies": geometry.frequencies,
        "spacing": geometry.spacing if len(set(geometry.spacing)) > 1 else geometry.spacing[0],
        "speed": geometry.speed,
    }
    with atomic_write(path) as stream:
        np.savez(stream, **arrays, **extra)


def _check_format(path: Any, container: Container) -> None:
    if _FORMAT_KEY in container.entries:
        version = positive_number(_FORMAT_KEY, container.entries[_FORMAT_KEY].load(1))
        if version > FORMAT:
            raise ValueError(
                f"{path} has channel format {version:g}, newer than this release's {FORMAT}: "
                "upgrade mfanm-torch"
            )


def _matches(container: Container, spellings: tuple[str, ...]) -> list[Entry]:
    """Entries so named in any letter case and group. The first spelling, exactly, stands alone."""
    if spellings[0] in container.entries:
        return [container.entries[spellings[0]]]
    wanted = {spelling.lower().strip("/") for spelling in spellings}
    return [
        entry
        for name, entry in container.entries.items()
        if {name.lower(), name.lower().rsplit("/", 1)[-1]} & wanted
    ]


def _listed(entries: Any) -> str:
    return ", ".join(repr(entry.name) for entry in list(entries)[:12]) or "nothing"


def _channel_entry(path: Any, container: Container, key: str | None) -> Entry:
    found = _matches(container, _NAMES["y"] if key is None else (key,))
    if len(found) > 1:
        raise ValueError(f"{path}: the channel could be any of {_listed(found)}: choose with --key")
    if not found:
        wanted = "channel named y or H" if key is None else f"key {key!r}"
        raise ValueError(
            f"{path} has no {wanted}; it holds {_listed(container.entries.values())}: "
            "choose with --key"
        )
    return found[0]


def _setting(path: Any, container: Container, name: str, given: Any, default: Any = None) -> Any:
    if given is not None:
        return real_array(name, given)
    found = _matches(container, _NAMES[name])
    if len(found) > 1:
        raise ValueError(f"{path}: the {name} could be any of {_listed(found)}: pass --{name}")
    if found:
        return real_array(f"{path}: {found[0].name!r}", found[0].load(MAX_FREQUENCIES))
    if default is None:
        raise ValueError(f"{path} holds no {name}: pass --{name}")
    return default


def _with_carrier(hertz: np.ndarray, carrier: float | None) -> np.ndarray:
    if carrier is None:
        if hertz.size and hertz.min() <= 0:
            raise ValueError(
                f"frequencies must be positive, got {hertz.min():g} Hz: if they are baseband "
                "offsets, pass --carrier"
            )
        return hertz
    carrier = positive_number("carrier", carrier)
    if hertz.size and hertz.min() > carrier / 2:
        raise ValueError(
            f"frequencies from {hertz.min():g} Hz are no baseband offsets around a carrier of "
            f"{carrier:g} Hz: leave out --carrier, or check its unit"
        )
    return hertz + carrier


def _not_complex(entry: Entry) -> str:
    return (
        f"{entry.path}: {entry.name!r} must be complex, or have a last axis of real and imaginary "
        f"parts, but is not complex and has shape {entry.shape}"
    )


def _as_complex(entry: Entry, values: np.ndarray) -> np.ndarray:
    """complex64 for parts of up to 32 bits, else complex128, in this machine's byte order."""
    if values.dtype.kind == "c":
        return values.astype(np.complex64 if values.itemsize == 8 else np.complex128, copy=False)
    fields = {name.lower(): name for name in values.dtype.names or ()}
    parts = [values[fields[name]] for pair in _PARTS if set(pair) == set(fields) for name in pair]
    if not fields and values.shape[-1:] == (2,):
        parts = [values[..., 0], values[..., 1]]
    if not parts or any(part.dtype.kind not in "iuf" for part in parts):
        raise ValueError(_not_complex(entry))
    y = np.empty(parts[0].shape, np.complex64 if parts[0].itemsize <= 4 else np.complex128)
    y.real, y.imag = parts
    return y
