"""Every method on the named scenarios, and sweeps around them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...batching import take
from ...model.geometry import Geometry
from ...model.simulation.scenarios import CORE_SCENARIOS, SCENARIOS, Scenario, radio_geometry
from ..harness import BATCH, Columns, Settings, Table, rows_of
from ..methods import line_up

_SWEPT = ("Estimator", "Network", "NOMP + swaps", "Wideband MUSIC", "Narrowband ANM")
# These fail so often that a quarter of the channels measures them well enough.
_SLOW = ("Wideband MUSIC", "Narrowband ANM")


def _rows(
    scenario: Scenario, count: int, settings: Settings, names: Iterable[str] | None = None
) -> list[Columns]:
    channels, builders = settings.draw(scenario, count), line_up(scenario, settings)
    names, rows = list(names or builders), []
    for slow, size in ((False, count), (True, max(count // 4, 2))):
        methods = {name: builders[name]() for name in names if (name in _SLOW) == slow}
        part = take(channels, slice(size))
        rows += rows_of(settings.evaluate(methods, scenario.geometry, part, batch_size=BATCH))
    return sorted(rows, key=lambda row: names.index(row["method"]))


def scenarios(settings: Settings) -> Iterator[Table]:
    for name in (*CORE_SCENARIOS, "tight"):
        count = settings.size(512 if name == "squint" else 2048, 2)
        rows = _rows(SCENARIOS[name], count, settings)
        yield Table(name, f"Scenario `{name}`", f"{count} channels.", rows)


def one_sided(settings: Settings) -> Iterator[Table]:
    geometry = Geometry.ula(8, 1, np.arange(500, 5001, 300) + 100, 0.03, 340.0)
    count = settings.size(256, 2)
    rows = _rows(Scenario(geometry, n_paths=2, gap=0.25), count, settings)
    note = (
        "One snapshot of 8 microphones 3 cm apart, 16 bins from 0.6 to 5.1 kHz, 2 paths 0.25 "
        f"apart, 15 dB, {count} channels."
    )
    yield Table("one-sided", "One-sided channels", note, rows)


def sweeps(settings: Settings) -> Iterator[Table]:
    base = SCENARIOS["harmonic"]
    radio = replace(base, n_paths=4, gap=0.125)
    cases: dict[tuple[str, str, str], dict[float, Scenario]] = {
        ("snr", "SNR (dB)", "`harmonic`"): {
            snr: replace(base, snr_db=snr) for snr in (-5, 0, 5, 15, 30)
        },
        ("separation", "separation of two paths", "`harmonic`"): {
            gap: replace(base, pair_gap=gap) for gap in (0.01, 0.02, 0.04, 0.08, 0.16)
        },
        ("paths", "number of paths", "`harmonic`"): {
            n: replace(base, n_paths=n) for n in (1, 3, 6, 9, 12)
        },
        ("bandwidth", "bandwidth (% of carrier)", "`squint` with 8x8 antennas"): {
            share: replace(radio, geometry=radio_geometry(8, 8, 8, 28e7 * share))
            for share in (1, 10, 20, 50, 100)
        },
    }
    count = settings.size(256, 2)
    for (name, axis, around), points in cases.items():
        chart = (axis, "method", "failures (%)", "median / bound")
        table = Table(
            f"sweep-{name}",
            f"Sweep of {axis}",
            f"Around {around}, {count} channels a point.",
            chart=chart,
        )
        for value, scenario in list(points.items())[:: settings.size(1, 5)]:
            table.rows += [{axis: value} | row for row in _rows(scenario, count, settings, _SWEPT)]
        yield table
