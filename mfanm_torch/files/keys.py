"""Finding a file's arrays by their usual names, in any letter case, group or struct."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.checks import real_array
from .containers import Container
from .containers.entry import Entry

_SPELLINGS = {
    "y": ("y", "h", "channel", "channels", "csi"),
    "frequencies": ("frequencies", "frequency", "freqs", "freq", "f"),
    "spacing": ("spacing", "d"),
}
_COVARIANCES = ("covariance", "covariances", "cov", "r", "rxx")
# In a MATLAB workspace these names count only beside the channel or above it. In another struct
# they likely mean something else, as `car.speed` does.
_COMMON_WORDS = ("speed", "mask", "calibration", "paired")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


class Keys:
    """A file's `channel`, the one that `key` names if given, and the arrays that go with it."""

    def __init__(
        self, path: Any, container: Container, key: str | None = None, covariance: bool = False
    ) -> None:
        self.path, self.container = path, container
        # A lone `R` is more likely a radius.
        self._covariances = [e for e in self._named(_COVARIANCES) if np.prod(e.shape) > 1]
        channels = self._covariances * covariance or self._named(_SPELLINGS["y"])
        self.channel = self._usual_channel(channels) if key is None else self.chosen(key, "--key")
        self._home = _folder(self.channel)
        # What lies beside another channel belongs to that one.
        self._foreign = {_folder(entry) for entry in channels if not self._above(entry)}

    def chosen(self, key: str, flag: str) -> Entry:
        """The entry that the user named with `flag`."""
        if key in self.container.entries:
            return self.container.entries[key]
        # Octave's HDF5 files store `H` as `H/value`, and users may give either name.
        found = self._named((key,)) or self._named((re.sub(r"/value(?=/|$)", "", key),))
        if not found:
            raise ValueError(
                f"{self.path} has no key {key!r}; {self._contents}: choose with {flag}"
            )
        return self._only(found, repr(key), f"choose with {flag}")

    def find(self, name: str) -> Entry | None:
        """The entry for `name` that is nearest to the channel; `None` if it is absent or empty."""
        found = [
            entry
            for entry in self._named(_SPELLINGS.get(name, (name,)))
            if _folder(entry) not in self._foreign
            and (self._above(entry) or name not in _COMMON_WORDS or self.container.kind != "mat")
        ]
        # An empty key says that there is none, so one that is further away is not used instead.
        readable = [entry for entry in found if entry.is_empty or not entry.refusal]
        if found and not readable and name in _COMMON_WORDS:
            self._left_out(found[0])
            return None
        if readable and not any(map(self._above, readable)):
            for entry in filter(self._above, found):
                self._left_out(entry)
        found = readable or found
        above = [entry for entry in found if self._above(entry)]
        exact = [entry for entry in above if _leaf(entry) == name and not entry.is_empty]
        found = exact or above or found
        if above:
            depth = max(len(_folder(entry)) for entry in found)
            found = [entry for entry in found if len(_folder(entry)) == depth]
        found = [entry for entry in found if not entry.is_empty]
        flag = name.replace("_", "-")
        return self._only(found, f"the {name}", f"pass --{flag}") if found else None

    def axes(self) -> Entry | None:
        """What may name the channel's axes: its own attribute, or the nearest key above it."""
        attribute = self.container.entries.get(f"{self.channel.name}/axes")
        above = [entry for entry in self._named(("axes",)) if self._above(entry)]
        nearest = attribute or max(above, key=lambda entry: len(_folder(entry)), default=None)
        return None if nearest is None or nearest.is_empty else nearest

    def reals(self, name: str, most_entries: int) -> np.ndarray | None:
        return load_reals(self.path, self.find(name), most_entries)

    def _usual_channel(self, channels: list[Entry]) -> Entry:
        if not channels:
            other = ", or for a covariance pass --covariance COUNT" * bool(self._covariances)
            raise ValueError(
                f"{self.path} has no channel named y or H; {self._contents}: choose with --key"
                + other
            )
        channels = [
            entry for entry in channels if not (entry.refusal or entry.is_empty)
        ] or channels
        top = [entry for entry in channels if not _folder(entry)]
        found = [entry for entry in top if entry.name == "y"] or top or channels
        channel = self._only(found, "the channel", "choose with --key")
        # A single number, such as a Wi-Fi `channel`, cannot be the data, and needs no warning.
        if rivals := [e for e in channels if e is not channel and np.prod(e.shape) > 1]:
            warnings.warn(
                f"{self.path}: reading {channel.name!r} as the channel, but it holds "
                f"{_listed(rivals)} too: choose with --key, as in --key {rivals[0].name}",
                stacklevel=2,
            )
        return channel

    def _left_out(self, entry: Entry) -> None:
        warnings.warn(
            f"{self.path}: {entry.name!r} is left out, as it {entry.refusal}", stacklevel=3
        )

    def _named(self, spellings: tuple[str, ...]) -> list[Entry]:
        wanted = {_steps(spelling.lower()) for spelling in spellings}
        return [
            entry
            for name, entry in self.container.entries.items()
            if {_steps(name.lower()), (_leaf(entry).lower(),)} & wanted
        ]

    def _above(self, entry: Entry) -> bool:
        """Whether `entry` is beside the channel, or in a group that holds it."""
        return self._home[: len(_folder(entry))] == _folder(entry)

    def _only(self, found: list[Entry], what: str, cure: str) -> Entry:
        if len(found) > 1:
            raise ValueError(f"{self.path}: {what} could be any of {_listed(found)}: {cure}")
        return found[0]

    @property
    def _contents(self) -> str:
        return f"it holds {_listed(self.container.entries.values())}"


