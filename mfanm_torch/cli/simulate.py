"""`mfanm simulate`."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.arrays import Arrays
from ..files.calibration import CalibrationFile
from ..files.channels import save_channels
from ..files.extras import Extras
from ..files.outputs import check_output
from ..limits import MAX_ANTENNAS
from ..model.channel import power
from ..model.checks import one_of, whole_number
from ..model.geometry import SPEED_OF_LIGHT, Geometry
from ..model.measurement.pilots import Pilots
from ..model.simulation.scenarios import SCENARIOS, Scenario
from ..model.simulation.simulate import Channels
from .display import print_line
from .loading import input_files
from .memory import free_bytes

# A file of 4 GiB. Drawing takes up to four and a half arrays of complex128 at once.
_MOST_ENTRIES, _BYTES_PER_ENTRY = 2**27, 72


def _first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def run(options: Namespace) -> None:
    check_output(options.out, (".npz",), *input_files(options))
    one_of("--scenario", options.scenario, SCENARIOS)
    scenario = SCENARIOS[options.scenario]
    if options.faults is not None and options.calibration is not None:
        raise ValueError("--faults draws an array of its own: leave out --calibration")
    geometry = _geometry(options, scenario.geometry)
    snapshots = _first_given(options.snapshots, geometry.motion and len(geometry.motion.times))
    changes = {
        "geometry": None if geometry == scenario.geometry else geometry,
        "n_paths": options.paths,
        "snr_db": options.snr,
        "gap": options.gap,
        "gains": options.gains,
        "snapshots": snapshots,
        "pilots": _pilots(options, geometry),
        "faults": options.faults,
        "clustered": options.clustered or None,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    count = _first_given(options.channels, 1)
    _check_room(count, geometry, _first_given(snapshots, scenario.snapshots, 1))
    if options.clustered:
        # Of a scenario they keep the arrays, the SNR and the snapshots, and draw their own paths.
        scenario = Scenario(scenario.geometry, snr_db=scenario.snr_db, snapshots=scenario.snapshots)
    channels = scenario.simulate(count, options.seed, **changes)
    rows = 0 if options.channels is None else slice(None)
    truth = {name: field[rows].numpy() for name, field in _truth(channels).items()}
    y = channels.y[rows].numpy()
    save_channels(options.out, geometry, y, channels.gains.ndim == 4, channels.pilots, **truth)
    print_line(f"Wrote {options.out}: y has shape {y.shape}")


def _check_room(count: int, geometry: Geometry, snapshots: int) -> None:
    each = math.prod(geometry.shape) * max(snapshots, 1)
    most = int(min(_MOST_ENTRIES, max(free_bytes(), 0) / _BYTES_PER_ENTRY) / each)
    if count > most:
        raise ValueError(
            f"{count:,} channels would take {count * each * _BYTES_PER_ENTRY / 1e9:.3g} GB of "
            f"memory, and at most {most:,} of this size fit: write several files with fewer "
            "--channels or --snapshots, each with its own --seed"
        )


def _truth(channels: Channels) -> dict[str, Any]:
    strength = power(channels.gains).mean(-1)
    fields = {
        "true_channel": channels.clean,
        "true_doa_deg": channels.doa,
        "true_dod_deg": channels.dod,
        "true_delay_s": channels.delay,
        "true_power": strength.mean(1) if strength.ndim == 3 else strength,
        "true_noise_std": channels.noise_std,
        "true_doa_elevation_deg": channels.doa_elevation,
        "true_dod_elevation_deg": channels.dod_elevation,
        "true_rx_range_m": channels.rx_range,
        "true_tx_range_m": channels.tx_range,
        "true_doppler_hz": channels.doppler,
    }
    return {
        name: field.rad2deg() if name.endswith("_deg") else field
        for name, field in fields.items()
        if field is not None
    }


def _geometry(options: Namespace, default: Geometry) -> Geometry:
    names = (
        "spacing",
        "rx_positions",
        "tx_positions",
        "position_unit",
        "speed",
        "no_squint",
        "sector",
    )
    arrays = Arrays.given(
        **{name: getattr(options, name) for name in names},
        carrier=options.carrier,
        near_field=_first_given(options.near_field, default.nearest),
    )
    if options.carrier is not None and not options.no_squint:
        raise ValueError("--carrier goes with --no-squint: give the --frequencies in full")
    hertz, speed, spacing = default.frequencies, default.speed, default.spacing
    if options.frequencies is not None:
        hertz, speed = options.frequencies, speed if any(default.positions) else SPEED_OF_LIGHT
    speed = _first_given(options.speed, speed)
    if options.frequencies is not None or not all(spacing):
        spacing = speed / max(*hertz, 1e-300) / 2

    positions, sizes = [], []
    for side, count in enumerate((options.rx, options.tx)):
        own = arrays.positions[side]
        if own is None and count is None and options.spacing is None and default.positions[side]:
            own = default.points(side)
        positions.append(own)
        sizes.append(_first_given(count, default.shape[1 + side] if own is None else len(own)))
    arrays = replace(
        arrays,
        spacing=_first_given(options.spacing, spacing),
        positions=(positions[0], positions[1]),
        speed=speed,
    )
    times = options.times, options.rx_times, options.tx_times
    extras = Extras((options.rx_pattern, options.tx_pattern), options.whole_pattern, times)
    arrays = replace(arrays, patterns=extras.tables())
    geometry = extras.with_motion(arrays.geometry(sizes[0], sizes[1], hertz))
    if options.calibration is None:
        return geometry
    return CalibrationFile.read(options.calibration).applied_to(geometry)


def _pilots(options: Namespace, geometry: Geometry) -> Pilots | None:
    """Beams of unit length with random phases."""
    if options.rx_beams is None and options.tx_beams is None:
        if options.paired:
            raise ValueError("--paired needs --rx-beams and --tx-beams")
        return None
    rng = np.random.default_rng([whole_number("seed", options.seed, 0), 1])

    def beams(flag: str, count: int | None, n: int) -> np.ndarray | None:
        if count is None:
            return None
        turns = rng.uniform(size=(whole_number(flag, count, 1, 16 * MAX_ANTENNAS), n))
        return np.exp(2j * np.pi * turns) / np.sqrt(n)

    rx = beams("--rx-beams", options.rx_beams, geometry.n_rx)
    return Pilots(rx, beams("--tx-beams", options.tx_beams, geometry.n_tx), options.paired)
