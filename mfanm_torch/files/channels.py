"""Channel files: read as their owners keep them, and written in the documented layout."""

import math
import os
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..limits import MAX_CHANNEL_ENTRIES, MAX_FILE_ENTRIES, MAX_FREQUENCIES, MAX_PATHS
from ..model.checks import as_array, complex_array, positive_number, real_array, whole_number
from ..model.geometry import Geometry
from .arrays import Arrays, geometry_keys
from .axes import (
    aligned,
    arranged,
    covariance_axes,
    find_axes,
    paired_axes,
    parse_axes,
    size_of,
    spelled,
    timed_axes,
    with_snapshots,
)
from .beams import Beams, beam_keys
from .calibration import CalibrationFile, couplings_in
from .containers import open_container
from .covariances import HINT, check_covariances, hinting, looks_like_covariance, with_snapshots_of
from .extras import NONE, Extras, extra_keys
from .keys import Keys, as_complex, load_numbers, not_complex
from .measured import Measured, Signs
from .positions import check_size
from .versions import FORMAT_KEY, save_arrays, version_of

if TYPE_CHECKING:
    from ..model.measurement.pilots import Pilots

# Version 2 adds the coupling, the patterns and the motion, which version 1's readers would ignore.
FORMAT = 2
_TRUTH = ("true_doa_deg", "true_dod_deg", "true_delay_s", "true_power")
_MORE_TRUTH = (
    "true_doa_elevation_deg",
    "true_dod_elevation_deg",
    "true_rx_range_m",
    "true_tx_range_m",
    "true_doppler_hz",
)
_LONGEST_AXES = 256


def load_channels(path: str | os.PathLike[str], **options: Any) -> tuple[Geometry, np.ndarray]:
    """The geometry and the complex `y` (..., P, n_rx, n_tx) of a file; NaN where not measured.

    It takes the options of `load_measurement`, which also reads files that hold beams.
    """
    data = load_measurement(path, **options)
    if data.pilots is not None:
        raise ValueError(f"{path} was measured through beams: read it with load_measurement")
    return data.geometry, data.y