def _steps(name: str) -> tuple[str, ...]:
    return tuple(re.split(r"[./]", name.strip("/")))


def _folder(entry: Entry) -> tuple[str, ...]:
    return _steps(entry.name)[:-1]


def _leaf(entry: Entry) -> str:
    return _steps(entry.name)[-1]


def _listed(entries: Iterable[Entry]) -> str:
    return ", ".join(repr(entry.name) for entry in list(entries)[:12]) or "nothing"


def not_complex(entry: Entry) -> ValueError:
    return ValueError(
        f"{entry.path}: {entry.name!r} must be complex, or have a last axis of real and imaginary "
        f"parts, but is not complex and has shape {entry.shape}"
    )


def as_complex(entry: Entry, values: np.ndarray) -> np.ndarray:
    """complex64 for parts of up to 32 bits, else complex128, in this machine's byte order."""
    if values.dtype.kind == "c":
        return values.astype(np.complex64 if values.itemsize == 8 else np.complex128, copy=False)
    fields = {name.lower(): name for name in values.dtype.names or ()}
    parts = [values[fields[name]] for pair in _PARTS if set(pair) == set(fields) for name in pair]
    if not fields and values.shape[-1:] == (2,):
        parts = [values[..., 0], values[..., 1]]
    if not parts or any(part.dtype.kind not in "iuf" for part in parts):
        raise not_complex(entry)
    y = np.empty(parts[0].shape, np.complex64 if parts[0].itemsize <= 4 else np.complex128)
    y.real, y.imag = parts
    return y


def load_reals(path: Any, entry: Entry | None, most_entries: int) -> np.ndarray | None:
    """An entry of the file at `path` that must be real, if it is there."""
    return real_array(f"{path}: {entry.name!r}", entry.load(most_entries)) if entry else None


def load_numbers(entry: Entry, most_entries: int) -> np.ndarray:
    """An entry that may be real or complex."""
    values = entry.load(most_entries)
    if values.dtype.kind not in "biufcV":
        raise ValueError(f"{entry.path}: {entry.name!r} must hold numbers")
    return as_complex(entry, values) if values.dtype.names else values
