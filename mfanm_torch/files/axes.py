"""Which axis of a stored array is which. Roles are letters: batch, snapshot, freq, rx, tx."""

import re
import warnings

import numpy as np

_ROLES = {
    "b": ("b", "batch"),
    "s": ("s", "snapshot", "snapshots", "packet", "packets", "frame", "frames"),
    "f": ("f", "p", "freq", "frequency", "frequencies", "subcarrier", "subcarriers"),
    "r": ("r", "rx", "n_rx", "beam", "beams"),
    "t": ("t", "tx", "n_tx"),
}
_NAMES = {"b": "batch", "s": "snapshot", "f": "freq", "r": "rx", "t": "tx"}


def parse_axes(text: str, shape: tuple[int, ...], n_freq: int) -> str:
    """Roles from words such as "rx,tx,freq", or from letters such as "rtf"."""
    words = re.split(r"[\s,]+", text.strip().lower())
    if len(words) == 1 and set(words[0]) <= set("bsfprt"):
        words = list(words[0])
    letters = {word: role for role, spellings in _ROLES.items() for word in spellings}
    roles = "".join(letters.get(word, "?") for word in words)
    if "?" in roles or any(roles.count(role) > 1 for role in "sfrt"):
        raise ValueError(
            "--axes takes batch, snapshot, freq, rx and tx, the last four at most once each, "
            f"got {text!r}"
        )
    if len(roles) != len(shape):
        raise ValueError(f"--axes names {len(roles)} axes, but the channel has shape {shape}")
    if size_of("f", roles, shape) != n_freq:
        raise ValueError(
            f"--axes {spelled(roles)} gives shape {shape} {size_of('f', roles, shape)} "
            f"frequencies, but there are {n_freq}"
        )
    return roles


def find_axes(shape: tuple[int, ...], n_freq: int, native: bool) -> str:
    """Roles from the axes' lengths, or `ValueError` if they leave a choice.

    In a `native` file the documented order settles a tie, with a warning.
    """
    fitting = [roles for roles in _layouts(len(shape)) if size_of("f", roles, shape) == n_freq]
    if len(shape) == 2 and n_freq == 1 and 1 in shape:
        return "fr" if shape[0] == 1 else "rf"
    if not fitting and n_freq not in shape:
        raise ValueError(
            f"no axis of the channel's shape {shape} has the length of the {n_freq} frequencies"
        )
    if not fitting:
        # The frequencies lie between two other axes, or among those of a batch.
        at = len(shape) - 1 - shape[::-1].index(n_freq)
        others = [("b" * len(shape) + last)[1 - len(shape) :] for last in ("r", "rt")]
        raise _ambiguous(shape, n_freq, [f"{rest[:at]}f{rest[at:]}" for rest in others])
    return _settled(shape, n_freq, fitting, "b" * (len(shape) - 3) + "frt", native)


def timed_axes(shape: tuple[int, ...], n_freq: int, n_times: int, native: bool) -> str:
    """As `find_axes`, for a channel that has an axis of `n_times` snapshots."""
    fitting = [
        roles
        for layout in _layouts(max(len(shape) - 1, 0))
        for roles in (f"{layout[:at]}s{layout[at:]}" for at in range(len(shape)))
        if size_of("s", roles, shape) == n_times and size_of("f", roles, shape) == n_freq
    ]
    if not fitting:
        raise ValueError(
            f"the {n_times} times need an axis of as many snapshots beside that of the {n_freq} "
            f"frequencies, but the channel has shape {shape}: check --times, or pass --axes"
        )
    # Snapshots usually stand where a batch would, and an axis of length 1 is one frequency's.
    fitting = [roles for roles in fitting if "f" in roles] or fitting
    usual = [roles for roles in fitting if roles.replace("s", "b") in _layouts(len(shape))]
    documented = "b" * (len(shape) - 4) + "sfrt"[: len(shape)]
    return _settled(shape, n_freq, usual or fitting, documented, native)


def _settled(
    shape: tuple[int, ...], n_freq: int, fitting: list[str], documented: str, native: bool
) -> str:
    """The one of the `fitting` roles, or in a `native` file the `documented` ones."""
    tied = shape.count(n_freq) > 1 and n_freq > 1
    if len(fitting) == 1 and not tied:
        if len(shape) > 3 and fitting[0] != documented:
            warnings.warn(
                f"reading shape {shape} as {spelled(fitting[0])}; if not, pass --axes", stacklevel=3
            )
        return fitting[0]
    if not (native and documented in fitting):
        raise _ambiguous(shape, n_freq, fitting)
    warnings.warn(
        f"the axes of shape {shape} are ambiguous with {n_freq} frequencies; reading the "
        f"documented order of y, {spelled(documented)}: pass --axes to confirm or change it",
        stacklevel=3,
    )
    return documented