def load_measurement(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    mask: str | None = None,
    frequencies: Any = None,
    spacing: Any = None,
    rx_positions: Any = None,
    tx_positions: Any = None,
    position_unit: str | None = None,
    speed: float | None = None,
    carrier: float | None = None,
    no_squint: bool = False,
    near_field: float | None = None,
    sector: Any = None,
    calibration: Any = None,
    conjugate: bool = False,
    reverse: str | None = None,
    whiten: bool = False,
    covariance: int | None = None,
    as_snapshots: bool = True,
    rx_pattern: Any = None,
    tx_pattern: Any = None,
    whole_pattern: bool = False,
    times: Any = None,
    rx_times: Any = None,
    tx_times: Any = None,
) -> Measured:
    """The `geometry`, `y`, `snapshots`, `mask` and `pilots` of a channel file.

    Args:
        key, mask: the names of the channel and its mask in the file, if not the usual ones.
        axes: the stored axes in order, such as "rx,tx,freq,snapshot", if their lengths do not tell.
        frequencies, spacing, speed: Hz, metres and m/s, to supply or override the file's.
        rx_positions, tx_positions: likewise, as numbers or as the name of a text file.
        position_unit: "m", "cm", "mm", "um" or "in", for positions that name none.
        carrier: Hz to add to frequencies that are baseband offsets.
        no_squint: the arrays' phases are those of the `carrier` at every frequency.
        near_field: the metres from which spherical waves are looked for.
        sector: the DOA's `(low, high)` in radians, or a dictionary of `with_sector`'s arguments.
        calibration: a response in the file's own signs, or a file that holds one.
        conjugate: for data whose phase advances with delay, `exp(+2j pi f delay)`.
        reverse: "rx", "tx" or "both", for lines whose angles come out mirrored.
        whiten: for noise that enters at the antennas, before the receive beams.
        covariance: the file holds means of `x x^H` over so many snapshots.
        as_snapshots: `y` is then what `snapshots_from` gives, to be estimated with `delays=False`.
            Otherwise it is the covariances themselves, which serves an `Estimator` at any count.
        rx_pattern, tx_pattern: a `Pattern` in the file's own signs, or a file that holds a table.
        whole_pattern: the tables of files hold the positions' phases too.
        times, rx_times, tx_times: as for `with_motion`, or the names of keys that hold them.
    """
    signs = Signs(conjugate, reverse)
    arrays = Arrays.given(
        spacing,
        rx_positions,
        tx_positions,
        position_unit,
        speed,
        no_squint,
        carrier,
        near_field,
        sector,
    )
    if covariance is not None:
        covariance = whole_number("the covariance's count of snapshots", covariance, 1)
    with ExitStack() as stack:
        container = stack.enter_context(open_container(path))
        version_of(path, container, "channel", FORMAT)
        keys = Keys(path, container, key, bool(covariance))
        if not covariance:
            stack.enter_context(hinting(keys.channel))
        keys.channel.check(2 * MAX_FILE_ENTRIES)
        hertz = _frequencies(keys, frequencies, carrier, no_squint)
        kept, beams = hertz != 0, Beams.read(keys)
        extras = Extras((rx_pattern, tx_pattern), whole_pattern, (times, rx_times, tx_times))
        extras = extras.completed(keys, hertz)
        n_times = 0 if extras.times[0] is None else as_array(extras.times[0]).size

        # Every limit is checked on the declared shape, before the channel is read.
        shape = _complex_shape(keys)
        named = (
            parse_axes(axes, shape, hertz.size) if axes else _stored_roles(keys, shape, hertz.size)
        )
        roles = named or _usual_roles(
            keys, shape, hertz.size, n_times, beams.paired, bool(covariance)
        )
        n_freq, rows, columns = (size_of(role, roles, shape) for role in "frt")
        if covariance and (rows != columns or "s" in roles or beams.tx is not None):
            raise ValueError(
                "covariances must be square, with no snapshot axis and no transmit beams, got "
                f"{spelled(roles)} of shape {shape}"
            )
        sizes = beams.antennas(n_freq, rows, 1 if covariance else columns)
        arrays = replace(arrays, patterns=extras.tables(signs)).completed(
            keys, sizes, position_unit
        )
        if any(signs.reverses(i) and side is not None for i, side in enumerate(arrays.positions)):
            raise ValueError(
                "--reverse is for lines given by a spacing: mend the positions instead"
            )
        geometry = extras.with_motion(arrays.geometry(*sizes, hertz[kept]), signs)
        if geometry.motion:
            roles = _over_time(
                roles, shape, len(geometry.motion.times), bool(named), bool(covariance)
            )
        if known := _calibration(keys, calibration, geometry, roles, kept):
            geometry = known.applied_to(geometry, signs)
        y = _channel(keys, mask)

    y = arranged(y, roles)
    if not kept.all():
        warnings.warn(f"{path}: the bin at 0 Hz has no direction, and is dropped", stacklevel=2)
        y = y[..., kept, :, :]
    _check_values(keys, y)
    for side in range(2):
        if not arrays.is_whole(side):
            check_size(geometry.points(side), geometry.speed, hertz[kept].min(), hertz.max())
    antenna_axes = [-2 if beams.rx is None else None, -1 if beams.tx is None else None]
    if covariance:
        check_covariances(y)
        # A covariance's columns are the receive antennas too.
        antenna_axes[1] = None
        y = y[..., ::-1] if signs.reverses(0) and beams.rx is None else y
    elif looks_like_covariance(y):
        warnings.warn(f"{path}: {keys.channel.name!r} {HINT}", stacklevel=2)
    y = signs.applied(y, *antenna_axes)
    data = Measured(
        geometry,
        np.ascontiguousarray(y[..., 0] if beams.paired else y),
        "s" in roles,
        beams.pilots(kept, signs),
        None if named or covariance or geometry.motion else with_snapshots(roles, shape),
        covariance,
    )
    data = with_snapshots_of(data) if as_snapshots else data
    return data.whitened() if whiten else data


