"""`mfanm simulate`."""

from argparse import Namespace
from typing import Any

from ..files.channels import save_channels
from ..files.outputs import check_output
from ..model.channel import power
from ..model.geometry import SPEED_OF_LIGHT, Geometry
from ..model.scenarios import SCENARIOS
from .display import print_line


def _first_given(*values: Any) -> Any:
    return next(value for value in values if value is not None)


def run(options: Namespace) -> None:
    check_output(options.out, (".npz",))
    scenario = SCENARIOS[options.scenario]
    geometry = _geometry(options, scenario.geometry)
    channels = scenario.simulate(
        _first_given(options.channels, 1),
        options.seed,
        geometry=geometry,
        n_paths=_first_given(options.paths, scenario.n_paths),
        snr_db=_first_given(options.snr, scenario.snr_db),
        gap=_first_given(options.gap, scenario.gap),
        gains=options.gains,
    )
    fields = {
        "y": channels.y,
        "true_channel": channels.clean,
        "true_doa_deg": channels.doa.rad2deg(),
        "true_dod_deg": channels.dod.rad2deg(),
        "true_delay_s": channels.delay,
        "true_power": power(channels.gains).mean(-1),
        "true_noise_std": channels.noise_std,
    }
    rows = 0 if options.channels is None else slice(None)
    save_channels(
        options.out, geometry, **{name: field[rows].numpy() for name, field in fields.items()}
    )
    print_line(f"Wrote {options.out}: y has shape {tuple(channels.y[rows].shape)}")


def _geometry(options: Namespace, default: Geometry) -> Geometry:
    sizes = _first_given(options.rx, default.n_rx), _first_given(options.tx, default.n_tx)
    if options.frequencies is None:
        spacing = _first_given(options.spacing, default.spacing)
        return Geometry.ula(
            *sizes, default.frequencies, spacing, _first_given(options.speed, default.speed)
        )
    speed = _first_given(options.speed, SPEED_OF_LIGHT)
    half_wavelength = speed / max(*options.frequencies, 1e-300) / 2
    return Geometry.ula(
        *sizes, options.frequencies, _first_given(options.spacing, half_wavelength), speed
    )