def _ambiguous(shape: tuple[int, ...], n_freq: int, options: list[str]) -> ValueError:
    choices = " or ".join(f"--axes {spelled(roles)}" for roles in options[:2])
    return ValueError(
        f"the axes of shape {shape} are ambiguous with {n_freq} frequencies: name them in order, "
        f"as in {choices}"
    )


def covariance_axes(shape: tuple[int, ...], n_freq: int) -> str:
    """Roles for covariances, whose rows are "r" and columns "t". They are at one end."""
    ends = {True: shape[-2:], False: shape[:2]}
    fitting = set()
    for last in (last for last, pair in ends.items() if len(pair) == 2 and pair[0] == pair[1] > 1):
        rest = shape[:-2] if last else shape[2:]
        # The frequencies are next to the matrix, and one frequency needs no axis.
        near = rest[-1:] if last else rest[:1]
        if near == (n_freq,) or n_freq == 1:
            freq = "f" * (near == (n_freq,))
            batch = "b" * (len(rest) - len(freq))
            fitting.add(f"{batch}{freq}rt" if last else f"rt{freq}{batch}")
    if len(fitting) != 1:
        raise ValueError(
            f"cannot tell the square covariances in shape {shape} with {n_freq} frequencies: name "
            "the axes, with rx for the rows and tx for the columns, as in --axes freq,rx,tx"
        )
    return fitting.pop()


def paired_axes(shape: tuple[int, ...], n_freq: int) -> str:
    """Roles for paired beams, which share one axis."""
    if shape[-2:-1] != (n_freq,):
        raise ValueError(
            f"with paired beams the channel must have shape (..., {n_freq} frequencies, beams), "
            f"got {shape}: name its axes, as in --axes beam,freq"
        )
    return "b" * (len(shape) - 2) + "fr"


def _layouts(ndim: int) -> list[str]:
    """The usual orders: rx then tx, frequency before or after them, and a batch at one end."""
    if ndim < 3:
        return [[], ["r"], ["fr", "rf", "rt"]][ndim]
    batch = "b" * (ndim - 3)
    return list(dict.fromkeys([batch + "frt", batch + "rtf", "rtf" + batch, "frt" + batch]))


def size_of(role: str, roles: str, shape: tuple[int, ...]) -> int:
    return shape[roles.index(role)] if role in roles else 1


def spelled(roles: str) -> str:
    return ",".join(_NAMES[role] for role in roles)


def with_snapshots(roles: str, shape: tuple[int, ...]) -> str | None:
    """The axes with the last batch axis as snapshots, if there is a batch."""
    places = [i for i, role in enumerate(roles) if role == "b" and shape[i] > 1]
    return spelled(f"{roles[: places[-1]]}s{roles[places[-1] + 1 :]}") if places else None


def arranged(values: np.ndarray, roles: str) -> np.ndarray:
    """`values` as (..., P, n_rx, n_tx), or with snapshots as (..., S, P, n_rx, n_tx)."""
    missing = [role for role in "frt" if role not in roles]
    values = values.reshape(values.shape + (1,) * len(missing))
    roles += "".join(missing)
    last = "sfrt" if "s" in roles else "frt"
    return np.moveaxis(values, [roles.index(role) for role in last], range(-len(last), 0))


def aligned(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values` with the axes of `shape`, to which they must broadcast in only one way.

    NumPy leaves out leading axes and MATLAB trailing ones, and a vector may lie along any.
    """
    spare, stored = len(shape) - values.ndim, values.shape
    if values.size == max(stored, default=1):
        vector = [
            (1,) * i + (values.size,) + (1,) * (len(shape) - i - 1) for i in range(len(shape))
        ]
    else:
        vector = []
    padded = [(1,) * spare + stored, stored + (1,) * spare] if spare >= 0 else []
    if spare < 0 and set(stored[spare:]) == {1}:
        padded = [stored[:spare]]

    def fitting(options: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        return [
            option
            for option in dict.fromkeys(options)
            if all(size in (1, full) for size, full in zip(option, shape, strict=True))
        ]

    # A column (n, 1) says where it belongs, as a bare vector does not.
    found = (fitting(padded) if values.ndim > 1 else []) or fitting(vector)
    if not found:
        raise ValueError(f"{name} has shape {stored}, which does not fit the channel's {shape}")
    if len(found) > 1:
        raise ValueError(
            f"{name} has shape {stored}, which fits the channel's {shape} in several ways: store "
            f"it with all axes, as {' or '.join(map(str, found))}"
        )
    return values.reshape(found[0])