def load_truth(path: str | os.PathLike[str], channels: int) -> dict[str, np.ndarray]:
    """The file's `true_*` keys, each (channels, L), with NaN for the usual ones that it lacks.

    A plain vector that cannot be shared out among the channels holds for each of them.
    """
    with open_container(path) as container:
        found = {
            name: real_array(name, container.entries[name].load(16 * MAX_PATHS * channels))
            for name in _TRUTH + _MORE_TRUTH
            if name in container.entries
        }
    found = {
        name: np.tile(values, (channels, 1))
        if values.ndim < 2 and values.size % channels
        else values
        for name, values in found.items()
    }
    sizes = {values.size for values in found.values()}
    if len(sizes) != 1 or (size := sizes.pop()) % channels or not found.keys() & set(_TRUTH[:2]):
        raise ValueError(f"{path} has no true_doa_deg or true_dod_deg with one row per channel")
    shape = (channels, size // channels)
    found = dict.fromkeys(_TRUTH, np.full(size, np.nan)) | found
    return {name: values.reshape(shape) for name, values in found.items()}


def load_true_channel(path: str | os.PathLike[str], shape: tuple[int, ...]) -> np.ndarray:
    """The file's `true_channel`, in this `shape` (B, [S,] P, n_rx, n_tx)."""
    with open_container(path) as container:
        entry = container.entries.get("true_channel")
        if (
            entry is None
            or math.prod(entry.shape) != math.prod(shape)
            or entry.shape[-3:] != shape[-3:]
        ):
            raise ValueError(f"{path} has no true_channel of shape {shape}")
        return entry.load(MAX_FILE_ENTRIES).reshape(shape)


def save_channels(
    path: str | os.PathLike[str],
    geometry: Geometry,
    y: np.ndarray,
    snapshots: bool = False,
    pilots: "Pilots | None" = None,
    **extra: Any,
) -> None:
    """Write `y`, as an estimator takes it, and what it was measured with to a .npz file."""
    core = "s" * snapshots + ("fr" if pilots and pilots.paired else "frt")
    axes = spelled("b" * (y.ndim - len(core)) + core)
    later = extra_keys(geometry)
    keys = geometry_keys(geometry) | later | beam_keys(pilots) | extra
    save_arrays(path, FORMAT if later or any(geometry.couplings) else 1, y=y, axes=axes, **keys)


def _frequencies(keys: Keys, given: Any, carrier: float | None, no_squint: bool) -> np.ndarray:
    """Absolute frequencies (P,), among which may be 0."""
    if given is None and (given := keys.reals("frequencies", MAX_FREQUENCIES + 1)) is None:
        raise ValueError(f"{keys.path} holds no frequencies: pass --frequencies")
    hertz = real_array("frequencies", given)
    if not hertz.size or hertz.squeeze().ndim > 1:
        raise ValueError(f"frequencies must be a vector, got shape {hertz.shape}")
    hertz = hertz.ravel()
    if carrier is None:
        if hertz.min() < 0 or not hertz.any():
            raise ValueError(
                f"frequencies must be positive, got {hertz.min():g} Hz: if they are baseband "
                "offsets, pass --carrier"
            )
        return hertz
    carrier = positive_number("carrier", carrier)
    if hertz.min() <= carrier / 2:
        return hertz + carrier
    if no_squint:
        return hertz
    raise ValueError(
        f"frequencies from {hertz.min():g} Hz are no baseband offsets around a carrier of "
        f"{carrier:g} Hz: leave out --carrier, or check its unit"
    )


def _stored_roles(keys: Keys, shape: tuple[int, ...], n_freq: int) -> str | None:
    """From the file's own `axes`. In a file that we did not write, they may mean something else."""
    if (entry := keys.axes()) is None:
        return None
    try:
        words = entry.load(_LONGEST_AXES).ravel().tolist()
        text = ",".join(word.decode() if isinstance(word, bytes) else str(word) for word in words)
        return parse_axes(text, shape, n_freq) if text.strip() else None
    except ValueError as error:
        cause = str(error).replace("--axes", repr(entry.name)).removeprefix(f"{keys.path}: ")
        if FORMAT_KEY in keys.container.entries:
            raise ValueError(f"{keys.path}: {cause}: pass --axes") from None
        warnings.warn(f"{keys.path}: its own axes are left out, as {cause}", stacklevel=3)
        return None


def _complex_shape(keys: Keys) -> tuple[int, ...]:
    """The channel's shape, less a last axis of real and imaginary parts."""
    entry = keys.channel
    if not math.prod(entry.shape):
        raise ValueError(f"{keys.path}: {entry.name!r} is empty, with shape {entry.shape}")
    if entry.is_complex is not True and entry.shape[-1:] == (2,):
        # A last axis of 2 is two antennas if the array is complex, and else its real and imaginary
        # parts. The listing of a .mat file does not say which, so that array must be loaded.
        two_parts = entry.is_complex is False or entry.load(2 * MAX_FILE_ENTRIES).dtype.kind != "c"
        return entry.shape[: -1 if two_parts else None]
    if entry.is_complex is False:
        raise not_complex(entry)
    entry.check(MAX_FILE_ENTRIES)
    return entry.shape


def _usual_roles(
    keys: Keys, shape: tuple[int, ...], n_freq: int, n_times: int, paired: bool, covariance: bool
) -> str:
    if covariance:
        return covariance_axes(shape, n_freq)
    if paired:
        return paired_axes(shape, n_freq)
    native = keys.container.kind == "npz" and keys.channel.name == "y"
    if n_times > 1:
        return timed_axes(shape, n_freq, n_times, native)
    return find_axes(shape, n_freq, native)


def _over_time(
    roles: str, shape: tuple[int, ...], count: int, named: bool, covariance: bool
) -> str:
    """`roles` with an axis of `count` snapshots, which may have been guessed to be a batch."""
    if covariance:
        raise ValueError("a covariance has no phases over time: leave out --times")
    places = [i for i, role in enumerate(roles) if role == "b" and shape[i] == count]
    if not named and len(places) == 1:
        return f"{roles[: places[0]]}s{roles[places[0] + 1 :]}"
    if size_of("s", roles, shape) != count:
        raise ValueError(
            f"the {count} times need an axis of as many snapshots, but the channel is "
            f"{spelled(roles)} of shape {shape}: check --times and --axes"
        )
    return roles


def _calibration(
    keys: Keys, given: Any, geometry: Geometry, roles: str, kept: np.ndarray
) -> CalibrationFile | None:
    """That which is `given`, or else the file's own."""
    if isinstance(given, str | os.PathLike):
        return None if given == NONE else CalibrationFile.read(given)
    if given is not None:
        return CalibrationFile(complex_array("the calibration", given))
    rx, tx = (
        matrix[kept] if matrix is not None and matrix.shape[:-2] == kept.shape else matrix
        for matrix in couplings_in(keys)
    )
    if (entry := keys.find("calibration")) is None:
        return CalibrationFile(None, couplings=(rx, tx))
    # A calibration in the channel file has its axes in the same order as the channel.
    order = "".join(dict.fromkeys(role for role in roles + "frt" if role in "frt"))
    sizes = {"f": len(kept), "r": geometry.n_rx, "t": geometry.n_tx}
    values = load_numbers(entry, MAX_CHANNEL_ENTRIES)
    values = aligned(f"{keys.path}: {entry.name!r}", values, tuple(map(sizes.__getitem__, order)))
    values = arranged(values, order)
    return CalibrationFile(values[kept] if len(values) > 1 else values, couplings=(rx, tx))


def _channel(keys: Keys, mask_key: str | None) -> np.ndarray:
    """The channel with its stored axes, and NaN where its mask is false."""
    y = as_complex(keys.channel, keys.channel.load(2 * MAX_FILE_ENTRIES))
    if mask_key == NONE:
        return y
    entry = keys.find("mask") if mask_key is None else keys.chosen(mask_key, "--mask")
    if entry is None:
        return y
    name, mask = f"{keys.path}: the mask {entry.name!r}", load_numbers(entry, MAX_FILE_ENTRIES)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must be true or 1 where measured, and false or 0 elsewhere")
    return np.where(aligned(name, mask != 0, y.shape), y, y.dtype.type(np.nan))


def _check_values(keys: Keys, y: np.ndarray) -> None:
    name = f"{keys.path}: {keys.channel.name!r}"
    if np.isinf(y).any():
        raise ValueError(f"{name} must be finite, or NaN where not measured, but holds infinity")
    if np.isnan(y).all():
        raise ValueError(f"{name} has no finite value: all of it is NaN or masked out")
